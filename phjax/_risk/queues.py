"""The PH/PH/1 queue, whose wait is the maximum loss of a risk model with services for claims."""

import jax.numpy as jnp
from jaxtyping import Array

from .._calls import each
from .._distributions import PhaseType
from .._distributions.arguments import aligned
from .._distributions.formulas import moment, sojourns
from .._linear import dot, shortfall
from . import ruin
from .checks import if_proper, law, waits
from .sparre_andersen import SparreAndersen


def waiting_time(interarrivals: PhaseType, service: PhaseType) -> PhaseType:
    """How long a customer waits for service to start, in a stationary first-come queue.

    There is one server. The `atom` of the result is the chance of not waiting. The arguments
    broadcast to one batch shape. An unstable queue is refused, or NaN if it is one of a batch.

    Args:
        interarrivals: The law of the time between arrivals: `exponential(rate)` for M/PH/1.
        service: The law of a service time.

    Example:
        >>> wait = ph.waiting_time(ph.exponential(0.8), ph.exponential(1.0))
        >>> print(f"{wait.atom:.1f} {wait.mean():.1f}")
        0.2 4.0
    """
    dual = _dual(interarrivals, service)
    return _if_stable(each(ruin.maximum_loss, dual), dual)


def workload(interarrivals: PhaseType, service: PhaseType) -> PhaseType:
    """The work in that queue at a random time: the virtual waiting time.

    It is zero while the server is idle. Otherwise it is the rest of one service, with the
    equilibrium law, and an independent `waiting_time`. With Poisson arrivals the two laws agree.
    """
    dual = _dual(interarrivals, service)
    return _if_stable(each(_workload, dual), dual)


def _dual(interarrivals: PhaseType, service: PhaseType) -> SparreAndersen:
    interarrivals, service = aligned(
        interarrivals=(waits(interarrivals, "interarrivals"), 0),
        service=(law(service, "service"), 0),
    )
    return SparreAndersen(service, interarrivals)


def _workload(dual: SparreAndersen) -> PhaseType:
    busy = dot(dual.claims.pi, sojourns(dual.claims)) / moment(dual.interarrivals, 1)
    starts = jnp.append(busy, shortfall(busy, 1.0))
    return PhaseType._of(ruin.maximum_loss(dual)._chain._replace(starts=starts))


def _load(dual: SparreAndersen) -> Array:
    return dual._accounts().outgo[0]


def _if_stable(result: PhaseType, dual: SparreAndersen) -> PhaseType:
    stable, load = each(ruin.always_profits, dual), each(_load, dual)
    demand = "a queue is stable only if that is below 1. Shorten `service`"
    return if_proper(result, stable, load, "service.mean() / interarrivals.mean()", demand)
