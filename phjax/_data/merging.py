"""Fewer rows that say the same, or nearly so: ties merged, neighbours binned, or a subsample.

All of it works on concrete rows, in NumPy.
"""

import itertools
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from .rows import Rows

# While there are too many bins, their number along each column shrinks by this factor. With fewer
# than `_FEWEST_BINS`, the likelihood would no longer be near that of the data.
_COARSENING = 0.9
_FEWEST_BINS = 16
# A mean count that should end in exactly .5 is rounded up, whatever its own rounding error.
_HALF = 0.5 + 1e-6
# Positions keep the digits of single precision, so that rounding moves no row to another bin.
_POSITION_GRID = 2**24


def distinct(rows: Rows) -> Rows:
    """One row for each distinct row, in rising order, with the sum of their weights."""
    dtype = rows.weights.dtype
    order, starts = _groups(_varying_columns(rows))
    weights = rows.weights[order].astype(float)
    totals = np.add.reduceat(weights, starts)
    means = np.add.reduceat(weights * weights, starts) / totals
    merged = rows[order[starts]]
    return replace(merged, weights=totals.astype(dtype), mean_weights=means.astype(dtype))


def binned(rows: Rows, limit: int, discrete: bool) -> Rows:
    """At most about `limit` rows with nearly the same likelihood as `rows`.

    Neighbours merge into their mean, in bins that are narrow both in rank and in logarithm.
    Rounding to single precision makes the result, and so a search on it, the same in any unit.
    """
    rows = rows.with_bounds([_rounded(bound, discrete) for bound in rows.bounds])
    merged = rows
    finest = 2 * limit  # Many bins stay empty.
    bins = finest
    while len(merged) > limit and bins > _FEWEST_BINS:
        merged = _merged_in_bins(rows, bins, discrete)
        if bins == finest:  # Coarser trials start from this one, so a million rows are sorted once.
            rows = merged
        bins = int(bins * _COARSENING)
    return merged


def sampled(rows: Rows, limit: int) -> Rows:
    """About `limit` of some rows with whitened covariates, weighted to stand for them all.

    Rows with rare covariates, rare events and extreme values are taken more often than their
    share, since each may decide a parameter. The sample is systematic along the rising values, as
    in Madow (1949), "On the theory of systematic sampling, II". A row that is taken has its weight
    divided by the probability of that.
    """
    if len(rows) <= limit:
        return rows
    order = np.argsort(rows.midpoints, kind="stable")
    weights = rows.weights[order]
    ranks = np.arange(1, len(rows) + 1)
    by_leverage = weights * np.vecdot(rows.covariates, rows.covariates)[order]
    by_event = weights * (rows.upper < np.inf)[order]
    by_extremity = 1 / ranks + 1 / ranks[::-1]
    shares = [each / each.sum() for each in (weights, by_leverage, by_event, by_extremity)]
    # The extremes are few, so half as large a part of the sample takes them all.
    probabilities = np.minimum(limit * np.average(shares, axis=0, weights=[2, 2, 2, 1]), 1)
    is_taken = np.diff(np.floor(np.cumsum(probabilities) + 0.5), prepend=0) > 0
    raised = (weights / probabilities)[is_taken]
    return replace(rows[order[is_taken]], weights=raised * (weights.sum() / raised.sum()))


def _merged_in_bins(rows: Rows, bins: int, discrete: bool) -> Rows:
    """One row at the weighted mean of each bin, with so many `bins` along each column."""
    order, starts = _groups(_bin_keys(rows, bins))
    weights = rows.weights[order]
    totals = np.add.reduceat(weights, starts)

    def mean(bound: np.ndarray) -> np.ndarray:
        sums = np.add.reduceat(bound[order].T * weights, starts, -1)
        return _rounded((sums / totals).T, discrete)

    return replace(rows.with_bounds(map(mean, rows.bounds)), weights=totals, mean_weights=None)


def _rounded(values: np.ndarray, discrete: bool) -> np.ndarray:
    """Whole numbers if `discrete`. Otherwise the digits of single precision, at any exponent."""
    if discrete:
        return np.floor(values + _HALF)
    mantissas, exponents = np.frexp(values)
    return np.ldexp(mantissas.astype(np.float32).astype(float), exponents)


def _columns(rows: Rows) -> list[np.ndarray]:
    """The bounds as flat columns, one for each component of a multivariate row."""
    return [column for bound in rows.bounds for column in bound.reshape(len(rows), -1).T]


def _varying_columns(rows: Rows) -> list[np.ndarray]:
    """The first of the `_columns`, and those that are neither constant nor equal to an earlier."""
    kept: list[np.ndarray] = []
    for column in _columns(rows):
        if not kept or not any((column == other).all() for other in (column[0], *kept)):
            kept.append(column)
    return kept


def _groups(keys: list[np.ndarray]) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " groups"]]:
    """The order that sorts the rows by their `keys`, and where in it each run of ties starts."""
    order = np.lexsort(keys[::-1])
    changes = np.any([key[order[1:]] != key[order[:-1]] for key in keys], axis=0)
    return order, np.flatnonzero(np.r_[True, changes])


def _bin_keys(rows: Rows, bins: int) -> list[np.ndarray]:
    """Keys that are all equal for neighbouring rows whose bounds stand in the same order."""
    # Each comparison is a digit to base 3. So values, intervals and ties stay apart.
    orderings = np.zeros(len(rows))
    for first, second in itertools.combinations(_columns(rows), 2):
        orderings = 3 * orderings + 2 * (first > second) + (first == second)
    numbers = [
        np.ceil(bins * _positions(column, rows.weights)) for column in _varying_columns(rows)
    ]
    return [*numbers, orderings]


def _positions(
    column: Float[np.ndarray, " rows"], weights: Float[np.ndarray, " rows"]
) -> Float[np.ndarray, " rows"]:
    """Where each entry lies in (0, 1], half by rank and half by logarithm.

    Negative entries, zeros and infinities lie apart from those, at -2, 0 and 2.
    """
    is_inside = (column > 0) & (column < np.inf)
    positions = 2 * np.sign(column)
    if is_inside.any():
        values, index = np.unique(column[is_inside], return_inverse=True)
        ranks = np.cumsum(np.bincount(index, weights[is_inside]))
        logs = np.log(values) - np.log(values[0])
        positions[is_inside] = ((ranks / ranks[-1] + logs / max(logs[-1], 1)) / 2)[index]
    return np.ceil(positions * _POSITION_GRID) / _POSITION_GRID
