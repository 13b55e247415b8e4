"""The fast arithmetic: uniformisation in ordinary floating point.

With q the largest rate, P = I + Q/q is stochastic and exp(Qx) = e^(-qx) sum_k (qx)^k P^k / k!.
Nothing is subtracted, so every entry keeps its relative accuracy until it underflows.

The last axis of every array runs over L chains, and a vector of each point is a column. A `depth`
is that of `loop`.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._fusion import stored, stored_if_many
from .._linear import binary_exponent, power_of_two
from .._loops import loop, worst
from .polynomials import inner, polynomial, series
from .products import flipped, largest, product, spread, total

RADIX = 4


def uniformised(Q: Float[Array, "s s *L"]) -> tuple[Float[Array, "*L"], Float[Array, "s s *L"]]:
    """The rate q and the matrix P. Any q gives the same exp(Qx), so it is held constant."""
    sizes = lax.collapse(jnp.abs(lax.stop_gradient(Q)), 0, 2)[:: len(Q) + 1]
    q = jnp.maximum(largest(sizes), jnp.finfo(Q.dtype).tiny)
    return q, _identity(Q) + Q / q[None, None]


def underflowed(values: Array, steps: Array) -> Bool[Array, "..."]:
    """Where underflow within so many steps may have cost a result its digits.

    Every number on the way lies in [0, 1], so that can only be where the result is tiny.
    """
    return values < float(jnp.finfo(values.dtype).tiny) ** 0.8 * (1 + steps)


class Squaring(NamedTuple):
    """For chains with few points each: every point scales and squares a matrix of its own."""

    rate: Float[Array, " L"]
    P: Float[Array, "s s L"]

    def terms(self, vector: Float[Array, "s L"], forward: bool) -> Float[Array, "s L"]:
        """What `moved` needs of a vector."""
        return vector

    def moved(self, vector: Array, x: Float[Array, "n L"], forward: bool, depth: int) -> Array:
        """vector exp(Qx) for each x; or unless `forward`, exp(Qx) vector."""
        return self.advance(spread(vector, 1, len(x)), x, depth, forward)

    def advance(self, columns: Array, x: Array, depth: int, forward: bool = True) -> Array:
        """Each point's own column, read as a row, times exp(Qx).

        The steps are so short that hardly any path, however long, has 13 jumps within one.
        """
        size, steps = len(self.P), _steps(self.rate, x).ravel()
        levels = binary_exponent(steps + size) + 3
        step = (steps * power_of_two(-levels))[None, None]
        A = stored(spread(self.P, 2, len(x)).reshape(size, size, -1) * step)
        identity, A2 = _identity(A), stored(product(A, A))
        pairs = _inverse_factorials(14, x.dtype).reshape(-1, 2)[::-1]

        def horner(total: Array, pair: Any) -> tuple[Array, None]:
            return pair[0] * identity + pair[1] * A + product(A2, total), None

        def square(_: None, fixed: Any, level: Array, E: Array) -> Array:
            return jnp.where((level.astype(E.dtype) < fixed[0])[None, None], _squared(E), E)

        last = pairs[1, 0] * identity + pairs[1, 1] * A + pairs[0, 0] * A2
        E, _ = lax.scan(horner, last, pairs[2:])
        E = _stochastic(E * jnp.exp(-step))
        fixed = levels, worst(jnp.where(steps >= 0, levels, 0)).astype(jnp.int32)
        E = loop(square, lambda fixed, level, _: level < fixed[1], None, fixed, E, depth)
        return product(flipped(E) if forward else E, columns.reshape(size, 1, -1)).reshape(
            columns.shape
        )


class Ladder(NamedTuple):
    """For chains with many points, which share the squares of E = exp(Q/q).

    Write qx = m + r with m whole. A series serves for r, and the binary digits of m pick among the
    squares. In whole time E is given, and r is zero.

    Attributes:
        low: P^l for l below a base, or None in whole time.
        high: P^(base h). Every term of the series is a product of two of these, in the manner of
            Paterson and Stockmeyer.
    """

    rate: Float[Array, " L"]
    E: Float[Array, "s s L"]
    low: Float[Array, "base s s L"] | None = None
    high: Float[Array, "base s s L"] | None = None

    @classmethod
    def of(cls, rate: Array, P: Array) -> "Ladder":
        """From what `uniformised` gives."""
        weights = _weights(P)
        base = math.ceil(len(weights) ** 0.5)
        low, stride = _powers(P, base)
        high, _ = _powers(stride, base)
        weights = np.pad(weights, (0, base**2 - len(weights))).reshape(base, base, 1)
        by_high = product(jnp.asarray(weights), low.reshape(base, -1, 1)).reshape(low.shape)
        parts = jax.vmap(product)(high, stored_if_many(by_high))
        return cls(rate, _stochastic(stored_if_many(total(stored_if_many(parts)))), low, high)

    def split(self, x: Float[Array, "n L"]) -> tuple[Array, Array, Array]:
        """m, r and e^-r."""
        steps = _steps(self.rate, x)
        m = jnp.floor(lax.stop_gradient(steps))
        return m, steps - m, jnp.ones_like(x) if self.low is None else jnp.exp(m - steps)

    def terms(self, vector: Float[Array, "s L"], forward: bool) -> Float[Array, "terms s L"]:
        """vector P^k / k! in row k; or unless `forward`, P^k vector / k!."""
        if self.low is None or self.high is None:
            return vector[None]
        rows = _expanded(_expanded(vector[None], self.high, forward), self.low, forward)
        weights = _weights(self.E)
        return rows[: len(weights)] * weights[:, None, None]

    def moved(self, terms: Array, x: Float[Array, "n L"], forward: bool, depth: int) -> Array:
        """As for `Squaring`, from the `terms` of the vector."""
        m, r, weight = self.split(x)
        return _climb(series(terms, r) * weight[None], self.E, m, forward, depth)

    def advance(self, columns: Float[Array, "s n L"], x: Array, depth: int) -> Array:
        """As for `Squaring`."""
        m, r, weight = self.split(x)
        if self.low is not None:
            first, P = columns * weight[None], flipped(self.low[1])

            def horner(total: Array, k: Any) -> tuple[Array, None]:
                return first + product(P, total) * (r / k)[None], None

            orders = np.arange(len(_weights(P)) - 1, 0, -1, dtype=r.dtype)
            columns, _ = lax.scan(horner, first, orders)
        return _climb(columns, self.E, m, True, depth)


class Table(NamedTuple):
    """E^j ends[kind] in row kind * cells + j, for j below a number of cells; and E^cells."""

    rows: Float[Array, "rows s L"]
    beyond: Float[Array, "s s L"]

    @classmethod
    def of(cls, E: Array, ends: Float[Array, "kinds s L"], digits: int) -> "Table":
        """With `RADIX`^digits cells."""
        stacks = []
        for _ in range(digits):
            stack, E = _powers(E, RADIX)
            stacks.append(stack)
        for stack in reversed(stacks):
            ends = _expanded(ends, stack, False)
        return cls(ends, E)

    def near(self, ladder: Ladder, terms: Array, x: Array, kind: Array, kinds: int) -> Any:
        """start exp(Qx) ends[kind] as one polynomial, and whether x is out of the table's reach."""
        m, r, weight = ladder.split(x)
        laps, row = self._located(m, kind, kinds)
        return weight * polynomial(terms, self.rows, row, r), laps > 0

    def far(
        self, ladder: Ladder, terms: Array, x: Array, kind: Array, kinds: int, depth: int
    ) -> Array:
        """The same for any x, by the squares that go on from the table."""
        m, r, weight = ladder.split(x)
        laps, row = self._located(m, kind, kinds)
        columns = _climb(series(terms, r), self.beyond, laps, True, depth)
        return weight * inner(columns, self.rows, row)

    def _located(self, m: Array, kind: Array, kinds: int) -> tuple[Array, Int[Array, "n L"]]:
        """How many whole tables lie before each m, and the row for the rest."""
        cells = len(self.rows) // kinds
        laps = jnp.floor(m / cells)
        cell = jnp.where(m > 0, m - laps * cells, 0).astype(jnp.int32)
        return laps, cell if kinds == 1 else kind * cells + cell


def _steps(rate: Array, x: Array) -> Array:
    return jnp.minimum(rate[None] * x, jnp.finfo(x.dtype).max / 256)


def _climb(columns: Array, E: Array, m: Float[Array, "n L"], forward: bool, depth: int) -> Array:
    """Each column, read as a row, times E^m; or unless `forward`, E^m times the column."""

    def step(_: None, fixed: Any, level: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (columns, E), half = state, fixed[0] * power_of_two(-1 - level.astype(m.dtype))
        moved = product(flipped(E) if forward else E, columns)
        return jnp.where((half - jnp.floor(half) >= 0.5)[None], moved, columns), _squared(E)

    digits = binary_exponent(worst(jnp.where(m > 0, m, 0))).astype(jnp.int32) + 1
    return loop(step, lambda fixed, k, _: k < fixed[1], None, (m, digits), (columns, E), depth)[0]


def _identity(like: Array) -> Array:
    shape = (len(like), len(like), *[1] * (like.ndim - 2))
    return jnp.broadcast_to(np.eye(len(like), dtype=like.dtype).reshape(shape), like.shape)


def _stochastic(matrix: Array) -> Array:
    """Rows rescaled to sum to 1, as they do but for rounding.

    The chance of staying in a slow phase is 1 less a few ulps, and squaring doubles its error each
    time. This recomputes it from the chances of leaving, which are accurate.
    """
    return matrix * (1 / total(lax.stop_gradient(matrix), 1))[:, None]


def _squared(E: Array) -> Array:
    return _stochastic(stored(product(E, E)))


def _weights(P: Array) -> np.ndarray:
    """1 / k! for each term of the series.

    Near zero the series starts only at the term that crosses all states, so the number of terms
    grows with them. Terms that would underflow are left out.
    """
    count = min(len(P) + 16, 160) if P.dtype == jnp.float64 else min(len(P) + 9, 33)
    return _inverse_factorials(count, P.dtype)


def _inverse_factorials(count: int, dtype: Any) -> np.ndarray:
    return np.cumprod(1 / np.maximum(np.arange(count), 1)).astype(dtype)


@partial(jax.jit, static_argnames="count")
def _powers(matrix: Array, count: int) -> tuple[Array, Array]:
    """The powers of a stochastic matrix below `count`, stacked; and the next one."""
    last, stack = lax.scan(lambda x, _: (product(x, matrix), x), _identity(matrix), length=count)
    return stack, _stochastic(last)


def _expanded(rows: Float[Array, "n s L"], stack: Array, forward: bool) -> Array:
    """Row i times matrix j of the stack, in row i * len(stack) + j; or their transposes."""
    side_by_side = lax.collapse(stack.transpose((1, 0, 2, 3) if forward else (2, 0, 1, 3)), 1, 3)
    return stored_if_many(product(rows, stored_if_many(side_by_side))).reshape(-1, *rows.shape[1:])
