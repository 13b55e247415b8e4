"""Exact draws of the hidden paths, given the observations.

An observation lasts a part of a cell and then, for each binary digit of its number of whole cells,
a stretch of 2^level cells. Filtering forwards and sampling backwards gives the state between each
two of these. What lies within them is left to `pieces`.

A value in an interval has a second leg, across the interval, that ends in the absorbing state.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._distributions import PhaseType
from .._expm import Chain
from .._expm.bridges import CELL, LEVELS, Bridges, bridges, levels_for, span
from .._inputs import poisoned
from .._linear import with_diagonal
from .pieces import Pieces, for_each, halve, walk, whole_cells
from .records import Records, Statistics
from .variates import pick, pick_by_logs, uniforms

_BLOCK = 256
# One block of observations with more cells to walk than this would take minutes, so it gives NaN.
_MOST_CELLS = 2**25


class _Sums(NamedTuple):
    key: PRNGKeyArray
    starts: Int[Array, " s"]
    exits: Int[Array, " s"]
    jumps: Int[Array, "s s"]
    times: Float[Array, " s"]
    valid: Bool[Array, ""]


class _Leg(NamedTuple):
    """The forward pass over one stretch of time for each lane."""

    steps: Float[Array, " n"]
    start: Float[Array, "n s"]
    moves: Float[Array, "n s s"]
    stays: Float[Array, "n s"]
    log_rows: Float[Array, "levels n s"]
    log_end: Float[Array, "n s"]


def exact_statistics(
    key: PRNGKeyArray, model: PhaseType, records: Records
) -> tuple[PRNGKeyArray, Statistics]:
    """The statistics of one path for each record, drawn from its law given the record."""
    phases, start, exits, Q = model.phases, model.pi, model.exit_rates, model.T
    longest = records.x.max()
    if records.width is not None:
        start, Q = (
            jnp.append(start, model.atom),
            Chain(jnp.append(start, model.atom), Q, exits).matrix(),
        )
        exits, longest = jnp.append(exits, 0), jnp.maximum(longest, records.width.max())
    chain, size = bridges(Q, longest), len(Q)
    absorbed = jnp.arange(size) == phases

    def visit(index: Array, live: Array, sums: _Sums) -> _Sums:
        x, exact, end = records.x[index], records.exact[index], ~absorbed
        lengths = x[None]
        if records.width is not None:
            lengths = jnp.stack([x, records.width[index]])
            end = absorbed == (lengths[1] > 0)[:, None]

        def one_leg(rows: Array, length: Array) -> tuple[Array, _Leg]:
            leg = _forward(chain, rows, length)
            # A path must be alive at x, except that an interval from zero includes the atom.
            dead = absorbed & (x > 0)[:, None]
            return jax.nn.softmax(jnp.where(dead, -jnp.inf, leg.log_end)), leg

        _, legs = lax.scan(one_leg, jnp.tile(start, (len(x), 1)), lengths)
        log_end = legs.log_end[-1] + jnp.log(jnp.where(exact[:, None], exits, end))
        return _backward(chain, legs, log_end, live & sums.valid, exact, sums)

    none = jnp.zeros(size, jnp.int32)
    in_reach = levels_for(chain.rate * longest) < LEVELS
    sums = _Sums(key, none, none, jnp.outer(none, none), jnp.zeros(size, Q.dtype), in_reach)
    sums = for_each(records.counts, _lanes(len(records.x)), visit, sums)
    exits = sums.exits[:phases] + sums.jumps[:phases, phases:].sum(1, dtype=jnp.int32)
    return sums.key, Statistics(
        starts=jnp.pad(sums.starts, (0, phases + 1 - size)),
        times=poisoned(sums.times[:phases] / chain.rate, sums.valid),
        jumps=with_diagonal(sums.jumps[:phases, :phases], exits),
    )


def _lanes(rows: int) -> int:
    """The size of equal blocks that hold the rows. A few rows may have large counts."""
    return max(math.ceil(rows / math.ceil(rows / _BLOCK)), _BLOCK // 4)


def _has_digit(steps: Array, level: Array) -> Array:
    cells = jnp.floor(steps / span(level, steps.dtype))
    return cells > 2 * jnp.floor(cells / 2)


def _part_cell(steps: Array) -> Array:
    return steps - CELL * jnp.floor(steps / CELL)


def _forward(chain: Bridges, start: Float[Array, "n s"], length: Float[Array, " n"]) -> _Leg:
    """The law of the state after the part of a cell, and before each whole stretch."""
    steps = chain.rate * length
    moves, stays = chain.within_cell(_part_cell(steps))
    rows = jnp.log((start[:, None] * moves).sum(-1) + start * stays)

    def climb(level: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        ladder, rows = state
        later = chain.across_cells(rows, level)
        return ladder.at[level].set(rows), jnp.where(_has_digit(steps, level)[:, None], later, rows)

    empty = jnp.zeros((LEVELS, *rows.shape), rows.dtype)
    ladder, rows = lax.fori_loop(0, levels_for(steps.max()), climb, (empty, rows))
    return _Leg(steps, start, moves, stays, ladder, rows)


def _backward(
    chain: Bridges, legs: _Leg, log_end: Array, live: Array, exact: Array, sums: _Sums
) -> _Sums:
    """Draw the paths of a block from their ends to their starts, and add them to the sums."""
    key, u = uniforms(sums.key, (len(legs.steps) + 1, len(live)), log_end.dtype)
    last = pick_by_logs(u[0], log_end)

    def one_leg(carry: tuple, inputs: tuple[_Leg, Array]) -> tuple[tuple, Array]:
        (key, state, times, jumps), (leg, u) = carry, inputs
        key, state, cells, times = _through_cells(key, chain, leg, state, live, times)
        state, parts, times = _through_part_cell(u, leg, state, live, times)
        feasible = cells.sum() <= _MOST_CELLS
        pieces = jax.tree.map(jnp.append, parts, whole_cells(chain, cells * feasible))
        key, times, jumps = walk(key, chain, pieces, times, jumps, len(live) // 2)
        return (key, state, times, jumps), feasible

    carry = key, last, sums.times, sums.jumps
    (key, first, times, jumps), feasible = lax.scan(one_leg, carry, (legs, u[1:]), reverse=True)
    starts = sums.starts.at[first].add(live.astype(jnp.int32))
    exits = sums.exits.at[last].add((live & exact).astype(jnp.int32))
    valid = sums.valid & feasible.all() & jnp.isfinite(log_end.max(1)).all()
    return _Sums(key, starts, exits, jumps, times, valid)


def _through_cells(
    key: PRNGKeyArray, chain: Bridges, leg: _Leg, state: Array, live: Array, times: Array
) -> tuple[PRNGKeyArray, Array, Int[Array, "s s"], Array]:
    """Back to the state before the whole cells. Counts, by their ends, those that hold a jump."""
    size, levels = len(times), levels_for(leg.steps.max())

    def descend(done: Array, carry: tuple) -> tuple:
        key, j, counts, times = carry
        level = levels - 1 - done
        too_many = counts.sum() > _MOST_CELLS
        key, halves, times = halve(key, chain, counts * ~too_many, level, times, len(j) // 2)
        key, u = uniforms(key, j.shape, times.dtype)
        rows = leg.log_rows[level]
        stay = jnp.take_along_axis(rows + chain.log_stays(level), j[:, None], 1)
        i = pick_by_logs(u, jnp.hstack([rows + chain.log_moves[level].T[j], stay]))
        present = live & _has_digit(leg.steps, level)
        moved = present & (i < size)
        halves = halves.at[i, j].add(moved.astype(jnp.int32), mode="drop")
        times = times.at[j].add((present & ~moved) * span(level, times.dtype))
        return key, jnp.where(moved, i, j), jnp.where(too_many, counts, halves), times

    return lax.fori_loop(
        0, levels, descend, (key, state, jnp.zeros((size, size), jnp.int32), times)
    )


def _through_part_cell(
    u: Array, leg: _Leg, j: Array, live: Array, times: Array
) -> tuple[Array, Pieces, Array]:
    """Back to the state at the start of the leg."""
    lane, steps = jnp.arange(len(j)), _part_cell(leg.steps)
    moves, stay = leg.moves[lane, j], (leg.start * leg.stays)[lane, j]
    i = pick(u, jnp.hstack([leg.start * moves, stay[:, None]]))
    moved = i < len(times)
    i = jnp.where(moved, i, j)
    pieces = Pieces((live & moved).astype(jnp.int32), i, j, steps)
    return i, pieces, times.at[j].add((live & ~moved) * steps)
