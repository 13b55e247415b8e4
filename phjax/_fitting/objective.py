"""The one objective: a mean log-likelihood, over a chain and further parameters.

The variables are the square roots of the entries of a table. Optima lie on the boundary, which a
root reaches and a logarithm does not; and a zero has no gradient, so it stays zero. Structures
therefore differ only in values. All of that is NumPy, on many points at once.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .em import Totals, expected, maximised
from .family import chain_of, stays, table_of
from .program import Part, Program


class Point(NamedTuple):
    """A model, or one for each entry of a leading axis.

    Attributes:
        vector: The roots of its table, and then any further parameters.
        ties: A label for each phase. Phases with one label have one total rate.
    """

    vector: np.ndarray
    ties: np.ndarray

    @classmethod
    def of(cls, table: np.ndarray, ties: np.ndarray, extras: np.ndarray) -> "Point":
        """The point of a table and of further parameters."""
        return cls(np.concatenate([_flat(np.sqrt(table)), extras], axis=-1), ties)

    @property
    def roots(self) -> np.ndarray:
        """The roots, in the square of a table."""
        size = self.ties.shape[-1] + 1
        return self.vector[..., : size**2].reshape(*self.ties.shape[:-1], size, size)

    @property
    def extras(self) -> np.ndarray:
        """The further parameters, which move the data before the chain sees it."""
        return self.vector[..., (self.ties.shape[-1] + 1) ** 2 :]


class Evaluation(NamedTuple):
    """What one pass over the data gives. A value that could not be found is minus infinity."""

    point: Point
    table: np.ndarray
    values: np.ndarray
    underflowed: np.ndarray
    slopes: np.ndarray  # in the entries of the chain, as a table
    gradient: np.ndarray  # in the vector


@dataclass(frozen=True)
class Objective:
    """The log-likelihood that a `program` computes, with no phase left faster than `fastest`."""

    program: Program
    fastest: float

    def table(self, point: Point) -> np.ndarray:
        """The model that a point stands for."""
        return self._settled(point.roots**2, point.ties)[0]

    def settled(self, point: Point) -> Point:
        """The same model, at the point whose roots are those of its table."""
        return Point.of(self.table(point), point.ties, point.extras)

    def evaluate(self, point: Point, part: Part = Part.TOTAL) -> Evaluation:
        """The values at some points, and the derivatives of one `part` of the score."""
        roots, discrete = point.roots, self.program.family.discrete
        table, totals, rates, mixing = self._settled(roots**2, point.ties)
        values, underflowed, slopes, extra_slopes = self.program(
            self._with_diagonal(table), point.extras, part
        )
        extra_slopes = np.where(self.program.move.free(point.extras.shape[-1]), extra_slopes, 0)

        # A higher rate also lowers the diagonal of T. A row's shares pull against each other.
        pulls = slopes.copy()
        if not discrete:
            pulls[:, 1:] -= np.diagonal(slopes, -1, 1, 2)[..., None]
        of_rates = (table * pulls).sum(-1, keepdims=True) / rates
        pulls = (pulls - of_rates) * (rates / totals)
        if not discrete:
            pushes = mixing @ of_rates[:, 1:]
            capped = (rates[:, 1:] > self.fastest * (1 - 1e-12)) & (
                (pushes > 0) | (mixing @ totals[:, 1:] > self.fastest * (1 + 1e-12))
            )
            pulls[:, 1:] += np.where(capped, 0, pushes)
        gradient = np.concatenate([_flat(2 * roots * pulls), extra_slopes], axis=-1)
        values = np.where(np.isfinite(values + gradient.sum(-1)) & ~underflowed, values, -np.inf)
        return Evaluation(point, table, values, underflowed, slopes, gradient)

    def after_em(self, complete: Evaluation) -> Point:
        """The points one step of EM on, from `Part.COMPLETE`. The further parameters stay."""
        point, totals = complete.point, self._totals(complete)
        weights = table_of(maximised(totals, chain_of(complete.table))).clip(0)
        return Point.of(
            self._settled(weights, point.ties, totals.times)[0], point.ties, point.extras
        )

    def scales(self, seen: Evaluation) -> np.ndarray:
        """From `Part.SEEN`: the size of each variable at which the curvature is about 1.

        With whole paths in hand, the curvature in a root would be 4 times its phase's time.
        """
        curvatures = np.empty_like(seen.table)
        times = self._totals(seen).times.clip(0) + 1e-4 / seen.table[:, 1:].sum(-1)
        curvatures[:, 1:], curvatures[:, 0] = times[..., None], np.maximum(seen.slopes[:, 0], 1e-3)
        curvatures[:, 0, -1] = 1
        of_extras = self.program.move.scales(seen.point.extras)
        return np.hstack([_flat(0.5 / np.sqrt(curvatures)), of_extras])

    def log_rows(self, point: Point) -> np.ndarray:
        """At a single point, as `Program.log_rows`."""
        return self.program.log_rows(self._with_diagonal(self.table(point)), point.extras)

    def _with_diagonal(self, table: np.ndarray) -> np.ndarray:
        if self.program.family.discrete:
            return table
        return table - stays(table.shape[-1] - 1) * table.sum(-1, keepdims=True)

    def _totals(self, found: Evaluation) -> Totals:
        chains = chain_of(found.table), chain_of(found.slopes)
        return expected(*chains, self.program.zeros, self.program.family.discrete)

    def _settled(
        self, weights: np.ndarray, ties: np.ndarray, times: Any = None
    ) -> tuple[np.ndarray, ...]:
        """Probabilities sum to 1. Tied phases take their mean rate, and none is too fast.

        Returns the table, the sums of its rows before and after, and the matrix of that mean.
        """
        totals = weights.sum(-1, keepdims=True)
        rates, tied = np.ones_like(totals), ties[..., None] == ties[..., None, :]
        tied = tied if times is None else tied * np.maximum(times[..., None, :], 1e-300)
        mixing = tied / tied.sum(-1, keepdims=True)
        if not self.program.family.discrete:
            rates[..., 1:, :] = np.minimum(mixing @ totals[..., 1:, :], self.fastest)
        return weights * (rates / totals), totals, rates, mixing


def _flat(tables: np.ndarray) -> np.ndarray:
    return tables.reshape(*tables.shape[:-2], -1)
