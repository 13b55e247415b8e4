"""Whether a fit on a clock ended on its way to a supremum that no parameters attain.

A solver cannot tell: it also gains nothing more on an asymptote, or at the end of floating point.
These tests read only the law and its data, so a saved fit gives the same answer.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._core.namespaces import EitherArray, namespace
from ..._data import Rows
from ..._distributions.clocks.clock_types import ClockType, Growth, log_longest_time
from ..parameters.clock_coordinates import is_at_steepest
from ..parameters.tables import decay_rates, table_of_law
from .clock_limits import POWER_LAW_LIMIT
from .fitted_law import FittedLaw

# Rates whose logs are further apart than this, a factor of 3000, serve different rows.
_SCALE_GAP = 8.0
# Rates whose logs are further apart than this are near the highest rate of a search, 1e30.
_WIDEST_SCALES = 60.0
# The steepest clock, with a power near 1e7, cannot part values that are relatively closer.
_RESOLUTION = 1e-7
# A power has run away if, times the range of the log data, it is above this or below its inverse.
_RUNAWAY = 1000.0
# Most data fail these tests on so many rows already, which is quicker than on all.
_SAMPLE_ROWS = 1024


def no_maximum_note(fitted: FittedLaw, was_stopped: bool) -> str:
    """Why a fit is no maximum, and a remedy. It is empty if nothing speaks against the fit.

    `was_stopped` says that the run did not converge, or that a rate was held at its upper bound.
    """
    if not fitted.clock_type.can_steepen:
        return ""
    log_sizes = fitted.finite_log_sizes()
    if not len(log_sizes):
        return ""
    if collapses(fitted):
        fewer_phases = "fewer phases, " if fitted.law.phases > 1 else ""
        fewer_covariates = "fewer covariates, " if fitted.effect is not None else ""
        return (
            "The likelihood has no maximum: it grows as the clock runs ever steeper, and the law "
            "shrinks to single values that agree with the data. The parameters are where the "
            f"search stopped. Use {fewer_phases}{fewer_covariates}more varied data, or `tail=None`."
        )
    if _is_power_law(fitted):
        return f"{POWER_LAW_LIMIT} The likelihood has no maximum. Use another tail."
    log_largest = fitted.log_sizes(fitted.rows.lower).max()
    at_bound = is_at_steepest(fitted.clock_type, fitted.power, log_largest, fitted.dtype)
    if at_bound or (was_stopped and _is_too_wide(fitted)):
        return (
            "The clock runs ever steeper, and stopped at the limit of floating point, so this is "
            "no maximum. The data hardly vary, or lie in tight clusters: subtract a lower bound "
            "from them, or use `tail=None`."
        )
    if fitted.power * max(np.ptp(log_sizes), 1) < 1 / _RUNAWAY:
        return (
            "The likelihood has no maximum: it grows as the clock's `power` runs to zero, where "
            "the law spreads over all orders of magnitude. Use `tail='pareto'` or `tail=None`."
        )
    return ""


def has_run_away(clock_type: ClockType, rows: Rows, unit: Array, power: Array) -> Array:
    """The tests of `no_maximum_note` that compiled code can make, for a clock that is fitted.

    Rows of no weight do not count. A collapse that these miss ends at the steepest clock.
    """
    if not clock_type.can_steepen:
        return jnp.zeros((), bool)
    counts = (rows.weights > 0) & ~rows.is_zero
    lower, upper = _informative_bounds(rows)
    highest = lower.max(where=counts, initial=0)
    lowest = upper.min(where=counts, initial=np.inf)
    is_exact = counts & (lower == upper)
    admits_one_value = highest < lowest * (1 + jnp.where(is_exact.any(), 1, -1) * _RESOLUTION)
    log_largest = jnp.log(highest / unit)
    spread = log_largest - jnp.log(lowest / unit)
    beyond_unit = log_largest - jnp.log(lowest / unit).clip(0)
    return counts.any() & (
        admits_one_value
        | (clock_type.tends_to_power_law & (power * beyond_unit > _RUNAWAY))
        | is_at_steepest(clock_type, power, log_largest, rows.weights.dtype)
        | (power * spread.clip(1) < 1 / _RUNAWAY)
    )


def is_futile(fitted: FittedLaw) -> bool:
    """Whether more iterations from an unfinished fit would only make its clock steeper."""
    if not fitted.clock_type.can_steepen:
        return False
    sample = fitted.with_rows_at(_sample(np.arange(len(fitted.rows))))
    return all(collapses(each) or _is_too_wide(each) for each in (sample, fitted))


def collapses(fitted: FittedLaw) -> bool:
    """Whether the likelihood keeps growing as the law shrinks to one value, or one for each scale.

    A steep clock shrinks the law so. That gains if every row admits its value, which covariates may
    shift. It is complete separation, for intervals: Albert and Anderson (1984), "On the existence
    of maximum likelihood estimates in logistic regression models".
    """
    if not fitted.clock_type.can_steepen:
        return False
    lower, upper = _informative_bounds(fitted.rows)
    is_positive = ~fitted.rows.is_zero
    if _admit_single_values(fitted, is_positive, groups=np.zeros(len(lower), int)):
        return True
    log_scales = _log_time_scales(fitted)
    if len(log_scales) == 1:
        return False
    groups = _nearest_scales(fitted, log_scales, lower, upper)
    if _is_power_law(fitted):
        # Beyond its unit this clock stays logarithmic, so the fastest phases can shrink alone.
        fastest = is_positive & (lower == upper) & (groups == 0)
        if fastest.any() and _admit_single_values(fitted, fastest, groups):
            return True
    return _admit_single_values(fitted, is_positive, groups)


def _informative_bounds(rows: Rows) -> tuple[EitherArray, EitherArray]:
    """The lower and upper bounds, with 0 and infinity for those that only repeat the truncation."""
    xp = namespace(rows.lower)
    lower, upper, left, right = (xp.asarray(bound, float) for bound in rows.bounds)
    is_interval = lower < upper
    return (
        xp.where(is_interval & (lower <= xp.maximum(left, 0)), 0, lower),
        xp.where(is_interval & (upper >= right), np.inf, upper),
    )


def _admit_single_values(fitted: FittedLaw, chosen: np.ndarray, groups: np.ndarray) -> bool:
    """Whether each of the `chosen` rows contains a_g + w . b, for some intercepts a and slopes b.

    Here g is the row's group and w its covariates, and values are compared in logarithms.
    """
    exact = np.flatnonzero(chosen & (fitted.rows.lower == fitted.rows.upper))
    if len(exact) > _SAMPLE_ROWS:
        few = _sample(exact)
        if not _admit_single_values(fitted.with_rows_at(few), chosen[few], groups[few]):
            return False
    lower, upper = (bound[chosen] for bound in _informative_bounds(fitted.rows))
    bounds = np.concatenate([lower, upper])
    is_finite = (bounds > 0) & (bounds < np.inf)
    if not is_finite.any():
        return False
    if fitted.clock_type.growth is Growth.EXPONENTIAL and fitted.effect == "intensity":
        # The log of this clock's time is linear in x, so a factor on the rates shifts x itself.
        values = bounds[is_finite] / bounds[is_finite].max()
    else:
        values = np.log(bounds[is_finite])
    if fitted.rows.offset is not None and fitted.effect == "time":
        # A fixed factor on the rates, by contrast, shifts values ever less as the clock steepens.
        values = values - np.tile(fitted.rows.offset[chosen], 2)[is_finite]
    design = np.tile(_design_matrix(fitted, chosen, groups), (2, 1))[is_finite]
    is_exact = np.tile(lower == upper, 2)[is_finite]
    if is_exact.any() and not _is_linear(design[is_exact], values[is_exact]):
        return False
    # If every bound lies at its single value, all powers fit equally well, and each is a maximum.
    if not is_exact.any() and _is_linear(design, values):
        return False
    signs = np.repeat([-1.0, 1.0], len(lower))[is_finite]
    matrix = signs[:, None] * design
    limits = signs * values + _RESOLUTION
    return _is_feasible(_sample(matrix), _sample(limits)) and _is_feasible(matrix, limits)


def _sample(rows: np.ndarray) -> np.ndarray:
    """Evenly spaced rows, at most `_SAMPLE_ROWS` of them."""
    return rows[:: 1 + len(rows) // _SAMPLE_ROWS]


def _design_matrix(fitted: FittedLaw, chosen: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For the `chosen` rows, indicators of their group, and the covariates that shift values."""
    indicators = np.eye(groups.max() + 1)[groups[chosen]]
    if fitted.effect not in ("time", "intensity"):
        return indicators
    covariates = fitted.rows.covariates
    ranges = np.ptp(covariates, axis=0)
    standardized = (covariates - covariates.mean(0)) / np.where(ranges > 0, ranges, 1)
    return np.column_stack([indicators, standardized[chosen]])


def _is_linear(design: np.ndarray, values: np.ndarray) -> bool:
    """Whether some vector v has `design` v = `values`."""
    coefficients = np.linalg.lstsq(design, values)[0]
    return bool(np.abs(values - design @ coefficients).max() < _RESOLUTION)


def _is_feasible(matrix: np.ndarray, limits: np.ndarray) -> bool:
    """Whether some vector v has `matrix` v <= `limits`."""
    from scipy.optimize import linprog

    return linprog(np.zeros(matrix.shape[1]), matrix, limits, bounds=(None, None)).success


def _log_time_scales(fitted: FittedLaw) -> np.ndarray:
    """The rising logs of the times over which the chain decays, with near ones taken together."""
    table = table_of_law(fitted.law._base)
    rates = np.maximum(decay_rates(table), np.finfo(table.dtype).tiny)
    logs = -np.log(rates[::-1])
    clusters = np.split(logs, np.flatnonzero(np.diff(logs) > _SCALE_GAP) + 1)
    return np.array([cluster.mean() for cluster in clusters])


def _nearest_scales(
    fitted: FittedLaw, log_scales: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """For each row, the index of the time scale that lies within its bounds or nearest to them."""
    above = fitted.log_times(lower)[:, None] - log_scales
    below = log_scales - fitted.log_times(upper)[:, None]
    return np.argmin(np.maximum(above, below), axis=1)


def _is_too_wide(fitted: FittedLaw) -> bool:
    """Whether a steep clock has spread the events over rates as far apart as a search allows."""
    lower, upper = _informative_bounds(fitted.rows)
    is_event = (lower > 0) & (upper < np.inf)
    if not is_event.any():
        return False
    if fitted.effect == "intensity":
        log_factors = np.asarray(fitted.predictor)[is_event]
        if np.abs(log_factors).max() > log_longest_time(fitted.dtype):
            return True
    log_scales = _log_time_scales(fitted)
    if np.ptp(log_scales) < _WIDEST_SCALES:
        return False
    width = np.ptp(log_scales[_nearest_scales(fitted, log_scales, lower, upper)[is_event]])
    # Data may be that wide by themselves. The clock is to blame if it has doubled their width.
    return width >= max(_WIDEST_SCALES, 2 * np.ptp(fitted.log_sizes(lower)[is_event]))


def _is_power_law(fitted: FittedLaw) -> bool:
    """Whether the clock has a corner at its unit, on the scale of the data beyond that unit."""
    if not fitted.clock_type.tends_to_power_law:
        return False
    beyond_unit = np.maximum(fitted.log_sizes(fitted.rows.lower), 0)
    return fitted.power * np.ptp(beyond_unit) > _RUNAWAY
