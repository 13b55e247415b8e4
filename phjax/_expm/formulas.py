"""The kernel's formulas for one variable: an expected reward, and the chance of an interval."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .formula import (
    Derivatives,
    Formula,
    Method,
    Prepared,
    Results,
    Times,
    checked_log,
    from_both_ends,
)
from .plain import Ladder, Table
from .products import product, repeat_along, sum_along, transposed
from .wide import Wide

# The rows of `rewards`, where a formula needs to know them: the exit rates, 1 for each phase, and
# 1 for the absorbing state. They give the density, the survival function and the cdf.
DENSITY, SURVIVAL, ABSORBED = range(3)
_KINDS = 3
# A difference of two probabilities is kept if it is at least eps^0.2 of them, which costs it a
# fifth of its digits and leaves the promised twelve.
_LEAST_DIFFERENCE_POWER = 0.2


@dataclass(frozen=True)
class Expectation(Formula):
    """starts exp(Qx) rewards[kind], or its logarithm. A point's mark is its kind."""

    log: bool

    @property
    def can_underflow(self) -> bool:
        # Without the logarithm, what underflows on the way would underflow in the result.
        return self.log

    @property
    def table_method(self) -> Method | None:
        return self._by_table

    def by_powers(
        self, prepared: Prepared, times: Times, marks: Array, derivatives: Derivatives
    ) -> Results:
        propagator = prepared.propagator
        x = times[0]
        kind = marks[0]
        if prepared.table is None:
            columns = propagator.moved(prepared.start_terms, x, True, derivatives.checkpoints)
            values = sum_along(columns * _of_kind(prepared.chains.rewards, kind))
        else:
            table, ladder = _table_and_ladder(prepared)
            kinds = len(prepared.scales)
            values = table.far(
                ladder, prepared.start_terms, x, kind, kinds, derivatives.checkpoints
            )
        return self._rescaled(prepared, values, times, kind, lost=False)

    def by_wide_arithmetic(
        self, prepared: Prepared, times: Times, marks: Array, derivatives: Derivatives
    ) -> Results:
        kind = marks[0]
        masks = self._masks(prepared.chains.rewards, times, kind)
        columns = self._run_legs_widely(prepared.chains, times, Wide.times, masks, derivatives)
        return Results.of(columns.total().log() + _of_kind(jnp.log(prepared.scales), kind))

    def _by_table(
        self, prepared: Prepared, times: Times, marks: Array, derivatives: Derivatives
    ) -> Results:
        table, ladder = _table_and_ladder(prepared)
        kind = marks[0]
        values, is_far = table.near(ladder, times[0], kind, len(prepared.scales))
        return self._rescaled(prepared, values, times, kind, lost=is_far)

    def _completed(self, prepared: Prepared, table_digits: int) -> Prepared:
        if not table_digits:
            return prepared
        assert isinstance(prepared.propagator, Ladder)
        table = Table.of(prepared.propagator.E, prepared.chains.rewards, table_digits)
        return prepared._replace(table=table)

    def _masks(self, rewards: Array, times: Times, kind: Array) -> Float[Array, "legs s n L"]:
        """What the mass in each state is multiplied by, after each leg."""
        return _of_kind(rewards, kind)[None]

    def _rescaled(
        self, prepared: Prepared, values: Array, times: Times, kind: Array, lost: Array | bool
    ) -> Results:
        """The results, from `values` for rewards that were divided by their `scales`."""
        if not self.log:
            return Results.of(values * _of_kind(prepared.scales, kind), lost)
        logs, lost = checked_log(prepared, values, sum_along(times), lost)
        return Results.of(logs + _of_kind(jnp.log(prepared.scales), kind), lost)


@dataclass(frozen=True)
class Interval(Expectation):
    """The log probability of surviving the first time, and being absorbed within the second.

    Where the second time is zero, it is the log `Expectation` at the first. Nothing is subtracted.
    """

    @property
    def table_method(self) -> Method | None:
        return None

    def by_powers(
        self, prepared: Prepared, times: Times, marks: Array, derivatives: Derivatives
    ) -> Results:
        kind = marks[0]
        mass, absorbed_within = from_both_ends(prepared, times, derivatives)
        alive, reward = self._masks(prepared.chains.rewards, times, kind)
        values = sum_along(mass * jnp.where(times[1:] > 0, alive * absorbed_within, reward))
        return self._rescaled(prepared, values, times, kind, lost=False)

    def _completed(self, prepared: Prepared, table_digits: int) -> Prepared:
        absorbed = prepared.chains.rewards[ABSORBED]
        return prepared._replace(end_terms=prepared.propagator.terms(absorbed, forward=False))

    def _masks(self, rewards: Array, times: Times, kind: Array) -> Float[Array, "legs s n L"]:
        alive = jnp.where(times[1:] > 0, lax.stop_gradient(rewards[SURVIVAL, :, None]), 1)
        return jnp.stack([alive, _of_kind(rewards, kind)])


@dataclass(frozen=True)
class IntervalByDifference(Interval):
    """An `Interval` that first tries a difference of two values from the table, which is faster.

    Its derivatives hold only along chains that keep their mass: what leaves a phase is absorbed.
    """

    @property
    def table_method(self) -> Method | None:
        return self._by_table

    def _by_table(
        self, prepared: Prepared, times: Times, marks: Array, derivatives: Derivatives
    ) -> Results:
        """The difference within the smaller tail. An interval that would cost it digits is lost."""
        table, ladder = _table_and_ladder(prepared)
        has_width = times[1] > 0
        steps = len(table.rows) // _KINDS
        survival_rows = table.rows[SURVIVAL * steps : (SURVIVAL + 1) * steps]
        survival = product(survival_rows, transposed(prepared.start_terms[:1]))[:, 0]
        median_steps = (survival > 0.5).sum(0, dtype=times.dtype, keepdims=True) - 1
        is_early = ladder.rate[None] * times[0] < median_steps

        kind = jnp.where(has_width & ~is_early, SURVIVAL, marks[0])
        bounds = jnp.concatenate([times[0], sum_along(times)])
        values, is_far = table.near(ladder, bounds, jnp.tile(kind, (2, 1)), _KINDS)
        at_start, at_end = jnp.split(values, 2)
        _, ends_far = jnp.split(is_far, 2)
        difference = jnp.where(is_early, at_end - at_start, at_start - at_end)
        least_share = float(jnp.finfo(times.dtype).eps) ** _LEAST_DIFFERENCE_POWER
        cancels = has_width & (difference < least_share * jnp.maximum(at_start, at_end))
        values = jnp.where(has_width, difference, at_start)
        return self._rescaled(prepared, values, times, marks[0], lost=ends_far | cancels)

    def _completed(self, prepared: Prepared, table_digits: int) -> Prepared:
        with_table = Expectation._completed(self, prepared, table_digits)
        return super()._completed(with_table, table_digits)


def _table_and_ladder(prepared: Prepared) -> tuple[Table, Ladder]:
    assert prepared.table is not None and isinstance(prepared.propagator, Ladder)
    return prepared.table, prepared.propagator


def _of_kind(values: Float[Array, "kinds ... L"], kind: Int[Array, "n L"]) -> Array:
    """values[kind], with an axis of points. A gather would keep its loop from being vectorised."""
    shape = (*values.shape[1:-1], *kind.shape)
    cases = [repeat_along(value, value.ndim - 1, len(kind)) for value in values]
    return lax.select_n(jnp.broadcast_to(kind, shape), *cases)
