"""Clocks that have run to a limit at which they equal a simpler law. Such a fit is still sound."""

import numpy as np

from ..parameters.laws import clocked
from ..parameters.tables import decay_rates, table_of_law
from .fitted_law import FittedLaw

# With less than this share below its `unit`, a law is a power law with a barely rounded edge. The
# few rows at that edge then decide `unit`, and any coefficient that scales it.
_EDGE_SHARE = 0.05
# A clock is at a limit once it differs from it by eps to this power. A run stops when its gains
# are near the root of eps, so it gets a little closer than this.
_LIMIT_EXPONENT = 0.4

POWER_LAW_LIMIT = (
    "The clock's `power` runs to infinity, so this fit is at its limit, a power law that starts at "
    "`unit`. Standard errors do not hold there."
)


def limit_note(fitted: FittedLaw) -> str:
    """A note if the fitted clock has run to one of its limits, and otherwise an empty string."""
    clock_type = fitted.clock_type
    if clock_type.name is None:
        return ""
    log_sizes = fitted.finite_log_sizes()
    if not len(log_sizes):
        return ""
    if note := edge_note(fitted):
        return note
    log_tolerance = _LIMIT_EXPONENT * np.log(np.finfo(fitted.dtype).eps)
    steepness = fitted.power if clock_type.raises_size else 1
    log_largest = fitted.log_sizes(fitted.rows.largest_bound).max()
    if clock_type.fits_unit and steepness * log_largest < log_tolerance:
        return (
            "The clock's `unit` runs to infinity, so this fit is at its limit, "
            f"{clock_type.limit_of_large_unit}. Its `unit` and its tail index mean nothing: the "
            "data show no such tail."
        )
    least_power = clock_type.least_power
    if least_power > 0 and fitted.power - least_power < np.exp(log_tolerance):
        return (
            f"The clock's `power` runs to {least_power:g}, so this fit is at its limit, "
            f"{clock_type.limit_of_least_power}."
        )
    if clock_type.fits_unit and steepness * log_sizes.min() > -log_tolerance:
        return (
            "The clock's `unit` runs to zero, so this fit is at its limit, a law of the logarithm "
            "of the data. It says nothing below their smallest value."
        )
    return ""


def edge_note(fitted: FittedLaw) -> str:
    """A note if the law is all but a power law whose edge, at `unit`, lies amid the data."""
    if not fitted.clock_type.tends_to_power_law or not (fitted.finite_log_sizes() < 0).any():
        return ""
    from scipy.linalg import expm

    base = clocked(fitted.law).base
    [time_at_unit] = fitted.times(np.ones(1))
    # Phases in series also leave little below `unit`, but they rise smoothly beyond it.
    if decay_rates(table_of_law(base))[0] * time_at_unit > _EDGE_SHARE:
        return ""
    pi = np.asarray(base.pi, float)
    T = np.asarray(base.T, float)
    share_above = (pi @ expm(T * time_at_unit)).sum() / pi.sum()
    if not share_above > 1 - _EDGE_SHARE:
        return ""
    return (
        f"{POWER_LAW_LIMIT} The `power` shown is finite, but under {_EDGE_SHARE:.0%} of the law "
        "lies below `unit`, so the few values at that edge decide it. Compare with another tail."
    )
