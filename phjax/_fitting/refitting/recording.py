"""How new values would have been recorded, in place of the observations of some data.

Each observation keeps its window, its weight and its groups, and a censored one its censoring
point. The others draw such a point, given that it lies beyond their value. That is the conditional
bootstrap of Davison and Hinkley (1997), "Bootstrap methods and their application", section 3.5.
"""

from dataclasses import replace

import numpy as np

from ..._data.rows import BELOW_ZERO, Rows

# A hazard of 1 counts as this cumulative hazard, which no exponential variate reaches.
_CERTAIN = 50.0
# Bounds that agree in this share of their binary digits are meant to be equal.
_TRUSTED_DIGITS = 0.75


def with_tidy_bounds(rows: Rows) -> Rows:
    """The rows with rounded bounds, so that groups such as (x, x + 0.1] meet and do not overlap."""
    if not rows.kinds.intervals:
        return rows
    grid = 2.0 ** int(_TRUSTED_DIGITS * np.finfo(rows.weights.dtype).nmant)

    def rounded(bound: np.ndarray) -> np.ndarray:
        mantissas, exponents = np.frexp(bound)
        return np.ldexp(np.round(mantissas * grid) / grid, exponents)

    return rows.with_bounds(map(rounded, rows.bounds))


class Recording:
    """The way in which some `rows`, one for each observation, came to be recorded."""

    def __init__(self, rows: Rows, discrete: bool):
        lower, upper, left, right = map(np.asarray, rows.bounds)
        self._rows = rows
        self._step = int(discrete)
        is_exact = (upper - lower == self._step) | rows.is_zero
        is_censored = ~is_exact & (upper >= right)
        is_group = ~is_exact & ~is_censored
        ends = np.where(is_censored, lower, upper)
        self._censoring = _CensoringLaw(is_censored, ends, left, rows.weights)
        is_value = is_exact & ~rows.is_zero
        self._groups: _SharedGroups | _OwnGroups
        tidy = with_tidy_bounds(rows)
        if _share_their_groups(tidy, is_group, is_value):
            self._groups = _SharedGroups(tidy, is_group, is_value)
        else:
            self._groups = _OwnGroups(rows, is_group, is_value, is_censored)

    def __call__(self, values: np.ndarray, rng: np.random.Generator) -> Rows:
        """The rows that record a new value for each observation, within its window."""
        rows = self._rows
        lower, upper = self._groups.around(values, rng)
        is_exact = (lower == upper) | (values == 0)
        limits = self._censoring.draw(rng)
        lower = np.where(is_exact, values - self._step, lower.clip(0))
        upper = np.where(is_exact, values, np.minimum(upper, limits))
        lower = np.where(values > limits, limits, np.where(values == 0, BELOW_ZERO, lower))
        upper = np.where(values > limits, np.inf, upper)
        lower = np.maximum(lower, rows.left).astype(rows.lower.dtype)
        upper = np.minimum(upper, rows.right).astype(rows.upper.dtype)
        return with_tidy_bounds(replace(rows, lower=lower, upper=upper))


class _CensoringLaw:
    """The product-limit estimate of the law of the censoring points.

    The `ends` are the points of the rows that are censored, and lower bounds on those of the rest.
    """

    def __init__(
        self, is_censored: np.ndarray, ends: np.ndarray, entries: np.ndarray, weights: np.ndarray
    ):
        weights = weights.astype(float)
        points, index = np.unique(ends[is_censored], return_inverse=True)

        def weight_up_to(places: np.ndarray, weights: np.ndarray) -> np.ndarray:
            return np.bincount(np.searchsorted(points, places), weights, len(points) + 1).cumsum()

        censored = np.bincount(index, weights[is_censored], len(points))
        have_left = weight_up_to(ends, weights)[:-1]
        at_risk = weight_up_to(entries, weights)[:-1] - have_left + censored
        survivals = (1 - censored / at_risk).clip(np.exp(-_CERTAIN))
        self._hazards = np.append(0, -np.log(survivals).cumsum())
        self._points = np.append(points, np.inf)
        self._at_ends = self._hazards[np.searchsorted(points, ends)]
        self._is_censored = is_censored
        self._ends = ends

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """A censoring point for each row, which may be infinite."""
        targets = self._at_ends + rng.exponential(size=len(self._ends))
        drawn = self._points[np.searchsorted(self._hazards[1:], targets)]
        return np.where(self._is_censored, self._ends, drawn)


class _SharedGroups:
    """One partition for all rows. In each cell, values are exact as often as in the data."""

    def __init__(self, rows: Rows, is_group: np.ndarray, is_value: np.ndarray):
        self._cuts = _cuts(rows, is_group)
        cells = np.searchsorted(self._cuts, rows.upper)
        exact, grouped = (
            np.bincount(cells, rows.weights * kind, len(self._cuts) + 1)
            for kind in (is_value, is_group)
        )
        is_empty = exact + grouped == 0
        self._exact_shares = np.where(
            is_empty, is_value.any(), exact / (exact + grouped + is_empty)
        )

    def around(self, values: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The bounds of each value's group. They are equal if it is exact."""
        cells = np.searchsorted(self._cuts, values)
        edges = np.concatenate([[0], self._cuts, [np.inf]])
        is_exact = rng.uniform(size=len(values)) < self._exact_shares[cells]
        lower = np.where(is_exact, values, edges[cells])
        return lower, np.where(is_exact, values, edges[cells + 1])


class _OwnGroups:
    """For each row, groups as wide as its own that adjoin it, above a limit of detection.

    An exact value has the width zero. A row that is open at one end borrows the width of another.
    If all are, as in data on a current status, a row tells only on which side of its bound it is.
    """

    def __init__(
        self, rows: Rows, is_group: np.ndarray, is_value: np.ndarray, is_censored: np.ndarray
    ):
        lower, upper, left, right = (bound.astype(float) for bound in rows.bounds)
        self._anchors = np.where(is_censored, lower, upper)
        self._has_width = is_value | (is_group & (lower > left.clip(0)))
        self._widths = np.where(is_group, upper - lower, 0)
        is_undetected = is_group & (lower <= left.min().clip(0))
        # Left censoring is right censoring of the negatives.
        ends = -np.where(is_undetected, upper, lower)
        self._detection = _CensoringLaw(is_undetected, ends, -right, rows.weights)

    def around(self, values: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The bounds of each value's group. They are equal if it is exact."""
        anchors = self._anchors
        if not self._has_width.any():
            is_below = values <= anchors
            return np.where(is_below, 0, anchors), np.where(is_below, anchors, np.inf)
        borrowed = rng.choice(self._widths[self._has_width], len(values))
        widths = np.where(self._has_width, self._widths, borrowed)
        steps = np.ceil((values - anchors) / np.where(widths > 0, widths, 1))
        lower = np.where(widths > 0, anchors + (steps - 1) * widths, values)
        upper = np.where(widths > 0, anchors + steps * widths, values)
        limits = -self._detection.draw(rng)
        is_below = values <= limits
        return np.where(is_below, 0, np.maximum(lower, limits)), np.where(is_below, limits, upper)


def _cuts(rows: Rows, is_group: np.ndarray) -> np.ndarray:
    """The rising bounds of the groups, but for those that only repeat the truncation."""
    return np.union1d(rows.lower[is_group & (rows.lower > rows.left)], rows.upper[is_group])


def _share_their_groups(rows: Rows, is_group: np.ndarray, is_value: np.ndarray) -> bool:
    """Whether the groups are cells of one partition, other than a grid that goes on for ever."""
    cuts = _cuts(rows, is_group)
    lower, upper, left, _ = rows[is_group].bounds
    if (np.searchsorted(cuts, lower, "right") != np.searchsorted(cuts, upper)).any():
        return False
    widths = (upper - lower)[lower > left.clip(0)]
    is_grid = len(widths) > 0 and np.allclose(widths, widths[0], rtol=1e-4, atol=0)
    return bool(is_value.any() or not is_grid)
