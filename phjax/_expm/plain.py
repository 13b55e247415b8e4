"""The fast arithmetic: uniformisation in ordinary floating point.

With q the largest rate, P = I + Q/q is stochastic and exp(Qx) = e^(-qx) sum_k (qx)^k P^k / k!
(Jensen, 1953, "Markoff chains as an aid in the study of Markoff processes"). Nothing is subtracted,
so every entry keeps its relative accuracy until it underflows. A long time is reached by squaring,
as in Xue and Ye (2013), "Computing exponentials of essentially non-negative matrices entrywise to
high relative accuracy". A *step* is the time 1 / q.

The last axis of every array runs over L chains, and a vector of each point is a column. The
argument `checkpoints` is that of `checkpointed_while`.
"""

import math
from functools import partial
from itertools import accumulate
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from .._core.linear import binary_exponent, power_of_two
from .._core.transforms.loops import checkpointed_while, overall_max
from .._core.transforms.primitives import materialized, materialized_if_batched
from .polynomials import decay, inner, polynomial, series
from .products import LONG_SUM, max_of_rows, product, repeat_along, sum_along, transposed

# A table grows by this factor with each product of its rows and a stack of powers.
RADIX = 4
# `Squaring` starts from at most 1 / 2^3 of a step, and of a step for each state. Hardly any path,
# however long, then has more jumps within that time than its series has terms.
_HALVINGS = 3
_SHORT_SERIES = 14

Columns = Float[Array, "s n L"]


def uniformised(Q: Float[Array, "s s *L"]) -> tuple[Float[Array, "*L"], Float[Array, "s s *L"]]:
    """The rate q and the matrix P. Any q gives the same exp(Qx), so it is held constant."""
    total_rates = lax.collapse(jnp.abs(lax.stop_gradient(Q)), 0, 2)[:: len(Q) + 1]
    q = jnp.maximum(max_of_rows(total_rates), jnp.finfo(Q.dtype).tiny)
    return q, _identity(Q) + Q / q[None, None]


def underflowed(values: Array, steps: Array) -> Bool[Array, "..."]:
    """Where underflow within so many steps may have cost a result its digits.

    Every number on the way lies in [0, 1], so each step loses the smallest float at most. The power
    of 0.8 keeps that loss below rounding, in float32 too.
    """
    return values < float(jnp.finfo(values.dtype).tiny) ** 0.8 * (1 + steps)


class Squaring(NamedTuple):
    """Moves vectors through time for chains with few points: each scales and squares a matrix."""

    rate: Float[Array, " L"]
    P: Float[Array, "s s L"]

    def terms(self, vector: Float[Array, "s L"], forward: bool) -> Float[Array, "s L"]:
        """What `moved` needs of a vector."""
        return vector

    def moved(
        self, terms: Array, x: Float[Array, "n L"], forward: bool, checkpoints: int
    ) -> Columns:
        """vector exp(Qx) for each x; or unless `forward`, exp(Qx) vector."""
        return self.advance(repeat_along(terms, 1, len(x)), x, checkpoints, forward)

    def advance(
        self, columns: Columns, x: Array, checkpoints: int, forward: bool = True
    ) -> Columns:
        """Each point's own column, read as a row, times exp(Qx)."""
        states = len(self.P)
        steps = _steps(self.rate, x).ravel()
        squarings = binary_exponent(steps + states) + _HALVINGS
        short = (steps * power_of_two(-squarings))[None, None]
        A = materialized(repeat_along(self.P, 2, len(x)).reshape(states, states, -1) * short)
        E = _stochastic(_exponential_series(A) * jnp.exp(-short))

        def square(_: None, counts: tuple[Array, Array], k: Array, E: Array) -> Array:
            own, _most = counts
            return jnp.where((k.astype(E.dtype) < own)[None, None], _squared(E), E)

        most = overall_max(jnp.where(steps >= 0, squarings, 0)).astype(jnp.int32)
        E = checkpointed_while(
            square, lambda counts, k, _: k < counts[1], None, (squarings, most), E, checkpoints
        )
        moved = product(transposed(E) if forward else E, columns.reshape(states, 1, -1))
        return moved.reshape(columns.shape)


class Ladder(NamedTuple):
    """Moves vectors through time for chains with many points, which share the squares of E.

    E is exp(Q/q). Write qx = m + r with m whole. A series serves for r, and the binary digits of m
    pick among the squares. In whole time E is given, and r is zero.

    Attributes:
        low: P^l for l below a base, or None in whole time.
        high: P^(base h). Every term of the series is a product of one of each, as in Paterson and
            Stockmeyer (1973), "On the number of nonscalar multiplications necessary to evaluate
            polynomials".
    """

    rate: Float[Array, " L"]
    E: Float[Array, "s s L"]
    low: Float[Array, "base s s L"] | None = None
    high: Float[Array, "base s s L"] | None = None

    @classmethod
    def of(cls, rate: Array, P: Array) -> Self:
        """The ladder of what `uniformised` gives."""
        weights = _series_weights(P)
        base = math.ceil(len(weights) ** 0.5)
        low, P_to_base = _powers(P, base)
        high, _ = _powers(P_to_base, base)
        weights = np.pad(weights, (0, base**2 - len(weights))).reshape(base, base, 1)
        low_sums = product(jnp.asarray(weights), low.reshape(base, -1, 1)).reshape(low.shape)
        parts = jax.vmap(product)(high, materialized_if_batched(low_sums))
        total = sum_along(materialized_if_batched(parts))
        return cls(rate, _stochastic(materialized_if_batched(total)), low, high)

    def split(self, x: Float[Array, "n L"]) -> tuple[Array, Array, Array]:
        """The whole steps m, the rest r, and e^-r."""
        steps = _steps(self.rate, x)
        m = jnp.floor(lax.stop_gradient(steps))
        return m, steps - m, jnp.ones_like(x) if self.low is None else decay(steps - m)

    def terms(self, vector: Float[Array, "s L"], forward: bool) -> Float[Array, "terms s L"]:
        """vector P^k / k! in row k; or unless `forward`, P^k vector / k!."""
        if self.low is None or self.high is None:
            return vector[None]
        rows = _expanded(_expanded(vector[None], self.high, forward), self.low, forward)
        weights = _series_weights(self.E)
        return rows[: len(weights)] * weights[:, None, None]

    def moved(
        self, terms: Array, x: Float[Array, "n L"], forward: bool, checkpoints: int
    ) -> Columns:
        """vector exp(Qx) for each x, from its `terms`; or unless `forward`, exp(Qx) vector."""
        m, r, weight = self.split(x)
        return _times_power(series(terms, r) * weight[None], self.E, m, forward, checkpoints)

    def advance(self, columns: Columns, x: Array, checkpoints: int) -> Columns:
        """Each point's own column, read as a row, times exp(Qx)."""
        m, r, weight = self.split(x)
        if self.low is not None:
            first = columns * weight[None]
            P = transposed(self.low[1])

            def horner(total: Array, k: Array) -> tuple[Array, None]:
                return first + product(P, total) * (r / k)[None], None

            orders = jnp.asarray(np.arange(len(_series_weights(P)) - 1, 0, -1, dtype=r.dtype))
            columns, _ = lax.scan(horner, first, orders)
        return _times_power(columns, self.E, m, True, checkpoints)


class Table(NamedTuple):
    """The rewards after whole numbers of steps, so that a point costs one polynomial in r.

    Attributes:
        rows: E^j rewards[kind] in row kind * length + j, for j below the table's length.
        beyond: E^length.
        coefficients: The polynomial of each row, for `near`.
    """

    rows: Float[Array, "rows s L"]
    beyond: Float[Array, "s s L"]
    coefficients: Float[Array, "rows terms L"] | None = None

    @classmethod
    def of(cls, E: Array, rewards: Float[Array, "kinds s L"], digits: int) -> Self:
        """The table of length `RADIX`^`digits`."""
        stacks = []
        for _ in range(digits):
            stack, E = _powers(E, RADIX)
            stacks.append(stack)
        rows = rewards
        for stack in reversed(stacks):
            rows = _expanded(rows, stack, forward=False)
        return cls(rows, E)

    def with_coefficients(self, terms: Float[Array, "terms s L"]) -> Self:
        """The table that is ready for `near`, from the `Ladder.terms` of the start."""
        return self._replace(
            coefficients=materialized_if_batched(product(self.rows, transposed(terms)))
        )

    def near(self, ladder: Ladder, x: Array, kind: Array, kinds: int) -> tuple[Array, Array]:
        """starts exp(Qx) rewards[kind] as one polynomial, and whether x lies beyond the table."""
        assert self.coefficients is not None
        m, r, weight = ladder.split(x)
        laps, row = self._located(m, kind, kinds)
        return weight * polynomial(self.coefficients, row, r), laps > 0

    def far(
        self, ladder: Ladder, terms: Array, x: Array, kind: Array, kinds: int, checkpoints: int
    ) -> Array:
        """The same for any x, by the squares that go on from the table."""
        m, r, weight = ladder.split(x)
        laps, row = self._located(m, kind, kinds)
        columns = _times_power(series(terms, r), self.beyond, laps, True, checkpoints)
        return weight * inner(columns, self.rows, row)

    def _located(self, m: Array, kind: Array, kinds: int) -> tuple[Array, Int[Array, "n L"]]:
        """How many whole tables lie before each m, and the row for the rest."""
        length = len(self.rows) // kinds
        laps = jnp.floor(m / length)
        rest = jnp.where(m > 0, m - laps * length, 0).astype(jnp.int32)
        return laps, rest if kinds == 1 else kind * length + rest


def _steps(rate: Array, x: Array) -> Array:
    """qx, held far enough below overflow for the halvings of `Squaring`."""
    return jnp.minimum(rate[None] * x, jnp.finfo(x.dtype).max / 256)


def _exponential_series(A: Array) -> Array:
    """exp(A) for a small A, by Horner's rule in A^2, which takes half as many products."""
    identity = _identity(A)
    A2 = materialized(product(A, A))
    pairs = _inverse_factorials(_SHORT_SERIES, A.dtype).reshape(-1, 2)[::-1]

    def horner(total: Array, pair: Array) -> tuple[Array, None]:
        return pair[0] * identity + pair[1] * A + product(A2, total), None

    last = pairs[1, 0] * identity + pairs[1, 1] * A + pairs[0, 0] * A2
    return lax.scan(horner, last, jnp.asarray(pairs[2:]))[0]


def _times_power(
    columns: Columns, E: Array, m: Float[Array, "n L"], forward: bool, checkpoints: int
) -> Columns:
    """Each column, read as a row, times E^m; or unless `forward`, E^m times the column."""

    def apply_digit(
        _: None, fixed: tuple[Array, Array], k: Array, state: tuple[Array, Array]
    ) -> tuple[Array, Array]:
        m, _digits = fixed
        columns, square = state
        shifted = m * power_of_two(-1 - k.astype(m.dtype))
        has_digit = shifted - jnp.floor(shifted) >= 0.5
        moved = product(transposed(square) if forward else square, columns)
        return jnp.where(has_digit[None], moved, columns), _squared(square)

    digits = binary_exponent(overall_max(jnp.where(m > 0, m, 0))).astype(jnp.int32) + 1
    columns, _ = checkpointed_while(
        apply_digit, lambda fixed, k, _: k < fixed[1], None, (m, digits), (columns, E), checkpoints
    )
    return columns


def _identity(like: Array) -> Array:
    shape = (len(like), len(like), *[1] * (like.ndim - 2))
    return jnp.broadcast_to(np.eye(len(like), dtype=like.dtype).reshape(shape), like.shape)


def _stochastic(matrix: Array) -> Array:
    """The matrix with its rows rescaled to sum to 1, as they do but for rounding.

    The chance of staying in a slow phase is 1 less a few roundings, and squaring doubles its error
    each time. This recomputes it from the chances of leaving, which are accurate.
    """
    return matrix * (1 / sum_along(lax.stop_gradient(matrix), 1))[:, None]


def _squared(E: Array) -> Array:
    return _stochastic(materialized(product(E, E)))


def _series_weights(P: Array) -> np.ndarray:
    """1 / k! for each term of the series over one step.

    Near zero the series starts only at the term that crosses all states. After that it needs 16
    more in float64 and 9 in float32, where 1 / k! falls below rounding. The terms from 160, or 33,
    would underflow.
    """
    count = min(len(P) + 16, 160) if P.dtype == jnp.float64 else min(len(P) + 9, 33)
    return _inverse_factorials(count, P.dtype)


def _inverse_factorials(count: int, dtype: DTypeLike) -> np.ndarray:
    return np.cumprod(1 / np.maximum(np.arange(count), 1)).astype(dtype)


@partial(jax.jit, static_argnames="count")
def _powers(matrix: Array, count: int) -> tuple[Array, Array]:
    """The powers of a stochastic matrix below `count`, stacked; and the next one."""
    if matrix.shape[-1] == 1 and len(matrix) <= LONG_SUM:
        # One small chain's products are library calls, which cost less than a loop around them.
        *powers, last = accumulate([matrix] * count, product)
        return jnp.stack([_identity(matrix), *powers]), _stochastic(last)
    last, stack = lax.scan(lambda x, _: (product(x, matrix), x), _identity(matrix), length=count)
    return stack, _stochastic(last)


def _expanded(rows: Float[Array, "n s L"], stack: Array, forward: bool) -> Array:
    """Row i times matrix j of the stack, in row i * len(stack) + j; or their transposes."""
    side_by_side = lax.collapse(stack.transpose((1, 0, 2, 3) if forward else (2, 0, 1, 3)), 1, 3)
    products = product(rows, materialized_if_batched(side_by_side))
    return materialized_if_batched(products).reshape(-1, *rows.shape[1:])
