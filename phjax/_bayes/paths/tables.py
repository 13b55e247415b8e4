"""Transition probabilities of a chain over a few steps, and over 1, 2, 4, ... cells of time.

The chain is uniformised: with q its largest rate, it takes the steps of P = I + Q / q at the events
of a Poisson process of rate q. A step that changes the state is a jump. Time is multiplied by q, so
a length is an expected number of steps. A cell is `CELL` of those, and a segment of level l is 2^l
cells.

Paths with a jump are tabulated apart from those with none. The probability of a rare jump is then
never a difference, so a stiff chain costs no digits.

Jensen (1953), "Markoff chains as an aid in the study of Markoff processes".
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from ..._core.linear import diagonal, dot, off_diagonal
from ..._expm import uniformised
from ..variates import poisson_pmf

# A longer cell saves levels, and needs more terms of the Poisson series.
CELL = 4.0
# Enough for rates and observations whose product is up to 10^19.
LEVELS = 64
# Terms of the Poisson series beyond the one that can cross all states. What they leave out is too
# rare for a uniform number of 32 bits to find.
SPARE_TERMS = 24

# The two halves of `TransitionTables.step_probabilities`.
WITH_JUMP = 0
ANY_PATH = 1


class TransitionTables(NamedTuple):
    """Transition probabilities of one chain with s states.

    Attributes:
        rate: q, the largest rate out of a state.
        relative_rates: The rate out of each state, over q.
        step_probabilities: At [WITH_JUMP, k, j, i], the probability of going from i to j in k steps
            with some jump. At [ANY_PATH, k, j, i], with or without one. This is the largest table,
            so it is kept in one layout only.
        log_with_jump: At [level, i, j], the log probability of going from i to j over a segment of
            that level, with some jump.
    """

    rate: Float[Array, ""]
    relative_rates: Float[Array, " s"]
    step_probabilities: Float[Array, "2 terms s s"]
    log_with_jump: Float[Array, "levels s s"]

    @property
    def states(self) -> int:
        """s, the number of states."""
        return len(self.relative_rates)

    @property
    def terms(self) -> int:
        """One more than the largest number of steps that a cell can hold."""
        return self.step_probabilities.shape[1]

    def log_no_jump(self, level: Int[Array, ""]) -> Float[Array, " s"]:
        """For each state, the log probability of staying in it over a segment of this level."""
        return -self.relative_rates * segment_length(level, self.rate.dtype)


def segment_lengths(dtype: DTypeLike) -> Float[np.ndarray, " levels"]:
    """The length of a segment of each level, CELL * 2^level."""
    return (CELL * 2.0 ** np.arange(LEVELS)).astype(dtype)


def segment_length(level: Int[Array, ""], dtype: DTypeLike) -> Float[Array, ""]:
    """The length of a segment of one level, which may be traced."""
    return jnp.asarray(segment_lengths(dtype))[level]


def level_count(length: Float[Array, ""]) -> Int[Array, ""]:
    """The number of binary digits in the count of whole cells in `length`, at most `LEVELS`."""
    return (length >= segment_lengths(length.dtype)).sum(dtype=jnp.int32)


def transition_tables(Q: Float[Array, "s s"], longest: Float[Array, ""]) -> TransitionTables:
    """The tables of a generator or subgenerator `Q`, for times up to `longest`."""
    states = len(Q)
    terms = states + SPARE_TERMS
    rate, P_transposed = uniformised(Q.T)
    tables = TransitionTables(
        rate=rate,
        relative_rates=-diagonal(Q) / rate,
        step_probabilities=_step_probabilities(P_transposed, terms),
        log_with_jump=jnp.zeros((LEVELS, states, states), Q.dtype),
    )

    def add_level(level: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, current = carry
        return table.at[level].set(current), _doubled(current, tables.log_no_jump(level))

    steps_in_cell = poisson_pmf(np.full(1, CELL, Q.dtype), terms)
    over_cell = dot(steps_in_cell, tables.step_probabilities[WITH_JUMP].reshape(terms, -1))
    start = (tables.log_with_jump, jnp.log(over_cell).reshape(states, states).T)
    table, _ = lax.fori_loop(np.int32(0), level_count(rate * longest), add_level, start)
    return tables._replace(log_with_jump=table)


def _step_probabilities(P: Float[Array, "s s"], terms: int) -> Float[Array, "2 terms s s"]:
    """The part of P^k that holds a jump, and P^k itself, for each k < `terms`.

    All powers are formed at once by repeated squaring. One further row of the table holds
    P^(2^digit), and is multiplied into each power k that has this binary digit. It is numbered -1,
    all of whose digits are 1, so it squares itself.
    """
    states = len(P)
    exponents = np.append(np.arange(terms), -1).astype(np.int32)[:, None, None]
    identity = np.eye(states, dtype=P.dtype)

    def multiply_in(digit: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        with_jump, no_jump = carry
        has_digit = (exponents >> digit) & 1 == 1
        square = with_jump[-1] + no_jump[-1] * identity
        jump_in_first = dot(with_jump.reshape(-1, states), square).reshape(with_jump.shape)
        jump_in_second_only = no_jump * with_jump[-1:]
        return (
            jnp.where(has_digit, jump_in_first + jump_in_second_only, with_jump),
            jnp.where(has_digit, no_jump * no_jump[-1:], no_jump),
        )

    with_jump = jnp.where(exponents < 0, off_diagonal(P), 0)
    no_jump = diagonal(jnp.where(exponents < 0, P[None], 1))[..., None]
    digits = np.int32((terms - 1).bit_length())
    with_jump, no_jump = lax.fori_loop(np.int32(0), digits, multiply_in, (with_jump, no_jump))
    return jnp.stack([with_jump, with_jump + no_jump * identity[None]])[:, :-1]


def _doubled(
    log_with_jump: Float[Array, "s s"], log_no_jump: Float[Array, " s"]
) -> Float[Array, "s s"]:
    """The log probabilities of i to j with some jump, over twice the length that these are for."""
    in_both_halves = log_with_jump[:, None] + log_with_jump.T[None]
    in_second_half = log_with_jump[..., None] + log_no_jump[:, None, None]
    in_first_half = log_with_jump[..., None] + log_no_jump[None, :, None]
    cases = jnp.concatenate([in_both_halves, in_second_half, in_first_half], -1)
    largest = jnp.maximum(cases.max(-1), jnp.finfo(cases.dtype).min)
    return largest + jnp.log(jnp.exp(cases - largest[..., None]).sum(-1))
