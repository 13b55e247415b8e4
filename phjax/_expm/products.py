"""Sums and products of small matrices, with the L chains of a block side by side on the last axis.

Written out term by term, a sum compiles to one vectorised loop over chains and points, which is
several times faster than a reduction or a batch of library calls. Reversed term by term it would be
slow again, so each is a primitive whose derivatives are of its own kind.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.linear import dot
from .._core.transforms.primitives import (
    Shape,
    bilinear_primitive,
    linear_primitive,
    materialized,
    materialized_if_batched,
)

Tree = TypeVar("Tree")

# The longest sums that are written out: for one chain at many points, and for many chains. Beyond
# them a library call is faster, and compiles sooner.
SHORT_SUM = 12
LONG_SUM = 32
# A single chain's product with fewer columns is always a library call.
_MANY_COLUMNS = 256


def product(A: Float[Array, "i k L"], B: Float[Array, "k j L"]) -> Float[Array, "i j L"]:
    """The matrix product A B, for each chain."""
    return _product(A, B)


def transposed(A: Tree) -> Tree:
    """The transposed matrix, for each chain."""
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), A)


def sum_along(values: Array, axis: int = 0) -> Array:
    """The sum along an axis."""
    return _sum_or_repeat(values, axis=axis - values.ndim, copies=None)


def repeat_along(values: Array, axis: int, copies: int) -> Array:
    """So many copies along a new axis: the transpose of `sum_along`."""
    return _sum_or_repeat(values, axis=axis - values.ndim - 1, copies=copies)


def max_of_rows(values: Array) -> Array:
    """The maximum along the first axis."""
    return values.max(0) if len(values) > LONG_SUM else reduce(lax.max, unstacked(values))


def unstacked(values: Array, axis: int = 0) -> list[Array]:
    """The slices along an axis."""
    return [lax.index_in_dim(values, k, axis, keepdims=False) for k in range(values.shape[axis])]


def _is_library_call(B: Array) -> bool:
    """Whether a product with this right factor is a single call, and not written out."""
    terms, columns, chains = B.shape[-3:]
    return chains == 1 and (terms > SHORT_SUM or columns < _MANY_COLUMNS)


def _multiplied(A: Array, B: Array) -> Array:
    *_, rows, terms, chains = A.shape
    columns = B.shape[-2]
    if _is_library_call(B):
        return lax.expand_dims(dot(lax.squeeze(A, [-1]), lax.squeeze(B, [-1])), [-1])
    if terms > LONG_SUM:
        return jnp.einsum("...ikl,...kjl->...ijl", A, B, precision=lax.Precision.HIGHEST)
    shape = (*A.shape[:-3], rows, columns, chains)

    def term(k: int) -> Array:
        column = lax.slice_in_dim(A, k, k + 1, axis=-2)
        row = lax.slice_in_dim(B, k, k + 1, axis=-3)
        return lax.mul(*(lax.broadcast_in_dim(x, shape, range(len(shape))) for x in (column, row)))

    return reduce(lax.add, map(term, range(terms)))


def _summed_or_repeated(values: Array, *, axis: int, copies: int | None) -> Array:
    if copies is not None:
        shape = _changed_shape(values.shape, axis, copies)
        return lax.broadcast_in_dim(lax.expand_dims(values, [axis]), shape, range(len(shape)))
    if values.shape[axis] <= LONG_SUM:
        return reduce(operator.add, unstacked(values, axis))
    if axis == -2 and values.shape[-1] == 1:
        # A sum over one chain's points is fastest as a library call, which needs two columns.
        ones = jnp.ones((values.shape[axis], 2), values.dtype)
        sums = dot(values.reshape(-1, len(ones)), ones)
        return sums[:, 0].reshape(*values.shape[:-2], 1)
    return values.sum(axis)


def _changed_shape(shape: Shape, axis: int, copies: int | None) -> Shape:
    place = len(shape) + axis
    if copies is None:
        return shape[:place] + shape[place + 1 :]
    return (*shape[: place + 1], copies, *shape[place + 1 :])


def _repeated_or_summed(cotangent: Array, shape: Shape, *, axis: int, copies: int | None) -> Array:
    return _sum_or_repeat(cotangent, axis=axis, copies=shape[axis] if copies is None else None)


def _cotangent_of_left(cotangent: Array, B: Array) -> Array:
    return product(*materialized_if_batched((cotangent, B.swapaxes(-3, -2))))


def _cotangent_of_right(cotangent: Array, A: Array) -> Array:
    factors = A.swapaxes(-3, -2), cotangent
    # A library call can read a factor transposed, but over a long sum that is three times slower.
    reads_in_place = _is_library_call(cotangent) and cotangent.shape[-3] <= LONG_SUM
    return product(*(factors if reads_in_place else materialized(factors)))


_product = bilinear_primitive(
    "phjax_product",
    _multiplied,
    lambda A, B: (*A[:-2], *B[-2:]),
    _cotangent_of_left,
    _cotangent_of_right,
)
_sum_or_repeat: Callable[..., Array] = linear_primitive(
    "phjax_sum", _summed_or_repeated, _changed_shape, _repeated_or_summed
)
