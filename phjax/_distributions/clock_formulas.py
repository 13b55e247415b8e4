"""The mathematics of a law on a clock, for one model and a flat array of points."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._calls import Outcome
from .._expm import ABSORBED, DENSITY, SURVIVAL, Chain
from .._inputs import poisoned
from .._linear import dot
from . import formulas, integrals, quantiles
from .events import ends
from .integrals import Quadrature
from .timing import Timing

# Anything with a `base` and a `_timing`.
Model = Any


def function(model: Model, x: Array, end: int, log: bool, careful: bool) -> Outcome:
    """The density or either tail, as `end` says, or its logarithm."""
    timing, chain = model._timing, model.base._chain
    t, beneath = _time(timing, x, end)
    values, lost = formulas.function(model.base, t, end, log, careful)
    if end == SURVIVAL:
        return Outcome(values, lost)
    order = _order(chain, end, x.dtype)
    change = _with_rate(timing, x, order, beneath) if end == DENSITY else order * beneath
    if end == ABSORBED:
        change = jnp.where((x == 0) & (order > 0), -jnp.inf, change)
    return Outcome(_changed(values, change, log), lost)


def hazard(model: Model, x: Array, careful: bool) -> Outcome:
    timing, chain = model._timing, model.base._chain
    t, beneath = _time(timing, x, DENSITY)
    values, lost = formulas.hazard(model.base, t, careful)
    change = _with_rate(timing, x, _order(chain, DENSITY, x.dtype), beneath)
    far = timing.unit * jnp.finfo(x.dtype).max ** jnp.array([0.25, 0.5], x.dtype)
    rise = jnp.diff(lax.stop_gradient(timing.log_rate(far)))[0]
    limit = jnp.where(rise == 0, timing.log_rate(far[0]), jnp.where(rise > 0, jnp.inf, -jnp.inf))
    return Outcome(_changed(values, jnp.where(x == jnp.inf, limit, change), False), lost)


def inverse(model: Model, level: Array, of_sf: Any, careful: bool) -> Array:
    return model._timing.size(quantiles.inverse(model.base, level, of_sf, careful))


def at_moderate_levels(model: Model, level: Array) -> Array:
    return inverse(model, level, False, careful=False)


def tail_index(model: Model) -> Array:
    return integrals.tail_index(model.base._chain, model._timing)


def moment(model: Model, k: int) -> Array:
    zero = jnp.zeros(1, model.base.pi.dtype)
    if k == 0:
        return formulas.moment(model.base, 0) + model._timing.time(zero)[0]
    return Quadrature.of(model.base._chain, model._timing, k).between(zero, None)[0]


def variance(model: Model) -> Array:
    return spread(moment(model, 1), moment(model, 2))


def spread(first: Array, second: Array) -> Array:
    """The variance from two moments, which may be infinite."""
    return jnp.maximum(second - jnp.where(second == jnp.inf, 0, first) ** 2, 0)


def stop_loss(model: Model, d: Array) -> Array:
    rule = Quadrature.of(model.base._chain, model._timing)
    return rule.between(jnp.where(d < 0, 0, d), None) - jnp.where(d < 0, d, 0)


def limited_mean(model: Model, limit: Array) -> Array:
    rule, below = Quadrature.of(model.base._chain, model._timing), limit < 0
    return rule.between(jnp.zeros_like(limit), jnp.where(below, 0, limit)) + jnp.where(
        below, limit, 0
    )


def tail_mean(model: Model, level: Array, careful: bool) -> Array:
    x = inverse(model, level, False, careful)
    return x + stop_loss(model, x) / jnp.where(level == 1, 1, 1 - level)


def _time(timing: Timing, x: Array, end: int) -> tuple[Array, Array]:
    """The time to evaluate at, and the log of the share of it that the true time is.

    A power of x can underflow. So near zero the functions are continued as powers of the time.
    """
    t = jnp.where(x < 0, -1, timing.time(jnp.where(x < 0, 0, x)))
    t = poisoned(t, ~jnp.isnan(timing.unit))
    if end == SURVIVAL or not timing.clock.has_power:
        return t, jnp.zeros_like(t)
    least = jnp.finfo(x.dtype).tiny ** 0.5
    early = (t >= 0) & (t < least) & (timing.start == 0)
    log_t = timing.power * jnp.log(jnp.where(early & (x > 0), x, _near_zero(timing)) / timing.unit)
    return jnp.where(early, least, t), jnp.where(early, log_t - jnp.log(least), 0)


def _near_zero(timing: Timing) -> Array:
    return lax.stop_gradient(timing.unit) * jnp.finfo(timing.unit.dtype).eps ** 2


def _with_rate(timing: Timing, x: Array, order: Array, beneath: Array) -> Array:
    """The log of what turns a density in time into one in size. At zero it is the limit."""
    has_power = timing.clock.has_power
    inside = (x < jnp.inf) & ((x > 0) if has_power else (x >= 0))
    change = timing.log_rate(jnp.where(inside, x, _near_zero(timing))) + order * beneath
    if not has_power:
        return change
    exponent = jnp.where(timing.start == 0, timing.onset * (order + 1) - 1, 0)
    return jnp.where((x == 0) & (exponent != 0), -jnp.sign(exponent) * jnp.inf, change)


def _order(chain: Chain, end: int, dtype: Any) -> Array:
    """The power of the time like which a function starts: the fewest jumps that it needs."""
    moves, goal = (chain.matrix() > 0).astype(dtype), ends(chain.exits)[end] > 0

    def step(found: Array, _: None) -> tuple[Array, Array]:
        return found | (dot(found.astype(dtype), moves) > 0), ~(found & goal).any()

    return lax.scan(step, chain.starts > 0, length=len(goal))[1].sum(dtype=dtype)


def _changed(values: Array, change: Array, log: bool) -> Array:
    """Values times exp(change), or their logarithms plus it. Zero stays zero."""
    nothing = values == (-jnp.inf if log else 0)
    change = poisoned(jnp.where(nothing, 0, change), ~jnp.isnan(change))
    if log:
        return values + change
    return jnp.where(jnp.isinf(change), jnp.exp(lax.stop_gradient(change)), 1) * (
        values * jnp.exp(jnp.where(jnp.isinf(change), 0, change))
    )
