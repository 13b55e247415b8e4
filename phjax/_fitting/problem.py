"""What is to be maximised: distinct rows in a unit of their own size, and a family of laws."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from .._data import Observations, Rows, settled
from .._data.merging import binned, distinct
from .._inputs import warn_if_float32
from .cautions import has_spike, require_maximum
from .family import Family
from .objective import Objective, Point
from .program import Move, Program


@dataclass(frozen=True)
class Problem:
    """`rows` are those of `data` in float64, divided by `unit`, with weights that sum to 1."""

    data: Rows
    rows: Rows
    unit: float
    family: Family

    @classmethod
    def of(cls, data: Observations, family: Family) -> "Problem":
        """For concrete observations that suit the family. Those with no answer are refused."""
        warn_if_float32(data.x.dtype)
        rows = distinct(settled(data, family.discrete))
        require_maximum(rows, family.discrete)
        return cls.of_rows(rows, family)

    @classmethod
    def of_rows(cls, data: Rows, family: Family) -> "Problem":
        """For distinct rows."""
        rows = jax.tree.map(lambda column: np.asarray(column, float), data)
        rows = replace(rows, weights=rows.weights / data.size)
        values, weights = typical(rows, family.discrete)
        unit = 1.0 if family.discrete else float(values @ (weights / weights.sum()))
        with np.errstate(all="ignore"):
            scaled = rows.with_bounds([np.where(b > 0, b / unit, b) for b in rows.bounds])
        tiny = np.finfo(data.weights.dtype).tiny
        for before, after in zip(rows.bounds[:2], scaled.bounds[:2], strict=True):
            if (lost := (before > 0) & (before < np.inf) & ~(after >= tiny)).any():
                raise ValueError(
                    f"`data` has the value {before[lost][0]:.3g} and a mean of {unit:.3g}, too "
                    "many powers of ten apart for one model. If that value stands for 0, write 0."
                )
        return cls(data, scaled, unit, family)

    def objective(self, rows: Rows, fastest: float, move: Move | None = None) -> Objective:
        """The mean log-likelihood of `rows`, which are these rows or a summary of them."""
        return Objective(Program.of(rows, self.family, self.data.weights.dtype, move), fastest)

    def summaries(self) -> tuple[Rows, Rows]:
        """A few hundred rows on which to compare many starts, and a few thousand to refine them."""
        fine = binned(self.rows, 4096, self.family.discrete)
        return binned(fine, 512 * fine.lower.ndim, self.family.discrete), fine

    def point(self, table: np.ndarray, ties: Any = None, extras: Any = ()) -> Point:
        """A table in the unit of the rows, with its atom set to the share of zeros."""
        phases, pi, atom = len(table) - 1, table[0, :-1], min(float(self.rows.zeros), 1)
        table = table.astype(float)
        table[0] = np.append((1 - atom) * (pi / pi.sum() if pi.any() else 1 / phases + pi), atom)
        ties = np.arange(phases) if ties is None else np.asarray(ties)
        return Point.of(table, ties, np.asarray(extras, float))

    def in_unit(self, table: np.ndarray, power: int) -> np.ndarray:
        """A table in the unit of the rows, for `power` 1, or back in that of the data, for -1."""
        rates = table[1:].astype(float)
        return np.vstack([table[:1], rates * self.unit if power > 0 else rates / self.unit])

    def law(self, table: np.ndarray) -> Any:
        """The distribution of a table, in the unit and precision of the data."""
        return self.family.fitted_law(self.in_unit(table, -1).astype(self.data.weights.dtype))

    def log_likelihood(self, mean: Any) -> Any:
        """The log-likelihood of the data, from its mean over the rows."""
        rows = self.rows
        if rows.lower.ndim == 1:
            dimensions = rows.lower == rows.upper
        else:
            dimensions = (np.diff(np.sort(rows.lower), prepend=0) > 0).sum(-1)
        return self.data.size * (mean - (rows.weights @ dimensions) * np.log(self.unit))

    def fastest_rate(self, phases: int) -> float:
        """A rate beyond which the data cannot tell one phase from another."""
        rows, start = self.rows, self.rows.left.clip(0)
        if self.family.discrete:
            return np.inf
        if rows.lower.ndim > 1:
            gaps = np.diff(np.sort(rows.lower), prepend=0)
        else:
            gaps = np.concatenate([rows.lower - start, rows.upper - start])
        finest = np.min(gaps, where=gaps > 0, initial=np.inf)
        finest = finest if finest < np.inf else 1.0
        if not has_spike(rows):
            return float(np.float32(1e3 * phases / max(finest, 1e-27 * phases)))
        excess = rows.weights @ np.maximum(rows.lower - start, 0)
        return float(
            np.float32(max(1 / max(finest, 1e-30), 2 * phases / max(excess, finest / 100)))
        )


def typical(rows: Rows, discrete: bool) -> tuple[np.ndarray, np.ndarray]:
    """Rising positive values that stand for the rows, and their weights."""
    values = np.asarray(rows.typical).reshape(len(rows), -1).max(-1)
    order = np.argsort(values, kind="stable")
    order = order[values[order] > 0]
    if not len(order):
        return np.ones(1), np.ones(1)
    return np.ceil(values[order]) if discrete else values[order], np.asarray(rows.weights)[order]
