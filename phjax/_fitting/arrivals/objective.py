"""The mean log-likelihood of an arrival process, as the solvers and the sampler want it.

A *table* holds the rates of a process: of shape (2, s, s), with those of D0 off its diagonal, and
then D1. A point holds their square roots, so a zero stays zero, as it does for a law.

Ryden (1996), "An EM algorithm for estimation in Markov-modulated Poisson processes".
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._core.linear import diagonal
from ..._core.platform import on_cpu
from ..._core.programs import Effort, program, program_with_lazy_fallback
from ..._core.threads import THREADS, side_by_side
from ..._data.counts import Record, extended
from ..._processes.arrivals import ArrivalRates
from ..._processes.arrivals.likelihood import log_likelihood_from, start_of
from ..parameters.point import Point

# The tables that one call has room for.
_ROOM = 24
# A state counts as left by this share of the observations, so that its scales are finite.
_LEAST_VISITS = 1e-4
# Up to so many observations, a table is too little work to share among cores.
_ONE_CORE_STEPS = 2**14


class TableDerivatives(NamedTuple):
    """The mean log-likelihood of n tables, and what its derivatives say.

    Attributes:
        values: Of shape (n,). Minus infinity where it, or a derivative, is not finite or not sure.
        in_table: Its gradient.
        jumps: The E-step: the expected number of each transition, for an observation.
        times: The expected time in each state, likewise.
    """

    values: np.ndarray
    in_table: np.ndarray
    jumps: np.ndarray
    times: np.ndarray


class _Slopes(NamedTuple):
    values: np.ndarray
    gradient: np.ndarray


def point_of(table: np.ndarray) -> Point:
    """The point of a table, or of each of several."""
    *batch, _, _, states = table.shape
    ties = np.broadcast_to(np.arange(states), (*batch, states))
    return Point(np.sqrt(table).reshape(*batch, -1), ties)


def rates_table(point: Point) -> np.ndarray:
    """The table of a point, or of each of several."""
    return point.vector.reshape(*point.ties.shape[:-1], 2, point.phases, point.phases) ** 2


def total_rates(table: np.ndarray) -> np.ndarray:
    """The rate of all transitions out of each state."""
    return table.sum((-3, -1))


class ArrivalObjective:
    """The likelihood of some `forms` of one record, with no total rate above `max_rate`."""

    def __init__(self, forms: Sequence[Record], max_rate: float):
        self._forms = jax.device_put(forms)
        self._max_rate = max_rate
        self.dtype = np.dtype(forms[0].values.dtype)
        self._effort = Effort.ONE_CORE if forms[0].steps <= _ONE_CORE_STEPS else Effort.FULL

    def derivatives(self, tables: np.ndarray) -> TableDerivatives:
        """The results for some tables, each from the first form that it is sure of."""
        return self._found(tables, wants_gradient=True)

    def values(self, tables: np.ndarray) -> np.ndarray:
        """The values alone."""
        return self._found(tables, wants_gradient=False).values

    def normalize(self, point: Point) -> Point:
        """Every point is in its normal form."""
        return point

    def evaluate(self, points: Point) -> _Slopes:
        """The values at some points, and the gradients in their vectors."""
        return self.evaluate_with_scales(points)[0]

    def evaluate_with_scales(self, points: Point) -> tuple[_Slopes, np.ndarray]:
        """`evaluate`, and 1 / sqrt(curvature) of each variable, as if the paths were observed."""
        tables = rates_table(points)
        values, in_table, _, times = self.derivatives(tables)
        gradient = 2 * points.vector * in_table.reshape(points.vector.shape)
        times = times.clip(0) + _LEAST_VISITS / total_rates(tables)
        scales = np.broadcast_to(0.5 / np.sqrt(times[:, None, :, None]), tables.shape)
        return _Slopes(values, gradient), scales.reshape(gradient.shape)

    def em_update(self, points: Point) -> tuple[np.ndarray, Point]:
        """The values, and the points after an iteration of EM that takes the start as given."""
        tables = rates_table(points)
        values, _, jumps, times = self.derivatives(tables)
        rates = jumps / times[:, None, :, None]
        return values, point_of(np.where((rates > 0) & (rates < np.inf), rates, tables))

    def _found(self, tables: np.ndarray, wants_gradient: bool) -> TableDerivatives:
        count, _, states, _ = tables.shape
        results = np.full((count, 1 + wants_gradient * (4 * states + 1) * states), np.nan)
        is_open = (total_rates(tables) <= self._max_rate).all(-1)
        for record in self._forms:
            if is_open.any():
                results[is_open] = self._computed(tables[is_open], record, wants_gradient)
            is_open &= np.isnan(results[:, 0])
        is_finite = np.asarray(np.isfinite(results).all(-1))
        values = np.where(is_finite, results[:, 0], -np.inf)
        if not wants_gradient:
            return TableDerivatives(values, *[np.zeros(0)] * 3)
        results = np.where(is_finite[:, None], results, 0)
        in_table, jumps, times = np.split(results[:, 1:], [2 * states**2, 4 * states**2], axis=1)
        return TableDerivatives(
            values, in_table.reshape(tables.shape), jumps.reshape(tables.shape), times
        )

    def _computed(self, tables: np.ndarray, record: Record, wants_gradient: bool) -> np.ndarray:
        """A summary of gaps only guides, so it goes unchecked, and exact gaps have a fallback."""
        is_exact_gaps = not record.is_counts and record.places is None
        checks = record.is_counts or is_exact_gaps
        run: Callable = _with_fallback if is_exact_gaps else _without_fallback
        parts = min(len(tables), THREADS if on_cpu() and not is_exact_gaps else 1)
        groups = np.array_split(tables.astype(self.dtype), max(parts, -(-len(tables) // _ROOM)))
        options = record, checks, wants_gradient
        calls = [
            partial(
                run, extended(group, _ROOM), np.int32(len(group)), *options, effort=self._effort
            )
            for group in groups
        ]
        pairs = zip(side_by_side(calls), groups, strict=True)
        return np.concatenate([np.asarray(results)[: len(group)] for results, group in pairs])


def _of_tables(
    tables: Float[Array, "room 2 s s"],
    count: Array,
    record: Record,
    checks: bool,
    wants_gradient: bool,
) -> Float[Array, "room results"]:
    """For the first `count` tables: the fields of `TableDerivatives` in a row, or the value."""

    def mean_log_likelihood(start: Array, rates: ArrivalRates) -> Array:
        total = log_likelihood_from(start, rates, record, checks=checks)
        return total / record.size.astype(total.dtype)

    def of_table(table: Array) -> Array:
        (start, rates), vjp = jax.vjp(start_and_rates, table)
        if not wants_gradient:
            return mean_log_likelihood(start, rates)[None]
        value, gradients = jax.value_and_grad(mean_log_likelihood, (0, 1))(start, rates)
        [in_table] = vjp(gradients)
        _, in_rates = gradients
        parts = value, in_table, table * jnp.stack(in_rates), diagonal(in_rates.D0)
        return jnp.concatenate([part.ravel() for part in parts])

    def start_and_rates(table: Array) -> tuple[Array, ArrivalRates]:
        rates = ArrivalRates.of(*table)
        return start_of(rates, record), rates

    if not on_cpu():
        return jax.vmap(of_table)(tables)
    states = tables.shape[-1]
    width = 1 + wants_gradient * (4 * states + 1) * states
    blank = jnp.zeros((len(tables), width), tables.dtype)
    return lax.fori_loop(0, count, lambda k, rows: rows.at[k].set(of_table(tables[k])), blank)


_without_fallback = program(_of_tables, static=("checks", "wants_gradient"))
_with_fallback = program_with_lazy_fallback(_of_tables, static=("checks", "wants_gradient"))
