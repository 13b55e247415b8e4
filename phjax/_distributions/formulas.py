"""The mathematics of `PhaseType`, for one model and a flat array of points."""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._batching import over_batch
from .._expm import Chain, flow, state_at
from .._inputs import poisoned
from .._linear import dot, occupation, ratio, reachable
from .._loops import in_blocks
from .._roots import find_root
from .events import ABSORBED, DENSITY, SURVIVAL, ends

if TYPE_CHECKING:
    from .absorbing import Absorbing
    from .phase_type import PhaseType


def sojourns(model: "Absorbing") -> Array:
    """(-T)^-1, or (I - P)^-1: the expected time in phase j, from phase i."""
    return occupation(model._matrix, model._exits)[0]


def _function(model: "PhaseType", x: Array, end: int, log: bool) -> Array:
    values = flow(model._chain, ends(model.exit_rates)[end, None], x, log=log)
    zero, one = (-jnp.inf, 0) if log else (0, 1)
    if end != DENSITY:
        values = at_most(values, one)
    return jnp.where((x < 0) & ~jnp.isnan(values), one if end == SURVIVAL else zero, values)


def pdf(model: "PhaseType", x: Array) -> Array:
    return _function(model, x, DENSITY, log=False)


def logpdf(model: "PhaseType", x: Array) -> Array:
    return _function(model, x, DENSITY, log=True)


def sf(model: "PhaseType", x: Array) -> Array:
    return _function(model, x, SURVIVAL, log=False)


def logsf(model: "PhaseType", x: Array) -> Array:
    return _function(model, x, SURVIVAL, log=True)


def cdf(model: "PhaseType", x: Array) -> Array:
    return _function(model, x, ABSORBED, log=False)


def logcdf(model: "PhaseType", x: Array) -> Array:
    return _function(model, x, ABSORBED, log=True)


def phase_at(model: "PhaseType", x: Array) -> Array:
    """The law of the phase at x >= 0 given survival, which settles long before infinity."""
    entered = reachable(model.pi > 0, model.T > 0)
    longest = jnp.where(entered, lax.stop_gradient(sojourns(model)).sum(-1), 0).max()
    settled = longest * 2.0 ** (0.85 * jnp.finfo(x.dtype).nmant)
    return state_at(model._chain, jnp.where(x > settled, settled, x))[1]


def hazard(model: "PhaseType", x: Array) -> Array:
    rates = dot(phase_at(model, jnp.where(x < 0, 0, x)), model.exit_rates)
    return jnp.where((x < 0) & ~jnp.isnan(model.T.sum()), 0, rates)


def quantile(model: "PhaseType", level: Array) -> Array:
    atom = model.atom
    inside = (level > atom) & (level < 1)
    target = jnp.where(inside, level, lax.stop_gradient(1 + atom) / 2)
    # Solve in the smaller tail, on a scale where the function is nearly linear in log x.
    lower = target < 0.5
    goal = jnp.where(lower, jnp.log(target), jnp.log1p(-target))

    def residual(x: Array) -> Array:
        value = flow(model._chain, ends(model.exit_rates)[SURVIVAL:], x, lower, log=True)
        share = jnp.where(lower, 1, jnp.maximum(value / goal, 0))
        return jnp.where(lower, value - goal, jnp.log(share))

    root = find_root(residual, jnp.full_like(level, moment(model, 1) / model.pi.sum()))
    edge = poisoned(
        jnp.where(level > atom, jnp.inf, jnp.zeros_like(level)), ~jnp.isnan(level + atom)
    )
    return jnp.where(inside, root, edge)


def moment(model: "PhaseType", k: int) -> Array:
    U = sojourns(model)
    orders = jnp.arange(1, k + 1, dtype=U.dtype)
    row, _ = lax.scan(lambda row, order: (order * dot(row, U), None), model.pi, orders)
    return row.sum() if k else poisoned(jnp.ones((), U.dtype), jnp.isfinite(U).all())


def variance(model: "PhaseType") -> Array:
    return moment(model, 2) - moment(model, 1) ** 2


def mgf(model: "PhaseType", s: Array) -> Array:
    exits = model.exit_rates
    entered = reachable(model.pi > 0, model.T > 0)

    def converges(shift: Array) -> Array:
        return (occupation(*lax.stop_gradient((model.T, exits - shift)))[1] > 0).all()

    def transform(s: Array) -> Array:
        finite = jnp.where(jnp.isinf(s), 0, s)
        # A slow phase that is never entered has no pole to contribute.
        everywhere, where_entered = jax.vmap(converges)(
            finite * (entered | jnp.array([[True], [False]]))
        )
        shift = jnp.where((entered | everywhere) & where_entered, finite, 0)
        value = dot(dot(model.pi, occupation(model.T, exits - shift)[0]), exits)
        diverges = (~where_entered | (s == jnp.inf)) & entered.any()
        value = jnp.where(diverges, jnp.inf, jnp.where(s == -jnp.inf, 0, value))
        return poisoned(model.atom + value, ~jnp.isnan(s + exits.sum()))

    return in_blocks(jax.vmap(transform), (s,), max(2**18 // model.phases**2, 1))


def laplace(model: "PhaseType", s: Array) -> Array:
    return mgf(model, -s)


def stop_loss(model: "PhaseType", d: Array) -> Array:
    remaining = jnp.append(sojourns(model).sum(-1), 0)
    return flow(model._chain, remaining[None], d, log=False) - jnp.where(d < 0, d, 0)


def tail_mean(model: "PhaseType", level: Array) -> Array:
    x = quantile(model, level)
    return x + stop_loss(model, x) / jnp.where(level == 1, 1, 1 - level)


def excess(model: "PhaseType", d: Array) -> "PhaseType":
    return model._of(started(model._chain, phase_at(model, d)))


def equilibrium(model: "PhaseType") -> "PhaseType":
    return model._of(started(model._chain, dot(model.pi, sojourns(model))))


def scale(model: "PhaseType", factor: Array) -> "PhaseType":
    starts, jumps, exits = model._chain
    return model._of(jax.vmap(lambda by: Chain(starts, jumps / by, exits / by))(factor))


def started(chain: Chain, weights: Array) -> Chain:
    """One chain with no atom for each row of `weights` over the phases."""
    batch = weights.shape[:-1]
    starts = jnp.pad(normalised(weights), [(0, 0)] * len(batch) + [(0, 1)])
    return Chain(starts, *(jnp.broadcast_to(part, batch + part.shape) for part in chain[1:]))


@partial(jax.jit, static_argnames=("shape", "inverse"))
def sample(model: "Absorbing", key: Array, shape: tuple[int, ...], inverse: Callable) -> Array:
    """Draws for a whole batch, as the quantile function `inverse` at uniform levels."""
    batch, count, dtype = model.batch_shape, math.prod(shape), model.pi.dtype
    levels = jax.random.uniform(key, (*batch, count), dtype, minval=jnp.finfo(dtype).eps / 4)
    return over_batch(inverse, batch, model, levels, points=count).reshape(batch + shape)


def at_most(values: Array, bound: float) -> Array:
    """Values that can pass a bound only by rounding, held to it. Derivatives are untouched."""
    return values - lax.stop_gradient(jnp.maximum(values - bound, 0))


def normalised(weights: Array) -> Array:
    """Weights divided by their sum along the last axis."""
    return ratio(weights, weights.sum(-1, keepdims=True))
