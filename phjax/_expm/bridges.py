"""The transition probabilities from which the paths of a chain can be drawn, given their ends.

Time is counted in steps of the uniformised chain P = I + Q/q, and cut into cells of `CELL` steps.
Paths that never leave their state ("stays") are kept apart from those that do ("moves"). A sampler
can then pass over a quiet stretch of any length at once, and stiffness costs no digits.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._linear import diagonal, dot, off_diagonal

CELL = 4.0
LEVELS = 64


class Bridges(NamedTuple):
    """Tables for one chain of s states.

    Attributes:
        rate: q, the largest rate out of a state.
        leaving: The rate out of each state, over q.
        P: The uniformised chain.
        moves: At [k, j, i], the probability of going from i to j in k steps, with some jump.
        stays: At [k, i], the probability of k steps from i with no jump.
        log_moves: At [level, i, j], the log probability of going from i to j in 2^level cells,
            with some jump.
    """

    rate: Float[Array, ""]
    leaving: Float[Array, " s"]
    P: Float[Array, "s s"]
    moves: Float[Array, "terms s s"]
    stays: Float[Array, "terms s"]
    log_moves: Float[Array, "levels s s"]

    def log_stays(self, level: Int[Array, ""]) -> Float[Array, " s"]:
        """The log probability of no jump in 2^level cells."""
        return -self.leaving * span(level, self.rate.dtype)

    def poisson(self, steps: Float[Array, " n"]) -> Float[Array, "n terms"]:
        """The probability of k steps, in stretches of at most one cell."""
        k = np.arange(len(self.moves), dtype=steps.dtype)
        log_power = jnp.where(k > 0, k * jnp.log(steps)[:, None], 0)
        return jnp.exp(log_power - steps[:, None] - np.log(np.maximum(k, 1)).cumsum())

    def within_cell(self, steps: Float[Array, " n"]) -> tuple[Array, Array]:
        """The moves, at [n, j, i], and the stays, at [n, i], of stretches of at most one cell."""
        terms, size, _ = self.moves.shape
        moves = dot(self.poisson(steps), self.moves.reshape(terms, -1)).reshape(-1, size, size)
        return moves, jnp.exp(-steps[:, None] * self.leaving)

    def across_cells(self, log_rows: Float[Array, "n s"], level: Int[Array, ""]) -> Array:
        """Rows of log probabilities, moved on by 2^level cells."""
        return _log_product(log_rows, self.log_moves[level], log_rows + self.log_stays(level))


def span(level: Int[Array, "*shape"], dtype: jnp.dtype) -> Float[Array, "*shape"]:
    """The expected number of steps in 2^level cells."""
    return jnp.asarray(CELL * 2.0 ** np.arange(LEVELS), dtype)[level]


def levels_for(steps: Float[Array, ""]) -> Int[Array, ""]:
    """The number of binary digits in the count of whole cells, at most `LEVELS`."""
    return (steps >= span(jnp.arange(LEVELS), steps.dtype)).sum(dtype=jnp.int32)


def bridges(Q: Float[Array, "s s"], longest: Float[Array, ""]) -> Bridges:
    """The tables of a generator or subgenerator, for times up to `longest`."""
    size, rate = len(Q), jnp.max(-diagonal(Q))
    leaving, jumps = -diagonal(Q) / rate, off_diagonal(Q) / rate
    P = jumps + jnp.diag(1 - leaving)

    def one_more_step(moves: Array, stays: Array) -> tuple[Array, Array]:
        return dot(moves, P.T) + stays[:, None] * jumps.T, moves

    stays = (1 - leaving) ** np.arange(size + _spare_terms(Q.dtype), dtype=Q.dtype)[:, None]
    _, moves = lax.scan(one_more_step, jnp.zeros_like(Q), stays)
    tables = Bridges(rate, leaving, P, moves, stays, jnp.zeros((LEVELS, size, size), Q.dtype))

    def double(level: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        ladder, half = state
        quiet = tables.log_stays(level)
        in_one_half = half + jnp.logaddexp(quiet[:, None], quiet)
        return ladder.at[level].set(half), _log_product(half, half, in_one_half)

    cell = jnp.log(tables.within_cell(jnp.full(1, CELL, Q.dtype))[0][0].T)
    ladder, _ = lax.fori_loop(0, levels_for(rate * longest), double, (tables.log_moves, cell))
    return tables._replace(log_moves=ladder)


def _spare_terms(dtype: jnp.dtype) -> int:
    """How many terms past the one that crosses all states leave every entry right to rounding."""
    smallest = math.log(jnp.finfo(dtype).eps)
    return next(k for k in range(1, 200) if k * math.log(CELL) - math.lgamma(k + 1) < smallest)


def _log_product(left: Array, right: Array, other: Array) -> Array:
    """log(exp(left) @ exp(right) + exp(other)), with a scale for every entry."""
    terms = left.T[:, :, None] + right[:, None, :]
    top = jnp.maximum(jnp.maximum(terms.max(0), other), jnp.finfo(other.dtype).min)
    return top + jnp.log(jnp.exp(terms - top).sum(0) + jnp.exp(other - top))
