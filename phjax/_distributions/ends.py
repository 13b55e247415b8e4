"""The atom and the exits of a law, kept beside the `pi` and the matrix that users see.

Each is also what a sum of those lacks. But a tiny one is lost in that sum; and near zero the slope
in a closed one is so large that, added to the slopes in the entries, it leaves no digit of them.
So a law keeps both apart. Users may change `pi` and the matrix, or differentiate in them, without
a thought for this, and those then have the last word.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from .._linear import along_rows, rounding, shortfall


class Ends(NamedTuple):
    """What a law was built with.

    `probe` is a zero that depends on no parameter. It has a tangent only when the whole pytree is
    differentiated, and then every slope must go to `pi` and the matrix.
    """

    atom: Float[Array, "*batch"]
    exits: Float[Array, "*batch p"]
    probe: Float[Array, "*batch"]

    @classmethod
    def of(cls, atom: Array, exits: Array) -> "Ends":
        """These ends, with a fresh probe."""
        return cls(atom, exits, jnp.zeros(atom.shape, atom.dtype))

    @classmethod
    def read(cls, pi: Array, matrix: Array, discrete: bool) -> "Ends":
        """All that can be told from `pi` and the matrix."""
        return cls.of(shortfall(pi, 1.0), shortfall(matrix, float(discrete)))


def lacking(terms: Array, total: float, kept: Array, probe: Array) -> Array:
    """What the sum along the last axis lacks of `total`: `kept`, unless the terms deny it."""
    if kept.shape != terms.shape[:-1]:
        return shortfall(terms, total)
    return _lacking(total, terms, kept.astype(terms.dtype), probe)


def _compared(total: float, terms: Array, kept: Array) -> tuple[Array, Array, Array]:
    """The shortfall, whether `kept` agrees with it, and the size of the terms."""
    computed = shortfall(terms, total)
    size = jnp.maximum(along_rows(jnp.maximum, jnp.abs(terms)), total)
    slack = 2 * rounding(terms.shape[-1], terms.dtype) * size
    return computed, (jnp.abs(computed - kept) <= slack) & (kept >= 0), size


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _lacking(total: float, terms: Array, kept: Array, probe: Array) -> Array:
    computed, agrees, _ = _compared(total, terms, kept)
    return jnp.where(agrees, kept, computed)


@partial(_lacking.defjvp, symbolic_zeros=True)
def _(total: float, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (terms, kept, _), (d_terms, d_kept, d_probe) = primals, tangents
    value = _lacking(total, *primals)
    if isinstance(d_terms, SymbolicZero):
        return value, jnp.zeros_like(value)
    if isinstance(d_kept, SymbolicZero) or not isinstance(d_probe, SymbolicZero):
        return value, -d_terms.sum(-1)
    _, agrees, size = _compared(total, *jax.lax.stop_gradient((terms, kept)))
    small = kept <= float(jnp.finfo(kept.dtype).eps) ** 0.25 * size
    return value, jnp.where(agrees & small, d_kept, -d_terms.sum(-1))
