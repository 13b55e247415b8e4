"""Tell numbers that are equal but for rounding from numbers that are close.

The difference matters in three places: at a truncation point, between the components of a pair,
and at zero. A fit would explain a distance of 1e-16 there by a phase of rate 1e16.

An ulp is a unit in the last place. A residue is what a subtraction leaves of equal numbers, which
may be many ulps of its result.
"""

from typing import TypeAlias

import numpy as np
from jaxtyping import Array, Float

# Concrete values are NumPy's, which compile nothing. Traced and sharded ones are JAX's.
Values: TypeAlias = np.ndarray | Array

# What a few operations, such as a change of unit and back, can add to a number.
_ULPS = 4
# A residue stays below this share of the number itself, and of the median distance.
_LARGEST_SHARE = 1e-6
# The smallest real distance is at least so many times larger than the largest residue.
_GAP = 1e3
# A residue of zero is at most so many ulps of the large values of the data, which leaves room for
# operands thousands of times larger than those. The quantile keeps outliers from setting the scale.
_MOST_RESIDUE_ULPS = 4096
_LARGE_LEVEL = 0.99
# What is below this share of an ulp of the smallest real value was not left by such values.
_FEWEST_RESIDUE_ULPS = 1 / 256
# Residues are whole multiples of one ulp. The smallest may be up to `_MOST_MULTIPLES` of it, and a
# change of unit may have moved each by `_GRID_ULPS`. Beyond a ratio of `_WIDEST_GRID`, numbers
# would pass for whole by chance.
_MOST_MULTIPLES = 16
_GRID_ULPS = 64
_WIDEST_GRID = 2**20


def snapped(values: Values, anchors: Values, magnified: bool = True) -> Values:
    """`values`, made equal to their positive `anchors` where only rounding parts them.

    That is a distance of a few ulps. If cancellation may have `magnified` the rounding, and the
    values are NumPy's, it is also any distance that is far below all the others.
    """
    xp = values.__array_namespace__()
    has_anchor = (anchors > 0) & (anchors < np.inf)
    sizes = xp.where(has_anchor, anchors, 0)
    distances = xp.where(has_anchor, xp.abs(values - sizes), np.inf)
    tolerance = _ULPS * float(np.finfo(values.dtype).eps) * sizes
    is_suspect = (distances > tolerance) & (distances <= _LARGEST_SHARE * sizes)
    if magnified and xp is np and is_suspect.any():
        others = distances[(distances > _LARGEST_SHARE * sizes) & (distances < np.inf)]
        tolerance = np.where(is_suspect, _largest_residue(distances[is_suspect], others), tolerance)
    return xp.where((distances > 0) & (distances <= tolerance), anchors, values)


def with_ties(points: Values) -> Values:
    """Points of shape (rows, components), with the ties that rounding has broken restored."""
    columns: list[Values] = []
    for column in points.T:
        for earlier in columns:
            column = snapped(column, earlier)
        columns.append(column)
    return points.__array_namespace__().stack(columns, axis=1)


def residue_of_zero(values: Float[np.ndarray, " n"]) -> float:
    """The largest of the `values` that are what cancellation left of a zero, or 0 if none is.

    Those are a few ulps of the other values, far below them all, and whole multiples of one ulp.
    Values that are merely tiny are none of these.
    """
    eps = float(np.finfo(values.dtype).eps)
    values = values[(values > 0) & (values < np.inf)]
    if not len(values) or values.min() > _MOST_RESIDUE_ULPS * eps * values.max():
        return 0.0
    large = np.quantile(values, _LARGE_LEVEL, method="higher")
    is_suspect = values <= _MOST_RESIDUE_ULPS * eps * large
    largest = _largest_residue(values[is_suspect], values[~is_suspect])
    if not largest or largest < _FEWEST_RESIDUE_ULPS * eps * values[values > largest].min():
        return 0.0
    residues = np.unique(values[values <= largest]).astype(float)
    return largest if _lie_on_a_grid(residues, eps) else 0.0


def _lie_on_a_grid(rising: Float[np.ndarray, " n"], eps: float) -> bool:
    """Whether some rising numbers are whole multiples of one step, but for rounding."""
    ratios = rising / rising[0]
    multiples = np.outer(np.arange(1, _MOST_MULTIPLES + 1), ratios)
    is_whole = np.abs(multiples - multiples.round()) <= _GRID_ULPS * eps * multiples
    return bool(is_whole.all(1).any() and ratios[-1] < _WIDEST_GRID)


def _largest_residue(suspects: Float[np.ndarray, " n"], others: Float[np.ndarray, " m"]) -> float:
    """The largest of some small distances that a wide gap parts from all larger ones, or 0."""
    if not len(suspects) or not len(others):
        return 0.0
    rising = np.sort(suspects)
    next_larger = np.append(rising[1:], others.min())
    is_apart = (rising <= next_larger / _GAP) & (rising <= _LARGEST_SHARE * np.median(others))
    return float(rising.max(where=is_apart, initial=0))
