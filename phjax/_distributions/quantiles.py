"""Quantiles of a `PhaseType` and what is built on them, for one model and flat levels."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .. import _inputs
from .._batching import over_batch
from .._calls import each
from .._expm import ABSORBED, DENSITY, SURVIVAL, Chain, flow
from .._inputs import Numbers, is_traced, on_host, poisoned
from .._linear import logarithm
from .._roots import search_root
from .absorbing import Absorbing
from .arguments import with_points
from .events import ends
from .formulas import moment, stop_loss


def needs_care(levels: Array) -> bool:
    """Whether some level may be so small that the tail beside it underflows."""
    if is_traced(levels):
        return True
    levels = on_host(levels)
    return bool(((levels > 0) & (levels < np.finfo(levels.dtype).tiny ** 0.5)).any())


def at_levels(formula: Callable, model: Any, level: Numbers, name: str, *shared: Any) -> Array:
    """`each` for a formula that takes probabilities, and whether they need care."""
    model, level = with_points(model, **{name: level})
    level = _inputs.level(level, name)
    return each(formula, model, level, shared=shared, careful=needs_care(level))


def inverse(model: Absorbing, level: Array, of_sf: Any, careful: bool) -> Array:
    """The least x >= 0 at which the `cdf` reaches each level, or if `of_sf`, `sf` falls to it."""
    chain = model._chain
    atom, rest = chain.atom, chain.pi.sum()
    beyond_atom = jnp.where(of_sf, level < rest, level > atom)
    inside = beyond_atom & jnp.where(of_sf, level > 0, level < 1)
    target = jnp.where(inside, level, lax.stop_gradient(jnp.where(of_sf, rest, 1 + atom) / 2))
    # Solve in the smaller tail.
    lower = (target < 0.5) != of_sf
    goal = jnp.where(target < 0.5, jnp.log(target), jnp.log1p(-jnp.maximum(target, 0.5)))
    guess = jnp.full_like(level, lax.stop_gradient(moment(model, 1) / rest))
    edge = jnp.where(beyond_atom, jnp.inf, jnp.zeros_like(level))
    root = reaching(chain, goal, lower, guess, careful)
    return jnp.where(inside, root, poisoned(edge, ~jnp.isnan(level) & chain.is_valid))


def tail_mean(model: Absorbing, level: Array, careful: bool) -> Array:
    x = inverse(model, level, False, careful)
    return x + stop_loss(model, x) / jnp.where(level == 1, 1, 1 - level)


@partial(jax.custom_jvp, nondiff_argnums=(4,))
def reaching(chain: Chain, goal: Array, lower: Array, guess: Array, careful: bool) -> Array:
    """The x at which the logarithm of the `lower` tail, or else the upper, is the `goal`."""

    def residual(x: Array) -> Array:
        """On a scale where it is nearly linear in log x."""
        value = _logs(chain, x, jnp.where(lower, ABSORBED, SURVIVAL), careful)
        share = jnp.where(lower, 1, jnp.maximum(value / goal, 0))
        return jnp.where(lower, value - goal, jnp.log(share))

    return search_root(residual, guess)


@reaching.defjvp
def _(careful: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The slope of either tail is the density, so the implicit derivative needs no other."""
    (chain, goal, lower, _), (d_chain, d_goal, _, _) = primals, tangents
    x = reaching(*primals, careful)
    kind = jnp.where(lower, ABSORBED, SURVIVAL)
    density = _logs(chain, x, jnp.full_like(kind, DENSITY), careful)
    _, change = jax.jvp(lambda chain: _logs(chain, x, kind, careful), (chain,), (d_chain,))
    pace = jnp.exp(goal - jnp.where((x > 0) & (x < jnp.inf), density, jnp.inf))
    return x, jnp.where(lower, pace, -pace) * (d_goal - change)


def _logs(chain: Chain, x: Array, kind: Array, careful: bool) -> Array:
    values = flow(chain, ends(chain.exits), x, kind, log=careful).values
    return values if careful else logarithm(values)


@partial(jax.jit, static_argnames=("shape", "quantile"))
def sample(model: Any, key: Array, shape: tuple[int, ...], quantile: Callable) -> Array:
    """Draws for a whole batch, as its `quantile` at uniform levels."""
    batch, count, dtype = model.batch_shape, math.prod(shape), jax.tree.leaves(model)[0].dtype
    levels = jax.random.uniform(key, (*batch, count), dtype, minval=jnp.finfo(dtype).eps / 4)
    return over_batch(quantile, batch, model._mended(), levels, points=count).reshape(batch + shape)


def at_moderate_levels(model: Absorbing, level: Array) -> Array:
    return inverse(model, level, False, careful=False)
