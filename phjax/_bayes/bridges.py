"""Fill in stretches of path whose ends are known.

Time is counted in steps of the uniformised chain P = I + Q/q, and cut into cells of `CELL` steps.
Paths that never leave their state ("stays") are kept apart from those that do ("moves"). Stretches
of 2^level cells are only counted, by their ends, and halved until they are single cells; a half
with no jump drops out. So the work grows with the number of real jumps times the logarithm of the
largest rate, the memory with neither, and stiffness costs no digits.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._expm import uniformised
from .._linear import diagonal, dot, off_diagonal
from .variates import Key, pick, pick_by_logs, pick_poisson, poisson, uniforms

CELL = 4.0
LEVELS = 64
# Terms past the one that crosses all states. What they leave out is too rare for a uniform number.
_SPARE_TERMS = 24


class Bridges(NamedTuple):
    """Tables for one chain of s states.

    Attributes:
        rate: q, the largest rate out of a state.
        leaving: The rate out of each state, over q.
        steps: At [0, k, i, j], the probability of going from i to j in k steps with some jump. At
            [1, k, i, j], with or without one.
        log_moves: At [level, i, j], the log probability of going from i to j in 2^level cells,
            with some jump.
    """

    rate: Float[Array, ""]
    leaving: Float[Array, " s"]
    steps: Float[Array, "2 terms s s"]
    log_moves: Float[Array, "levels s s"]

    def log_stays(self, level: Int[Array, ""]) -> Float[Array, " s"]:
        """The log probability of no jump in 2^level cells."""
        return -self.leaving * span(level, self.rate.dtype)


class Stretches(NamedTuple):
    """Stretches of less than a cell that go from `first` to `last`, with or without a jump."""

    first: Int[Array, " n"]
    last: Int[Array, " n"]
    lengths: Float[Array, " n"]


def span(level: Int[Array, "*shape"], dtype: jnp.dtype) -> Float[Array, "*shape"]:
    """The expected number of steps in 2^level cells."""
    return jnp.asarray(spans(dtype))[level]


def spans(dtype: jnp.dtype) -> np.ndarray:
    """`span` at every level."""
    return (CELL * 2.0 ** np.arange(LEVELS)).astype(dtype)


def levels_for(length: Float[Array, ""]) -> Int[Array, ""]:
    """The number of binary digits in the count of whole cells, at most `LEVELS`."""
    return (length >= spans(length.dtype)).sum(dtype=jnp.int32)


def bridges(Q: Float[Array, "s s"], longest: Float[Array, ""]) -> Bridges:
    """The tables of a generator or subgenerator, for times up to `longest`."""
    (rate, P), size, terms = uniformised(Q), len(Q), len(Q) + _SPARE_TERMS
    # Row k takes in the binary digits of k, from the last row, which holds 2^digit steps.
    numbers = np.append(np.arange(terms), -1).astype(np.int32)[:, None, None]
    identity = np.eye(size, dtype=Q.dtype)

    def take_in(digit: Array, table: tuple[Array, Array]) -> tuple[Array, Array]:
        (moves, stays), wanted = table, (numbers >> digit) & 1 == 1
        later = dot(moves.reshape(-1, size), moves[-1] + stays[-1] * identity).reshape(moves.shape)
        moves = jnp.where(wanted, later + stays * moves[-1:], moves)
        return moves, jnp.where(wanted, stays * stays[-1:], stays)

    first = jnp.where(numbers < 0, off_diagonal(P), 0), jnp.where(numbers < 0, P[None], 1)
    table = first[0], diagonal(first[1])[..., None]
    moves, stays = lax.fori_loop(np.int32(0), np.int32((terms - 1).bit_length()), take_in, table)
    steps = jnp.stack([moves, moves + stays * identity[None]])[:, :-1]
    tables = Bridges(rate, -diagonal(Q) / rate, steps, jnp.zeros((LEVELS, size, size), Q.dtype))

    def double(level: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (ladder, half), quiet = state, tables.log_stays(level)
        parts = [half[:, None] + half.T[None], half[..., None] + quiet[:, None, None]]
        ways = jnp.concatenate([*parts, half[..., None] + quiet[None, :, None]], -1)
        top = jnp.maximum(ways.max(-1), jnp.finfo(Q.dtype).min)
        return ladder.at[level].set(half), top + jnp.log(jnp.exp(ways - top[..., None]).sum(-1))

    cell = jnp.log(dot(poisson(np.full(1, CELL, Q.dtype), terms), steps[0].reshape(terms, -1)))
    start = tables.log_moves, cell.reshape(size, size)
    ladder, _ = lax.fori_loop(np.int32(0), levels_for(rate * longest), double, start)
    return tables._replace(log_moves=ladder)


def owners(ends: Int[Array, " m"], places: Int[Array, " n"]) -> Int[Array, " n"]:
    """Which entry each place falls to, if entry i has those from `ends[i - 1]` up to `ends[i]`."""
    method = "compare_all" if len(ends) <= 512 else "scan"
    return jnp.minimum(jnp.searchsorted(ends, places, "right", method=method), len(ends) - 1)


def halve(
    key: Key, chain: Bridges, seen: Int[Array, "levels s+1 s"], level: Array, lanes: int
) -> tuple[Key, Array]:
    """Cut the stretches of a level that hold a jump in two, and count those on the level below.

    `seen[level, i, j]` counts the stretches from i to j with a jump, and for i = s those in j with
    none.
    """
    size, moves, stays = len(chain.leaving), chain.log_moves[level - 1], chain.log_stays(level - 1)
    ends = jnp.cumsum(seen[level, :-1].ravel(), dtype=jnp.int32)

    def block(number: Array, carry: tuple[Key, Array]) -> tuple[Key, Array]:
        key, u = uniforms(carry[0], (lanes,), moves.dtype)
        places = number * lanes + np.arange(lanes, dtype=np.int32)
        i, j = jnp.divmod(owners(ends, places), size)
        one_quiet_half = moves[i, j, None] + stays[jnp.stack([i, j], 1)]
        choice = pick_by_logs(u, jnp.hstack([moves[i] + moves.T[j], one_quiet_half]))
        middle = jnp.where(choice < size, choice, jnp.where(choice == size, i, j))
        firsts = jnp.where(choice == size, size, i), jnp.where(choice > size, size, middle)
        halves = jnp.stack([firsts[0] * size + middle, firsts[1] * size + j])
        return key, carry[1].at[halves].add((places < ends[-1]).astype(jnp.int32)[None])

    blocks = (ends[-1] + lanes - 1) // lanes
    key, below = lax.fori_loop(np.int32(0), blocks, block, (key, seen[level - 1].ravel()))
    return key, seen.at[level - 1].set(below.reshape(size + 1, size))


def walk(
    key: Key, chain: Bridges, short: Stretches, count: Array, cells: Int[Array, "s s"], lanes: int
) -> tuple[Key, Float[Array, " s"], Int[Array, "s s"]]:
    """Draw every step of `count` `short` stretches, and of whole `cells` that hold a jump.

    Returns the time in each state, and the jumps, whose diagonal is of no use.
    """
    (_, terms, size, _), P, dtype = chain.steps.shape, chain.steps[1, 1], chain.rate.dtype
    # A stretch is `free` once it may stay to its end.
    guides = chain.steps.swapaxes(2, 3).reshape(-1, size)
    by_ends = jnp.moveaxis(chain.steps, 1, -1).reshape(-1, terms)
    ends, states = count + jnp.cumsum(cells.ravel(), dtype=jnp.int32), jnp.arange(size)[:, None]

    def block(number: Array, carry: tuple) -> tuple:
        key, times, jumps = carry
        places = number * lanes + np.arange(lanes, dtype=np.int32)
        free, live = places < count, places < ends[-1]
        whole: tuple = *jnp.divmod(owners(ends, places), size), CELL
        first, last, lengths = (
            jnp.where(free, column.at[places].get(mode="clip"), other)
            for column, other in zip(short, whole, strict=True)
        )
        key, u = uniforms(key, (lanes,), dtype)
        chances = by_ends[(jnp.where(free, size, 0) + first) * size + last]
        steps = jnp.where(live, pick_poisson(u, lengths, chances), -1)

        def step(k: Array, carry: tuple) -> tuple:
            key, here, free, spent, jumps = carry
            key, u = uniforms(key, (2, lanes), dtype)
            waits = jnp.where(k <= steps, -jnp.log(u[0]), 0)
            spent += jnp.where(here[None] == states.astype(here.dtype), waits[None], 0)
            row = (jnp.where(free, terms, 0) + jnp.maximum(steps - k - 1, 0)) * size + last
            there = jnp.where(k < steps, pick(u[1], P[here] * guides[row]), here)
            return key, there, free | (there != here), spent, jumps.at[here * size + there].add(1)

        start = key, first, free | (first != last), jnp.zeros((size, lanes), dtype), jumps
        key, _, _, spent, jumps = lax.fori_loop(np.int32(0), steps.max() + 1, step, start)
        # The steps fall uniformly in the stretch, so their spacings are normalised exponentials.
        total = spent.sum(0)
        return key, times + dot(spent, jnp.where(total > 0, lengths / total, 0)), jumps

    start = key, jnp.zeros(size, dtype), jnp.zeros(size * size, jnp.int32)
    key, times, jumps = lax.fori_loop(np.int32(0), (ends[-1] + lanes - 1) // lanes, block, start)
    return key, times, jumps.reshape(size, size)
