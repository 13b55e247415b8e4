"""The single observations that the rows of a fit stand for, and what a method needs of them."""

from dataclasses import replace

import numpy as np

from ..._core.sharding import gathered
from ..._core.warnings import warn
from ..._data import Rows
from ..diagnostics.data_checks import weights_note


def counted_observations(merged: Rows, given: Rows | None) -> tuple[Rows, np.ndarray]:
    """Rows with the weight of one observation each, and how many observations each stands for.

    Whole weights count ties. With any others, each `given` row is one observation. A fit from an
    earlier file has only its `merged` rows, whose `mean_weights` tell how many went into each.
    """
    merged = gathered(merged)
    rows = merged if given is None else gathered(given).counted
    may_be_ties = rows.mean_weights is None or (rows.mean_weights >= 1).all()
    if may_be_ties and (rows.weights == rows.weights.round()).all():
        return replace(merged, weights=np.ones_like(merged.weights)), merged.weights.astype(int)
    if weights_note(merged):
        warn(
            f"The weights are not whole, and sum to only {merged.size:.6g}. Each row is taken for "
            "one observation with a sampling weight. If they are the shares of a table, fit its "
            "counts instead. A fit by `fit_density` has no observations at all."
        )
    counts = np.ones(len(rows), int)
    if rows.mean_weights is not None:
        counts = (rows.weights / rows.mean_weights).round().astype(int)
    return replace(rows, weights=(rows.weights / counts).astype(rows.weights.dtype)), counts


def require_order(given: Rows | None, method: str) -> Rows:
    """The rows of a fit in the order given, on the host."""
    if given is None:
        raise ValueError(
            f"This fit is from a file of an earlier format, which lacks the order of its rows, so "
            f"`{method}` cannot tell which row is which. Fit the data again."
        )
    return gathered(given)


def require_one_variable(rows: Rows, method: str) -> None:
    """Refuse multivariate rows."""
    if rows.lower.ndim > 1:
        raise ValueError(
            f"`{method}` needs a fit of one variable, but this fit is multivariate. Fit one "
            "component at a time."
        )
