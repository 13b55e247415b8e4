"""The queue with correlated arrivals, several servers and finite room."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.batching import Batched
from .._core.calls import evaluate
from .._core.convergence import warn_if_unconverged
from .._core.inputs import MAX_PHASES, as_whole_number, nan_unless, numpy_if_concrete, require
from .._core.linear import rounding_error
from .._distributions import PhaseType, convolve
from .._distributions.arguments import broadcast_batches
from .._distributions.chains.formulas import moment, restarted
from .._expm import Chain
from .._processes.arrivals import ArrivalProcess, ArrivalRates, require_arrivals
from .._processes.checks import require_waits, where_defined
from . import waits
from .length import QueueLength, length_of
from .levels import Levels, stationary_levels
from .servers import configuration_count

_LOAD = "arrivals.rate * service.mean() / servers"
_UNSTABLE = (
    "a queue is stable only if that is below 1. Shorten `service`, add `servers`, or set a "
    "`capacity`"
)
_TOO_LONG = "The queue is too nearly unstable, or its bursts last too long, for this precision."
# The matrices of all levels are kept at once. They may hold so many numbers.
_MOST_NUMBERS = 2**28


class Queue(Batched):
    """A stationary queue, first come, first served, with independent phase-type services.

    `arrivals` and `service` broadcast to one `batch_shape`. An unstable queue is refused, and an
    unstable member of a batch gives NaN.

    Args:
        arrivals: An `ArrivalProcess`, or a `PhaseType` with no atom for independent gaps.
        service: The law of a service time. An atom is allowed only without a `capacity`.
        servers: The number of servers.
        capacity: The most customers at a time, those in service too. Others are turned away.

    Example:
        >>> queue = ph.Queue(ph.exponential(1.0), ph.exponential(1.0), servers=2)
        >>> print(f"{queue.waiting_time().sf(0.0):.4f} {queue.length().mean():.4f}")
        0.3333 1.3333
    """

    arrivals: ArrivalProcess
    service: PhaseType
    servers: int = eqx.field(static=True)
    capacity: int | None = eqx.field(static=True)

    def __init__(
        self,
        arrivals: ArrivalProcess | PhaseType,
        service: PhaseType,
        servers: int = 1,
        capacity: int | None = None,
    ):
        arrivals = require_arrivals(arrivals, "arrivals")
        service = require_waits(service, "service")
        self.servers = as_whole_number(servers, "servers")
        self.capacity = None if capacity is None else as_whole_number(capacity, "capacity", servers)
        _require_size(arrivals.states, service.phases, self.servers, self.capacity)
        self.arrivals, self.service = broadcast_batches(
            arrivals=(arrivals, 0), service=(service, 0)
        )
        if capacity is not None:
            self._require_no_atom("a queue with a `capacity`")
        elif not self.batch_shape:
            load, is_stable = evaluate(_stability, self)
            require(is_stable, load, _LOAD, _UNSTABLE)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the parameters, broadcast together; () for a single queue."""
        return self.service.batch_shape

    @property
    def utilization(self) -> Float[Array, "*batch"]:
        """The mean share of the servers that are busy."""
        return self._evaluated(_utilization)

    @property
    def loss_probability(self) -> Float[Array, "*batch"]:
        """The share of the arrivals that are turned away. It is zero without a `capacity`."""
        return self._evaluated(_loss_probability)

    def waiting_time(self) -> PhaseType:
        """The time until an admitted customer's service starts. Its `atom` is that of no wait."""
        if self.capacity is not None:
            spread = configuration_count(self.servers, self.service.phases)
            if (phases := spread * (self.capacity - self.servers)) > MAX_PHASES:
                raise ValueError(
                    f"`capacity` gives the wait {phases} phases, but at most {MAX_PHASES} are "
                    "supported. If `loss_probability` is negligible, pass `capacity=None`. The "
                    "mean follows from `length()`, by Little's law."
                )
        return self._evaluated(_waiting_time)

    def sojourn_time(self) -> PhaseType:
        """The time until an admitted customer leaves: the wait, and then the service."""
        return convolve(self.waiting_time(), self.service)

    def length(self) -> QueueLength:
        """The law of the number of customers at a typical time, those in service too.

        It has `pmf`, `cdf`, `sf`, `mean`, `var` and `quantile`.
        """
        self._require_no_atom("`length`")
        return self._evaluated(_length)

    def _evaluated(self, formula: Callable[["Queue"], Any]) -> Any:
        """A formula for each member that is stable, and NaN for the others."""
        result, load, is_stable = evaluate(_if_stable, self, of=formula, work=self._work)
        checked = result._head[..., 0] if isinstance(result, QueueLength) else result
        warn_if_unconverged(checked, self, (), _TOO_LONG, is_stable)
        return where_defined(result, is_stable, load, _LOAD, _UNSTABLE)

    @property
    def _work(self) -> int:
        """The memory of a member's levels, as in `evaluate`."""
        size = self.arrivals.states * configuration_count(self.servers, self.service.phases)
        return (self.capacity or self.servers) * size**2 // (1 + self.service.phases)

    def _require_no_atom(self, user: str) -> None:
        atom = numpy_if_concrete(self.service.atom)
        demand = f"{user} needs services that take time. `service.excess(0.0)` is the law of those"
        require(~(atom > 0), atom, "service.atom", demand)


def _require_size(states: int, phases: int, servers: int, capacity: int | None) -> None:
    size = states * configuration_count(servers, phases)
    if size > MAX_PHASES:
        raise ValueError(
            f"The queue has {size} states at a level, from {states} states of `arrivals` and "
            f"{servers} `servers` with {phases} phases of `service`, but at most {MAX_PHASES} are "
            "supported. Use fewer phases or states."
        )
    if (capacity or servers) * size**2 > _MOST_NUMBERS:
        name = "servers" if capacity is None else "capacity"
        raise ValueError(
            f"`{name}` is {capacity or servers}, but with {size} states at a level it can be at "
            f"most {_MOST_NUMBERS // size**2}. Use fewer phases or states."
        )


def _load(queue: Queue) -> Array:
    return queue.arrivals._rates.rate() * moment(queue.service, 1) / queue.servers


def _stability(queue: Queue) -> tuple[Array, Bool[Array, ""]]:
    """The load, and whether the queue is stable. One of NaN counts as stable, and stays NaN."""
    load = lax.stop_gradient(_load(queue))
    is_overloaded = load * (1 + rounding_error(16, load.dtype)) >= 1
    return load, ~is_overloaded | (queue.capacity is not None)


def _if_stable(queue: Queue, of: Callable[[Queue], Any]) -> tuple[Any, Array, Array]:
    """A formula and the `_stability`. An unstable queue is slowed, so no derivative is NaN."""
    load, is_stable = _stability(queue)
    slowing = jnp.where(is_stable, 1, 0.5 / load)
    arrivals = jax.tree.map(lambda D: D * slowing, queue.arrivals)
    return of(eqx.tree_at(lambda queue: queue.arrivals, queue, arrivals)), load, is_stable


def _levels(queue: Queue) -> Levels:
    """The levels, which are NaN if the service has an atom."""
    service = queue.service._chain
    service = service._replace(starts=nan_unless(service.starts, service.atom == 0))
    return stationary_levels(queue.arrivals._rates, service, queue.servers, queue.capacity)


def _length(queue: Queue) -> QueueLength:
    return length_of(_levels(queue))


def _waiting_time(queue: Queue) -> PhaseType:
    arrivals = queue.arrivals._rates
    service = queue.service._chain
    if queue.capacity is not None:
        chain = waits.wait_with_capacity(_levels(queue), arrivals, service, queue.servers)
    elif queue.servers == 1:
        chain = waits.wait_at_one_server(arrivals, queue.service)
    else:
        arrivals, service = _without_empty_services(arrivals, service)
        levels = stationary_levels(arrivals, service, queue.servers, None)
        chain = waits.wait_without_capacity(levels, arrivals, service, queue.servers)
    return PhaseType._from_chain(chain)


def _without_empty_services(arrivals: ArrivalRates, service: Chain) -> tuple[ArrivalRates, Chain]:
    """Only the customers whose service takes time. The others wait as long, and delay nobody."""
    D0, D1 = arrivals
    thinned = ArrivalRates.of(D0 + service.atom * D1, service.pi.sum() * D1)
    return thinned, restarted(service, service.pi)


def _admitted_and_lost(queue: Queue) -> tuple[Array, Array]:
    """The shares of the arrivals."""
    if queue.capacity is None:
        nothing = 0 * _load(queue)
        return 1 + nothing, nothing
    flows = waits.arrival_flows(_levels(queue), queue.arrivals._rates)
    return flows[:-1].sum() / flows.sum(), flows[-1].sum() / flows.sum()


def _utilization(queue: Queue) -> Array:
    return _load(queue) * _admitted_and_lost(queue)[0]


def _loss_probability(queue: Queue) -> Array:
    return _admitted_and_lost(queue)[1]
