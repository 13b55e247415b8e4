"""The wait of an admitted customer, as a phase-type law, for one queue."""

import jax.numpy as jnp
from jaxtyping import Array

from .._core.linear import dot, off_diagonal
from .._distributions import PhaseType
from .._expm import Chain
from .._processes.arrivals import ArrivalRates
from .._ruin.fluid import fluid_of, ladder_chain
from .levels import Levels
from .servers import server_rates


def wait_at_one_server(arrivals: ArrivalRates, service: PhaseType) -> Chain:
    """Without a capacity, it is the maximum loss of a risk model that runs back from an arrival."""
    backwards = arrivals.reversed()
    start = backwards.after_arrival()
    return ladder_chain(fluid_of(service, start, jnp.ones_like(start), *backwards))


def wait_without_capacity(
    levels: Levels, arrivals: ArrivalRates, service: Chain, servers: int
) -> Chain:
    """The wait has the density f exp(Kx) t, where f holds the arrivals that start a line.

    The age x of the first in line grows while the servers move, until one completes at the rates t.
    Each later arrival that it leaves first in line has the same age with the weights G D1. Scaling
    by the mean number of customers turns K into the rates of a chain. See Asmussen and Møller
    (2001), "Calculation of the steady state waiting time distribution in GI/PH/c and MAP/PH/c
    queues".
    """
    assert levels.overflow is not None
    blocks, G, _, customers, _ = levels.overflow
    moves = server_rates(service, servers, servers).moves
    K = jnp.kron(jnp.eye(len(arrivals.D0), dtype=G.dtype), moves) + dot(G, blocks.up)
    waiting = dot(levels.probabilities[-1].ravel(), blocks.up) * customers
    at_once = arrival_flows(levels, arrivals)[:-1].sum()
    jumps = off_diagonal(K) * customers[None] / customers[:, None]
    return Chain.of(jnp.append(waiting, at_once), jumps, blocks.down.sum(-1) / customers)


def wait_with_capacity(
    levels: Levels, arrivals: ArrivalRates, service: Chain, servers: int
) -> Chain:
    """A phase is the number of those ahead in line, and the configuration of the servers."""
    flows = arrival_flows(levels, arrivals)[:-1]
    moves, completions, starts = server_rates(service, servers, servers)
    places = len(flows) - servers
    if places == 0:  # Nobody waits, but a law needs a phase.
        exits = completions.sum(-1).max(keepdims=True)
        return Chain.of(jnp.stack([0 * flows.sum(), flows.sum()]), exits[None], exits)
    same_place = jnp.eye(places, dtype=moves.dtype)
    next_place = jnp.eye(places, k=-1, dtype=moves.dtype)
    jumps = jnp.kron(same_place, moves) + jnp.kron(next_place, dot(completions, starts))
    exits = jnp.kron(same_place[0], completions.sum(-1))
    return Chain.of(jnp.append(flows[servers:].ravel(), flows[:servers].sum()), jumps, exits)


def arrival_flows(levels: Levels, arrivals: ArrivalRates) -> Array:
    """The rate of the arrivals that find each level and each configuration of the servers."""
    return dot(arrivals.D1.sum(-1), levels.probabilities)
