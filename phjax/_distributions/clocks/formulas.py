"""The density, the tails and the hazard of one law on a clock, at a flat array of points.

Each is that of the law's `base` at the clock's time, and a density gains the clock's rate. The rest
of this module serves the limits at zero and at infinity.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._core.inputs import nan_unless
from ..._core.linear import dot
from ..._expm import ABSORBED, DENSITY, SURVIVAL, Chain
from ..chains import formulas
from ..chains.chain_law import ChainLaw
from ..chains.events import reward_vectors
from .clock import Clock


class _Reading(NamedTuple):
    """A time at which to evaluate the base, which is the true one unless that would underflow.

    Near zero the base's functions are powers of the time, and are continued as such.

    Attributes:
        log_ratio: The logarithm of the true time over `time`.
    """

    time: Float[Array, " n"]
    log_ratio: Float[Array, " n"]


def density_or_tail(base: ChainLaw, clock: Clock, x: Array, kind: int, log: bool) -> Array:
    """The density, the survival function or the cdf, as `kind` says, or its logarithm."""
    reading = _read(clock, x, kind)
    values = formulas.density_or_tail(base, reading.time, kind, log)
    if kind == SURVIVAL:
        return values
    order = _order_at_zero(base._chain, kind)
    if kind == ABSORBED:
        log_factor = jnp.where((x == 0) & (order > 0), -jnp.inf, order * reading.log_ratio)
    else:
        log_factor = _log_density_factor(clock, x, order, reading)
    return _multiplied(values, log_factor, log)


def hazard(base: ChainLaw, clock: Clock, x: Array) -> Array:
    """The density over the survival function. At infinity it is its limit."""
    reading = _read(clock, x, DENSITY)
    values = formulas.hazard(base, reading.time)
    log_factor = _log_density_factor(clock, x, _order_at_zero(base._chain, DENSITY), reading)
    log_factor = jnp.where(x == jnp.inf, _final_log_rate(clock), log_factor)
    return _multiplied(values, log_factor, log=False)


def _read(clock: Clock, x: Array, kind: int) -> _Reading:
    time = jnp.where(x < 0, -1, clock.time(jnp.where(x < 0, 0, x)))
    time = nan_unless(time, ~jnp.isnan(clock.unit))
    if kind == SURVIVAL or not clock.type.has_power:
        return _Reading(time, jnp.zeros_like(time))
    least = jnp.finfo(x.dtype).tiny ** 0.5  # so that a product of two is still a normal number
    is_early = (time >= 0) & (time < least) & (clock.time_at_origin == 0)
    early = jnp.where(is_early & (x > 0), x, _near_zero(clock))
    log_time = clock.power * jnp.log(early / clock.unit)
    return _Reading(
        jnp.where(is_early, least, time), jnp.where(is_early, log_time - jnp.log(least), 0)
    )


def _near_zero(clock: Clock) -> Array:
    """A positive size that stands for zero, where only a limit is wanted."""
    return lax.stop_gradient(clock.unit) * jnp.finfo(clock.unit.dtype).eps ** 2


def _log_density_factor(clock: Clock, x: Array, order: Array, reading: _Reading) -> Array:
    """The logarithm of what turns a density in time into one in size. At zero it is the limit."""
    has_power = clock.type.has_power
    is_inside = (x < jnp.inf) & ((x > 0) if has_power else (x >= 0))
    log_rate = clock.log_rate(jnp.where(is_inside, x, _near_zero(clock)))
    log_factor = log_rate + order * reading.log_ratio
    if not has_power:
        return log_factor
    # The density starts like x^exponent.
    exponent = jnp.where(clock.time_at_origin == 0, clock.initial_power * (order + 1) - 1, 0)
    return jnp.where((x == 0) & (exponent != 0), -jnp.sign(exponent) * jnp.inf, log_factor)


def _final_log_rate(clock: Clock) -> Array:
    """The limit of the clock's log rate, from whether it still moves between two huge sizes."""
    dtype = clock.unit.dtype
    huge = clock.unit * jnp.finfo(dtype).max ** jnp.array([0.25, 0.5], dtype)
    rise = jnp.diff(lax.stop_gradient(clock.log_rate(huge)))[0]
    return jnp.where(rise == 0, clock.log_rate(huge[0]), jnp.where(rise > 0, jnp.inf, -jnp.inf))


def _order_at_zero(chain: Chain, kind: int) -> Array:
    """The power of the time like which a function starts: the fewest jumps that it needs."""
    dtype = chain.exits.dtype
    edges = (chain.matrix() > 0).astype(dtype)
    is_goal = reward_vectors(chain.exits)[kind] > 0

    def jump(reached: Array, _: None) -> tuple[Array, Array]:
        needs_more = ~(reached & is_goal).any()
        return reached | (dot(reached.astype(dtype), edges) > 0), needs_more

    _, needs_more = lax.scan(jump, chain.starts > 0, length=len(is_goal))
    return needs_more.sum(dtype=dtype)


def _multiplied(values: Array, log_factor: Array, log: bool) -> Array:
    """Values times exp(`log_factor`), or their logarithms plus it. Zero stays zero."""
    is_zero = values == (-jnp.inf if log else 0)
    log_factor = nan_unless(jnp.where(is_zero, 0, log_factor), ~jnp.isnan(log_factor))
    if log:
        return values + log_factor
    # A factor of zero or infinity is applied apart, since it has no derivative.
    is_limit = jnp.isinf(log_factor)
    limit = jnp.where(is_limit, jnp.exp(lax.stop_gradient(log_factor)), 1)
    return limit * (values * jnp.exp(jnp.where(is_limit, 0, log_factor)))
