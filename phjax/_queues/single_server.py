"""The PH/PH/1 queue, whose wait is the maximum loss of a risk model with services for claims."""

import jax.numpy as jnp
from jaxtyping import Array

from .._core.calls import evaluate
from .._core.convergence import warn_if_unconverged
from .._core.linear import complement, dot
from .._distributions import PhaseType
from .._distributions.arguments import broadcast_batches
from .._distributions.chains.formulas import green_matrix, moment
from .._processes.checks import require_phase_type, require_waits, where_defined
from .._ruin import phase_type_claims as ruin
from .._ruin.fluid import TOO_STIFF
from .._ruin.sparre_andersen import SparreAndersen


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
    return _if_stable(evaluate(ruin.maximum_loss, dual), dual)


def workload(interarrivals: PhaseType, service: PhaseType) -> PhaseType:
    """The work in that queue at a random time: the virtual waiting time.

    It is zero while the server is idle. Otherwise it is the rest of one service, with the
    equilibrium law, and an independent `waiting_time`. With Poisson arrivals the two laws agree.
    """
    dual = _dual(interarrivals, service)
    return _if_stable(evaluate(_workload, dual), dual)


def _dual(interarrivals: PhaseType, service: PhaseType) -> SparreAndersen:
    interarrivals, service = broadcast_batches(
        interarrivals=(require_waits(interarrivals, "interarrivals"), 0),
        service=(require_phase_type(service, "service"), 0),
    )
    return SparreAndersen(service, interarrivals)


def _workload(dual: SparreAndersen) -> PhaseType:
    assert isinstance(dual.interarrivals, PhaseType)
    busy = dot(dual.claims.pi, green_matrix(dual.claims)) / moment(dual.interarrivals, 1)
    starts = jnp.append(busy, complement(busy, 1.0))
    return PhaseType._from_chain(ruin.maximum_loss(dual)._chain._replace(starts=starts))


def _load(dual: SparreAndersen) -> Array:
    return dual._long_run().outgo[0]


def _if_stable(result: PhaseType, dual: SparreAndersen) -> PhaseType:
    stable = evaluate(ruin.always_profits, dual)
    load = evaluate(_load, dual)
    demand = "a queue is stable only if that is below 1. Shorten `service`"
    result = where_defined(result, stable, load, "service.mean() / interarrivals.mean()", demand)
    return warn_if_unconverged(result, dual, (), TOO_STIFF, stable)
