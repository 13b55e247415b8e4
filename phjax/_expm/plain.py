"""The fast kernel: uniformisation in ordinary floating point.

With q the largest rate, P = I + Q/q is stochastic and exp(Qx) = e^(-qx) sum_k (qx)^k P^k / k!.
Write qx = m + r with m whole. The series serves for r and for E = exp(Q/q), and E^m comes from
repeated squaring. Nothing is subtracted, so every entry keeps its relative accuracy until it
underflows. Beyond a given number of steps, its reach, the result is zero. The caller catches both.
"""

import math
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._linear import dot
from .._loops import in_blocks, repeat, worst
from . import fused
from .wide import Wide

REACH = 2.0**44
_einsum = partial(jnp.einsum, precision=lax.Precision.HIGHEST)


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


def stochastic(matrix: Float[Array, "s s"]) -> Float[Array, "s s"]:
    """Rows rescaled to sum to 1, as they do but for rounding.

    The chance of staying in a slow phase is 1 less a few ulps, and squaring doubles its error each
    time. This recomputes it from the chances of leaving, which are accurate.
    """
    return matrix / lax.stop_gradient(matrix.sum(-1, keepdims=True))


def power(rows: Float[Array, "n s"], P: Float[Array, "s s"], k: Float[Array, " n"]) -> Array:
    """Row i times P^k[i], for whole k."""
    k, _, weight = _split(k, REACH)
    return _climb(rows.T * lax.stop_gradient(weight), P, k, REACH).T


def advance(rows: Float[Array, "n s"], Q: Float[Array, "s s"], x: Float[Array, " n"]) -> Array:
    """Row i times exp(Q x[i])."""
    q, P = uniformised(Q)
    m, r, weight = _split(q * x, REACH)
    first = rows.T * weight

    def horner(total: Array, k: Any) -> tuple[Array, None]:
        return first + fused.product(P.T, total) * (r / k), None

    total, _ = lax.scan(horner, first, np.arange(_terms(P) - 1, 0, -1, dtype=Q.dtype))
    return _climb(total, _series(P, P[0])[0], m, REACH).T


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
    m, r, weight = _split(jnp.minimum(q * x, reach / 2) if unlimited else q * x, reach)
    E, terms = _series(P, start)
    base = min(max(round(len(x) ** (1 / 3)), 2), 10)
    table, beyond = _table(E, ends, base)
    laps, cell = _divided(m, base**3)
    cell = cell * len(ends) + kind

    def by_polynomials(cell: Array, r: Array, laps: Array) -> Array:
        return fused.polynomial(dot(terms, table), cell, r)

    def by_ladder(cell: Array, r: Array, laps: Array) -> Array:
        columns = _climb(fused.series(terms, r), beyond, laps, reach / base**3)
        return fused.inner(columns, table, cell)

    if len(x) <= 512:
        return weight * by_ladder(cell, r, laps)

    def ladder(*points: Array) -> Array:
        return in_blocks(by_ladder, points, 2**11)

    return weight * lax.cond(worst(laps) > 0, ladder, by_polynomials, cell, r, laps)


def _split(steps: Array, reach: float) -> tuple[Array, Array, Array]:
    """m, r and e^-r, all zero for a point out of reach."""
    within = steps < reach
    steps = jnp.where(within, steps, 0)
    m = jnp.floor(lax.stop_gradient(steps))
    return m, steps - m, jnp.where(within, jnp.exp(m - steps), 0)


def _divided(m: Array, cells: int) -> tuple[Array, Array]:
    """Quotient and remainder. For m past 2^53 they are off by no more than m's own rounding."""
    laps = jnp.floor((m + 0.5) / cells)
    return laps, jnp.clip(m - laps * cells, 0, cells - 1).astype(jnp.int32)


def _terms(P: Array) -> int:
    """Near zero the series starts only at the term that crosses all phases, so it grows with them.

    Terms that would underflow are left out.
    """
    return min(len(P) + 16, 160) if P.dtype == jnp.float64 else min(len(P) + 9, 33)


def _digit_powers(M: Array, base: int, digits: int) -> tuple[Array, Array]:
    """M^(j base^d) at [d, j], and M^(base^digits). Any lower power is a short product of these."""

    def stack(matrix: Array, _: None) -> tuple[Array, Array]:
        identity: Any = np.eye(len(M), dtype=M.dtype)
        last, powers = lax.scan(
            lambda power, _: (fused.product(power, matrix), power), identity, length=base
        )
        return stochastic(last), powers

    beyond, powers = lax.scan(stack, M, length=digits)
    return powers, beyond


def _series(P: Array, start: Array) -> tuple[Array, Array]:
    """E = exp(P - I), and the terms start P^k / k! stacked along k."""
    count = _terms(P)
    base = math.ceil(count**0.5)
    weights = np.zeros(base**2, P.dtype)
    weights[:count] = np.cumprod(1 / np.maximum(np.arange(count), 1))
    (low, high), _ = _digit_powers(P, base, 2)
    E = _einsum("hst,htu->su", high, _einsum("hl,ltu->htu", weights.reshape(base, base), low))
    rows = _einsum("ht,ltu->hlu", dot(start, high), low).reshape(base**2, -1)
    return stochastic(E), (rows * weights[:, None])[:count]


def _table(E: Array, ends: Array, base: int) -> tuple[Array, Array]:
    """E^j ends[kind] in column j * kinds + kind, for j below base^3, and E^(base^3)."""
    powers, beyond = _digit_powers(E, base, 3)
    columns = ends.T
    for digit in powers:
        columns = _einsum("jst,tc->sjc", digit, columns).reshape(len(E), -1)
    return columns, beyond


def _climb(columns: Array, E: Array, m: Array, reach: float) -> Array:
    """Column i, read as a row, times E^m[i]: by the binary digits of m, which is below `reach`."""

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        columns, E, m = state
        half = jnp.floor(m / 2)
        columns = jnp.where(m > 2 * half, fused.product(E.T, columns), columns)
        return columns, stochastic(fused.product(E, E)), half

    digits = math.ceil(math.log2(reach))
    shape = 2 * (math.ceil(digits**0.5),)
    places = 2.0 ** np.minimum(np.arange(math.prod(shape)), digits - 1).reshape(shape)
    return repeat(step, (columns, E, m), worst(m) >= places.astype(m.dtype))[0]
