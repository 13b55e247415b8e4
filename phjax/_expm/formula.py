"""What the schedule needs to know of a formula: what its points share, and its methods.

A method gives results for all the points that it is handed, and says which of them it lost. Only
those go on to the next method. Every array has the L chains of a block on its last axis, and an
array of points has the n points just before that.
"""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._core.linear import safe_log
from .._core.transforms.primitives import materialized
from . import wide
from .plain import Ladder, Squaring, Table, underflowed, uniformised
from .products import max_of_rows, repeat_along, transposed
from .wide import Wide


class Chains(NamedTuple):
    """A block of chains, each with some non-negative vectors of rewards for its states."""

    starts: Float[Array, "s L"]
    matrix: Float[Array, "s s L"]
    rewards: Float[Array, "kinds s L"]


class Prepared(NamedTuple):
    """What all the points of a block of chains share.

    Attributes:
        chains: The chains, with each vector of rewards divided by its largest entry.
        scales: Those largest entries.
        propagator: What moves a vector through time.
        start_terms: What the propagator needs of `chains.starts`.
        table: The rewards after whole numbers of steps, if the points are many.
        end_terms: What the propagator needs of a vector that is moved back in time.
    """

    chains: Chains
    scales: Float[Array, "kinds L"]
    propagator: Ladder | Squaring
    start_terms: Array
    table: Table | None = None
    end_terms: Array | None = None


class Derivatives(NamedTuple):
    """Which derivatives a method must allow.

    Attributes:
        checkpoints: As in `checkpointed_while`: zero for forward mode, else for reverse mode.
        in_time: Whether the times are differentiated too.
    """

    checkpoints: int
    in_time: bool


class Results(NamedTuple):
    """What a method found. The values at a point that it `lost` are finite, but meaningless."""

    values: Float[Array, "width n L"]
    lost: Bool[Array, "n L"]

    @classmethod
    def of(cls, values: Float[Array, "n L"], lost: Array | bool = False) -> "Results":
        """For one value a point."""
        return cls(values[None], jnp.broadcast_to(lost, values.shape))


Times = Float[Array, "legs n L"]
Method = Callable[[Prepared, Times, Array, Derivatives], Results]


@dataclass(frozen=True)
class Formula(abc.ABC):
    """A function of a chain, and of each point's finite `times` and integer `marks`."""

    discrete: bool

    @property
    def can_underflow(self) -> bool:
        """Whether `by_powers` may lose points, for which `by_wide_arithmetic` is then needed."""
        return True

    @property
    def table_method(self) -> Method | None:
        """A method for many points that is faster than `by_powers`, if there is one."""
        return None

    def width(self, states: int) -> int:
        """The number of results for a point."""
        return 1

    def prepare(self, chains: Chains, few_points: bool, table_digits: int) -> Prepared:
        """The shared work: for `few_points`, or for so many that they repay a table."""
        scales = max_of_rows(transposed(lax.stop_gradient(chains.rewards)))
        scales = jnp.where(scales > 0, scales, 1)
        propagator: Ladder | Squaring
        if self.discrete:
            propagator = Ladder(jnp.ones_like(scales[0]), chains.matrix)
        else:
            rate, P = materialized(uniformised(chains.matrix))
            propagator = Squaring(rate, P) if few_points else Ladder.of(rate, P)
        chains = chains._replace(rewards=chains.rewards / scales[:, None])
        start_terms = propagator.terms(chains.starts, forward=True)
        return self._completed(Prepared(chains, scales, propagator, start_terms), table_digits)

    @abc.abstractmethod
    def by_powers(
        self, prepared: Prepared, times: Times, marks: Array, derivatives: Derivatives
    ) -> Results:
        """The method for any point, in ordinary floating point."""

    def by_wide_arithmetic(
        self, prepared: Prepared, times: Times, marks: Array, derivatives: Derivatives
    ) -> Results:
        """The slow method that loses no point, for a formula that `can_underflow`."""
        raise NotImplementedError

    def _completed(self, prepared: Prepared, table_digits: int) -> Prepared:
        """`prepared`, with the `table` and the `end_terms` that this formula needs."""
        return prepared

    def _run_legs(
        self,
        prepared: Prepared,
        times: Times,
        after_leg: Callable[[Array, PyTree], Array],
        masks: PyTree,
        derivatives: Derivatives,
    ) -> Float[Array, "s n L"]:
        """The mass in each state, when the chain runs for each time and then `after_leg` acts."""

        def leg(columns: Array, inputs: tuple[Array, PyTree]) -> tuple[Array, None]:
            x, mask = inputs
            columns = prepared.propagator.advance(columns, x, derivatives.checkpoints)
            return after_leg(columns, mask), None

        first = repeat_along(prepared.chains.starts, 1, times.shape[1])
        return lax.scan(leg, first, (times, masks))[0]

    def _run_legs_widely(
        self,
        chains: Chains,
        times: Times,
        after_leg: Callable[[Wide, PyTree], Wide],
        masks: PyTree,
        derivatives: Derivatives,
    ) -> Wide:
        """`_run_legs` in the wide arithmetic."""

        def leg(columns: Wide, inputs: tuple[Array, PyTree]) -> tuple[Wide, None]:
            x, mask = inputs
            if derivatives.in_time and not self.discrete:
                columns = wide.with_time_derivative(columns, chains.matrix, x)
            columns = wide.advance(
                columns, chains.matrix, x, self.discrete, derivatives.checkpoints
            )
            return after_leg(columns, mask), None

        first = Wide.of(repeat_along(chains.starts, 1, times.shape[1]))
        return lax.scan(leg, first, (times, masks))[0]


def from_both_ends(
    prepared: Prepared, times: Float[Array, "2 n L"], derivatives: Derivatives
) -> tuple[Array, Array]:
    """The start moved on by the first time, and the `end_terms` moved back by the second."""
    propagator = prepared.propagator
    assert prepared.end_terms is not None
    return (
        propagator.moved(prepared.start_terms, times[0], True, derivatives.checkpoints),
        propagator.moved(prepared.end_terms, times[1], False, derivatives.checkpoints),
    )


def checked_log(
    prepared: Prepared, values: Array, x: Array, lost: Array | bool = False
) -> tuple[Array, Array]:
    """Logarithms of the values reached at time x, and which are lost. At zero none underflows."""
    lost |= underflowed(values, prepared.propagator.rate[None] * x) & (x > 0)
    return safe_log(jnp.where(lost, 1, values)), jnp.asarray(lost)
