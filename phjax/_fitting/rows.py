"""The data as the fitters hold it on the host: ties merged, in a unit of its own size."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from .._inputs import unchecked
from .observations import Observations, host_columns

_BLOCKS = 8
_SMALLEST_BLOCK = 512


@dataclass(frozen=True)
class Rows:
    """Distinct rows, divided by `unit`, with weights that sum to 1 and stand for `size` values."""

    x: np.ndarray
    upper: np.ndarray
    left: np.ndarray
    right: np.ndarray
    weights: np.ndarray
    unit: float
    size: float
    discrete: bool
    dtype: Any

    @classmethod
    def of(cls, data: Observations, discrete: bool) -> "Rows":
        """From concrete observations. Rows of no weight are dropped."""
        x, upper, left, right, weights = host_columns(data)
        if (upper == np.inf).all() and (right == np.inf).all():
            raise ValueError(
                "Every value in `data` is right-censored, so the likelihood grows without end as "
                "the rates fall to zero. At least one value must be exact or have an upper bound."
            )
        size = weights.sum()
        rows = cls(x, upper, left, right, weights / size, 1, size, discrete, data.x.dtype)
        rows = rows._merged(np.column_stack(rows._columns), average=False)
        values, weights = rows.typical()
        unit = 1.0 if discrete else float(np.average(values, weights=weights))
        return replace(rows._with([column / unit for column in rows._columns]), unit=unit)

    def typical(self) -> tuple[np.ndarray, np.ndarray]:
        """Rising positive values that stand for the rows, and their weights."""
        values = np.where(self.upper < np.inf, (self.x + self.upper) / 2, self.x)
        values = values.reshape(len(values), -1).max(-1)
        order = np.argsort(values)
        order = order[values[order] > 0]
        return (values[order], self.weights[order]) if len(order) else (np.ones(1), np.ones(1))

    @property
    def zero_share(self) -> float:
        """The share of values that are exactly zero."""
        return float(self.weights @ (self.upper == 0).reshape(len(self.x), -1).all(-1))

    def log_likelihood(self, per_value: Any) -> Any:
        """The log-likelihood of the original data, from its mean over these rows."""
        if self.x.ndim == 1:
            dimensions = (self.x == self.upper) & (self.x > 0)
        else:
            dimensions = (np.diff(np.sort(self.x), prepend=0) > 0).sum(-1)
        return self.size * (per_value - (self.weights @ dimensions) * np.log(self.unit))

    @property
    def unbounded(self) -> bool:
        """Whether a value sits at its truncation point, where a spike has unlimited density."""
        if self.discrete or self.x.ndim > 1:
            return False
        return bool(((self.upper == self.left) & (self.left > 0)).any())

    def fastest_rate(self, phases: int) -> float:
        """A rate beyond which the data cannot tell one phase from another."""
        if self.discrete:
            return np.inf
        if self.x.ndim > 1:
            gaps = np.diff(np.sort(self.x), prepend=0)
        else:
            gaps = np.concatenate([self.x - self.left, self.upper - self.left])
        finest = np.min(gaps, where=gaps > 0, initial=np.inf)
        finest = finest if finest < np.inf else 1.0
        if not self.unbounded:
            return float(np.float32(min(1e3 * phases / finest, 1e30)))
        excess = self.weights @ np.maximum(self.x - self.left, 0)
        return float(np.float32(max(1 / finest, 2 * phases / max(excess, finest / 100))))

    def summaries(self) -> tuple["Rows", "Rows"]:
        """A few hundred rows on which to compare many starts, and a few thousand to refine them."""
        fine = self._summary(_BLOCKS * _SMALLEST_BLOCK)
        return fine._summary(_SMALLEST_BLOCK * self.x.ndim), fine

    def _summary(self, limit: int) -> "Rows":
        """At most about `limit` rows with nearly the same likelihood.

        Neighbours merge into their mean, in cells that are narrow both in rank and in logarithm.
        Rounding to single precision makes the summary, and so the search, the same in any unit.
        """
        rows = self._with([column.astype(np.float32).astype(float) for column in self._columns])
        cells = 2 * limit
        summary = rows
        while len(summary.x) > limit and cells > 16:
            summary = rows._merged(rows._cells(cells), average=True)
            # A million rows are merged once. Coarser trials start from the finest.
            rows = summary if cells == 2 * limit else rows
            cells = int(cells * 0.9)
        return summary

    def observations(self) -> Observations:
        """The rows in their original unit and weight."""
        columns = [column * self.unit for column in self._columns]
        return self._with(columns)._as_observations(lambda x: x, self.weights * self.size)

    def blocks(self) -> tuple[Observations, int]:
        """The rows in one of a few fixed shapes, and how many leading blocks hold any weight.

        Data of a similar size then compiles nothing new, and the empty blocks cost nothing.
        """
        size = _SMALLEST_BLOCK
        while _BLOCKS * size < len(self.x):
            size *= 8
        # Blocks are filled up with the smallest row, which is the least likely to underflow.
        spare = (0, _BLOCKS * size - len(self.x))
        index = np.pad(np.arange(len(self.x)), spare).reshape(_BLOCKS, size)
        weights = np.pad(self.weights, spare).reshape(index.shape)
        return self._as_observations(lambda x: x[index], weights), -(-len(self.x) // size)

    def _as_observations(self, arrange: Any, weights: np.ndarray) -> Observations:
        x, upper, left, right = (
            jax.device_put(arrange(c).astype(self.dtype)) for c in self._columns
        )
        bounded = (self.right < np.inf).any()
        return unchecked(
            Observations,
            x=x,
            upper=upper,
            weights=jax.device_put(weights.astype(self.dtype)),
            left_truncation=left if self.left.any() else None,
            right_truncation=right if bounded else None,
            _tails=True,
            _intervals=bool(bounded or ((self.x < self.upper) & (self.upper < np.inf)).any()),
        )

    @property
    def _columns(self) -> list[np.ndarray]:
        return [self.x, self.upper, self.left, self.right]

    def _with(self, columns: list[np.ndarray]) -> "Rows":
        x, upper, left, right = columns
        return replace(self, x=x, upper=upper, left=left, right=right)

    def _cells(self, count: int) -> np.ndarray:
        """Keys that are equal for neighbouring rows of one kind."""
        columns = list(np.column_stack(self._columns).T)
        places = [np.ceil(count * _places(column, self.weights)) for column in columns]
        kinds = np.zeros(len(self.x))
        for first, second in itertools.combinations(columns, 2):
            kinds = 3 * kinds + 2 * (first > second) + (first == second)
        return np.column_stack([*places, kinds])

    def _merged(self, keys: np.ndarray, average: bool) -> "Rows":
        """One row for each distinct row of `keys`, in rising order."""
        keys = keys[:, (keys != keys[0]).any(0) | (np.arange(keys.shape[1]) == 0)]
        order = np.lexsort(keys.T[::-1])
        starts = np.flatnonzero(np.r_[True, (keys[order[1:]] != keys[order[:-1]]).any(-1)])
        weights = np.add.reduceat(self.weights[order], starts)

        def combined(column: np.ndarray) -> np.ndarray:
            if not average:
                return column[order[starts]]
            means = (np.add.reduceat(column[order].T * self.weights[order], starts, -1) / weights).T
            return np.round(means) if self.discrete else means.astype(np.float32).astype(float)

        return replace(self._with([combined(column) for column in self._columns]), weights=weights)


def _places(column: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Where each entry lies in (0, 1], half by rank and half by logarithm. 0 and infinity apart."""
    inside = (column > 0) & (column < np.inf)
    places = np.where(column > 0, 2.0, 0.0)
    if inside.any():
        values, index = np.unique(column[inside], return_inverse=True)
        ranks = np.cumsum(np.bincount(index, weights[inside]))
        logs = np.log(values / values[0])
        places[inside] = ((ranks / ranks[-1] + logs / max(logs[-1], 1)) / 2)[index]
    return np.ceil(places * 2**24) / 2**24
