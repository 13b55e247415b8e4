"""Series in r, and rows of tables, for many points. Each takes its derivatives in matrix form."""

import operator
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int

from .._fusion import apart
from .products import LONG, SHORT, flipped, parts, product, total


@jax.custom_jvp
def series(terms: Float[Array, "terms s L"], r: Float[Array, "n L"]) -> Float[Array, "s n L"]:
    """The sum over k of terms[k] r^k."""
    if terms.shape[1] > (SHORT if r.shape[1] == 1 else LONG):
        return product(flipped(terms), _powers(r, len(terms), 0))
    return _series(terms, r)


@apart
def _series(terms: Array, r: Array) -> Array:
    shape = (terms.shape[1], *r.shape)
    coefficients = [lax.broadcast_in_dim(term, shape, (0, 2)) for term in parts(terms)]
    return _horner(coefficients, lax.broadcast_in_dim(r, shape, (1, 2)))


@partial(series.defjvp, symbolic_zeros=True)
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (terms, r), (d_terms, dr), changes = primals, tangents, []
    if not isinstance(d_terms, SymbolicZero):
        changes.append(product(flipped(d_terms), _powers(r, len(terms), 0)))
    if not isinstance(dr, SymbolicZero):
        changes.append(series(_slopes(terms), r) * dr[None])
    return series(terms, r), reduce(operator.add, changes)


@jax.custom_jvp
def inner(
    columns: Float[Array, "s n L"], table: Float[Array, "rows s L"], row: Int[Array, "n L"]
) -> Float[Array, "n L"]:
    """For each point, the inner product of its column with a row of the table."""
    if len(columns) > LONG:
        return _inner(columns, table, row)
    return reduce(lax.add, map(lax.mul, parts(columns), _entries(table, row)))


@inner.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (columns, table, row), (d_columns, d_table, _) = primals, tangents
    in_columns = total(d_columns * jnp.moveaxis(_rows(table, row), 2, 0))
    return inner(*primals), in_columns + _inner(columns, d_table, row)


@jax.custom_jvp
def polynomial(
    terms: Float[Array, "terms s L"],
    table: Float[Array, "rows s L"],
    row: Int[Array, "n L"],
    r: Float[Array, "n L"],
) -> Float[Array, "n L"]:
    """`inner(series(terms, r), table, row)`, at a cost for each point that does not grow with s."""
    return _polynomial(product(table, flipped(terms)), row, r)


@apart
def _polynomial(coefficients: Array, row: Array, r: Array) -> Array:
    return _horner(_entries(coefficients, row), r)


@partial(polynomial.defjvp, symbolic_zeros=True)
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (terms, table, row, r), (d_terms, d_table, _, dr), changes = primals, tangents, []
    pairs = (d_table, terms), (table, d_terms)
    moving = [pair for pair in pairs if not any(isinstance(x, SymbolicZero) for x in pair)]
    if moving:
        coefficients = reduce(lax.add, (product(left, flipped(right)) for left, right in moving))
        changes.append((_rows(coefficients, row) * _powers(r, len(terms), 2)).sum(2))
    if not isinstance(dr, SymbolicZero):
        changes.append(polynomial(_slopes(terms), table, row, r) * dr)
    return polynomial(*primals), reduce(operator.add, changes)


def _inner(columns: Array, table: Array, row: Array) -> Array:
    return (jnp.moveaxis(columns, 0, 2) * _rows(table, row)).sum(2)


def _taken(table: Array, row: Int[Array, "n L"]) -> Array:
    """From a table whose first axis runs over rows and then chains."""
    lanes = row.shape[1]
    index = row * lanes + lax.broadcasted_iota(row.dtype, row.shape, 1) if lanes > 1 else row
    rest = tuple(range(2, table.ndim + 1))
    numbers = lax.GatherDimensionNumbers(rest, (0,), (0,))
    sizes, mode = (1, *table.shape[1:]), lax.GatherScatterMode.PROMISE_IN_BOUNDS
    return lax.gather(table, lax.expand_dims(index, [2]), numbers, sizes, mode=mode)


def _rows(table: Float[Array, "rows k L"], row: Array) -> Float[Array, "n L k"]:
    return _taken(lax.collapse(table.swapaxes(1, 2), 0, 2), row)


def _entries(table: Float[Array, "rows k L"], row: Array) -> list[Array]:
    """The k entries of each point's row, each fetched where it is used."""
    return [_taken(entries.ravel(), row) for entries in parts(table, 1)]


def _powers(r: Array, count: int, axis: int) -> Array:
    """r^k for k below `count`, by the binary digits of k, so that derivatives hold at r = 0."""
    square = jnp.expand_dims(r, axis)
    shape = list(square.shape)
    shape[axis] = count
    k, result = lax.broadcasted_iota(np.int32, shape, axis), jnp.ones(shape, r.dtype)
    for digit in range((count - 1).bit_length()):
        result, square = result * jnp.where(k & 2**digit != 0, square, 1), square * square
    return result


def _horner(coefficients: list[Array], r: Array) -> Array:
    return reduce(lambda total, term: lax.add(lax.mul(total, r), term), coefficients[::-1])


def _slopes(terms: Array) -> Array:
    """The terms of a series' derivative, and a last one of zero."""
    return jnp.roll(lax.broadcasted_iota(terms.dtype, terms.shape, 0) * terms, -1, 0)
