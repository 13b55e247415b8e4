"""The atom and the exits of a law, kept beside the `pi` and the matrix that users see.

Each is the complement of a sum of those: the atom is 1 - pi e, and the exits are -T e. But a tiny
one is lost in that sum. And near x = 0 the derivative in an exit of zero is so large that, added to
the derivatives in the entries of T, it leaves no digit of them. So a law keeps both apart. Users
may change `pi` and the matrix, or differentiate in them, without a thought for this: where the two
disagree, `pi` and the matrix decide.
"""

from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, PyTree

from ..._core.linear import complement, reduce_last_axis, rounding_error

# A complement below this power of eps, beside its terms, takes its own derivative. A larger one
# loses at most a quarter of its digits as a sum.
_SMALL = 0.25


class Complements(NamedTuple):
    """The atom and the exits that a law was built with.

    `probe` is a zero that depends on no parameter. It has a tangent only when the whole pytree is
    differentiated, and then every derivative must go to `pi` and the matrix.
    """

    atom: Float[Array, "*batch"]
    exits: Float[Array, "*batch p"]
    probe: Float[Array, "*batch"]

    @classmethod
    def of(cls, atom: Array, exits: Array) -> Self:
        """These complements, with a fresh probe."""
        return cls(atom, exits, jnp.zeros(atom.shape, atom.dtype))

    @classmethod
    def read(cls, pi: Array, matrix: Array, discrete: bool) -> Self:
        """The complements as far as `pi` and the matrix show them."""
        return cls.of(complement(pi, 1.0), complement(matrix, float(discrete)))


def kept_complement(terms: Array, total: float, kept: Array, probe: Array) -> Array:
    """`total` less the sum of `terms` along their last axis: `kept`, if that agrees with them."""
    if kept.shape != terms.shape[:-1]:
        return complement(terms, total)
    return _reconciled(total, terms, kept.astype(terms.dtype), probe)


def _compared(total: float, terms: Array, kept: Array) -> tuple[Array, Array, Array]:
    """The computed complement, whether `kept` agrees with it, and the size of the terms."""
    computed = complement(terms, total)
    size = jnp.maximum(reduce_last_axis(jnp.maximum, jnp.abs(terms)), total)
    tolerance = 2 * rounding_error(terms.shape[-1], terms.dtype) * size
    return computed, (jnp.abs(computed - kept) <= tolerance) & (kept >= 0), size


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _reconciled(total: float, terms: Array, kept: Array, probe: Array) -> Array:
    computed, agrees, _ = _compared(total, terms, kept)
    return jnp.where(agrees, kept, computed)


@partial(_reconciled.defjvp, symbolic_zeros=True)
def _(total: float, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    terms, kept, _ = primals
    d_terms, d_kept, d_probe = tangents
    value = _reconciled(total, *primals)
    if isinstance(d_terms, SymbolicZero):
        return value, jnp.zeros_like(value)
    if isinstance(d_kept, SymbolicZero) or not isinstance(d_probe, SymbolicZero):
        return value, -d_terms.sum(-1)
    _, agrees, size = _compared(total, *jax.lax.stop_gradient((terms, kept)))
    is_small = kept <= float(jnp.finfo(kept.dtype).eps) ** _SMALL * size
    return value, jnp.where(agrees & is_small, d_kept, -d_terms.sum(-1))
