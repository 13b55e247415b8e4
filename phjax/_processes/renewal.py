"""Renewal processes with phase-type waits.

The formulas are in Bladt (2005), "A review on phase-type distributions and their use in risk
theory".
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from .._core.batching import Batched
from .._core.calls import evaluate
from .._core.inputs import Numbers, as_float, as_phase_count, require, require_probability
from .._core.linear import subgenerator
from .._distributions import PhaseType
from .._distributions.arguments import broadcast_batches, with_points
from .._distributions.chains.formulas import green_matrix, restarted
from .._expm import Chain, expectation_at, phase_distribution_at
from .checks import require_phase_type, require_waits, where_defined


class RenewalProcess(Batched):
    """Renewals separated by independent phase-type waits. Time zero is not counted as one.

    The arguments broadcast to one `batch_shape`. A wait of zero makes renewals coincide.

    Args:
        interarrivals: The law of the time between renewals.
        delay: The law of the time to the first, if that is different.
        continuation: The chance that a wait, the first too, is finite. Below 1 the process rewards.

    Example:
        >>> process = ph.RenewalProcess(ph.erlang(2, 2.0))
        >>> print(f"{process.expected_count(10.0):.2f} {process.residual(10.0).mean():.2f}")
        9.75 0.75
    """

    interarrivals: PhaseType
    delay: PhaseType | None
    continuation: Float[Array, "*batch"]

    def __init__(
        self, interarrivals: PhaseType, delay: PhaseType | None = None, continuation: Numbers = 1.0
    ):
        interarrivals = require_waits(interarrivals, "interarrivals")
        continuation = as_float(continuation, "continuation", interarrivals.pi.dtype)
        self.interarrivals, self.continuation, *delays = broadcast_batches(
            interarrivals=(interarrivals, 0),
            continuation=(require_probability(continuation, "continuation"), 0),
            **({} if delay is None else {"delay": (require_phase_type(delay, "delay"), 0)}),
        )
        self.delay = delays[0] if delays else None
        as_phase_count(
            sum(x.phases for x in (interarrivals, *delays)), "interarrivals` with `delay"
        )

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the parameters, broadcast together; () for a single process."""
        return self.interarrivals.batch_shape

    def density(self, t: Numbers) -> Array:
        """The rate of renewals at time `t`. It tends to 1 / `interarrivals.mean()`, or to 0."""
        return evaluate(_density, *with_points(self, t=t))

    def expected_count(self, t: Numbers) -> Array:
        """The expected number of renewals in (0, t]: the integral of `density`."""
        return evaluate(_expected_count, *with_points(self, t=t))

    def residual(self, t: Numbers) -> PhaseType:
        """The time from `t` >= 0 to the next renewal, given that there is one.

        The result has batch shape `batch_shape + t.shape`, and the phases of `delay` come first.
        """
        process, t = with_points(self, t=t)
        result = evaluate(
            _residual, process, require(~(t < 0), t, "t", "the process starts at zero")
        )
        chance = self.continuation
        demand = "there is then no renewal to wait for"
        return where_defined(result, chance != 0, chance, "continuation", demand)

    def stationary(self) -> "RenewalProcess":
        """The process whose delay is `interarrivals.equilibrium()`.

        Unless it terminates, its `density` is 1 / `interarrivals.mean()` at all times.
        """
        delay = self.interarrivals.equilibrium()
        return RenewalProcess(self.interarrivals, delay, self.continuation)

    def lifetime(self) -> PhaseType:
        """The time of the last renewal of a terminating process, and zero if there is none.

        With `continuation` 1 it is infinite: a single process is refused, a batch's member is NaN.
        """
        chance = self.continuation
        demand = "only a process with less than 1 has a last renewal"
        return where_defined(evaluate(_lifetime, self), chance != 1, chance, "continuation", demand)


class _Waits(NamedTuple):
    """The phase of the wait in progress, as Markov chains."""

    in_turn: Chain  # Absorbed when renewals end.
    one: Chain  # Absorbed when that wait rewards.
    renewals: Float[Array, " p"]  # Their rate in each phase.


def _waits(process: RenewalProcess) -> _Waits:
    wait = process.interarrivals
    delay = process.delay
    continuation = process.continuation
    # Waits of zero bring this many renewals at each renewal time, on average.
    together = 1 / (1 - continuation * wait.atom)
    start = restart = together * jnp.append(continuation * wait.pi, 1 - continuation)
    T = wait.T
    t = wait.exit_rates
    if delay is not None:
        restart = jnp.pad(restart, (delay.phases, 0))
        start = jnp.concatenate([continuation * delay.pi, 0 * wait.pi, (1 - continuation)[None]])
        start += continuation * delay.atom * restart
        T = block_diag(delay.T, T)
        t = jnp.concatenate([delay.exit_rates, t])
    exits = t * restart[-1]
    jumps = subgenerator(T + jnp.outer(t, restart[:-1]), exits)
    return _Waits(Chain(start, jumps, exits), Chain(start, T, t), together * t)


def _split_at_settling(process: RenewalProcess, t: Array) -> tuple[Array, Array]:
    """The time until the law of the phase has stopped changing, and any finite time beyond that.

    Waits of p phases lose their rhythm within about p renewals. A hundred times that leaves
    nothing, and stopping there keeps derivatives accurate at any time.

    A terminating process is followed until nothing is left of it.
    """
    laws = [x for x in (process.interarrivals, process.delay) if x is not None]
    longest = sum(green_matrix(x).sum(-1).max() * x.phases for x in laws)
    endless = process.continuation == 1
    settled = lax.stop_gradient(longest * jnp.where(endless, 128, jnp.finfo(t.dtype).eps ** -1.5))
    late = t > settled
    return jnp.where(late, settled, t), jnp.where(late & endless & (t < jnp.inf), t - settled, 0)


def _rate_or_count(process: RenewalProcess, t: Array, is_count: Array) -> Array:
    """The density or the expected count at each time.

    To count, mark each renewal with a tiny chance, and ask if a mark has come.
    """
    # Two marks are then impossible within eps^-2 renewals.
    chain, _, renewals = _waits(process)
    chance = float(jnp.finfo(t.dtype).eps) ** 3
    marking = chain.marked(chance * renewals)
    marked = jnp.zeros_like(marking.starts).at[-1].set(1 / chance)
    rewards = jnp.stack([jnp.pad(renewals, (0, 2)), marked])
    return expectation_at(marking, rewards, t, is_count)


def _density(process: RenewalProcess, t: Array) -> Array:
    early, beyond = _split_at_settling(process, t)
    rate = _rate_or_count(process, early, jnp.zeros(t.shape, bool))
    # The last term is zero. It carries the derivative in `continuation` at 1.
    return jnp.where(t < 0, 0 * rate, rate) * (1 - (1 - process.continuation) * rate * beyond)


def _expected_count(process: RenewalProcess, t: Array) -> Array:
    early, beyond = _split_at_settling(process, t)
    is_count = jnp.arange(2 * len(t)) >= len(t)
    rate, count = _rate_or_count(process, jnp.tile(early, 2), is_count).reshape(2, len(t))
    count += rate * beyond * (1 - (1 - process.continuation) * rate * beyond / 2)
    return count + jnp.where((t == jnp.inf) & (process.continuation == 1), t, 0)


def _residual(process: RenewalProcess, t: Array) -> PhaseType:
    waits = _waits(process)
    early, _ = _split_at_settling(process, t)
    return PhaseType._from_chain(restarted(waits.one, phase_distribution_at(waits.in_turn, early)))


def _lifetime(process: RenewalProcess) -> PhaseType:
    return PhaseType._from_chain(_waits(process).in_turn)
