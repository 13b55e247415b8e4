"""Fill in stretches of path that have known ends and at least one jump.

Nothing is stored but sums. Stretches of 2^level cells are only counted, by their ends, and halved
until they are single cells; a half with no jump drops out. So the work grows with the number of
real jumps times the logarithm of the largest rate, and the memory with neither.
Times are in steps of the uniformised chain.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._expm.bridges import CELL, Bridges, span
from .._linear import dot
from .variates import pick, pick_by_logs, uniforms

Carry = TypeVar("Carry")


class Pieces(NamedTuple):
    """`counts` stretches of at most a cell, that go from `first` to `last`."""

    counts: Int[Array, " n"]
    first: Int[Array, " n"]
    last: Int[Array, " n"]
    steps: Float[Array, " n"]


def for_each(
    counts: Int[Array, " n"],
    lanes: int,
    visit: Callable[[Int[Array, " lanes"], Bool[Array, " lanes"], Carry], Carry],
    carry: Carry,
) -> Carry:
    """`visit(index, live, carry)` over blocks in which entry i comes up `counts[i]` times in all.

    The last block is filled with lanes that are not `live`.
    """
    ends = jnp.cumsum(counts, dtype=jnp.int32)
    method = "compare_all" if len(counts) <= 512 else "scan"

    def block(number: Array, carry: Carry) -> Carry:
        place = number * lanes + jnp.arange(lanes, dtype=jnp.int32)
        index = jnp.searchsorted(ends, jnp.minimum(place, ends[-1] - 1), "right", method=method)
        return visit(index, place < ends[-1], carry)

    return lax.fori_loop(0, (ends[-1] + lanes - 1) // lanes, block, carry)


def halve(
    key: PRNGKeyArray,
    chain: Bridges,
    counts: Int[Array, "s s"],
    level: Array,
    times: Array,
    lanes: int,
) -> tuple[PRNGKeyArray, Int[Array, "s s"], Array]:
    """Cut stretches into halves of 2^level cells. Count those with a jump, and time the others."""
    size, moves, stays = len(counts), chain.log_moves[level], chain.log_stays(level)

    def visit(index: Array, live: Array, carry: tuple) -> tuple:
        key, halves, times = carry
        key, u = uniforms(key, index.shape, times.dtype)
        i, j = index // size, index % size
        one_quiet_half = moves[i, j, None] + stays[jnp.stack([i, j], 1)]
        choice = pick_by_logs(u, jnp.hstack([moves[i] + moves.T[j], one_quiet_half]))
        middle = jnp.where(choice < size, choice, jnp.where(choice == size, i, j))
        ends = jnp.concatenate([i * size + middle, middle * size + j])
        moved = jnp.concatenate([live & (choice != size), live & (choice != size + 1)])
        times = times.at[middle].add((live & (choice >= size)) * span(level, times.dtype))
        return key, halves.at[ends].add(moved.astype(halves.dtype)), times

    flat = counts.ravel()
    key, halves, times = for_each(flat, lanes, visit, (key, jnp.zeros_like(flat), times))
    return key, halves.reshape(size, size), times


def whole_cells(chain: Bridges, counts: Int[Array, "s s"]) -> Pieces:
    """The pieces for counts of cells by their ends."""
    index = jnp.arange(counts.size, dtype=jnp.int32)
    first, last = index // len(counts), index % len(counts)
    return Pieces(counts.ravel(), first, last, jnp.full(counts.size, CELL, chain.P.dtype))


def walk(
    key: PRNGKeyArray,
    chain: Bridges,
    pieces: Pieces,
    times: Array,
    jumps: Int[Array, "s s"],
    lanes: int,
) -> tuple[PRNGKeyArray, Array, Int[Array, "s s"]]:
    """Draw every step of the pieces, and add to `times` and `jumps`. The diagonal is not of use."""
    size = len(times)
    # Row (2k + moved) * size + j is the chance of ending in j after k more steps, from each state.
    # Until a piece has moved, staying to the end does not count.
    powers = chain.moves + chain.stays[:, None] * jnp.eye(size, dtype=times.dtype)
    guides = jnp.stack([chain.moves, powers], 1).reshape(-1, size)
    by_ends = jnp.moveaxis(chain.moves, 0, -1)

    def visit(index: Array, live: Array, carry: tuple) -> tuple:
        key, times, jumps = carry
        block = Pieces(*(column[index] for column in pieces))
        key, u = uniforms(key, (lanes,), times.dtype)
        lengths = pick(u, chain.poisson(block.steps) * by_ends[block.last, block.first])
        lengths = jnp.where(live, lengths, -1)

        def step(k: Array, carry: tuple) -> tuple:
            key, here, moved, spent, jumps = carry
            key, u = uniforms(key, (2, lanes), times.dtype)
            stay = (here[:, None] == jnp.arange(size)) & (k <= lengths)[:, None]
            spent -= jnp.where(stay, jnp.log(u[0])[:, None], 0)
            row = (2 * jnp.maximum(lengths - k - 1, 0) + moved) * size + block.last
            there = jnp.where(k < lengths, pick(u[1], chain.P[here] * guides[row]), here)
            return key, there, moved | (there != here), spent, jumps.at[here * size + there].add(1)

        spent = jnp.zeros((lanes, size), times.dtype)
        start = key, block.first, block.first != block.last, spent, jumps
        key, _, _, spent, jumps = lax.fori_loop(0, lengths.max() + 1, step, start)
        # The steps fall uniformly in the stretch, so their spacings are normalised exponentials.
        return key, times + dot(jnp.where(live, block.steps / spent.sum(1), 0), spent), jumps

    key, times, flat = for_each(pieces.counts, lanes, visit, (key, times, jumps.ravel()))
    return key, times, flat.reshape(size, size)
