"""Exact draws of the hidden paths, given the observations, a block of rows at a time."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from ..._core.inputs import nan_unless
from ..._core.linear import dot, with_diagonal
from ..._core.platform import on_cpu
from ..._data import Rows
from ..._expm import Chain
from ..data import MOST_PATHS, SweepData
from ..variates import RawKey
from .bridges import (
    SegmentCounts,
    ShortSegments,
    bisect,
    block_count,
    block_indices,
    entry_of,
    fill_in,
)
from .one_phase import one_phase_statistics
from .skeleton import draw_skeleton, leg_count
from .statistics import PathStatistics
from .tables import (
    LEVELS,
    SPARE_TERMS,
    TransitionTables,
    level_count,
    segment_lengths,
    transition_tables,
)

# The rows in a block on a CPU. The arrays of so many fit its cache.
_CPU_BLOCK = 128
# The most numbers in an array of the forward pass on an accelerator, which bounds its memory.
_ACCELERATOR_NUMBERS = 2**22
# There a block holds more segments than rows, since a row has many and each takes less memory.
_ACCELERATOR_SEGMENTS_PER_ROW = 8
# To fill in more segments than this would take minutes, so they give NaN.
_MOST_SEGMENTS = 2**26
# The bytes for each entry of a table, with the few temporary copies that XLA makes of it.
_BYTES_PER_ENTRY = 40


def exact_statistics(key: RawKey, chain: Chain, data: SweepData) -> tuple[RawKey, PathStatistics]:
    """The next key, and the statistics of one path for each observation, given that observation.

    The rows of `data` are in the time of the chain. Exact zeros are left out.
    """
    rows = data.rows
    if data.has_unit_weights:
        return _statistics_of_rows(key, chain, rows, jnp.asarray(data.row_count))
    # The weights are traced, so each row is repeated here, for a group of observations at a time.
    group_size = min(math.ceil(len(rows) / _CPU_BLOCK) * _CPU_BLOCK, MOST_PATHS)
    cumulative = jnp.cumsum(rows.weights.astype(jnp.int32), dtype=jnp.int32)
    total = cumulative[-1]

    def add_group(
        number: Array, carry: tuple[RawKey, PathStatistics]
    ) -> tuple[RawKey, PathStatistics]:
        key, statistics = carry
        observations = jnp.minimum(block_indices(number, group_size), total - 1)
        group = rows[entry_of(cumulative, observations)]
        key, more = _statistics_of_rows(key, chain, group, total - number * group_size)
        return key, jax.tree.map(jnp.add, statistics, more)

    nothing = PathStatistics(
        starts=jnp.zeros_like(chain.starts, jnp.int32),
        times=0 * rows.weights[0] * chain.exits,  # Invalid data have NaN weights, which must show.
        jumps=jnp.zeros_like(chain.jumps, jnp.int32),
    )
    return lax.fori_loop(np.int32(0), block_count(total, group_size), add_group, (key, nothing))


def path_memory(rows: int, phases: int) -> int:
    """About the most bytes that `exact_statistics` takes: the tables, and one block of rows."""
    states = phases + 1
    tables = (states + SPARE_TERMS) * states**2
    block = _block_size(rows, states) * _numbers_per_row(states)
    return _BYTES_PER_ENTRY * (tables + block)


def _numbers_per_row(states: int) -> int:
    """What the forward pass keeps of a row: a matrix, and a vector for each level."""
    return states * (states + LEVELS)


def _block_size(rows: int, states: int) -> int:
    """How many rows are drawn at once. It divides their number."""
    if on_cpu():
        return _CPU_BLOCK
    most = _ACCELERATOR_NUMBERS // _numbers_per_row(states)
    return rows if rows <= most else math.gcd(rows, 2 ** (most.bit_length() - 1))


class _Skeletons(NamedTuple):
    """What is kept of the skeletons of all rows.

    Attributes:
        counts: The segments of whole cells.
        remainders: The shorter segments, of shape (blocks, rows in a block, legs).
        starts_and_exits: How many paths start in each of the p + 1 states, and then how many exact
            values end in each. One array takes both, since that is one scatter in place of two.
        is_valid: Whether all rows are possible, and short enough for the tables.
    """

    counts: SegmentCounts
    remainders: ShortSegments
    starts_and_exits: Int[Array, " 2*p+2"]
    is_valid: Bool[Array, ""]


def _statistics_of_rows(
    key: RawKey, chain: Chain, rows: Rows, count: Int[Array, ""]
) -> tuple[RawKey, PathStatistics]:
    """The statistics of one path for each of the first `count` rows, whatever their weights."""
    count = jnp.minimum(count, len(rows))
    phases = len(chain.exits)
    if phases == 1:
        in_use = (block_indices(jnp.int32(0), len(rows)) < count) & ~rows.is_zero
        return one_phase_statistics(key, chain, rows, in_use)
    dtype = chain.exits.dtype
    legs = leg_count(rows)
    # Only a second leg reaches the absorbing state.
    states = phases + legs - 1
    block_size = _block_size(len(rows), states)
    segment_block_size = block_size * (1 if on_cpu() else _ACCELERATOR_SEGMENTS_PER_ROW)
    longest = rows.largest_bound.max()
    tables = transition_tables(chain.matrix()[:states, :states], longest)
    levels = level_count(tables.rate * longest)

    key, skeletons = _draw_skeletons(key, chain, tables, rows, count, block_size)
    is_valid = skeletons.is_valid & (levels < LEVELS)
    key, counts, is_valid = _bisect_to_cells(
        key, tables, skeletons.counts, levels, is_valid, segment_block_size
    )
    cells = jnp.where(is_valid, counts[0, :-1], 0)
    remainders = jax.tree.map(jnp.ravel, skeletons.remainders)
    key, lengths, jumps = fill_in(key, tables, remainders, count * legs, cells, segment_block_size)

    lengths_without_jump = dot(segment_lengths(dtype), counts[:, -1].astype(dtype))
    times = (lengths + lengths_without_jump)[:phases] / tables.rate
    starts, exits_at_values = jnp.split(skeletons.starts_and_exits, 2)
    exits_in_intervals = jumps[:phases, phases:].sum(1, dtype=jnp.int32)
    jumps = with_diagonal(jumps[:phases, :phases], exits_at_values[:phases] + exits_in_intervals)
    return key, PathStatistics(starts, nan_unless(times, is_valid), jumps)


def _draw_skeletons(
    key: RawKey,
    chain: Chain,
    tables: TransitionTables,
    rows: Rows,
    count: Int[Array, ""],
    block_size: int,
) -> tuple[RawKey, _Skeletons]:
    """The next key, and the skeletons of the first `count` rows."""
    phases = len(chain.exits)

    def add_block(number: Array, carry: tuple[RawKey, _Skeletons]) -> tuple[RawKey, _Skeletons]:
        key, so_far = carry
        block = jax.tree.map(
            lambda column: lax.dynamic_slice_in_dim(column, number * block_size, block_size), rows
        )
        in_use = (block_indices(number, block_size) < count) & ~block.is_zero
        key, skeleton = draw_skeleton(key, chain, tables, block, in_use, so_far.counts)
        is_value = in_use & (block.lower == block.upper)
        entries = jnp.stack([skeleton.first, phases + 1 + skeleton.last])
        increments = jnp.stack([in_use, is_value]).astype(jnp.int32)
        remainders = jax.tree.map(
            lambda old, new: old.at[number].set(new.T), so_far.remainders, skeleton.remainders
        )
        return key, _Skeletons(
            counts=skeleton.counts,
            remainders=remainders,
            starts_and_exits=so_far.starts_and_exits.at[entries].add(increments),
            is_valid=so_far.is_valid & (skeleton.is_possible | ~in_use).all(),
        )

    shape = (len(rows) // block_size, block_size, leg_count(rows))
    no_states = jnp.zeros(shape, jnp.int32)
    nothing = _Skeletons(
        counts=jnp.zeros((LEVELS, tables.states + 1, tables.states), jnp.int32),
        remainders=ShortSegments(no_states, no_states, jnp.zeros(shape, chain.exits.dtype)),
        starts_and_exits=jnp.zeros(2 * phases + 2, jnp.int32),
        is_valid=jnp.ones((), bool),
    )
    return lax.fori_loop(np.int32(0), block_count(count, block_size), add_block, (key, nothing))


def _bisect_to_cells(
    key: RawKey,
    tables: TransitionTables,
    counts: SegmentCounts,
    levels: Int[Array, ""],
    is_valid: Bool[Array, ""],
    block_size: int,
) -> tuple[RawKey, SegmentCounts, Bool[Array, ""]]:
    """Halve the segments level by level, until all those with a jump are counted as cells.

    Returns the next key, the counts, and `is_valid` unless a level held too many segments.
    """

    def is_feasible(counts: SegmentCounts, level: Array) -> Array:
        return is_valid & (counts[level, :-1].sum() <= _MOST_SEGMENTS)

    def goes_on(carry: tuple[RawKey, SegmentCounts, Array]) -> Array:
        _, counts, level = carry
        return (level > 0) & is_feasible(counts, level)

    def descend(carry: tuple[RawKey, SegmentCounts, Array]) -> tuple[RawKey, SegmentCounts, Array]:
        key, counts, level = carry
        key, counts = bisect(key, tables, counts, level, block_size)
        return key, counts, level - 1

    top = jnp.maximum(levels - 1, 0)
    key, counts, level = lax.while_loop(goes_on, descend, (key, counts, top))
    return key, counts, is_feasible(counts, level)
