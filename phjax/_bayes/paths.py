"""Exact draws of the hidden paths, given the observations.

An observation lasts a part of a cell and then, for each binary digit of its number of whole cells,
a stretch of 2^level cells. Filtering forwards and sampling backwards gives the state between each
two of these. What lies within them is left to `bridges`.

A value in an interval has a second leg, across the interval, that ends in the absorbing state.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._data import Rows
from .._expm import Chain
from .._inputs import poisoned
from .._linear import dot, with_diagonal
from .bridges import (
    CELL,
    LEVELS,
    Bridges,
    Stretches,
    bridges,
    halve,
    levels_for,
    owners,
    span,
    spans,
    walk,
)
from .likelihood import MOST_PATHS, Sample
from .variates import Key, on_cpu, pick, pick_by_logs, poisson, uniforms

_CPU_LANES = 128
# More cells to walk than this would take minutes, so they give NaN.
_MOST_CELLS = 2**26


class Statistics(NamedTuple):
    """All that the update needs to know of the paths.

    Attributes:
        starts: How many began in each phase, and last in the atom. Exact zeros have no path.
        times: The time spent in each phase. NaN if the paths could not be drawn.
        jumps: How many went from phase i to j, with the exits on the diagonal.
    """

    starts: Int[Array, " p+1"]
    times: Float[Array, " p"]
    jumps: Int[Array, "p p"]


def exact_statistics(key: Key, chain: Chain, sample: Sample) -> tuple[Key, Statistics]:
    """The statistics of one path for each observation, drawn from its law given that."""
    if sample.one_each:
        return _statistics(key, chain, sample.rows, sample.used)
    room = min(-(-len(sample.rows) // _CPU_LANES) * _CPU_LANES, MOST_PATHS)
    ends = jnp.cumsum(sample.rows.weights.astype(jnp.int32), dtype=jnp.int32)

    def some(number: Array, carry: tuple[Key, Statistics]) -> tuple[Key, Statistics]:
        index = owners(
            ends, jnp.minimum(number * room + np.arange(room, dtype=np.int32), ends[-1] - 1)
        )
        key, more = _statistics(carry[0], chain, sample.rows[index], ends[-1] - number * room)
        return key, jax.tree.map(jnp.add, carry[1], more)

    none = jnp.zeros_like(chain.starts, jnp.int32), jnp.zeros_like(chain.jumps, jnp.int32)
    start = key, Statistics(none[0], 0 * sample.rows.weights[0] * chain.exits, none[1])
    return lax.fori_loop(np.int32(0), (ends[-1] + room - 1) // room, some, start)


def _statistics(key: Key, model: Chain, rows: Rows, count: Array) -> tuple[Key, Statistics]:
    """For the first `count` rows, whatever their weights."""
    phases, legs, count = len(model.exits), 1 + rows.holds.intervals, jnp.minimum(count, len(rows))
    size, dtype = phases + legs - 1, model.exits.dtype
    lanes, stretch_lanes = (_CPU_LANES, _CPU_LANES) if on_cpu() else (len(rows), 8 * len(rows))
    chain = bridges(model.matrix()[:size, :size], rows.reach.max())
    levels = levels_for(chain.rate * rows.reach.max())
    exits, absorbed = jnp.pad(model.exits, (0, legs - 1))[None], np.arange(size)[None] == phases

    def block(number: Array, carry: tuple) -> tuple:
        key, seen, short, tallies, valid = carry
        some = jax.tree.map(lambda c: lax.dynamic_slice_in_dim(c, number * lanes, lanes), rows)
        live = (number * lanes + np.arange(lanes, dtype=np.int32) < count) & ~some.is_zero
        x, exact = jnp.maximum(some.lower, 0), some.lower == some.upper
        width = jnp.where(some.upper < np.inf, some.upper - x, 0)
        lengths = jnp.where(live[None], chain.rate * jnp.stack([x, width][:legs]), 0)

        def forward(log_start: Array, leg: tuple[Array, Array]) -> tuple[Array, _Leg]:
            log_end, found = _forward(chain, log_start, *leg)
            # A path must be alive at x, unless its interval takes in the atom.
            return jnp.where(leg[1][None] & (some.lower >= 0)[:, None], -np.inf, log_end), found

        log_start = jnp.broadcast_to(jnp.log(model.starts[None, :size]), (lanes, size))
        barred = jnp.asarray(np.vstack([absorbed, 0 * absorbed])[:legs] > 0)
        log_end, found = lax.scan(forward, log_start, (lengths, barred))
        ending = (absorbed == (width > 0)[:, None]).astype(dtype)
        log_end += jnp.log(jnp.where(exact[:, None], exits, ending))
        key, u = uniforms(key, (legs + 1, lanes), dtype)
        last = pick_by_logs(u[0], log_end)

        def backward(carry: tuple, leg: tuple[_Leg, Array]) -> tuple[tuple, Stretches]:
            return _backward(chain, *leg, *carry)

        (key, first, seen), new = lax.scan(
            backward, (key, last, seen), (found, u[1:]), reverse=True
        )
        short = jax.tree.map(lambda old, new: old.at[number].set(new.T), short, new)
        counted = jnp.stack([live, live & exact]).astype(jnp.int32)
        tallies = tallies.at[jnp.stack([first, phases + 1 + last])].add(counted)
        return key, seen, short, tallies, valid & (jnp.isfinite(log_end.max(1)) | ~live).all()

    shape = (len(rows) // lanes, lanes, legs)
    short = Stretches(*(jnp.zeros(shape, kind) for kind in (jnp.int32, jnp.int32, dtype)))
    seen, tallies = (
        jnp.zeros((LEVELS, size + 1, size), jnp.int32),
        jnp.zeros(2 * phases + 2, "int32"),
    )
    start = key, seen, short, tallies, levels < LEVELS
    blocks = (count + lanes - 1) // lanes
    key, seen, short, tallies, valid = lax.fori_loop(np.int32(0), blocks, block, start)

    def feasible(seen: Array, level: Array) -> Array:
        return valid & (seen[level, :-1].sum() <= _MOST_CELLS)

    level, key, seen = lax.while_loop(
        lambda state: (state[0] > 0) & feasible(state[2], state[0]),
        lambda state: (state[0] - 1, *halve(state[1], chain, state[2], state[0], stretch_lanes)),
        (jnp.maximum(levels - 1, 0), key, seen),
    )
    valid, short = feasible(seen, level), jax.tree.map(jnp.ravel, short)
    cells = jnp.where(valid, seen[0, :-1], 0)
    key, times, jumps = walk(key, chain, short, count * legs, cells, stretch_lanes)
    times = (times + dot(spans(dtype), seen[:, -1].astype(dtype)))[:phases] / chain.rate
    ended = tallies[phases + 1 : -1] + jumps[:phases, phases:].sum(1, dtype=jnp.int32)
    jumps = with_diagonal(jumps[:phases, :phases], ended)
    return key, Statistics(tallies[: phases + 1], poisoned(times, valid), jumps)


class _Leg(NamedTuple):
    """The forward pass over one stretch of time for each lane, in logarithms."""

    lengths: Float[Array, " n"]
    within: Float[Array, "n s s"]
    rows: Float[Array, "levels n s"]


def _has_digit(lengths: Array, level: Array) -> Array:
    cells = jnp.floor(lengths / span(level, lengths.dtype))
    return cells > 2 * jnp.floor(cells / 2)


def _part_cell(lengths: Array) -> Array:
    return lengths - CELL * jnp.floor(lengths / CELL)


def _forward(
    chain: Bridges, log_start: Float[Array, "n s"], lengths: Array, barred: Bool[Array, " s"]
) -> tuple[Float[Array, "n s"], _Leg]:
    """The law of the state after the part of a cell, before each whole stretch, and at the end."""
    (_, terms, size, _), least = chain.steps.shape, jnp.finfo(lengths.dtype).min
    within = dot(poisson(_part_cell(lengths), terms), chain.steps[1].reshape(terms, -1))
    within = _scaled(log_start)[:, :, None] * within.reshape(-1, size, size)

    def climb(level: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        ladder, rows = state
        stays = jnp.where(np.eye(size, dtype=bool), chain.log_stays(level)[None], -np.inf)
        # Beside the absorbed mass, that of the phases would underflow.
        across = jnp.where(barred[None], -np.inf, jnp.logaddexp(chain.log_moves[level], stays))
        scales = jnp.maximum(across.max(1), least)
        later = jnp.log(dot(_scaled(rows + scales[None]), jnp.exp(across - scales[:, None])))
        return ladder.at[level].set(rows), jnp.where(
            _has_digit(lengths, level)[:, None], later, rows
        )

    start = jnp.zeros((LEVELS, *log_start.shape), lengths.dtype), jnp.log(within.sum(1))
    ladder, rows = lax.fori_loop(np.int32(0), levels_for(lengths.max()), climb, start)
    return rows, _Leg(lengths, within, ladder)


def _scaled(logs: Array) -> Array:
    return jnp.exp(logs - logs.max(1, keepdims=True))


def _backward(
    chain: Bridges, leg: _Leg, u: Array, key: Key, state: Array, seen: Array
) -> tuple[Any, Stretches]:
    """Back to the state at the start of the leg. Whole stretches are `seen`, as in `halve`."""
    size, levels = len(chain.leaving), levels_for(leg.lengths.max())

    def descend(done: Array, carry: tuple) -> tuple:
        (key, j, seen), level = carry, levels - 1 - done
        key, u = uniforms(key, j.shape, leg.lengths.dtype)
        rows, present = leg.rows[level], _has_digit(leg.lengths, level)
        stay = jnp.take_along_axis(rows + chain.log_stays(level)[None], j[:, None], 1)
        i = pick_by_logs(u, jnp.hstack([rows + chain.log_moves[level].T[j], stay]))
        seen = seen.at[level, i, j].add(present.astype(jnp.int32))
        return key, jnp.where(present & (i < size), i, j), seen

    key, j, seen = lax.fori_loop(np.int32(0), levels, descend, (key, state, seen))
    i = pick(u, jnp.take_along_axis(leg.within, j[:, None, None], 2)[..., 0])
    return (key, i, seen), Stretches(i, j, _part_cell(leg.lengths))
