"""How a clock is searched: two coordinates, their bounds, random starts, and the limits.

The first coordinate is the log of `unit`. The second is the log of `power`, or for the log-normal
clock the root of `power` - 1. In a search every clock is divided by its time at 1, the middle of
the data. The rates then keep their size as the clock changes, and stay finite at its limits.
"""

from typing import Any

import numpy as np

from .._data import Rows
from .._distributions.clocks import CLOCKS

TAILS = (None, *CLOCKS)


def require_tail(tail: Any, others: str = "") -> str | None:
    """`tail`, which must name a clock or be `None`."""
    if not isinstance(tail, str | None) or tail not in TAILS:
        raise ValueError(f"`tail` is {tail!r}, but it must be one of {TAILS}{others}.")
    return tail


def fitted(tail: str | None) -> tuple[bool, bool]:
    """Whether the data can tell the clock's `unit`, and whether it has a `power`."""
    return (False, False) if tail is None else (CLOCKS[tail].fits_unit, CLOCKS[tail].has_power)


def unit_and_power(tail: str, coordinates: Any, log_reach: Any, dtype: Any) -> tuple[Any, Any]:
    """The clock at some coordinates, in NumPy or JAX, for data up to exp(`log_reach`).

    They stop where the clock equals its limit on all that data, or its time would overflow.
    """
    xp, (log_unit, shape) = coordinates.__array_namespace__(), coordinates
    span, digits = _span(dtype), -0.6 * float(np.log(np.finfo(dtype).eps))
    power, most = xp.ones_like(shape), _highest_power(tail, dtype)
    if tail == "lognormal":
        power = xp.minimum(1 + shape**2, most)
    elif CLOCKS[tail].has_power:
        power = xp.exp(xp.minimum(shape, float(np.log(most))))
    if CLOCKS[tail].fits_unit:
        highest = log_reach + (digits / power if tail == "burr" else digits)
        highest = xp.minimum(highest, span / (power if tail == "lognormal" else 2))
        lowest = -float(np.log(span)) if tail == "gompertz" else -span / 2
        log_unit = xp.maximum(xp.minimum(log_unit, highest), lowest)
    return xp.exp(log_unit), power


def coordinates_of(tail: str, unit: float, power: float) -> np.ndarray:
    """The inverse of `unit_and_power`."""
    return np.array([np.log(unit), np.sqrt(power - 1) if tail == "lognormal" else np.log(power)])


def scales(tail: str | None, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """About how far the log of the unit, and the log of the data, move the time by 1."""
    steep = tail in ("burr", "weibull")
    of_data = np.exp(-coordinates[..., 1].clip(0, 14) * steep)
    return (of_data if tail == "burr" else np.ones_like(of_data)), of_data


def drawn(tail: str | None, rng: np.random.Generator, values: Any, weights: Any) -> np.ndarray:
    """Random coordinates, for data that is typified by rising `values` around 1."""
    logs = np.log(values)
    centred = logs - np.average(logs, weights=weights)
    spread = np.sqrt(np.average(centred**2, weights=weights)).clip(0.02)
    log_unit = rng.uniform(-1.5 * spread, max(logs[-1], 0) + 0.5)
    # The logarithm of a Weibull value has the spread 1.28 / power, and of a log-logistic 1.81.
    shape = np.log(1.5 / spread) + 0.35 * rng.normal()
    if tail == "gompertz":
        log_unit = logs[-1] + rng.uniform(-2, 1.5)
    elif tail == "lognormal":
        shape = np.sqrt(min(np.exp(shape), 10) * rng.uniform(0.1, 1.5))
    return np.where(fitted(tail), [log_unit, shape], 0)


def nudged(tail: str | None, rng: np.random.Generator, coordinates: Any, log_reach: float) -> Any:
    """Coordinates nearby, and back from any limit, where no gradient would lead away."""
    log_unit, shape = coordinates + rng.normal(size=2) * [0.3 * scales(tail, coordinates)[0], 0.1]
    return np.where(fitted(tail), [np.clip(log_unit, -10, log_reach + 1), shape], 0)


def of_limit(law: Any, rows: Rows) -> str:
    """A caution, if the fitted clock of a law has run to one of its limits."""
    tail, dtype = getattr(law, "tail", None), rows.weights.dtype
    if tail is None:
        return ""
    bounds = np.concatenate(rows.bounds).astype(float)
    logs = np.log(bounds[(bounds > 0) & (bounds < np.inf)]) - np.log(float(law.unit))
    power, near = float(law.power), 0.4 * np.log(np.finfo(dtype).eps)
    steepness = power if tail == "burr" else 1
    if not len(logs):
        return ""
    capped = power > 0.999 * _highest_power(tail, dtype)
    if tail == "burr" and power * np.ptp(logs) > 1000:
        return (
            "The clock's `power` runs to infinity, so this fit is at its limit, a power law that "
            "starts at `unit`. Standard errors do not hold there."
        )
    if capped or (tail == "gompertz" and logs.max() > np.log(0.999 * _span(dtype))):
        return (
            "The clock runs ever steeper, and stopped at the limit of floating point, so this is "
            "no maximum. The data hardly vary: subtract a lower bound from them."
        )
    if CLOCKS[tail].fits_unit and steepness * np.log(rows.reach.max() / float(law.unit)) < near:
        limit = "`tail='weibull'`" if CLOCKS[tail].has_power else "a plain phase-type law"
        return (
            f"The clock's `unit` runs to infinity, so this fit is at its limit, {limit}. Its "
            "`unit` and its tail index mean nothing: the data show no such tail."
        )
    if tail == "lognormal" and power - 1 < np.exp(near):
        return "The clock's `power` runs to 1, so this fit is at its limit, `tail='pareto'`."
    if CLOCKS[tail].fits_unit and steepness * logs.min() > -near:
        return (
            "The clock's `unit` runs to zero, so this fit is at its limit, a law of the logarithm "
            "of the data. It says nothing below their smallest value."
        )
    return ""


def _span(dtype: Any) -> float:
    """The log of the largest time that leaves room for rates."""
    return 0.8 * float(np.log(np.finfo(dtype).max))


def _highest_power(tail: str, dtype: Any) -> float:
    span = _span(dtype)
    return float(span / np.log(span / 2) if tail == "lognormal" else np.finfo(dtype).eps ** -0.45)
