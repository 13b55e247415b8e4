"""Where a likelihood has no maximum, or its maximum means less than it seems to."""

from typing import Any

import numpy as np

from .._data import Rows


def require_maximum(rows: Rows, discrete: bool) -> None:
    """Refuse data whose likelihood rises for ever as all rates fall, or as all rates grow."""
    if rows.lower.ndim > 1 or rows.is_zero.all():
        return
    lower, upper, left, right = rows[~rows.is_zero].bounds
    exact = lower == upper - discrete
    if (~exact & (upper >= right)).all():
        raise ValueError(
            "Every value in `data`, zeros aside, is right-censored, so the likelihood has no "
            "maximum: it grows as the rates fall to zero. At least one value must be exact or have "
            "an upper bound within its truncation."
        )
    if ((lower <= np.maximum(left, 0)) & ~(exact & discrete)).all():
        raise ValueError(
            "Every value in `data`, zeros aside, is left-censored or at its `left_truncation`, so "
            "the likelihood has no maximum: it grows with the rates. At least one value must be "
            "known to exceed a positive number, and its truncation point."
        )


def has_spike(rows: Rows) -> bool:
    """Whether a value sits at its truncation point, where a spike has unlimited density."""
    return rows.lower.ndim == 1 and bool((rows.upper == rows.left).any())


def of_spike(rows: Rows) -> str:
    """A caution, if the rates were capped."""
    return has_spike(rows) * (
        "Some values equal their truncation point, so the likelihood has no maximum. "
        "Rates were kept to what the data can resolve."
    )


def of_weights(rows: Rows) -> str:
    """A caution, if the weights look like shares and not like counts."""
    each = rows.weights if rows.mean_weights is None else rows.mean_weights
    mean = np.average(each, weights=rows.weights)
    return bool(mean < 0.5 or (mean < 1 and rows.size < 1.001)) * (
        f"The weights count observations, and these sum to only {rows.size:.6g}. AIC, BIC and "
        "standard errors take that as the size of the sample. Scale the weights to sum to the "
        "real size, or use `standard_error(..., robust=True)`."
    )


def of_extrapolation(law: Any, rows: Rows) -> str:
    """A caution, if the data could have shown only a small part of the law, or of its mean."""
    if rows.holds.left_truncation or rows.holds.right_truncation:
        above = np.asarray(law.sf(np.array([rows.left.min(), rows.right.max()])))
        if not (share := above[0] - above[1]) > 0.1:
            return (
                f"Only {share:.2g} of this law lies within the truncation. The rest, and so its "
                "mean, is extrapolation."
            )
    open_ended = (rows.upper == np.inf).any() or rows.holds.right_truncation
    if rows.lower.ndim > 1 or not (open_ended or hasattr(law, "tail")):
        return ""
    # The area under `sf` up to the last value, from above, since `sf` falls.
    last = rows.reach.max()
    grid = np.append(0, np.geomspace(1e-6, 1, 255) * last).astype(last.dtype)
    seen = np.asarray(law.sf(grid))[:-1] @ np.diff(grid)
    return bool(float(law.mean()) > 2 * seen) * (
        f"The mean lies beyond the data: most of it comes from values above {last:.6g}, where "
        "nothing was observed, so it is extrapolation. Use `sf`, low quantiles or `limited_mean`."
    )
