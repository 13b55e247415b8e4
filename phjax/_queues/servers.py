"""Several servers as one Markov chain, which counts the servers in each phase of service.

A configuration holds those counts for all phases but the last. The last has the rest of the busy
servers. So one list of configurations serves any number of busy servers, and all levels of a queue
have one size. A configuration with more than the busy servers is never entered.
"""

import math
from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core.linear import off_diagonal
from .._expm import Chain


class ServerRates(NamedTuple):
    """The transitions between the m configurations, for some number of busy servers.

    Attributes:
        moves: The rates at which a service changes its phase. The diagonal is zero.
        completions: The rates at which one ends, and leaves its server idle.
        starts: The probabilities with which one more server starts.
    """

    moves: Float[Array, "m m"]
    completions: Float[Array, "m m"]
    starts: Float[Array, "m m"]


class _Configurations(NamedTuple):
    """The configurations, the empty one first, and their neighbours.

    Attributes:
        counts: The servers in each phase but the last.
        added: The configuration with one more server in each phase, if there is room.
        source: With `phase`, all pairs of a configuration and a phase that may hold a server.
        removed: For each such pair, the configuration without that server.
    """

    counts: Int[np.ndarray, "m p-1"]
    added: Int[np.ndarray, "m p"]
    source: Int[np.ndarray, " pairs"]
    phase: Int[np.ndarray, " pairs"]
    removed: Int[np.ndarray, " pairs"]


def configuration_count(servers: int, phases: int) -> int:
    """The number of ways to spread the servers over the phases."""
    return math.comb(servers + phases - 1, phases - 1)


def server_rates(service: Chain, servers: int, busy: Array | int) -> ServerRates:
    """The rates with so many of the `servers` busy, for a service with no atom."""
    counts, added, source, phase, removed = _configurations(servers, len(service.exits))
    dtype = service.exits.dtype
    in_last = jnp.maximum(jnp.asarray(busy, dtype) - counts.sum(1).astype(dtype), 0)
    in_phase = jnp.hstack([counts.astype(dtype), in_last[:, None]])[source, phase]
    zeros = jnp.zeros_like(service.exits, shape=(len(counts), len(counts)))
    moving = in_phase[:, None] * off_diagonal(service.jumps)[phase]
    starting = jnp.broadcast_to(service.pi, added.shape)
    return ServerRates(
        moves=zeros.at[source[:, None], added[removed]].add(moving),
        completions=zeros.at[source, removed].add(in_phase * service.exits[phase]),
        starts=zeros.at[np.arange(len(counts))[:, None], added].add(starting),
    )


@cache
def _configurations(servers: int, phases: int) -> _Configurations:
    spreads = combinations_with_replacement(range(phases - 1, -1, -1), servers)
    counts = np.array([np.bincount(spread, minlength=phases)[:-1] for spread in spreads])
    places = {row.tobytes(): place for place, row in enumerate(counts)}
    steps = np.eye(phases, phases - 1, dtype=counts.dtype)
    added = np.array(
        [
            [places.get((row + step).tobytes(), place) for step in steps]
            for place, row in enumerate(counts)
        ]
    )
    source, phase = np.nonzero(np.pad(counts, ((0, 0), (0, 1)), constant_values=1))
    removed = np.array([places[row.tobytes()] for row in counts[source] - steps[phase]])
    return _Configurations(counts, added, source, phase, removed)
