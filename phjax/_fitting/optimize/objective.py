"""The objective that every solver maximises: the mean log-likelihood, as a function of a `Point`.

Any real vector is a valid point. Its squared roots are weights, and each row of weights is rescaled
to make a table: probabilities sum to 1, tied phases take their mean rate, and no rate exceeds
`max_rate`. This module does that, and the chain rule back through it, for many points at once.
It works in NumPy on a `CompiledLikelihood`, and inside compiled code on a `TracedLikelihood`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._core.namespaces import EitherArray, assigned, namespace
from ..._likelihood.em import PathCounts, e_step, m_step
from ..parameters.point import Point, join_vector
from ..parameters.tables import chain_of, diagonal_of_jumps, table_of
from .compiled import CompiledLikelihood
from .traced_likelihood import Terms, TracedLikelihood

# A rate is at `max_rate`, up to rounding, if it is within eps to this power of it.
_AT_BOUND = 0.77
# Floors on the curvatures, so that an entry which no path uses still has a finite scale: a phase
# counts as visited by this share of the paths, and a start as having this derivative.
_LEAST_VISITS = 1e-4
_LEAST_START_DERIVATIVE = 1e-3


class Evaluation(NamedTuple):
    """The objective at n points.

    Attributes:
        values: Of shape (n,). It is minus infinity where the value or its gradient is not finite.
        gradient: In the vector of each point, of shape (n, variables).
        table: The tables of the points, of shape (n, p + 1, p + 1).
        table_gradient: In the entries of those and the diagonal of T, all taken as independent.
    """

    values: EitherArray
    gradient: EitherArray
    table: EitherArray
    table_gradient: EitherArray


class _Rescaling(NamedTuple):
    """How rows of weights became a table.

    Attributes:
        table: The result.
        old_sums: The sum of each row of weights, of shape (..., p + 1, 1).
        new_sums: The sum of each row of the table, of the same shape.
        averaging: The matrix (..., p, p) that gives each phase the mean over those tied to it.
    """

    table: EitherArray
    old_sums: EitherArray
    new_sums: EitherArray
    averaging: EitherArray


@dataclass(frozen=True)
class Objective:
    """The `likelihood` as a function of points, with no phase left faster than `max_rate`."""

    likelihood: CompiledLikelihood | TracedLikelihood
    max_rate: EitherArray

    @property
    def dtype(self) -> np.dtype:
        """The precision in which the values are computed."""
        return self.likelihood.dtype

    def table(self, point: Point) -> EitherArray:
        """The table that a point stands for, or one for each of several points."""
        return self._rescale(point.roots**2, point.ties).table

    def normalize(self, point: Point) -> Point:
        """The point of the same model whose weights need no rescaling."""
        return Point.of(self.table(point), point.ties, point.auxiliary)

    def evaluate(self, points: Point, terms: Terms | EitherArray = Terms.TOTAL) -> Evaluation:
        """The values at some points, and the gradients of some of their `terms`."""
        xp = namespace(points.vector)
        roots = points.roots
        auxiliary = points.auxiliary
        rescaling = self._rescale(roots**2, points.ties)
        derivatives = self.likelihood(self._with_diagonal(rescaling.table), auxiliary, terms)
        in_roots = 2 * roots * self._vjp_to_weights(rescaling, derivatives.in_table)
        is_free = self.likelihood.specification.is_free(auxiliary.shape[-1])
        gradient = join_vector(in_roots, xp.where(is_free, derivatives.in_auxiliary, 0))
        is_finite = xp.isfinite(derivatives.values + gradient.sum(-1))
        values = xp.where(is_finite, derivatives.values, -np.inf)
        return Evaluation(values, gradient, rescaling.table, derivatives.in_table)

    def evaluate_with_scales(self, points: Point) -> tuple[Evaluation, EitherArray]:
        """`evaluate`, and for each variable the step over which the objective bends by about 1."""
        observed = self.evaluate(points, Terms.OBSERVED)
        kinds = self.likelihood.rows.kinds
        is_total = not (kinds.left_truncation or kinds.right_truncation or self.likelihood.zeros)
        evaluation = observed if is_total else self.evaluate(points)
        return evaluation, self.scales(points, observed)

    def scales(self, points: Point, observed: Evaluation) -> EitherArray:
        """1 / sqrt(curvature) for each variable, from an evaluation of the `OBSERVED` terms.

        It is the curvature as it would be if whole paths were observed. In the root of a rate that
        is 4 times the time spent in its phase, and in the root of a starting probability 4 times
        the derivative in that probability.
        """
        xp = namespace(points.vector)
        total_rates = observed.table[:, 1:].sum(-1)
        times = self._expected_paths(observed).times.clip(0) + _LEAST_VISITS / total_rates
        of_starts = xp.maximum(observed.table_gradient[:, :1], _LEAST_START_DERIVATIVE)
        of_starts = assigned(of_starts, np.s_[..., -1], 1)  # The observed terms leave out the atom.
        of_rates = xp.broadcast_to(times[..., None], observed.table[:, 1:].shape)
        quarter_curvatures = xp.concatenate([of_starts, of_rates], axis=1)
        of_auxiliary = self.likelihood.specification.scales(points.auxiliary)
        return join_vector(0.5 / xp.sqrt(quarter_curvatures), of_auxiliary)

    def is_at_bound(self, rates: EitherArray) -> EitherArray:
        """Whether the total rates of phases are at `max_rate`, or beyond it."""
        return rates > self.max_rate * (1 - np.finfo(rates.dtype).eps ** _AT_BOUND)

    def em_update(self, points: Point) -> tuple[EitherArray, Point]:
        """The values at some points, and the points after one iteration of EM on their chains."""
        complete = self.evaluate(points, Terms.COMPLETE)
        paths = self._expected_paths(complete)
        weights = table_of(m_step(paths, chain_of(complete.table))).clip(0)
        table = self._rescale(weights, points.ties, np.asarray(paths.times)).table
        return complete.values, Point.of(table, points.ties, points.auxiliary)

    def row_values(self, point: Point) -> EitherArray:
        """At a single point, the log-likelihood of each row without its weight."""
        return self.likelihood.row_values(self._with_diagonal(self.table(point)), point.auxiliary)

    @property
    def _discrete(self) -> bool:
        return self.likelihood.family.discrete

    def _rescale(
        self, weights: EitherArray, ties: EitherArray, times: EitherArray | None = None
    ) -> _Rescaling:
        """The table of some weights. An M-step weights the mean of tied rates by their `times`."""
        xp = namespace(weights)
        old_sums = weights.sum(-1, keepdims=True)
        shares = ties[..., None] == ties[..., None, :]
        if times is not None:
            shares = shares * np.maximum(times[..., None, :], 1e-300)  # No row may be all zero.
        averaging = shares / shares.sum(-1, keepdims=True)
        new_sums = xp.ones_like(old_sums)
        if not self._discrete:
            rates = xp.minimum(averaging @ old_sums[..., 1:, :], self.max_rate)
            new_sums = assigned(new_sums, np.s_[..., 1:, :], rates)
        return _Rescaling(weights * (new_sums / old_sums), old_sums, new_sums, averaging)

    def _with_diagonal(self, table: EitherArray) -> EitherArray:
        """A table with the diagonal of T filled in."""
        if self._discrete:
            return table
        return table - diagonal_of_jumps(table.shape[-1] - 1) * table.sum(-1, keepdims=True)

    def _vjp_to_weights(self, rescaling: _Rescaling, table_gradient: EitherArray) -> EitherArray:
        """The gradient in the weights: the chain rule through `_with_diagonal` and `_rescale`."""
        xp = namespace(table_gradient)
        table, old_sums, new_sums, averaging = rescaling
        in_entries = table_gradient.copy()
        if not self._discrete:  # A higher rate also lowers the diagonal of T.
            in_diagonal = xp.diagonal(table_gradient, -1, 1, 2)[..., None]
            in_entries = assigned(in_entries, np.s_[:, 1:], in_entries[:, 1:] - in_diagonal)
        # A row is its sum times its shares. A weight raises its own share at the others' cost.
        in_sums = (table * in_entries).sum(-1, keepdims=True) / new_sums
        in_weights = (in_entries - in_sums) * (new_sums / old_sums)
        if self._discrete:
            return in_weights
        # It also raises the total rate of its phase and of those tied to it, unless that is held
        # by `max_rate`. A rate exactly at the bound may still fall.
        in_rates = averaging @ in_sums[:, 1:]
        rounding = np.finfo(table.dtype).eps ** _AT_BOUND
        is_beyond = averaging @ old_sums[:, 1:] > self.max_rate * (1 + rounding)
        is_held = self.is_at_bound(new_sums[:, 1:]) & ((in_rates > 0) | is_beyond)
        in_rates = xp.where(is_held, 0, in_rates)
        return assigned(in_weights, np.s_[:, 1:], in_weights[:, 1:] + in_rates)

    def _expected_paths(self, evaluation: Evaluation) -> PathCounts:
        """The E-step, for the paths whose terms were differentiated."""
        chain = chain_of(evaluation.table)
        gradient = chain_of(evaluation.table_gradient)
        return e_step(chain, gradient, self.likelihood.zeros, self._discrete)
