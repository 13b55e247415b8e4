"""Tell numbers that are equal but for rounding from numbers that are close.

The difference matters in three places: at a truncation point, between the components of a pair,
and at zero. A fit would explain a distance of 1e-16 there by a phase of rate 1e16.
"""

from typing import Any

import numpy as np

_ULPS = 4
# Rounding that was magnified by cancellation stays below this share of the number itself and of
# a usual distance, and the smallest real distance is at least `_GAP` times larger.
_SHARE, _GAP = 1e-6, 1e3


def snapped(values: Any, anchors: Any, magnified: bool = True) -> Any:
    """`values`, made equal to their positive `anchors` where only rounding parts them.

    That is a few ulps. If it may be `magnified` and the values are concrete, it is also any
    distance far below all the others.
    """
    xp = values.__array_namespace__()
    anchored = (anchors > 0) & (anchors < np.inf)
    sizes = xp.where(anchored, anchors, 0)
    distances = xp.where(anchored, xp.abs(values - sizes), np.inf)
    reach = _ULPS * float(np.finfo(values.dtype).eps) * sizes
    suspect = (distances > reach) & (distances <= _SHARE * sizes)
    if magnified and xp is np and suspect.any():
        others = distances[(distances > _SHARE * sizes) & (distances < np.inf)]
        reach = np.where(suspect, _largest_residue(distances[suspect], others), reach)
    return xp.where((distances > 0) & (distances <= reach), anchors, values)


def with_ties(points: Any) -> Any:
    """Points of shape (rows, components), with the ties that rounding has broken restored."""
    columns: list[Any] = []
    for column in points.T:
        for earlier in columns:
            column = snapped(column, earlier)
        columns.append(column)
    return points.__array_namespace__().stack(columns, axis=1)


def residue_of_zero(values: np.ndarray) -> float:
    """The largest of the `values` that are what cancellation left of a zero, or 0 if none is.

    Those are a few ulps of the other values, far below them all, and whole multiples of one ulp.
    Values that are merely tiny are none of these.
    """
    values, eps = values[(values > 0) & (values < np.inf)], float(np.finfo(values.dtype).eps)
    if not len(values) or values.min() > 4096 * eps * values.max():
        return 0.0
    suspect = values <= 4096 * eps * np.quantile(values, 0.99, method="higher")
    if not (largest := _largest_residue(values[suspect], values[~suspect])):
        return 0.0
    residues = np.unique(values[values <= largest]).astype(float)
    if largest < eps / 256 * values[values > largest].min():
        return 0.0
    multiples = np.outer(np.arange(1, 17), residues / residues[0])
    on_a_grid = (np.abs(multiples - multiples.round()) <= 64 * eps * multiples).all(1).any()
    return largest if on_a_grid and multiples[0, -1] < 2**20 else 0.0


def _largest_residue(suspects: np.ndarray, others: np.ndarray) -> float:
    """The largest of some small distances that a wide gap parts from all larger ones, or 0."""
    if not len(suspects) or not len(others):
        return 0.0
    rising = np.append(np.sort(suspects), others.min())
    apart = (rising[:-1] <= rising[1:] / _GAP) & (rising[:-1] <= _SHARE * np.median(others))
    return float(rising[:-1].max(where=apart, initial=0))
