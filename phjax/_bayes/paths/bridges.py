"""Draw Markov bridges: segments of path whose first and last states are known.

Long segments are only counted, by their level and their two states, and are halved until they are
single cells. A half with no jump needs no more work. So the time grows with the number of jumps
times the logarithm of the largest rate, and the memory with neither. Within a cell, every step of
the uniformised chain is drawn.

Bisection: Asmussen and Hobolth (2012), "Markov bridges, bisection and variance reduction".
Uniformisation: Hobolth and Stone (2009), "Simulation from endpoint-conditioned, continuous-time
Markov chains on a finite state space, with applications to molecular evolution".
"""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.linear import dot
from ..variates import RawKey, categorical, categorical_from_logs, uniforms, weighted_poisson
from .tables import ANY_PATH, CELL, WITH_JUMP, TransitionTables

# At [level, i, j], how many segments of that level go from i to j with some jump. At
# [level, s, j], for a chain of s states, how many stay in j throughout.
SegmentCounts: TypeAlias = Int[Array, "levels s+1 s"]


class ShortSegments(NamedTuple):
    """Segments of at most a cell, from the state `first` to the state `last`."""

    first: Int[Array, " n"]
    last: Int[Array, " n"]
    lengths: Float[Array, " n"]


def block_indices(number: Int[Array, ""], block_size: int) -> Int[Array, " block_size"]:
    """The indices of the items in block `number`."""
    return number * block_size + np.arange(block_size, dtype=np.int32)


def block_count(items: Int[Array, ""], block_size: int) -> Int[Array, ""]:
    """The number of blocks that hold so many items."""
    return (items + block_size - 1) // block_size


def entry_of(cumulative: Int[Array, " m"], items: Int[Array, " n"]) -> Int[Array, " n"]:
    """The entry that each item belongs to, given the `cumulative` counts of the entries' items.

    This is `np.repeat(np.arange(m), counts)[items]`. An item past the end gets the last entry.
    """
    entries = jnp.searchsorted(cumulative, items, "right")
    return jnp.minimum(entries, len(cumulative) - 1)


def bisect(
    key: RawKey,
    tables: TransitionTables,
    counts: SegmentCounts,
    level: Int[Array, ""],
    block_size: int,
) -> tuple[RawKey, SegmentCounts]:
    """Halve each segment of `level` that holds a jump, and count the halves on the level below.

    Returns the next key and the new counts.
    """
    states = tables.states
    no_jump_row = states
    log_with_jump = tables.log_with_jump[level - 1]
    log_no_jump = tables.log_no_jump(level - 1)
    cumulative = jnp.cumsum(counts[level, :-1].ravel(), dtype=jnp.int32)
    total = cumulative[-1]

    def bisect_block(number: Array, carry: tuple[RawKey, Array]) -> tuple[RawKey, Array]:
        key, below = carry
        key, u = uniforms(key, (block_size,), log_with_jump.dtype)
        segments = block_indices(number, block_size)
        i, j = jnp.divmod(entry_of(cumulative, segments), states)
        # Both halves hold a jump, and meet in one of the s states. Or the first has none, or the
        # second has none.
        in_both_halves = log_with_jump[i] + log_with_jump.T[j]
        in_one_half = log_with_jump[i, j, None] + log_no_jump[jnp.stack([i, j], 1)]
        case = categorical_from_logs(u, jnp.hstack([in_both_halves, in_one_half]))
        none_in_first = case == states
        none_in_second = case > states
        middle = jnp.where(case < states, case, jnp.where(none_in_first, i, j))
        first_half = jnp.where(none_in_first, no_jump_row, i) * states + middle
        second_half = jnp.where(none_in_second, no_jump_row, middle) * states + j
        in_use = (segments < total).astype(jnp.int32)
        return key, below.at[jnp.stack([first_half, second_half])].add(in_use[None])

    start = (key, counts[level - 1].ravel())
    key, below = lax.fori_loop(np.int32(0), block_count(total, block_size), bisect_block, start)
    return key, counts.at[level - 1].set(below.reshape(states + 1, states))


def fill_in(
    key: RawKey,
    tables: TransitionTables,
    remainders: ShortSegments,
    remainder_count: Int[Array, ""],
    cells: Int[Array, "s s"],
    block_size: int,
) -> tuple[RawKey, Float[Array, " s"], Int[Array, "s s"]]:
    """Draw every step within the segments that are at most a cell long.

    Those are the first `remainder_count` of the `remainders`, which need not hold a jump, and
    `cells[i, j]` whole cells from i to j, which must.

    Returns the next key, the length spent in each state, and the number of steps from i to j. The
    diagonal of the last has no meaning.
    """
    states = tables.states
    cumulative = remainder_count + jnp.cumsum(cells.ravel(), dtype=jnp.int32)
    total = cumulative[-1]

    def fill_block(
        number: Array, carry: tuple[RawKey, Array, Array]
    ) -> tuple[RawKey, Array, Array]:
        key, lengths, jumps = carry
        indices = block_indices(number, block_size)
        is_remainder = indices < remainder_count

        def either(of_remainders: Array, of_cells: Array | float) -> Array:
            return jnp.where(is_remainder, of_remainders.at[indices].get(mode="clip"), of_cells)

        cell_first, cell_last = jnp.divmod(entry_of(cumulative, indices), states)
        segments = ShortSegments(
            first=either(remainders.first, cell_first),
            last=either(remainders.last, cell_last),
            lengths=either(remainders.lengths, CELL),
        )
        key, more, jumps = _draw_steps(key, tables, segments, is_remainder, indices < total, jumps)
        return key, lengths + more, jumps

    start = (key, jnp.zeros(states, tables.rate.dtype), jnp.zeros(states * states, jnp.int32))
    blocks = block_count(total, block_size)
    key, lengths, jumps = lax.fori_loop(np.int32(0), blocks, fill_block, start)
    return key, lengths, jumps.reshape(states, states)


class _Walkers(NamedTuple):
    """Some short segments, part of the way through their steps.

    Attributes:
        state: Where each segment stands.
        may_stay: Whether it may end without a further jump.
        spacings: The sum of its standard exponential waits in each state.
        jumps: The flat matrix of the steps of all segments so far.
    """

    key: RawKey
    state: Int[Array, " n"]
    may_stay: Bool[Array, " n"]
    spacings: Float[Array, "s n"]
    jumps: Int[Array, " s*s"]


def _draw_steps(
    key: RawKey,
    tables: TransitionTables,
    segments: ShortSegments,
    may_stay: Bool[Array, " n"],
    in_use: Bool[Array, " n"],
    jumps: Int[Array, " s*s"],
) -> tuple[RawKey, Float[Array, " s"], Int[Array, " s*s"]]:
    """Draw the number of steps in each segment, and then the state after each step.

    Returns the next key, the length that all spent in each state, and `jumps` with their steps.
    """
    first, last, lengths = segments
    count = len(lengths)
    states = tables.states
    P = tables.step_probabilities[ANY_PATH, 1].T
    flat_table = tables.step_probabilities.reshape(-1, states)

    def table_row(may_stay: Array, steps: Array, last: Array) -> Array:
        """The row of `flat_table` with the probability of each state to reach `last` in `steps`."""
        half = jnp.where(may_stay, ANY_PATH * tables.terms, WITH_JUMP * tables.terms)
        return (half + steps) * states + last

    key, u = uniforms(key, (count,), lengths.dtype)
    all_counts = jnp.arange(tables.terms, dtype=jnp.int32)[None]
    reach = flat_table[table_row(may_stay[:, None], all_counts, last[:, None]), first[:, None]]
    # n steps part a segment into n + 1 waits, so -1 gives a segment that is not in use none.
    steps = jnp.where(in_use, weighted_poisson(u, lengths, reach), -1)

    def wait_and_step(k: Array, walkers: _Walkers) -> _Walkers:
        here = walkers.state
        key, (u_wait, u_step) = uniforms(walkers.key, (2, count), lengths.dtype)
        waits = jnp.where(k <= steps, -jnp.log(u_wait), 0)
        is_here = here[None] == jnp.arange(states, dtype=here.dtype)[:, None]
        reach = flat_table[table_row(walkers.may_stay, jnp.maximum(steps - k - 1, 0), last)]
        there = jnp.where(k < steps, categorical(u_step, P[here] * reach), here)
        return _Walkers(
            key=key,
            state=there,
            may_stay=walkers.may_stay | (there != here),
            spacings=walkers.spacings + jnp.where(is_here, waits[None], 0),
            jumps=walkers.jumps.at[here * states + there].add(1),
        )

    no_waits = jnp.zeros((states, count), lengths.dtype)
    walkers = _Walkers(key, first, may_stay | (first != last), no_waits, jumps)
    walkers = lax.fori_loop(np.int32(0), steps.max() + 1, wait_and_step, walkers)
    # The steps fall uniformly in the segment, so their spacings are normalised exponentials.
    totals = walkers.spacings.sum(0)
    spent = dot(walkers.spacings, jnp.where(totals > 0, lengths / totals, 0))
    return walkers.key, spent, walkers.jumps
