"""The fast kernel: uniformisation in ordinary floating point.

With q the largest rate, P = I + Q/q is stochastic and exp(Qx) = e^(-qx) sum_k (qx)^k P^k / k!.
Write qx = m + r with m whole. The series serves for r and for E = exp(Q/q), and E^m comes from
repeated squaring. Nothing is subtracted, so every entry keeps its relative accuracy until it
underflows. Beyond a given number of steps, its reach, the result is zero. The caller catches both.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._linear import binary_exponent, dot, stochastic
from .._loops import in_blocks, repeat, worst
from . import fused
from .series import Series
from .wide import Wide

REACH = 2.0**44
_TABLE_DIGITS = 10
_LADDER_BLOCK = 2**11


def lift(values: Array) -> Array:
    """Plain arrays are this arithmetic's numbers already."""
    return values


def widened(values: Array) -> Wide:
    """The result of a formula in this arithmetic, as the kernel returns it."""
    return Wide(values, jnp.zeros_like(values))


def uniformised(Q: Float[Array, "s s"]) -> tuple[Float[Array, ""], Float[Array, "s s"]]:
    """The rate q and the matrix P. Any q gives the same exp(Qx), so it is held constant."""
    q = jnp.max(-lax.stop_gradient(Q), initial=jnp.finfo(Q.dtype).tiny)
    return q, jnp.eye(len(Q), dtype=Q.dtype) + Q / q


def power(rows: Float[Array, "n s"], P: Float[Array, "s s"], k: Float[Array, " n"]) -> Array:
    """Row i times P^k[i], for whole k."""
    k, _, weight = _split(k, REACH)
    return climb(rows.T * lax.stop_gradient(weight), P, k, REACH).T


def advance(rows: Float[Array, "n s"], Q: Float[Array, "s s"], x: Float[Array, " n"]) -> Array:
    """Row i times exp(Q x[i])."""
    q, P = uniformised(Q)
    m, r, weight = _split(q * x, REACH)
    series = Series.of(P)
    return climb(series.applied(rows.T * weight, r), series.exponential(), m, REACH).T


def toward_middle(
    start: Float[Array, " s"],
    Q: Float[Array, "s s"],
    end: Float[Array, " s"],
    x: Float[Array, "n 2"],
) -> tuple[Float[Array, "n s"], Float[Array, "n s"]]:
    """start exp(Q x[i, 0]) and exp(Q x[i, 1]) end. All points share the terms of each series."""
    q, P = uniformised(Q)
    series = Series.of(P)
    E, terms = series.exponential(), (series.terms(start), series.transposed().terms(end))

    def block(x: Array) -> tuple[Array, ...]:
        m, r, weight = _split(q * x.T, REACH)
        return tuple(
            climb(fused.series(terms[i], r[i]) * weight[i], E, m[i], REACH, backward=i == 1).T
            for i in range(2)
        )

    return in_blocks(block, (x,), _LADDER_BLOCK)


def flow(
    start: Float[Array, " s"],
    Q: Float[Array, "s s"],
    ends: Float[Array, "kinds s"],
    x: Float[Array, " n"],
    kind: Int[Array, " n"],
    unlimited: bool,
) -> Float[Array, " n"]:
    """start exp(Q x[i]) ends[kind[i]], at less cost than `advance`.

    A table holds the columns E^j ends for the first cells j. Points beyond it climb the ladder of
    squares with the rest of m. If there are none, the series is multiplied into the table, and a
    point costs one polynomial in r whatever the number of phases. An `unlimited` reach costs
    more in reverse mode.
    """
    reach = float(jnp.finfo(x.dtype).max) if unlimited else REACH
    q, P = uniformised(Q)
    series = Series.of(P)
    terms = series.terms(start)
    cells = 2 ** min(len(x).bit_length(), _TABLE_DIGITS)
    table, beyond = _table(series.exponential(), ends, cells)

    def located(x: Array, kind: Array) -> tuple[Array, Array, Array, Array]:
        m, r, weight = _split(jnp.minimum(q * x, reach / 2) if unlimited else q * x, reach)
        laps = jnp.floor(m / cells)
        return laps, (m - laps * cells).astype(jnp.int32) * len(ends) + kind, r, weight

    @partial(jax.checkpoint, prevent_cse=False)
    def by_polynomials(x: Array, kind: Array) -> Array:
        _, row, r, weight = located(x, kind)
        return weight * fused.polynomial(dot(table, terms.T), row, r)

    def by_ladder(x: Array, kind: Array) -> Array:
        laps, row, r, weight = located(x, kind)
        columns = climb(fused.series(terms, r), beyond, laps, reach / cells)
        return weight * fused.inner(columns, table, row)

    if len(x) <= 512:
        return by_ladder(x, kind)

    def ladder(*points: Array) -> Array:
        return in_blocks(by_ladder, points, _LADDER_BLOCK)

    return lax.cond(worst(q * x) >= cells, ladder, by_polynomials, x, kind)


def _split(steps: Array, reach: float) -> tuple[Array, Array, Array]:
    """m, r and e^-r, all zero for a point out of reach."""
    within = steps < reach
    steps = jnp.where(within, steps, 0)
    m = jnp.floor(lax.stop_gradient(steps))
    return m, steps - m, jnp.where(within, jnp.exp(m - steps), 0)


def _table(E: Array, ends: Array, cells: int) -> tuple[Array, Array]:
    """E^j ends[kind] in row j * kinds + kind, for j below `cells`, by doubling; and E^cells."""
    E, squares = lax.scan(lambda E, _: (_squared(E), E.T), E, length=cells.bit_length() - 1)
    for square in squares:
        ends = jnp.vstack([ends, fused.product(ends, square)])
    return ends, E


def _squared(E: Array) -> Array:
    return stochastic(fused.product(E, E))


def climb(columns: Array, E: Array, m: Array, reach: float, backward: bool = False) -> Array:
    """Column i, read as a row, times E^m[i]; or if `backward`, E^m[i] times column i.

    It goes by the binary digits of m, which is within `reach`.
    """

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        columns, E, m = state
        half = jnp.floor(m / 2)
        moved = fused.product(E if backward else E.T, columns)
        return jnp.where(m > 2 * half, moved, columns), _squared(E), half

    digits = binary_exponent(worst(m)) + 1
    return repeat(lambda done, _: done < digits, step, (columns, E, m), math.frexp(reach)[1])[0]
