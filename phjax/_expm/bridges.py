"""The transition probabilities from which the paths of a chain can be drawn, given their ends.

Time is counted in steps of the uniformised chain P = I + Q/q, and cut into cells of `CELL` steps.
Paths that never leave their state are kept apart from those that do. A sampler can then pass over
a quiet stretch of any length at once, and the diagonal is exact however stiff the chain is.
"""

import math
import os
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._linear import diagonal, dot, off_diagonal

CELL = float(os.environ.get("CELL", 8))
LEVELS = 64


class Bridges(NamedTuple):
    """Tables for one chain of s states.

    Attributes:
        rate: q, the largest rate out of a state.
        leaving: The rate out of each state, over q.
        step: P.
        powers: P^k along the first axis, for as many k as one cell can need.
        returns: The diagonal of P^k, without the path that never leaves.
        log_moves: At [level, i, j], the log probability of going from i to j within 2^level
            cells, with at least one jump.
    """

    rate: Float[Array, ""]
    leaving: Float[Array, " s"]
    step: Float[Array, "s s"]
    powers: Float[Array, "terms s s"]
    returns: Float[Array, "terms s"]
    log_moves: Float[Array, "levels s s"]

    def log_stays(self, level: Int[Array, ""]) -> Float[Array, " s"]:
        """The log probability of no jump within 2^level cells."""
        return -self.leaving * span(level, self.rate.dtype)

    def poisson(self, steps: Float[Array, " n"]) -> Float[Array, "terms n"]:
        """The probability of k steps in a stretch where `steps` <= `CELL` are expected."""
        k = np.arange(len(self.powers), dtype=steps.dtype)[:, None]
        log_factorial = np.log(np.maximum(k, 1)).cumsum(0)
        return jnp.exp(jnp.where(k > 0, k * jnp.log(steps), 0) - steps - log_factorial)

    def within_cell(self, steps: Float[Array, " n"]) -> Float[Array, "s s n"]:
        """exp(Q steps / q), for `steps` <= `CELL`."""
        size = len(self.step)
        return dot(self.powers.reshape(-1, size**2).T, self.poisson(steps)).reshape(size, size, -1)

    def across_cells(self, log_rows: Float[Array, "s n"], level: Int[Array, ""]) -> Array:
        """Log probabilities of the states, one column a path, moved on by 2^level cells."""
        moved = log_rows[:, None] + self.log_moves[level][:, :, None]
        return _log_total(moved, log_rows + self.log_stays(level)[:, None])


def span(level: Int[Array, ""], dtype: jnp.dtype) -> Float[Array, ""]:
    """The expected number of steps in 2^level cells."""
    return jnp.asarray(CELL * 2.0 ** np.arange(LEVELS), dtype)[level]


def levels_for(steps: Float[Array, ""]) -> Int[Array, ""]:
    """The number of binary digits in the count of whole cells."""
    return (steps >= span(jnp.arange(LEVELS), steps.dtype)).sum(dtype=jnp.int32)


def bridges(Q: Float[Array, "s s"], longest: Float[Array, ""]) -> Bridges:
    """The tables of a generator or subgenerator, for times up to `longest`."""
    size, rate = len(Q), jnp.max(-diagonal(Q))
    identity, leaving, jumps = (
        jnp.eye(size, dtype=Q.dtype),
        -diagonal(Q) / rate,
        off_diagonal(Q) / rate,
    )
    P = jumps + identity * (1 - leaving)

    def one_more(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple]:
        moves, stays = state
        return (dot(P, moves) + jumps * stays, stays * (1 - leaving)), state

    first = jnp.zeros_like(Q), jnp.ones_like(leaving)
    moves, stays = lax.scan(one_more, first, length=size + _spare_terms(Q.dtype))[1]
    powers = moves + identity * stays[:, None]
    tables = Bridges(
        rate, leaving, P, powers, diagonal(moves), jnp.zeros((LEVELS, size, size), Q.dtype)
    )

    def double(level: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        ladder, last = state
        stays = tables.log_stays(level)
        in_one_half = last + jnp.logaddexp(stays[:, None], stays)
        return ladder.at[level].set(last), _log_total(
            last.T[:, :, None] + last[:, None], in_one_half
        )

    cell = jnp.log((tables.poisson(jnp.full(1, CELL, Q.dtype))[:, :, None] * moves).sum(0))
    ladder, _ = lax.fori_loop(0, levels_for(rate * longest), double, (tables.log_moves, cell))
    return tables._replace(log_moves=ladder)


def _spare_terms(dtype: jnp.dtype) -> int:
    """How many terms past the one that crosses all states leave every entry right to rounding."""
    smallest = math.log(jnp.finfo(dtype).eps)
    return next(k for k in range(1, 200) if k * math.log(CELL) - math.lgamma(k + 1) < smallest)


def _log_total(terms: Array, other: Array) -> Array:
    """log(exp(terms).sum(0) + exp(other))."""
    top = jnp.maximum(jnp.maximum(terms.max(0), other), jnp.finfo(other.dtype).min)
    return top + jnp.log(jnp.exp(terms - top).sum(0) + jnp.exp(other - top))
