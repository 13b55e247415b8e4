"""Fewer rows that say the same, or nearly so: ties merged, neighbours binned, or a sample."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from .rows import Rows


def distinct(rows: Rows) -> Rows:
    """One row for each distinct one, in rising order."""
    order, starts = _groups(_varying(rows))
    weights, dtype = rows.weights[order].astype(float), rows.weights.dtype
    totals = np.add.reduceat(weights, starts)
    means = np.add.reduceat(weights * weights, starts) / totals
    merged = rows[order[starts]]
    return replace(merged, weights=totals.astype(dtype), mean_weights=means.astype(dtype))


def binned(rows: Rows, limit: int, discrete: bool) -> Rows:
    """At most about `limit` rows with nearly the same likelihood.

    Neighbours merge into their mean, in cells that are narrow both in rank and in logarithm.
    Rounding to single precision makes the result, and so a search on it, the same in any unit.
    """
    rows = summary = rows.with_bounds([_rounded(bound, discrete) for bound in rows.bounds])
    cells = 2 * limit
    while len(summary) > limit and cells > 16:
        order, starts = _groups(_cells(rows, cells))
        weights = np.add.reduceat(rows.weights[order], starts)
        sums = (np.add.reduceat(b[order].T * rows.weights[order], starts, -1) for b in rows.bounds)
        means = [_rounded((total / weights).T, discrete) for total in sums]
        summary = replace(rows.with_bounds(means), weights=weights, mean_weights=None)
        # A million rows are merged once. Coarser trials start from the finest.
        rows = summary if cells == 2 * limit else rows
        cells = int(cells * 0.9)
    return summary


def sampled(rows: Rows, limit: int) -> Rows:
    """About `limit` of some rows with whitened covariates, weighted to stand for them all.

    Rows with rare covariates, rare events and extreme values are taken more often than their
    share, since each may decide a parameter. The sample is systematic, along the rising values.
    """
    if len(rows) <= limit:
        return rows
    order = np.argsort(rows.typical, kind="stable")
    weights, places = rows.weights[order], np.arange(1, len(rows) + 1)
    leverage = np.vecdot(rows.covariates, rows.covariates)[order]
    claims = weights, weights * leverage, weights * (rows.upper < np.inf)[order]
    shares = [claim / claim.sum() for claim in (*claims, 1 / places + 1 / places[::-1])]
    chances = np.minimum(limit * np.average(shares, 0, [2, 2, 2, 1]), 1)
    taken = np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0) > 0
    scaled = (weights / chances)[taken]
    return replace(rows[order[taken]], weights=scaled * (weights.sum() / scaled.sum()))


def _rounded(values: Any, discrete: bool) -> np.ndarray:
    if discrete:
        return np.floor(values + 0.5 + 1e-6)
    mantissas, exponents = np.frexp(values)
    return np.ldexp(mantissas.astype(np.float32).astype(float), exponents)


def _varying(rows: Rows) -> list[np.ndarray]:
    """The columns of the bounds that are neither constant nor the same as an earlier one."""
    kept: list[np.ndarray] = []
    for column in _columns(rows):
        if not kept or not any((column == other).all() for other in (column[0], *kept)):
            kept.append(column)
    return kept


def _columns(rows: Rows) -> list[np.ndarray]:
    return [column for bound in rows.bounds for column in bound.reshape(len(rows), -1).T]


def _groups(keys: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The rising order of the rows, and the places in it at which some key changes."""
    order = np.lexsort(keys[::-1])
    changes = np.any([key[order[1:]] != key[order[:-1]] for key in keys], axis=0)
    return order, np.flatnonzero(np.r_[True, changes])


def _cells(rows: Rows, count: int) -> list[np.ndarray]:
    """Keys that are equal for neighbouring rows of one kind."""
    kinds = np.zeros(len(rows))
    for first, second in itertools.combinations(_columns(rows), 2):
        kinds = 3 * kinds + 2 * (first > second) + (first == second)
    return [*(np.ceil(count * _places(column, rows.weights)) for column in _varying(rows)), kinds]


def _places(column: np.ndarray, weights: Any) -> np.ndarray:
    """Where each entry lies in (0, 1], half by rank and half by logarithm. The edges lie apart."""
    inside = (column > 0) & (column < np.inf)
    places = 2 * np.sign(column)
    if inside.any():
        values, index = np.unique(column[inside], return_inverse=True)
        ranks = np.cumsum(np.bincount(index, weights[inside]))
        logs = np.log(values) - np.log(values[0])
        places[inside] = ((ranks / ranks[-1] + logs / max(logs[-1], 1)) / 2)[index]
    return np.ceil(places * 2**24) / 2**24
