"""The two matrices of an arrival process: what follows from them at once, and their checks."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.inputs import (
    Numbers,
    as_floats,
    as_phase_count,
    common_shape,
    is_traced,
    nan_unless,
    require,
)
from ..._core.linear import (
    complement,
    dot,
    normalised,
    off_diagonal,
    reachable,
    safe_divide,
    stationary_law,
    subgenerator,
)
from ..._core.programs import program
from ..._distributions.chains.chain_law import has_valid_entries
from ..._expm import Chain


class ArrivalRates(NamedTuple):
    """The rates of the transitions without an arrival, `D0` with its diagonal, and with one."""

    D0: Float[Array, "*batch s s"]
    D1: Float[Array, "*batch s s"]

    @classmethod
    def of(cls, quiet: Array, arriving: Array) -> Self:
        """From the rates of all transitions. The diagonal of `quiet` is not read."""
        return cls(subgenerator(quiet, arriving.sum(-1)), arriving)

    # The rest is for a single process.

    def generator(self) -> Float[Array, "s s"]:
        """That of the state."""
        return subgenerator(self.D0 + self.D1, jnp.zeros_like(self.D0[0]))

    def at_typical_time(self) -> Float[Array, " s"]:
        """The stationary law of the state."""
        # The state that most arrivals lead to recurs, even if a renewal law has an unused phase.
        return stationary_law(self.D0 + self.D1, jnp.argmax(self.D1.sum(0)))

    def after_arrival(self) -> Float[Array, " s"]:
        """The law of the state just after a typical arrival."""
        return normalised(dot(self.at_typical_time(), self.D1))

    def rate(self) -> Float[Array, ""]:
        """The mean number of arrivals in a unit of time."""
        return dot(self.at_typical_time(), self.D1.sum(-1))

    def gap_from(self, start: Float[Array, " s"]) -> Chain:
        """The chain that is absorbed at the next arrival, from this law of the state."""
        return Chain(jnp.pad(start, (0, 1)), self.D0, self.D1.sum(-1))

    def reversed(self) -> "ArrivalRates":
        """The process run backwards in time. A state that is never entered keeps its rates."""
        shares = self.at_typical_time()
        is_entered = (shares != 0)[:, None]
        ratios = safe_divide(shares[None], jnp.where(is_entered, shares[:, None], 1))
        return self.of(*(jnp.where(is_entered, D.T * ratios, D) for D in self))


class _Verdicts(NamedTuple):
    """Where each condition holds."""

    quiet_rates_are_valid: Array
    arrival_rates_are_valid: Array
    rows_sum_to_zero: Array
    has_arrivals: Array
    is_connected: Array


def checked_rates(D0: Numbers, D1: Numbers) -> ArrivalRates:
    """The arguments with one batch shape and one precision. An invalid traced member is NaN."""
    if getattr(D0, "shape", ()) and D0.shape[-1]:
        as_phase_count(D0.shape[-1], "D0")
    D0, D1 = as_floats(D0=D0, D1=D1)
    if D0.ndim < 2 or not 0 < D0.shape[-1] == D0.shape[-2] or D1.shape[-2:] != D0.shape[-2:]:
        raise ValueError(
            f"`D0` has shape {D0.shape} and `D1` has shape {D1.shape}, but for s states both must "
            "have shape (..., s, s)."
        )
    as_phase_count(D0.shape[-1], "D0")
    common_shape(D0=D0.shape[:-2], D1=D1.shape[:-2])
    rates, all_valid, verdicts = _judged(D0, D1)
    if not is_traced(all_valid) and not all_valid:
        _refuse(np.asarray(D0), np.asarray(D1), verdicts)
    return rates


def connected_states(generator: Float[Array, "*batch s s"]) -> Bool[Array, "*batch s"]:
    """The states that the first leads to, and that lead back to it."""
    is_first = jnp.broadcast_to(jnp.arange(generator.shape[-1]) == 0, generator.shape[:-1])
    edges = off_diagonal(generator) > 0
    return reachable(is_first, edges) & reachable(is_first, edges.mT)


def require_irreducible(is_connected: Array, name: str) -> None:
    """Name the first state that is not among the concrete `connected_states`."""
    if not is_traced(is_connected) and not is_connected.all():
        *member, state = np.argwhere(~np.asarray(is_connected))[0].tolist()
        raise ValueError(
            f"`{name}` is not irreducible{f' in member {member}' if member else ''}: states 0 and "
            f"{state} do not both lead to each other. Add a rate between them, or leave one out."
        )


@program
def _judged(D0: Array, D1: Array) -> tuple[ArrivalRates, Array, _Verdicts]:
    """The rates, with NaN for an invalid member; whether there is none; and why."""
    D0, D1 = jnp.broadcast_arrays(D0, D1)
    quiet, arriving = jax.lax.stop_gradient((D0, D1))
    verdicts = _Verdicts(
        quiet_rates_are_valid=has_valid_entries(quiet, discrete=False),
        arrival_rates_are_valid=has_valid_entries(arriving, discrete=True),
        rows_sum_to_zero=complement(jnp.concatenate([quiet, arriving], -1)) == 0,
        has_arrivals=(arriving > 0).any((-2, -1)),
        is_connected=connected_states(quiet + arriving),
    )
    rank = D0.ndim - 2
    is_valid = jnp.stack([holds.all(range(rank, holds.ndim)) for holds in verdicts]).all(0)
    rates = ArrivalRates(*(nan_unless(D, is_valid[..., None, None]) for D in (D0, D1)))
    return rates, is_valid.all(), verdicts


def _refuse(D0: np.ndarray, D1: np.ndarray, verdicts: _Verdicts) -> None:
    """Raise the error for the first condition that fails."""
    demand = "rates must be finite, and those off the diagonal cannot be negative"
    require(verdicts.quiet_rates_are_valid, D0, "D0", demand)
    require(verdicts.arrival_rates_are_valid, D1, "D1", "rates must be finite and not negative")
    demand = "each row must sum to zero. Put minus the sum of all the others on the diagonal of D0"
    require(verdicts.rows_sum_to_zero, (D0 + D1).sum(-1), "row sum of D0 + D1", demand)
    demand = "some transition must bring an arrival. Give `D1` a positive rate"
    require(verdicts.has_arrivals, D1.sum((-2, -1)), "sum(D1)", demand)
    require_irreducible(verdicts.is_connected, "D0 + D1")
