"""The two unbounded coordinates in which a clock is fitted, and the bounds that they imply.

The first is the log of `unit`. The second, the shape, is the log of `power`. Where a clock has a
least power, which a fit must be able to reach, it is the square root of the excess over that.

What differs between clocks is read from the attributes of their `ClockType`.
"""

import numpy as np
from jax import lax
from jaxtyping import Array

from ..._core.namespaces import EitherArray, namespace
from ..._core.programs import program
from ..._distributions.clocks.clock_types import CLOCKS, ClockType, Growth, log_longest_time

COORDINATES = 2

# The unit stops where the clock differs from its limit by eps to this power. That is below the
# root of eps, so a run has converged before it gets there.
_LIMIT_EXPONENT = 0.6
# A clock within this share of a bound is at that bound.
_AT_BOUND = 0.999
# The scales follow the power up to exp(14), about a million. Beyond, steps would drown in rounding.
_MAX_LOG_STEEPNESS = 14
# A root of exactly zero has no gradient. The square of this one changes no likelihood.
_LEAST_ROOT = 1e-5
# `clock_times` takes so many sizes at once, so that data of any length share one program.
_BLOCK = 512

Scalar = Array | np.floating


def free_coordinates(clock_type: ClockType) -> tuple[bool, bool]:
    """Whether the unit and whether the shape of a clock can be fitted."""
    return clock_type.fits_unit, clock_type.has_power


def unit_and_power(
    clock_type: ClockType,
    coordinates: Array | np.ndarray,
    log_largest: Array | float,
    dtype: np.dtype,
) -> tuple[Scalar, Scalar]:
    """The parameters of a clock at its two coordinates, in NumPy or in JAX as those are.

    They are clipped where the clock equals its limit on all data up to exp(`log_largest`), and
    where its time would overflow or underflow in `dtype`.
    """
    xp = coordinates.__array_namespace__()
    log_unit, shape = coordinates
    max_power = clock_type.highest_power(dtype)
    if not clock_type.has_power:
        power = xp.ones_like(shape)
    elif clock_type.least_power > 0:
        power = xp.minimum(clock_type.least_power + shape**2, max_power)
    else:
        power = xp.exp(xp.minimum(shape, float(np.log(max_power))))
    if not clock_type.fits_unit:
        return xp.exp(log_unit), power

    log_range = log_longest_time(dtype)
    margin = -_LIMIT_EXPONENT * float(np.log(np.finfo(dtype).eps))
    at_limit = log_largest + (margin / power if clock_type.raises_size else margin)
    # Far below its unit a clock shows (x / unit)^power. At x = 1 that must not underflow, and nor
    # must the square of the unit, unless the power is bounded below.
    at_underflow = log_range / (power if clock_type.least_power > 0 else xp.maximum(power, 2))
    highest = xp.minimum(at_limit, at_underflow)
    lowest = -clock_type.log_largest_size(dtype)
    return xp.exp(xp.maximum(xp.minimum(log_unit, highest), lowest)), power


def coordinates_of(clock_type: ClockType, unit: Scalar, power: Scalar) -> EitherArray:
    """The two coordinates of a clock: the inverse of `unit_and_power`."""
    xp = namespace(unit, power)
    least = clock_type.least_power
    shape = xp.sqrt(power - least) if least > 0 else xp.log(power)
    return xp.stack([xp.log(unit), shape])


def interior_coordinates(clock_type: ClockType, coordinates: EitherArray) -> EitherArray:
    """Coordinates of all but the same law, from which a solver can safely set out."""
    xp = namespace(coordinates)
    log_unit, shape = coordinates
    if clock_type.least_power > 0:
        shape = xp.maximum(shape, _LEAST_ROOT)
    if not clock_type.fits_unit:
        # Such a unit cancels in the normalised clock, but one far from the data would overflow.
        log_unit = xp.zeros_like(log_unit)
    return xp.stack([log_unit, shape])


def size_scale(clock_type: ClockType, coordinates: EitherArray) -> EitherArray:
    """About the change in log(x / unit) that changes the log of the time by 1, and at most 1.

    `coordinates` has the shape (..., 2), or is longer in its last axis. The result has (...).
    """
    xp = namespace(coordinates)
    shape = coordinates[..., 1]
    if not clock_type.raises_size:
        return xp.ones_like(shape)
    return xp.exp(-shape.clip(0, _MAX_LOG_STEEPNESS))


def is_at_steepest(
    clock_type: ClockType, power: EitherArray, log_size: EitherArray, dtype: np.dtype
) -> EitherArray:
    """Whether a clock is as steep as a fit may make it, for data up to exp(`log_size`) units."""
    if clock_type.growth is Growth.EXPONENTIAL:
        return log_size > np.log(_AT_BOUND * log_longest_time(dtype))
    return power > _AT_BOUND * clock_type.highest_power(dtype)


@np.errstate(over="ignore")
def clock_times(
    clock_type: ClockType, sizes: EitherArray, power: EitherArray, dtype: np.dtype
) -> EitherArray:
    """A clock's time at each of a flat array of sizes: in float64, but worked out in `dtype`."""
    if namespace(sizes) is not np:
        return clock_type.time(sizes, power)
    index = list(CLOCKS.values()).index(clock_type)
    block_count = -(-len(sizes) // _BLOCK)
    blocks = np.resize(sizes, (block_count, _BLOCK)).astype(dtype)
    times = [_time_on_clock(index, block, np.asarray(power, dtype)) for block in blocks]
    return np.concatenate(times, dtype=float)[: len(sizes)]


@program
def _time_on_clock(index: Array, sizes: Array, power: Array) -> Array:
    return lax.switch(index, [clock_type.time for clock_type in CLOCKS.values()], sizes, power)
