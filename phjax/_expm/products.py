"""Sums and products of small matrices, with the chains of a block side by side on the last axis.

Written out term by term, a sum compiles to one vectorised loop over chains and points, which is
several times faster than a reduction or a batch of library calls. Reversed term by term it would be
slow again, so each is a primitive whose derivatives are of its own kind.
"""

import operator
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters import ad
from jaxtyping import Array, Float

from .._fusion import primitive_of, stored, stored_if_many

# The longest sum that is written out: for one chain at many points, and for many chains.
SHORT, LONG = 12, 32


def product(A: Float[Array, "i k L"], B: Float[Array, "k j L"]) -> Float[Array, "i j L"]:
    """A B, for each chain."""
    return _product.bind(A, B)


def flipped(A: Any) -> Any:
    """The transpose, for each chain."""
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), A)


def total(values: Array, axis: int = 0) -> Array:
    """The sum along an axis."""
    return _summing.bind(values, axis=axis - values.ndim, size=None)


def spread(values: Array, axis: int, size: int) -> Array:
    """Repeated along a new axis: the transpose of `total`."""
    return _summing.bind(values, axis=axis - values.ndim - 1, size=size)


def largest(values: Array) -> Array:
    """The maximum along the first axis."""
    return values.max(0) if len(values) > LONG else reduce(lax.max, parts(values))


def parts(values: Array, axis: int = 0) -> list[Array]:
    """The slices along an axis."""
    return [lax.index_in_dim(values, k, axis, keepdims=False) for k in range(values.shape[axis])]


def _multiplied(A: Array, B: Array) -> Array:
    *_, rows, terms, lanes = A.shape
    columns = B.shape[-2]
    if lanes == 1 and (terms > SHORT or columns < 256):
        A, B = lax.squeeze(A, [-1]), lax.squeeze(B, [-1])
        return lax.expand_dims(jnp.matmul(A, B, precision=lax.Precision.HIGHEST), [-1])
    if terms > LONG:
        return jnp.einsum("...ikl,...kjl->...ijl", A, B, precision=lax.Precision.HIGHEST)
    shape = (*A.shape[:-3], rows, columns, lanes)

    def term(k: int) -> Array:
        left, right = lax.slice_in_dim(A, k, k + 1, axis=-2), lax.slice_in_dim(B, k, k + 1, axis=-3)
        return lax.mul(*(lax.broadcast_in_dim(x, shape, range(len(shape))) for x in (left, right)))

    return reduce(lax.add, map(term, range(terms)))


def _summed(values: Array, *, axis: int, size: int | None) -> Array:
    if size is not None:
        shape = _summed_shape(values.shape, axis, size)
        return lax.broadcast_in_dim(lax.expand_dims(values, [axis]), shape, range(len(shape)))
    if values.shape[axis] <= LONG:
        return reduce(operator.add, parts(values, axis))
    if axis == -2 and values.shape[-1] == 1:
        ones = jnp.ones((values.shape[axis], 2), values.dtype)
        rows = jnp.matmul(values.reshape(-1, len(ones)), ones, precision=lax.Precision.HIGHEST)
        return rows[:, 0].reshape(*values.shape[:-2], 1)
    return values.sum(axis)


def _summed_shape(shape: tuple[int, ...], axis: int, size: int | None) -> tuple[int, ...]:
    place = len(shape) + axis
    if size is None:
        return shape[:place] + shape[place + 1 :]
    return (*shape[: place + 1], size, *shape[place + 1 :])


_product = primitive_of("phjax_product", _multiplied, lambda A, B: (*A[:-2], *B[-2:]))
ad.defbilinear(
    _product,
    lambda weights, _, B: product(*stored_if_many((weights, B.swapaxes(-3, -2)))),
    lambda weights, A, _: product(*stored((A.swapaxes(-3, -2), weights))),
)
_summing = primitive_of("phjax_sum", _summed, _summed_shape)
ad.deflinear2(
    _summing,
    lambda weights, values, axis, size: [
        _summing.bind(weights, axis=axis, size=values.aval.shape[axis] if size is None else None)
    ],
)
