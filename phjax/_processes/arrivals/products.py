"""The product of a long sequence of small matrices that have no negative entry.

The sequence is cut into chunks, which are multiplied side by side, and so on with their products.
That takes linear time, in a few short loops. The last axis of every array runs over the sequence.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from ..._core.linear import binary_exponent, dot, power_of_two, safe_log
from ..._core.transforms.loops import in_blocks
from ..._data.counts import extended
from ..._expm import wide
from ..._expm.products import product, sum_along
from ..._expm.wide import Wide

# The longest chunk, and the numbers in the matrices of the chunks that are worked on at once.
_CHUNK = 32
_BLOCK = 2**17


class Transfers(NamedTuple):
    """The matrices of some observations, as `matrices` * exp(`log_scales`).

    Entry (i, j) is the likelihood of the observation and of state j after it, from state i before.
    `errors` bounds the absolute errors of `matrices`, beyond their own rounding.
    """

    matrices: Float[Array, "s s n"]
    log_scales: Float[Array, " n"]
    errors: Float[Array, "s s n"]


class Scaled(NamedTuple):
    """`matrices` * exp(`log_scales`): the fast arithmetic, in which small entries may underflow."""

    matrices: Float[Array, "s s n"]
    log_scales: Float[Array, " n"]


class Arithmetic(NamedTuple):
    """A form for sequences of matrices.

    Attributes:
        of: Converts plain matrices.
        multiply: The products of two sequences, entry by entry.
        log_total: From a vector and a sequence of one matrix M, the logarithm of vector M e.
    """

    of: Callable[[Array], Any]
    multiply: Callable[[Any, Any], Any]
    log_total: Callable[[Array, Any], Array]


def log_of_product(
    arithmetic: Arithmetic,
    start: Float[Array, " s"],
    matrices_of: Callable[[PyTree], PyTree],
    observations: PyTree,
    size: Array,
) -> Float[Array, ""]:
    """log(start M_1 ... M_size e), where `matrices_of` turns some `observations` into their M."""
    states = len(start)
    identity = arithmetic.of(jnp.eye(states, dtype=start.dtype)[..., None])

    def of_chunks(matrices_of: Callable, chunks: PyTree, is_real: Bool[Array, "n c"]) -> PyTree:
        count, length = is_real.shape
        flat = jax.tree.map(lambda x: lax.collapse(x.swapaxes(0, 1), 0, 2), chunks)

        def by_step(matrices: Array, one: Array) -> Array:
            kept = jnp.where(lax.broadcast_to_rank(is_real.T.ravel(), one.ndim), matrices, one)
            return jnp.moveaxis(kept.reshape(*kept.shape[:-1], length, count), -2, 0)

        steps = jax.tree.map(by_step, matrices_of(flat), identity)
        first = jax.tree.map(lambda one, x: one + jnp.zeros_like(x[0]), identity, steps)
        last, _ = lax.scan(lambda A, B: (arithmetic.multiply(A, B), None), first, steps)
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), last)

    def shortened(matrices_of: Callable, items: PyTree, size: Array | int) -> PyTree:
        total = len(jax.tree.leaves(items)[0])
        levels = max(math.ceil(math.log(total, _CHUNK) - 1e-9), 1)
        length = math.ceil(total ** (1 / levels) - 1e-9)
        count = math.ceil(total / length)
        items = jax.tree.map(lambda x: extended(x, count * length), items)
        is_real = jnp.arange(count * length, dtype=np.int32) < size
        chunks = jax.tree.map(lambda x: x.reshape(count, length, *x.shape[1:]), (items, is_real))
        block = max(_BLOCK // (length * states**2), 1)
        return in_blocks(lambda *chunk: of_chunks(matrices_of, *chunk), chunks, block)

    products = shortened(matrices_of, observations, size)
    while (count := len(jax.tree.leaves(products)[0])) > 1:
        products = shortened(sequence_last, products, count)
    return arithmetic.log_total(start, sequence_last(products))


def sequence_last(matrices: PyTree) -> PyTree:
    """Arrays that lead with the sequence, in the layout of this module."""
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), matrices)


def _scaled_arithmetic(rounds_up: bool) -> Arithmetic:
    """One that `rounds_up` adds to each product what underflow may have taken from it."""

    def multiply(A: Scaled, B: Scaled) -> Scaled:
        matrices = product(A.matrices, B.matrices)
        if rounds_up:
            matrices += len(matrices) * jnp.finfo(matrices.dtype).tiny
        shift = binary_exponent(sum_along(lax.collapse(lax.stop_gradient(matrices), 0, 2)))
        log_scales = A.log_scales + B.log_scales + shift * math.log(2)
        return Scaled(matrices * power_of_two(-shift)[None, None], log_scales)

    def log_total(start: Array, last: Scaled) -> Array:
        return safe_log(dot(start, last.matrices.sum((1, 2)))) + last.log_scales[0]

    return Arithmetic(lambda M: Scaled(M, jnp.zeros_like(M[0, 0])), multiply, log_total)


def _wide_log_total(start: Array, last: Wide) -> Array:
    row = wide.product(Wide.of(start[None, :, None]), last)
    return jax.tree.map(lambda leaf: leaf[0], row).total().log()[0]


FAST = _scaled_arithmetic(rounds_up=False)
UPPER_BOUND = _scaled_arithmetic(rounds_up=True)
WIDE = Arithmetic(Wide.of, wide.product, _wide_log_total)
