"""What the data say about sizes: a unit in which to fit, and a bound on the rates."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._core.namespaces import EitherArray, namespace
from ..._data import Rows
from ..._likelihood import Family
from ..diagnostics.data_checks import has_spike
from ..diagnostics.fitted_law import weighted_median
from ..parameters.specification import Specification

# A median with less than this share of the events below it is that of rows censored early.
_EARLY_SHARE = 0.1
# No rate exceeds this, so that products with it stay within float32.
_HIGHEST_RATE = 1e30
# A phase that is so many times shorter than the finest gap in the data is as good as none.
_RESOLVED_FACTOR = 1e3


def typical_values(rows: Rows, discrete: bool) -> tuple[np.ndarray, np.ndarray]:
    """Rising positive values that stand for the rows, and their weights. For zeros alone, 1."""
    values = np.asarray(rows.midpoints).reshape(len(rows), -1).max(-1)
    order = np.argsort(values, kind="stable")
    order = order[values[order] > 0]
    if not len(order):
        return np.ones(1), np.ones(1)
    values = np.ceil(values[order]) if discrete else values[order]
    return values, np.asarray(rows.weights)[order]


def default_unit(rows: Rows, family: Family, specification: Specification) -> float:
    """The mean of the rows. With a clock or covariates, the median: the tail may be heavy."""
    if family.discrete:
        return 1.0
    values, weights = typical_values(rows, discrete=False)
    if not specification.has_auxiliary:
        return float(values @ (weights / weights.sum()))
    median = weighted_median(values, weights)
    events = rows[(rows.lower > 0) & (rows.upper < np.inf)]
    if events.weights[events.lower <= median].sum() < _EARLY_SHARE * events.size:
        median = weighted_median(*typical_values(events, discrete=False))
    return float(median)


def traced_unit(rows: Rows, family: Family) -> Array:
    """A unit that needs no sorting: the geometric mean of the events. No result depends on it."""
    if family.discrete:
        return jnp.ones(())
    rows = lax.stop_gradient(rows)
    values = rows.midpoints.reshape(len(rows), -1).max(-1).astype(float)
    is_event = (values > 0) & (rows.upper < np.inf).reshape(len(rows), -1).all(-1)
    weights = jnp.where(is_event, rows.weights, 0)
    total = jnp.where(weights.any(), weights.sum(), 1)
    unit = jnp.exp(weights / total @ jnp.log(jnp.where(is_event, values, 1)))
    # XLA may compute this anew for each use, with another last digit.
    limits = jnp.finfo(unit.dtype)
    return lax.reduce_precision(unit, limits.nexp, limits.nmant // 2)


def in_unit(bound: EitherArray, unit: EitherArray) -> EitherArray:
    """Bounds in a unit. Those that were equal stay equal, so that a value remains one."""
    xp = namespace(bound)
    # XLA turns some divisions into products with the reciprocal, and leaves others.
    return xp.where(bound > 0, bound / unit if xp is np else bound * (1 / unit), bound)


def require_representable(rows: Rows, unit: float) -> None:
    """Refuse a value that would underflow, in the precision of the rows, once divided by `unit`."""
    least = float(np.finfo(rows.weights.dtype).tiny)
    for bound in (rows.lower, rows.upper):
        with np.errstate(all="ignore"):
            is_lost = (
                (bound > 0) & (bound < np.inf) & ~(np.divide(bound, unit, dtype=float) >= least)
            )
        if is_lost.any():
            raise ValueError(
                f"`data` has the value {bound[is_lost][0]:.3g} beside {unit:.3g}, too "
                "many powers of ten apart for one model. If that value stands for 0, write 0."
            )


def rate_bound(rows: Rows, phases: int, has_auxiliary: bool) -> EitherArray:
    """For rows in standard units, the rate beyond which they cannot tell one phase from another."""
    xp = namespace(rows.weights)
    window_start = rows.left.clip(0)
    if rows.lower.ndim > 1:
        gaps = xp.diff(xp.sort(rows.lower), prepend=0.0).T
    else:
        gaps = xp.stack([rows.lower - window_start, rows.upper - window_start])
    finest = xp.min(gaps, where=(gaps > 0) & (rows.weights > 0), initial=np.inf)
    finest = xp.maximum(xp.where(finest < np.inf, finest, 1.0), 1 / _HIGHEST_RATE)
    # A clock or covariates can shrink any gap.
    rate = _HIGHEST_RATE if has_auxiliary else _RESOLVED_FACTOR * phases / finest
    if rows.lower.ndim == 1:
        # At a spike the likelihood grows with the bound, so the bound is tight. It still allows
        # twice the rate of an Erlang law with the mean of the data, which may be next to zero.
        mean_excess = rows.weights @ xp.maximum(rows.lower - window_start, 0)
        erlang_rate = phases / xp.maximum(mean_excess, finest / 100)
        rate = xp.where(has_spike(rows), xp.maximum(1 / finest, 2 * erlang_rate), rate)
    # Rounded, it is the same in any unit of the data.
    return xp.minimum(rate, _HIGHEST_RATE).astype(np.float32).astype(float)
