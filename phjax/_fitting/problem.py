"""What is to be maximised: rows in a unit of their own size, a family of laws, and a move."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from .._data import Observations, Rows, settled
from .._data.covariates import whitening
from .._data.merging import binned, distinct, sampled
from .._data.rows import gathered
from .._inputs import warn_if_float32
from .cautions import has_spike, require_maximum
from .clock_search import coordinates_of
from .family import Family, base_of, free_table, on_clock
from .moves import Move, log_shares
from .objective import Objective, Point
from .program import Program


class Parameters(NamedTuple):
    """A model in the units of the data: the table of its chain, its clock, its coefficients.

    The coefficients have a row for each covariate, and one column or one for each phase.
    """

    table: Any
    unit: Any
    power: Any
    coefficients: Any


@dataclass(frozen=True)
class Problem:
    """`rows` are those of `data` in float64, divided by `unit`, with weights that sum to 1.

    Their covariates are those of `data`, less their `center`, times `basis`. That makes them
    uncorrelated and of variance 1, whatever their unit and origin.
    """

    data: Rows
    rows: Rows
    unit: float
    family: Family
    move: Move
    center: np.ndarray
    basis: np.ndarray

    @classmethod
    def of(cls, data: Rows, family: Family, move: Move) -> "Problem":
        """For rows on the host."""
        rows = jax.tree.map(lambda column: np.asarray(column, float), data)
        rows = replace(rows, weights=rows.weights / data.size)
        values, weights = typical(rows, family.discrete)
        unit = 1.0 if family.discrete else float(values @ (weights / weights.sum()))
        if move.moves:  # The mean of a heavy tail is far from the middle.
            unit = float(values[np.searchsorted(np.cumsum(weights), 0.4999 * weights.sum())])
        with np.errstate(all="ignore"):
            scaled = rows.with_bounds([np.where(b > 0, b / unit, b) for b in rows.bounds])
        tiny = np.finfo(data.weights.dtype).tiny
        for before, after in zip(rows.bounds[:2], scaled.bounds[:2], strict=True):
            if (lost := (before > 0) & (before < np.inf) & ~(after >= tiny)).any():
                raise ValueError(
                    f"`data` has the value {before[lost][0]:.3g} beside {unit:.3g}, too "
                    "many powers of ten apart for one model. If that value stands for 0, write 0."
                )
        center, basis = np.zeros(0), np.eye(0)
        if rows.covariates is not None:
            center, basis = whitening(rows.covariates, rows.weights)
            whitened = (rows.covariates - center) @ basis
            if move.effect == "start":
                whitened = np.column_stack([np.ones(len(rows)), whitened])
            scaled = replace(scaled, covariates=whitened)
        move = move._replace(log_reach=float(np.log(scaled.reach.max(initial=1))))
        return cls(data, scaled, unit, family, move, center, basis)

    @property
    def dtype(self) -> Any:
        """The precision of the data."""
        return self.data.weights.dtype

    def objective(self, rows: Rows, fastest: float) -> Objective:
        """The mean log-likelihood of `rows`, which are these rows or a summary of them."""
        return Objective(Program.of(rows, self.family, self.dtype, self.move), fastest)

    @cached_property
    def summaries(self) -> tuple[Rows, Rows]:
        """A few rows on which to compare many starts, and some more to refine them."""
        if self.rows.covariates is not None:
            return sampled(self.rows, 2048), sampled(self.rows, 65_000)
        fine = binned(self.rows, 4096, self.family.discrete)
        return binned(fine, 512 * fine.lower.ndim, self.family.discrete), fine

    def point(self, table: np.ndarray, ties: Any = None, extras: Any = ()) -> Point:
        """A table in the unit of the rows, with its atom set to the share of zeros."""
        phases, pi, atom = len(table) - 1, table[0, :-1], self._atom
        table = table.astype(float)
        table[0] = np.append((1 - atom) * (pi / pi.sum() if pi.any() else 1 / phases + pi), atom)
        ties = np.arange(phases) if ties is None else np.asarray(ties)
        return Point.of(table, ties, np.asarray(extras, float))

    @cached_property
    def _atom(self) -> float:
        return min(float(self.rows.zeros), 1)

    def coordinates(self, law: Any, coefficients: Any = ()) -> tuple[np.ndarray, np.ndarray]:
        """The table and the further parameters of a concrete law, in the units of the search."""
        table, tail = free_table(base_of(law)).astype(float), self.move.tail
        clock = np.zeros(2 * self.move.moves)
        if tail is not None:
            clock = coordinates_of(tail, float(law.unit) / self.unit, float(law.power))
        table[1:] *= self._time_of_unit(clock)
        whitened = np.linalg.solve(self.basis, coefficients) if len(coefficients) else ()
        if self.move.effect == "start":
            whitened = np.vstack([np.log(table[0, :-1].clip(1e-300)), whitened])
            table[0, :-1] = table[0, :-1].mean()
        return table, np.append(clock, whitened)

    def parameters(self, table: np.ndarray, extras: np.ndarray) -> Parameters:
        """The inverse of `coordinates`, in float64."""
        unit, power = (1, 1) if self.move.tail is None else self.move.clock(extras, self.dtype)
        table = np.vstack([table[:1], table[1:] / self._time_of_unit(extras)])
        coefficients = np.zeros((0, 1))
        if self.rows.covariates is not None:
            whitened = extras[2:].reshape(self.rows.covariates.shape[1], -1)
            coefficients = self.basis @ whitened[-len(self.basis) :]
            if self.move.effect == "start":
                shares = np.exp(log_shares(whitened[0], self.dtype))
                table[0, :-1] = table[0, :-1].sum() * shares / shares.sum()
        return Parameters(table, np.float64(unit * self.unit), np.float64(power), coefficients)

    def _time_of_unit(self, extras: np.ndarray) -> float:
        if self.move.tail is None:
            return self.unit
        return self.move.times(np.ones(1), extras, self.dtype)[0]

    def law(self, parameters: Parameters) -> Any:
        """The distribution of some parameters, in the precision of the data. They may be traced."""
        table, unit, power = (part.astype(self.dtype) for part in parameters[:3])
        return on_clock(self.family.fitted_law(table), self.move.tail, unit, power)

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
            finest *= not self.move.moves  # Moved values can be as small as they like.
            return float(np.float32(1e3 * phases / max(finest, 1e-27 * phases)))
        excess = rows.weights @ np.maximum(rows.lower - start, 0)
        return float(
            np.float32(max(1 / max(finest, 1e-30), 2 * phases / max(excess, finest / 100)))
        )


def prepared(data: Observations, family: Family, covariates: Any = None) -> Rows:
    """The rows of concrete observations that suit the family. Those with no answer are refused."""
    warn_if_float32(data.x.dtype)
    rows = settled(data, family.discrete)
    require_maximum(rows, family.discrete)
    if covariates is None:
        return distinct(rows)
    counted = gathered(data.weights) > 0
    return replace(rows, mean_weights=rows.weights, covariates=covariates[counted])


def typical(rows: Rows, discrete: bool) -> tuple[np.ndarray, np.ndarray]:
    """Rising positive values that stand for the rows, and their weights."""
    values = np.asarray(rows.typical).reshape(len(rows), -1).max(-1)
    order = np.argsort(values, kind="stable")
    order = order[values[order] > 0]
    if not len(order):
        return np.ones(1), np.ones(1)
    return np.ceil(values[order]) if discrete else values[order], np.asarray(rows.weights)[order]
