"""Draw the skeleton of each path: its states at the borders of a few segments.

A length is a remainder of less than a cell, and then one segment for each binary digit of its
number of whole cells. Forward filtering and backward sampling give the state between each two.

A row has one leg, from zero to its lower bound. Where the data hold intervals, each row has a
second leg, across its interval, which ends in the absorbing state. For the other rows its length is
zero.

Chib (1996), "Calculating posterior distributions and modal estimates in Markov mixture models".
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.linear import dot
from ..._data import Rows
from ..._expm import Chain
from ..variates import (
    RawKey,
    categorical,
    categorical_from_logs,
    exp_below_one,
    poisson_pmf,
    uniforms,
)
from .bridges import SegmentCounts, ShortSegments
from .tables import ANY_PATH, CELL, LEVELS, TransitionTables, level_count, segment_length


class Skeleton(NamedTuple):
    """The skeletons of the paths of n rows.

    Attributes:
        first: The state in which each path starts.
        last: The state in which it is at the end of its last leg.
        remainders: The segments of less than a cell, of shape (legs, n).
        counts: The counts that were passed in, with the longer segments of these paths added.
        is_possible: Whether the row has a positive probability.
    """

    first: Int[Array, " n"]
    last: Int[Array, " n"]
    remainders: ShortSegments
    counts: SegmentCounts
    is_possible: Bool[Array, " n"]


def leg_count(rows: Rows) -> int:
    """The number of legs of each path: 2 if the rows may hold intervals, and otherwise 1."""
    return 1 + rows.kinds.intervals


def draw_skeleton(
    key: RawKey,
    chain: Chain,
    tables: TransitionTables,
    rows: Rows,
    in_use: Bool[Array, " n"],
    counts: SegmentCounts,
) -> tuple[RawKey, Skeleton]:
    """The next key, and the skeleton of one path for each row. Rows not `in_use` add no segment."""
    legs = leg_count(rows)
    dtype = chain.exits.dtype
    is_absorbed = np.arange(tables.states) == len(chain.exits)
    start = jnp.maximum(rows.lower, 0)
    width = jnp.where(rows.upper < np.inf, rows.upper - start, 0)
    lengths = jnp.where(in_use[None], tables.rate * jnp.stack([start, width][:legs]), 0)

    def filter_leg(log_start: Array, leg: tuple[Array, Array]) -> tuple[Array, _FilteredLeg]:
        lengths, excluded = leg
        log_end, filtered = _filter_forward(tables, log_start, lengths, excluded)
        # A path must be alive at its lower bound, unless its interval takes in the atom.
        return jnp.where(excluded[None] & (rows.lower >= 0)[:, None], -np.inf, log_end), filtered

    log_start = jnp.log(chain.starts[None, : tables.states])
    log_start = jnp.broadcast_to(log_start, (len(rows), tables.states))
    excluded = jnp.asarray(np.stack([is_absorbed, np.zeros_like(is_absorbed)])[:legs])
    log_end, filtered = lax.scan(filter_leg, log_start, (lengths, excluded))

    # An exact value ends with an exit, an interval ends absorbed, and a censored value in a phase.
    exits = jnp.pad(chain.exits, (0, legs - 1))[None]
    may_end_in = (is_absorbed[None] == (width > 0)[:, None]).astype(dtype)
    log_end += jnp.log(jnp.where((rows.lower == rows.upper)[:, None], exits, may_end_in))
    key, u = uniforms(key, (1 + legs, len(rows)), dtype)
    last = categorical_from_logs(u[0], log_end)

    def sample_leg(
        carry: _Backward, leg: tuple[_FilteredLeg, Array]
    ) -> tuple[_Backward, ShortSegments]:
        return _sample_backward(tables, *leg, carry)

    at_end = _Backward(key, last, counts)
    (key, first, counts), remainders = lax.scan(sample_leg, at_end, (filtered, u[1:]), reverse=True)
    return key, Skeleton(first, last, remainders, counts, jnp.isfinite(log_end.max(1)))


class _FilteredLeg(NamedTuple):
    """The forward pass over one leg of n rows. Each law is known up to a factor for its row.

    Attributes:
        lengths: The length of the leg.
        over_remainder: The joint law of the states before and after the remainder.
        log_before: At [level], the log law of the state before the segment of that level.
    """

    lengths: Float[Array, " n"]
    over_remainder: Float[Array, "n s s"]
    log_before: Float[Array, "levels n s"]


class _Backward(NamedTuple):
    """The backward pass: the `state` that each path has reached, and the segments passed."""

    key: RawKey
    state: Int[Array, " n"]
    counts: SegmentCounts


def _filter_forward(
    tables: TransitionTables,
    log_start: Float[Array, "n s"],
    lengths: Float[Array, " n"],
    excluded: Bool[Array, " s"],
) -> tuple[Float[Array, "n s"], _FilteredLeg]:
    """The log law of the state at the end of a leg, and the laws on the way.

    Segments do not lead into the `excluded` states. Beside the mass that has been absorbed, that of
    the phases would underflow.
    """
    states = tables.states
    step_counts = poisson_pmf(_remainder(lengths), tables.terms)
    transposed = dot(step_counts, tables.step_probabilities[ANY_PATH].reshape(tables.terms, -1))
    transitions = transposed.reshape(-1, states, states).mT
    over_remainder = exp_below_one(log_start)[:, :, None] * transitions

    def cross_segment(level: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        log_before, log_law = carry
        no_jump = jnp.where(np.eye(states, dtype=bool), tables.log_no_jump(level)[None], -np.inf)
        log_transitions = jnp.logaddexp(tables.log_with_jump[level], no_jump)
        log_transitions = jnp.where(excluded[None], -np.inf, log_transitions)
        # Each row of the matrix hands its scale to the law, so that neither underflows.
        log_scales = jnp.maximum(log_transitions.max(1), jnp.finfo(lengths.dtype).min)
        transitions = jnp.exp(log_transitions - log_scales[:, None])
        log_after = jnp.log(dot(exp_below_one(log_law + log_scales[None]), transitions))
        log_after = jnp.where(_has_segment(lengths, level)[:, None], log_after, log_law)
        return log_before.at[level].set(log_law), log_after

    start = (jnp.zeros((LEVELS, *log_start.shape), lengths.dtype), jnp.log(over_remainder.sum(1)))
    levels = level_count(lengths.max())
    log_before, log_end = lax.fori_loop(np.int32(0), levels, cross_segment, start)
    return log_end, _FilteredLeg(lengths, over_remainder, log_before)


def _sample_backward(
    tables: TransitionTables, leg: _FilteredLeg, u_first: Float[Array, " n"], at_end: _Backward
) -> tuple[_Backward, ShortSegments]:
    """Draw the states from the end of a leg back to its start. Also returns its remainders."""
    levels = level_count(leg.lengths.max())

    def cross_segment(done: Array, after: _Backward) -> _Backward:
        level = levels - 1 - done
        j = after.state
        key, u = uniforms(after.key, j.shape, leg.lengths.dtype)
        log_law = leg.log_before[level]
        with_jump = log_law + tables.log_with_jump[level].T[j]
        no_jump = jnp.take_along_axis(log_law + tables.log_no_jump(level)[None], j[:, None], 1)
        # As in `SegmentCounts`, i = s stands for a segment with no jump.
        i = categorical_from_logs(u, jnp.hstack([with_jump, no_jump]))
        is_present = _has_segment(leg.lengths, level)
        counts = after.counts.at[level, i, j].add(is_present.astype(jnp.int32))
        return _Backward(key, jnp.where(is_present & (i < tables.states), i, j), counts)

    key, j, counts = lax.fori_loop(np.int32(0), levels, cross_segment, at_end)
    i = categorical(u_first, jnp.take_along_axis(leg.over_remainder, j[:, None, None], 2)[..., 0])
    return _Backward(key, i, counts), ShortSegments(i, j, _remainder(leg.lengths))


def _has_segment(lengths: Float[Array, " n"], level: Int[Array, ""]) -> Bool[Array, " n"]:
    """Whether the binary digit `level` of the number of whole cells in each length is 1."""
    segments = jnp.floor(lengths / segment_length(level, lengths.dtype))
    return segments > 2 * jnp.floor(segments / 2)


def _remainder(lengths: Float[Array, " n"]) -> Float[Array, " n"]:
    """What is left of each length beyond its whole cells."""
    return lengths - CELL * jnp.floor(lengths / CELL)
