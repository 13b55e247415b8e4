"""The fast kernel: uniformisation in ordinary floating point.

With q the largest rate, P = I + Q/q is stochastic and exp(Qx) = e^(-qx) sum_k (qx)^k P^k / k!.
Write qx = m + r with m whole. The series serves for r and for E = exp(Q/q), and E^m comes from
repeated squaring. Nothing is subtracted, so every entry keeps its relative accuracy until it
underflows. Beyond `REACH` steps the result is zero. The caller catches both.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._linear import dot
from .._loops import in_blocks, repeat, worst
from .wide import Wide

_LEVELS = 40
REACH = 2.0**_LEVELS


def lift(values: Array) -> Array:
    """Plain arrays are this arithmetic's numbers already."""
    return values


def uniformised(Q: Float[Array, "s s"]) -> tuple[Float[Array, ""], Float[Array, "s s"]]:
    """The rate q and the matrix P. Any q gives the same exp(Qx), so it is held constant."""
    q = lax.stop_gradient(jnp.max(-Q))
    q = jnp.where(q == 0, 1, q)
    return q, jnp.eye(len(Q), dtype=Q.dtype) + Q / q


def stochastic(matrix: Float[Array, "s s"]) -> Float[Array, "s s"]:
    """Rows rescaled to sum to 1, as they do but for rounding.

    The chance of staying in a slow phase is 1 less a few ulps, and squaring doubles its error each
    time. This recomputes it from the chances of leaving, which are accurate.
    """
    return matrix / lax.stop_gradient(matrix.sum(-1, keepdims=True))


def power(rows: Float[Array, "n s"], P: Float[Array, "s s"], k: Float[Array, " n"]) -> Array:
    """Row i times P^k[i], for whole k."""
    within = k < REACH
    k = jnp.where(within, k, 0)
    return _climb(rows * within[:, None], P, k, _bits(k), stride=2)[0]


def advance(rows: Float[Array, "n s"], Q: Float[Array, "s s"], x: Float[Array, " n"]) -> Array:
    """Row i times exp(Q x[i])."""
    q, P = uniformised(Q)
    m, r, within = _split(q * x)
    terms = _terms(P)

    def horner(total: Array, k: Array) -> tuple[Array, None]:
        return rows + dot(total, P) * (r / k)[:, None], None

    total, _ = lax.scan(horner, rows, jnp.arange(terms - 1, 0, -1, dtype=Q.dtype))
    return power(total * (jnp.exp(-r) * within)[:, None], _series(P, rows[:0])[0], m)


def flow(
    start: Float[Array, " s"],
    Q: Float[Array, "s s"],
    ends: Float[Array, "kinds s"],
    x: Float[Array, " n"],
    kind: Int[Array, " n"],
) -> Float[Array, " n"]:
    """start exp(Q x[i]) ends[kind[i]], at less cost than `advance`.

    A table holds the columns E^j ends, for the leading binary digits of m. The other digits, if
    there are any, are applied to each point's row. If there are none, the rows can be multiplied
    into the table as well, and a point costs one polynomial in r whatever the number of phases.
    """
    q, P = uniformised(Q)
    m, r, within = _split(q * x)
    E, terms = _series(P, start[None])
    terms = terms[:, 0]
    side = min(2 ** (len(x).bit_length() // 2), 32)
    levels = jnp.maximum(_bits(m) - int(2 * math.log2(side)), 0)

    def by_polynomials(m: Array, r: Array, kind: Array) -> Array:
        coefficients = dot(_table(E, ends, side), terms.T)
        return _polynomial(coefficients[m.astype(jnp.int32) * len(ends) + kind], r)

    def by_ladder(m: Array, r: Array, kind: Array) -> Array:
        rows, top, m = _climb(dot(_powers(r, len(terms)), terms), E, m, levels, stride=2)
        return (rows * _table(top, ends, side)[m.astype(jnp.int32) * len(ends) + kind]).sum(-1)

    if len(x) < 512:
        return by_ladder(m, r, kind) * jnp.exp(-r) * within
    ladder = jax.checkpoint(lambda *points: in_blocks(by_ladder, points, 2**11))
    return lax.cond(levels == 0, by_polynomials, ladder, m, r, kind) * jnp.exp(-r) * within


def widened(values: Array) -> Wide:
    """The result of a formula in this arithmetic, as the kernel returns it."""
    return Wide(values, jnp.zeros_like(values))


def _split(steps: Array) -> tuple[Array, Array, Array]:
    within = steps < REACH
    steps = jnp.where(within, steps, 0)
    whole = jnp.floor(lax.stop_gradient(steps))
    return whole, steps - whole, within


def _bits(m: Array) -> Array:
    """The number of binary digits of the largest of `m`."""
    largest = lax.stop_gradient(m).max(initial=0)
    return worst((largest >= 2.0 ** jnp.arange(_LEVELS, dtype=m.dtype)).sum())


def _terms(P: Array) -> int:
    """Near zero the series starts only at the term that crosses all phases, so it grows with them.

    Terms that would underflow are left out.
    """
    return min(len(P) + 16, 160) if P.dtype == jnp.float64 else min(len(P) + 9, 33)


def _series(P: Array, rows: Array) -> tuple[Array, Array]:
    """E = exp(P - I), and the terms rows P^k / k! stacked along k."""
    size = len(P)

    def step(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        term, total = state
        return (dot(term, P) / k, total + term[:size]), term[size:]

    first = jnp.vstack([jnp.eye(size, dtype=P.dtype), rows])
    orders = jnp.arange(1, _terms(P) + 1, dtype=P.dtype)
    (_, total), terms = lax.scan(step, (first, jnp.zeros_like(P)), orders)
    return stochastic(total), terms


def _climb(rows: Array, E: Array, m: Array, levels: Array, stride: int) -> tuple[Array, ...]:
    """Apply the lowest `levels` or more digits of m. Returns the rows, and what is left: E and m."""

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        rows, E, m = state
        half = jnp.floor(m / 2)
        rows = jnp.where((m > 2 * half)[:, None], dot(rows, E), rows)
        return rows, stochastic(dot(E, E)), half

    return repeat(step, (rows, E, lax.stop_gradient(m)), levels, _LEVELS, stride)


def _table(E: Array, ends: Array, side: int) -> Array:
    """E^j ends[kind] in row j * kinds + kind, for j below side^2."""

    def stack(columns: Array, matrix: Array) -> tuple[Array, Array]:
        return lax.scan(lambda last, _: (dot(matrix, last), last), columns, length=side)

    leap, near = stack(jnp.eye(len(E), dtype=E.dtype), E)
    _, far = stack(ends.T, stochastic(leap))
    table = jnp.einsum("lst,htk->hlks", near, far, precision=lax.Precision.HIGHEST)
    return table.reshape(-1, len(E))


def _powers(r: Array, count: int) -> Array:
    """r^k for k below `count`, by the binary digits of k, so that derivatives hold at r = 0."""
    k = jnp.arange(count)
    result, square = jnp.ones((len(r), count), r.dtype), r[:, None]
    for digit in range(count.bit_length()):
        result, square = result * jnp.where(k >> digit & 1, square, 1), square * square
    return result


def _polynomial(coefficients: Array, r: Array) -> Array:
    return (coefficients * _powers(r, coefficients.shape[-1])).sum(-1)
