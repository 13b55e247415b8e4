"""Quantiles of a continuous chain, for one law and flat levels, by a search in a log tail."""

import contextlib
import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PyTree

from ..._core.inputs import is_traced, nan_unless, numpy_if_concrete
from ..._core.linear import safe_log
from ..._core.programs import wants_fallback, without_fallback
from ..._core.roots import search_root
from ..._expm import ABSORBED, DENSITY, SURVIVAL, Chain, expectation_at
from .chain_law import ChainLaw
from .events import reward_vectors
from .formulas import moment

# A tail above this power of the smallest float is far from underflow: 1e-154 in float64.
_MODERATE = 0.5


def fallback_for(levels: Array) -> contextlib.AbstractContextManager:
    """The context in which to search at these levels.

    If they can be seen and are moderate, the kernel's remedy for underflow is left out. That halves
    the time to compile a quantile within a user's `jit` or `grad`.
    """
    if not is_traced(levels):
        levels = numpy_if_concrete(levels)
        if not ((levels > 0) & (levels < np.finfo(levels.dtype).tiny ** _MODERATE)).any():
            return without_fallback()
    return contextlib.nullcontext()


def inverse(law: ChainLaw, level: Array, of_sf: bool | Array) -> Array:
    """The least x >= 0 at which the cdf reaches each level, or if `of_sf`, `sf` falls to it."""
    chain = law._chain
    positive = chain.pi.sum()
    is_beyond_atom = jnp.where(of_sf, level < positive, level > chain.atom)
    is_inside = is_beyond_atom & jnp.where(of_sf, level > 0, level < 1)
    # A level that needs no search gets the median of the positive values, which is harmless.
    harmless = lax.stop_gradient(jnp.where(of_sf, positive, 1 + chain.atom) / 2)
    target = jnp.where(is_inside, level, harmless)

    # The search is in the smaller tail, which has the more digits.
    in_lower_tail = (target < 0.5) != of_sf
    goal = jnp.where(target < 0.5, jnp.log(target), jnp.log1p(-jnp.maximum(target, 0.5)))
    guess = jnp.full_like(level, lax.stop_gradient(moment(law, 1) / positive))
    root = solve_log_tail(chain, goal, in_lower_tail, guess)
    edge = jnp.where(is_beyond_atom, jnp.inf, jnp.zeros_like(level))
    return jnp.where(is_inside, root, nan_unless(edge, ~jnp.isnan(level) & chain.is_valid))


def solve_log_tail(
    chain: Chain, goal: Array, in_lower_tail: Bool[Array, " n"], guess: Array
) -> Array:
    """The x at which the logarithm of the cdf, or else of the survival function, is the `goal`.

    Without the fallback, a tail that underflows counts as zero. That still steers the search, but
    a goal so far out is NaN.
    """
    if wants_fallback():
        return _root(chain, goal, in_lower_tail, guess, True)
    # A little below the moderate levels, so that rounding shuts none of them out.
    lowest_goal = 1.1 * _MODERATE * math.log(jnp.finfo(goal.dtype).tiny)
    return jnp.where(goal < lowest_goal, jnp.nan, _root(chain, goal, in_lower_tail, guess, False))


@partial(jax.custom_jvp, nondiff_argnums=(4,))
def _root(chain: Chain, goal: Array, in_lower_tail: Array, guess: Array, in_logs: bool) -> Array:
    def residual(x: Array) -> Array:
        """On a scale where it is nearly linear in log x."""
        log_tail = _log_of(chain, x, jnp.where(in_lower_tail, ABSORBED, SURVIVAL), in_logs)
        share_of_goal = jnp.where(in_lower_tail, 1, jnp.maximum(log_tail / goal, 0))
        return jnp.where(in_lower_tail, log_tail - goal, jnp.log(share_of_goal))

    return search_root(residual, guess)


@_root.defjvp
def _(in_logs: bool, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """The implicit function theorem. The derivative of either tail in x is the density."""
    chain, goal, in_lower_tail, _ = primals
    d_chain, d_goal, _, _ = tangents
    x = _root(*primals, in_logs)
    kind = jnp.where(in_lower_tail, ABSORBED, SURVIVAL)
    log_density = _log_of(chain, x, jnp.full_like(kind, DENSITY), in_logs)
    _, d_log_tail = jax.jvp(lambda chain: _log_of(chain, x, kind, in_logs), (chain,), (d_chain,))
    tail_over_density = jnp.exp(goal - jnp.where((x > 0) & (x < jnp.inf), log_density, jnp.inf))
    dx_by_goal = jnp.where(in_lower_tail, tail_over_density, -tail_over_density)
    return x, dx_by_goal * (d_goal - d_log_tail)


def _log_of(chain: Chain, x: Array, kind: Array, in_logs: bool) -> Array:
    """The log density or a log tail: found `in_logs`, or else the logarithm of the plain value."""
    values = expectation_at(chain, reward_vectors(chain.exits), x, kind, log=in_logs)
    return values if in_logs else safe_log(values)
