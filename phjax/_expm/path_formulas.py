"""The kernel's formulas for where a path is: its phase at a time, and sets that it passes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.linear import safe_divide
from . import wide
from .formula import Derivatives, Formula, Prepared, Results, Times, checked_log, from_both_ends
from .plain import underflowed
from .products import product, sum_along, transposed
from .wide import Wide

Columns = TypeVar("Columns", Array, Wide)


@dataclass(frozen=True)
class PhaseDistribution(Formula):
    """The distribution of the phase at a time, given survival."""

    def width(self, states: int) -> int:
        return states - 1

    def by_powers(
        self, prepared: Prepared, times: Times, marks: Array, derivatives: Derivatives
    ) -> Results:
        propagator = prepared.propagator
        columns = propagator.moved(prepared.start_terms, times[0], True, derivatives.checkpoints)
        in_phases = columns[:-1]
        survival = sum_along(in_phases)
        lost = underflowed(survival, propagator.rate[None] * times[0])
        shares = safe_divide(in_phases, jnp.where(lost, 1, survival)[None])
        return Results(jnp.where(lost[None], 1, shares), lost)

    def by_wide_arithmetic(
        self, prepared: Prepared, times: Times, marks: Array, derivatives: Derivatives
    ) -> Results:
        columns = self._run_legs_widely(
            prepared.chains, times, lambda columns, _: columns, None, derivatives
        )
        in_phases = jax.tree.map(lambda leaf: leaf[:-1], columns)
        survival = jax.tree.map(lambda leaf: leaf[None], in_phases.total())
        return Results(in_phases.over(survival), jnp.zeros(times.shape[1:], bool))


@dataclass(frozen=True)
class PhaseProbabilities(Formula):
    """The probability of each phase at a time. If it `is_wide`: mantissas, and then exponents."""

    is_wide: bool

    @property
    def can_underflow(self) -> bool:
        return self.is_wide

    def width(self, states: int) -> int:
        return (states - 1) * (1 + self.is_wide)

    def by_powers(
        self, prepared: Prepared, times: Times, marks: Array, derivatives: Derivatives
    ) -> Results:
        lost = jnp.full(times.shape[1:], self.is_wide)
        if self.is_wide:
            width = self.width(len(prepared.chains.starts))
            return Results(jnp.ones_like(times, shape=(width, *lost.shape)), lost)
        propagator = prepared.propagator
        columns = propagator.moved(prepared.start_terms, times[0], True, derivatives.checkpoints)
        return Results(columns[:-1], lost)

    def by_wide_arithmetic(
        self, prepared: Prepared, times: Times, marks: Array, derivatives: Derivatives
    ) -> Results:
        mantissa, exponent = self._run_legs_widely(
            prepared.chains, times, lambda columns, _: columns, None, derivatives
        )
        values = jnp.concatenate([mantissa[:-1], jax.lax.stop_gradient(exponent[:-1])])
        return Results(values, jnp.zeros(times.shape[1:], bool))


@dataclass(frozen=True)
class MaskedProbability(Formula):
    """The mass that is left when the chain runs for each time in turn, and is masked after each.

    The marks are the masks, of shape (legs, s) for a point.
    """

    @property
    def can_underflow(self) -> bool:
        return False

    def by_powers(
        self, prepared: Prepared, times: Times, marks: Array, derivatives: Derivatives
    ) -> Results:
        masks = marks.reshape(len(times), -1, *times.shape[1:]).astype(times.dtype)
        columns = self._run_legs(prepared, times, jnp.multiply, masks, derivatives)
        return Results.of(sum_along(columns))


class _Jump(NamedTuple):
    """The end of each leg: the sets of states before and after it, and whether it has a jump."""

    before: Float[Array, "legs s n L"]
    after: Float[Array, "legs s n L"]
    happens: Bool[Array, "legs 1 n L"]


@dataclass(frozen=True)
class JumpDensity(Formula):
    """The log density of running for each time within one set of states, then jumping to the next.

    The marks are the sets, of shape (legs + 1, s) for a point. A time of zero has no jump. The
    `rewards` are the rates of the jumps themselves, and a last row for the final set. With two legs
    the chain is run from both ends, which holds if no set lies between the second and the last.
    """

    def by_powers(
        self, prepared: Prepared, times: Times, marks: Array, derivatives: Derivatives
    ) -> Results:
        jumps, stays = self._legs(times, marks)
        apply_rates = partial(product, transposed(self._rates(prepared)))
        after_leg = partial(_jumped, jnp.multiply, apply_rates)
        if len(times) == 2:
            mass, to_finish = from_both_ends(prepared, stays, derivatives)
            mass = after_leg(mass, _Jump(*(part[0] for part in jumps)))
            values = sum_along(mass * jnp.where(times[1:] > 0, to_finish, 1))
        else:
            values = sum_along(self._run_legs(prepared, stays, after_leg, jumps, derivatives))
        # A point whose order of events has no states to pass through is impossible, not lost.
        is_possible = (jumps.before > 0).any(1).all(0)
        logs, lost = checked_log(prepared, values, jnp.where(is_possible, sum_along(times), 0))
        return Results.of(logs + self._log_scale(prepared, times), lost)

    def by_wide_arithmetic(
        self, prepared: Prepared, times: Times, marks: Array, derivatives: Derivatives
    ) -> Results:
        jumps, stays = self._legs(times, marks)
        apply_rates = partial(wide.product, Wide.of(transposed(self._rates(prepared))))
        after_leg = partial(_jumped, Wide.times, apply_rates)
        columns = self._run_legs_widely(prepared.chains, stays, after_leg, jumps, derivatives)
        return Results.of(columns.total().log() + self._log_scale(prepared, times))

    def _completed(self, prepared: Prepared, table_digits: int) -> Prepared:
        final = prepared.chains.rewards[-1]
        into_final = product(self._rates(prepared), final[:, None])[:, 0] * (1 - final)
        return prepared._replace(end_terms=prepared.propagator.terms(into_final, forward=False))

    def _rates(self, prepared: Prepared) -> Float[Array, "s s L"]:
        """The rates of the jumps, divided by the largest."""
        scales = prepared.scales[:-1]
        return prepared.chains.rewards[:-1] * (scales / scales.max(0, keepdims=True))[:, None]

    def _log_scale(self, prepared: Prepared, times: Times) -> Float[Array, "n L"]:
        """What that division took from the log density of each point."""
        largest = prepared.scales[:-1].max(0, keepdims=True)
        return (times > 0).sum(0, dtype=times.dtype) * jnp.log(largest)

    def _legs(self, times: Times, marks: Array) -> tuple[_Jump, Times]:
        """The jumps, and the times before them. In discrete time a jump takes a step itself."""
        sets = marks.reshape(len(times) + 1, -1, *times.shape[1:]).astype(times.dtype)
        stays = jnp.maximum(times - 1, 0) if self.discrete else times
        return _Jump(sets[:-1], sets[1:], times[:, None] > 0), stays


def _jumped(
    multiply: Callable[[Columns, Array], Columns],
    apply_rates: Callable[[Columns], Columns],
    columns: Columns,
    jump: _Jump,
) -> Columns:
    """The mass that was in the set before a jump, and has landed in the set after it."""
    inside = multiply(columns, jump.before)
    landed = multiply(apply_rates(inside), jump.after)
    return jax.tree.map(partial(jnp.where, jump.happens), landed, inside)
