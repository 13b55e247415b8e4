"""The stationary law of a queue, as a quasi-birth-death process.

Its level is the number of customers, and a state within a level is that of the arrivals together
with a configuration of the servers. The levels are eliminated from the top down, and nothing is
subtracted. See Latouche and Ramaswami (1999), "Introduction to Matrix Analytic Methods in
Stochastic Modeling", chapters 6, 8 and 10.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.inputs import nan_unless
from .._core.linear import dot, kronecker_sum, occupation_times, stationary_law
from .._core.transforms.loops import bounded_while
from .._expm import Chain
from .._processes.arrivals import ArrivalRates
from .._ruin.fluid import Strip, first_return
from .servers import server_rates

# Enough to sum a geometric series whose ratio is within rounding of 1.
_DOUBLINGS = 64
# Such a sum magnifies rounding by its own size. It is NaN if the error passes eps to this power.
_LEAST_ACCURACY = 0.35


class Blocks(NamedTuple):
    """The rates from a level to the one above, within it (whatever the diagonal), and down."""

    up: Float[Array, "m m"]
    local: Float[Array, "m m"]
    down: Float[Array, "m m"]


class Overflow(NamedTuple):
    """The levels of a queue without a capacity at which somebody waits, which are all alike.

    Attributes:
        blocks: Their rates.
        G: From each state, the law of the state in which the level below is first reached.
        R: The ratio of the probabilities of a level to those of the one below.
        customers: From each state, the mean number that leave until the level below is reached.
        masses: (I - R)^-1 e, which sums the probabilities of a level and all above it.
    """

    blocks: Blocks
    G: Float[Array, "m m"]
    R: Float[Array, "m m"]
    customers: Float[Array, " m"]
    masses: Float[Array, " m"]


class Levels(NamedTuple):
    """The probabilities of the states of each level, up to the capacity or else the servers."""

    probabilities: Float[Array, "levels arrival_states configurations"]
    overflow: Overflow | None


def stationary_levels(
    arrivals: ArrivalRates, service: Chain, servers: int, capacity: int | None
) -> Levels:
    """The law at a typical time, of a queue that is stable and whose service has no atom."""

    def blocks_at(level: Array | int) -> Blocks:
        return _blocks(arrivals, service, servers, level)

    crowded = blocks_at(servers + 1)
    overflow = _overflow(crowded) if capacity is None else None
    # One who is turned away changes the state of the arrivals, and is back at the level at once.
    G = jnp.eye(len(crowded.up), dtype=crowded.up.dtype) if overflow is None else overflow.G

    def eliminate(G: Array, level: Array) -> tuple[Array, Array]:
        blocks = blocks_at(level)
        times = _times_at_level(blocks, G)
        return dot(times, blocks.down), dot(blocks_at(level - 1).up, times)

    levels = jnp.arange(1, (capacity or servers) + 1, dtype=jnp.int32)
    G, ratios = lax.scan(eliminate, G, levels, reverse=True)

    states = len(arrivals.D0)
    spread = len(G) // states
    empty = blocks_at(0)
    among_empty = (empty.local + dot(empty.up, G))[::spread, ::spread]
    first = stationary_law(among_empty, jnp.argmax(arrivals.D1.sum(0)))
    first = jnp.pad(first[:, None], ((0, 0), (0, spread - 1))).ravel()
    probabilities = _unrolled(first, ratios)
    at_top = (
        probabilities[-1].sum() if overflow is None else dot(probabilities[-1], overflow.masses)
    )
    probabilities = probabilities / (probabilities[:-1].sum() + at_top)
    return Levels(probabilities.reshape(-1, states, spread), overflow)


def _blocks(arrivals: ArrivalRates, service: Chain, servers: int, level: Array | int) -> Blocks:
    moves, completions, starts = server_rates(service, servers, jnp.minimum(level, servers))
    unchanged = jnp.eye(len(moves), dtype=moves.dtype)
    leaving = jnp.where(level > servers, dot(completions, starts), completions)
    return Blocks(
        up=jnp.kron(arrivals.D1, jnp.where(level < servers, starts, unchanged)),
        local=kronecker_sum(arrivals.D0, moves),
        down=jnp.kron(jnp.eye(len(arrivals.D0), dtype=moves.dtype), leaving),
    )


def _times_at_level(blocks: Blocks, G: Array) -> Array:
    """The mean time in each state of a level before the one below, if G leads back from above."""
    return occupation_times(blocks.local + dot(blocks.up, G), blocks.down.sum(-1))[0]


def _overflow(blocks: Blocks) -> Overflow:
    """A level is like a strip of a risk model's fluid, and is left alike from both sides."""
    rates = jnp.hstack([blocks.up, blocks.down, jnp.zeros_like(blocks.up[:, :1])])
    leaving = dot(occupation_times(blocks.local, rates.sum(-1))[0], rates)
    G = first_return(Strip(leaving, leaving))[:, :-1]
    times = _times_at_level(blocks, G)
    both = jnp.stack([jnp.ones_like(times[0]), times.sum(-1)], axis=1)
    customers, durations = _geometric_sum(dot(times, blocks.up), both).T
    eps = float(jnp.finfo(G.dtype).eps)
    is_accurate = eps * customers.max() < eps**_LEAST_ACCURACY
    masses = nan_unless(1 + dot(blocks.up, durations), is_accurate)
    return Overflow(blocks, G, dot(blocks.up, times), customers, masses)


def _geometric_sum(ratio: Float[Array, "m m"], columns: Float[Array, "m k"]) -> Array:
    """(I - ratio)^-1 columns, by doubling the number of terms."""
    eps = jnp.finfo(ratio.dtype).eps

    def double(_: Array, state: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        sums, power = state
        more = dot(power, sums)
        return (sums + more, dot(power, power)), (more > eps * sums).any()

    return bounded_while(double, (columns, ratio), _DOUBLINGS)[0]


def _unrolled(first: Float[Array, " m"], ratios: Float[Array, "levels m m"]) -> Array:
    """`first` times ever more of the ratios, over the largest of those rows, which may be huge."""

    def climb(row: Array, ratio: Array) -> tuple[Array, Any]:
        row = dot(row, ratio)
        growth = lax.stop_gradient(row.sum())
        return row / growth, (row / growth, jnp.log(growth))

    _, (rows, log_growths) = lax.scan(climb, first, ratios)
    log_sizes = jnp.cumsum(jnp.pad(log_growths, (1, 0)))
    return jnp.vstack([first, rows]) * jnp.exp(log_sizes - log_sizes.max())[:, None]
