"""Small products, written out so that each compiles to one loop over the points.

That is several times faster than a call to a matrix library for each member of a batch. Reversed
term by term it would be slower, so each takes its derivatives from the matrix form beside it.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int

from .._linear import dot
from .._loops import in_blocks

_SMALL = 12


def jvp_along(function: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    """`jax.jvp`, which spends nothing on a tangent that is None or known to be zero."""
    moving = {i: d for i, d in enumerate(tangents) if not isinstance(d, SymbolicZero | None)}

    def moved(values: dict[int, Array]) -> Array:
        return function(*(dict(enumerate(primals)) | values).values())

    return jax.jvp(moved, ({i: primals[i] for i in moving},), (moving,))


def _derivatives_of(
    matrix_form: Callable[..., Array],
) -> Callable[[Callable], Callable[..., Array]]:
    def decorate(written_out: Callable[..., Array]) -> Callable[..., Array]:
        def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
            return fused(*primals), jvp_along(matrix_form, primals, tangents)[1]

        fused: Any = jax.custom_jvp(written_out)
        fused.defjvp(rule, symbolic_zeros=True)
        return fused

    return decorate


def _take(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _entries(table: Array, row: Array) -> list[Array]:
    """The columns of table[row], each taken where it is used."""
    return [_take(table[:, k], row) for k in range(table.shape[1])]


def _powers(r: Array, count: int) -> Array:
    """r^k for k below `count`, by the binary digits of k, so that derivatives hold at r = 0."""
    result, square = jnp.ones((len(r), count), r.dtype), r[:, None]
    for digit in range((count - 1).bit_length()):
        is_set = np.arange(count) >> digit & 1 == 1
        result, square = result * jnp.where(is_set, square, 1), square * square
    return result


def _horner(coefficients: list[Array], r: Array) -> Array:
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * r + coefficient
    return total


@_derivatives_of(dot)
def product(A: Float[Array, "m s"], B: Float[Array, "s n"]) -> Float[Array, "m n"]:
    """A B. The library is quick from 8 by 8 on, unless B holds many points."""
    if len(B) > _SMALL or (min(A.shape) >= 8 and B.shape[1] <= len(B)):
        return dot(A, B)
    return reduce(jnp.add, [A[:, k, None] * B[k] for k in range(len(B))])


def _series(terms: Array, r: Array) -> Array:
    return dot(terms.T, _powers(r, len(terms)).T)


@_derivatives_of(_series)
def series(terms: Float[Array, "terms s"], r: Float[Array, " n"]) -> Float[Array, "s n"]:
    """The sum over k of terms[k] r[i]^k, in column i."""
    if terms.shape[1] > _SMALL:
        return _series(terms, r)
    terms, r = lax.optimization_barrier((terms, r))  # or an outer loop would keep every slice
    return _horner(list(terms[..., None]), r)


def _inner(columns: Array, table: Array, row: Array) -> Array:
    return (columns * _take(table, row).T).sum(0)


@_derivatives_of(_inner)
def inner(
    columns: Float[Array, "s n"], table: Float[Array, "rows s"], row: Int[Array, " n"]
) -> Float[Array, " n"]:
    """The inner product of column i with row[i] of the table."""
    if len(columns) > _SMALL:
        return _inner(columns, table, row)
    return reduce(jnp.add, map(jnp.multiply, columns, _entries(table, row)))


def _polynomial(table: Array, row: Array, r: Array) -> Array:
    def block(row: Array, r: Array) -> Array:
        return (_take(table, row) * _powers(r, table.shape[1])).sum(-1)

    return in_blocks(block, (row, r), 2**9)


@_derivatives_of(_polynomial)
def polynomial(
    table: Float[Array, "rows terms"], row: Int[Array, " n"], r: Float[Array, " n"]
) -> Float[Array, " n"]:
    """The polynomial whose coefficients are row[i] of the table, at r[i]."""
    return _horner(_entries(table, row), r)
