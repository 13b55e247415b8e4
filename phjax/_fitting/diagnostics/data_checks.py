"""Data whose likelihood has no maximum under any law, or that say less than they seem to.

A function named `..._note` returns a sentence for a warning or a report, or else an empty string.
"""

import numpy as np

from ..._core.namespaces import EitherArray
from ..._data import Rows
from ..parameters.laws import AnyLaw, tail_of

# With less than this share of a law within the truncation, the law is mostly extrapolation.
_LEAST_SEEN_SHARE = 0.1


def one_sided(rows: Rows, discrete: bool) -> tuple[EitherArray, EitherArray]:
    """Whether the likelihood rises for ever as all rates fall, and whether as all rates grow."""
    if rows.lower.ndim > 1:
        return np.False_, np.False_
    lower, upper, left, right = rows.bounds
    is_ignored = rows.is_zero | (rows.weights == 0)
    is_exact = lower == (upper - 1 if discrete else upper)  # A count k is the event (k - 1, k].
    is_open_above = ~is_exact & (upper >= right)
    is_open_below = (lower <= left.clip(0)) & ~(is_exact & discrete)
    has_value = ~is_ignored.all()
    return (
        has_value & (is_open_above | is_ignored).all(),
        has_value & (is_open_below | is_ignored).all(),
    )


def require_maximum(rows: Rows, discrete: bool) -> None:
    """Refuse data that are `one_sided`."""
    rates_fall, rates_grow = one_sided(rows, discrete)
    if rates_fall:
        raise ValueError(
            "Every value in `data`, zeros aside, is right-censored, so the likelihood has no "
            "maximum: it grows as the rates fall to zero. At least one value must be exact or have "
            "an upper bound within its truncation."
        )
    if rates_grow:
        raise ValueError(
            "Every value in `data`, zeros aside, is left-censored or at its `left_truncation`, so "
            "the likelihood has no maximum: it grows with the rates. At least one value must be "
            "known to exceed a positive number, and its truncation point."
        )


def has_spike(rows: Rows) -> EitherArray:
    """Whether a value equals its truncation point, where a fast phase has unlimited density."""
    return rows.lower.ndim == 1 and ((rows.upper == rows.left) & (rows.weights > 0)).any()


def spike_note(rows: Rows) -> str:
    """A note if the rates had to be bounded because of `has_spike`."""
    if not has_spike(rows):
        return ""
    return (
        "Some values equal their truncation point, so the likelihood has no maximum. "
        "Rates were kept to what the data can resolve."
    )


def weights_note(rows: Rows) -> str:
    """A note if the weights look like shares and not like counts."""
    original_weights = rows.weights if rows.mean_weights is None else rows.mean_weights
    mean = np.average(original_weights, weights=rows.weights)
    sum_to_one = mean < 1 and rows.size < 1.001  # with room for weights that were rounded
    if not (mean < 0.5 or sum_to_one):
        return ""
    return (
        f"The weights count observations, and these sum to only {rows.size:.6g}. AIC, BIC and "
        "standard errors take that as the size of the sample. Scale the weights to sum to the "
        "real size, or use `standard_error(..., robust=True)`."
    )


def truncation_note(law: AnyLaw, rows: Rows) -> str:
    """A note if the data were truncated, since the law then describes more than was recorded."""
    is_truncated = rows.kinds.left_truncation or rows.kinds.right_truncation
    if not is_truncated or not hasattr(law, "truncate"):
        return ""
    left, right = max(rows.left.min(), 0), rows.right.max()
    if (rows.left == rows.left[0]).all() and (rows.right == right).all():
        bounds = f"{left:.10g}" + (f", {right:.10g}" if right < np.inf else "")
    else:
        bounds = "left, right"
    return (
        "This is the law of all losses, recorded or not. To go with a count of recorded ones, use "
        f"`distribution.truncate({bounds})`."
    )


def extrapolation_note(law: AnyLaw, rows: Rows) -> str:
    """A note if the data could have shown only a small part of the law, or under half its mean."""
    if rows.kinds.left_truncation or rows.kinds.right_truncation:
        above_left, above_right = np.asarray(law.sf(np.array([rows.left.min(), rows.right.max()])))
        share = above_left - above_right
        if not share > _LEAST_SEEN_SHARE:
            return (
                f"Only {share:.2g} of this law lies within the truncation. The rest, and so its "
                "mean, is extrapolation."
            )
    # A plain law that has seen all its data has the mean of those data.
    is_open_ended = (rows.upper == np.inf).any() or rows.kinds.right_truncation
    if rows.lower.ndim > 1 or not (is_open_ended or tail_of(law)):
        return ""
    # An upper sum of the area under `sf`, which is E min(X, last), on a grid over six decades.
    last = rows.largest_bound.max()
    grid = np.append(0, np.geomspace(1e-6, 1, 255) * last).astype(last.dtype)
    limited_mean = np.asarray(law.sf(grid))[:-1] @ np.diff(grid)
    if not float(law.mean()) > 2 * limited_mean:
        return ""
    return (
        f"The mean lies beyond the data: most of it comes from values above {last:.6g}, where "
        "nothing was observed, so it is extrapolation. Use `sf`, low quantiles or `limited_mean`."
    )
