"""The inner loops over points: power series in r, and products with the rows of a table.

A value is fastest by Horner's rule, written out. Reversed step by step that would be slow, so each
function has a rule that gives its derivatives as matrix products.
"""

import math
import operator
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int, PyTree

from .._core.transforms.primitives import unfused
from .products import LONG_SUM, SHORT_SUM, product, sum_along, transposed, unstacked

# The points of one block on a CPU. Summed one by one, they keep five digits in float32.
_GROUP = 2**14
# The numerator of the (8, 8) approximant of e^r. Up to r = 1 its error is below 1e-18.
_PADE_TERMS = [math.comb(8, k) / math.perm(16, k) for k in range(9)]


@jax.custom_jvp
def series(terms: Float[Array, "terms s L"], r: Float[Array, "n L"]) -> Float[Array, "s n L"]:
    """The sum over k of terms[k] r^k."""
    if terms.shape[1] > (SHORT_SUM if r.shape[1] == 1 else LONG_SUM):
        return product(transposed(terms), _powers(r, len(terms), 0))
    return _series(terms, r)


@unfused
def _series(terms: Array, r: Array) -> Array:
    shape = (terms.shape[1], *r.shape)
    coefficients = [lax.broadcast_in_dim(term, shape, (0, 2)) for term in unstacked(terms)]
    return _horner(coefficients, lax.broadcast_in_dim(r, shape, (1, 2)))


@partial(series.defjvp, symbolic_zeros=True)
def _(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    terms, r = primals
    d_terms, dr = tangents
    parts = []
    if not isinstance(d_terms, SymbolicZero):
        parts.append(product(transposed(d_terms), _powers(r, len(terms), 0)))
    if not isinstance(dr, SymbolicZero):
        parts.append(series(_derivative_terms(terms, 0), r) * dr[None])
    return series(terms, r), reduce(operator.add, parts)


@jax.custom_jvp
def inner(
    columns: Float[Array, "s n L"], table: Float[Array, "rows s L"], row: Int[Array, "n L"]
) -> Float[Array, "n L"]:
    """For each point, the inner product of its column with a row of the table."""
    if len(columns) > LONG_SUM:
        return _inner(columns, table, row)
    return reduce(lax.add, map(lax.mul, unstacked(columns), _entries(table, row)))


@inner.defjvp
def _(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    columns, table, row = primals
    d_columns, d_table, _ = tangents
    in_columns = sum_along(d_columns * jnp.moveaxis(_rows(table, row), 2, 0))
    return inner(*primals), in_columns + _inner(columns, d_table, row)


@jax.custom_jvp
def polynomial(
    coefficients: Float[Array, "rows terms L"], row: Int[Array, "n L"], r: Float[Array, "n L"]
) -> Float[Array, "n L"]:
    """For each point, the sum over k of coefficients[row, k] r^k."""
    return _polynomial(coefficients.reshape(len(coefficients), -1), row, r)


@unfused
def _polynomial(coefficients: Float[Array, "rows terms*L"], row: Array, r: Array) -> Array:
    """The array comes flat, or XLA would first copy it into another layout."""
    entries = _entries(coefficients.reshape(len(coefficients), -1, row.shape[1]), row)
    # Points go one at a time here, so each step would wait for the last. Two halves need not.
    halves = [_horner(entries[first::2], r * r) for first in range(min(len(entries), 2))]
    return _horner(halves, r)


@partial(polynomial.defjvp, symbolic_zeros=True)
def _(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    coefficients, row, r = primals
    d_coefficients, _, dr = tangents
    parts = []
    if not isinstance(d_coefficients, SymbolicZero):
        parts.append((_rows(d_coefficients, row) * _powers(r, coefficients.shape[1], 2)).sum(2))
    if not isinstance(dr, SymbolicZero):
        parts.append(polynomial(_derivative_terms(coefficients, 1), row, r) * dr)
    return polynomial(*primals), reduce(operator.add, parts)


@jax.custom_jvp
def decay(r: Array) -> Array:
    """e^-r for r from 0 to 1, by Padé's approximant, which is faster than `exp`."""
    even = _horner([np.asarray(term, r.dtype) for term in _PADE_TERMS[::2]], r * r)
    odd = _horner([np.asarray(term, r.dtype) for term in _PADE_TERMS[1::2]], r * r) * r
    return (even - odd) / (even + odd)


decay.defjvps(lambda dr, value, _: -value * dr)


def _inner(columns: Array, table: Array, row: Array) -> Array:
    return (jnp.moveaxis(columns, 0, 2) * _rows(table, row)).sum(2)


def _gathered(table: Array, row: Int[Array, "n L"]) -> Array:
    """Each point's entry of a table whose first axis runs over rows and then chains."""
    chains = row.shape[1]
    index = row * chains + lax.broadcasted_iota(row.dtype, row.shape, 1) if chains > 1 else row
    rest = tuple(range(2, table.ndim + 1))
    numbers = lax.GatherDimensionNumbers(rest, (0,), (0,))
    sizes = (1, *table.shape[1:])
    mode = lax.GatherScatterMode.PROMISE_IN_BOUNDS
    return lax.gather(table, lax.expand_dims(index, [2]), numbers, sizes, mode=mode)


def _rows(table: Float[Array, "rows k L"], row: Array) -> Float[Array, "n L k"]:
    """The row of each point.

    Reverse mode adds the points of a row one by one, and in float32 a long sum of that kind loses
    too many digits. There each group of points reads a copy of the table, and the sums of the
    groups are added in turn.
    """
    groups = math.ceil(len(row) / _GROUP)
    if groups > 1 and table.dtype == jnp.float32:
        row += lax.broadcasted_iota(row.dtype, row.shape, 0) // _GROUP * len(table)
        table = jnp.tile(table, (groups, 1, 1))
    return _gathered(lax.collapse(table.swapaxes(1, 2), 0, 2), row)


def _entries(table: Float[Array, "rows k L"], row: Array) -> list[Array]:
    """The k entries of each point's row, each fetched where it is used.

    They share one index, since XLA checks the bounds of each index that it is given.
    """
    return [_gathered(column.ravel(), row) for column in unstacked(table, 1)]


def _powers(r: Array, count: int, axis: int) -> Array:
    """r^k for k below `count`, by the binary digits of k, so that derivatives hold at r = 0."""
    square = jnp.expand_dims(r, axis)
    shape = list(square.shape)
    shape[axis] = count
    k = lax.broadcasted_iota(np.int32, shape, axis)
    result = jnp.ones(shape, r.dtype)
    for digit in range((count - 1).bit_length()):
        result = result * jnp.where(k & 2**digit != 0, square, 1)
        square = square * square
    return result


def _horner(coefficients: list[Any], r: Array) -> Array:
    return reduce(lambda total, term: lax.add(lax.mul(total, r), term), coefficients[::-1])


def _derivative_terms(terms: Array, axis: int) -> Array:
    """The terms of a series' derivative, and a last one of zero."""
    return jnp.roll(lax.broadcasted_iota(terms.dtype, terms.shape, axis) * terms, -1, axis)
