"""Linear algebra on rates and probabilities that keeps the relative accuracy of every entry."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

# A GPU would otherwise multiply float32 as TF32, with three digits.
dot = partial(jnp.matmul, precision=lax.Precision.HIGHEST)


def off_diagonal(matrix: Float[Array, "*batch p p"]) -> Float[Array, "*batch p p"]:
    """The matrix with zeros on its diagonal."""
    return jnp.where(jnp.eye(matrix.shape[-1], dtype=bool), 0, matrix)


def diagonal(matrix: Float[Array, "*batch p p"]) -> Float[Array, "*batch p"]:
    """The diagonals of a batch of matrices."""
    return jnp.where(jnp.eye(matrix.shape[-1], dtype=bool), matrix, 0).sum(-1)


def with_diagonal(
    matrix: Float[Array, "*batch p p"], values: Float[Array, "*batch p"]
) -> Float[Array, "*batch p p"]:
    """The matrix with `values` on its diagonal."""
    return jnp.where(jnp.eye(matrix.shape[-1], dtype=bool), values[..., None], matrix)


def subgenerator(
    jumps: Float[Array, "*batch p p"], exits: Float[Array, "*batch p"]
) -> Float[Array, "*batch p p"]:
    """The matrix T with these rates between phases (its diagonal is ignored) and out of them."""
    return with_diagonal(jumps, -off_diagonal(jumps).sum(-1) - exits)


def stochastic(matrix: Float[Array, "s s"]) -> Float[Array, "s s"]:
    """Rows rescaled to sum to 1, as they do but for rounding.

    The chance of staying in a slow phase is 1 less a few ulps, and squaring doubles its error each
    time. This recomputes it from the chances of leaving, which are accurate.
    """
    return matrix / lax.stop_gradient(matrix.sum(-1, keepdims=True))


def in_value(exact: Array, differentiable: Array) -> Array:
    """The value of `exact` with the derivatives of `differentiable`, which must be finite."""
    return lax.stop_gradient(exact) + (differentiable - lax.stop_gradient(differentiable))


def rounding(terms: int, dtype: DTypeLike) -> float:
    """The relative error that rounding alone can leave in a sum of so many terms."""
    return 4 * terms**0.5 * float(jnp.finfo(dtype).eps)


@partial(jax.jit, static_argnames="total")
def shortfall(terms: Float[Array, "*batch p"], total: float = 0.0) -> Float[Array, "*batch"]:
    """`total` minus the sum along the last axis, and exactly zero where only rounding is left.

    An exit rate may be the tiny remainder of huge rates. So each term is split into a multiple of
    one coarse unit, and those add without error, and a small rest.
    """
    values = lax.stop_gradient(terms)
    largest = jnp.max(jnp.abs(values), axis=-1, keepdims=True, initial=total)
    unit = power_of_two(binary_exponent(largest) + 12 - jnp.finfo(terms.dtype).nmant)
    coarse = jnp.where(unit > 0, jnp.round(values / unit) * unit, 0)
    missing = (total - coarse.sum(-1)) - (values - coarse).sum(-1)
    is_rounding = jnp.abs(missing) <= rounding(terms.shape[-1], terms.dtype) * largest[..., 0]
    return in_value(jnp.where(is_rounding, 0, missing), -terms.sum(-1))


def binary_exponent(x: Array) -> Array:
    """floor(log2 |x|), read from the bits, and kept to where its negative is an exponent too."""
    x = jnp.abs(lax.stop_gradient(x))
    info = jnp.finfo(x.dtype)
    bits = lax.bitcast_convert_type(x, f"int{info.bits}") >> info.nmant
    return jnp.minimum(bits.astype(jnp.int32) + info.minexp - 1, -info.minexp).astype(x.dtype)


def power_of_two(exponent: Array) -> Array:
    """2^exponent for whole exponents. Unlike `jnp.exp2` it is exact, and costs next to nothing."""
    info = jnp.finfo(exponent.dtype)
    biased = jnp.clip(exponent, info.minexp - 1, info.maxexp).astype(jnp.int32) + 1 - info.minexp
    return lax.bitcast_convert_type(biased.astype(f"int{info.bits}") << info.nmant, info.dtype)


def ratio(above: Array, below: Array) -> Array:
    """above / below, whose derivative does not form 1 / below^2, which may overflow.

    The common factor is multiplied in, because XLA would merge divisions back into that square.
    """
    scale = power_of_two(-binary_exponent(below))
    return (above * scale) / (below * scale)


def occupation(
    T: Float[Array, "p p"], exits: Float[Array, " p"]
) -> tuple[Float[Array, "p p"], Float[Array, " p"]]:
    """The expected time in phase j from phase i, (-T)^-1, and the pivots met in finding it.

    Gauss-Jordan elimination in the manner of Grassmann, Taksar and Heyman: a pivot is the sum of
    the rates out of a phase, never a difference, so stiff models keep their digits. The diagonal
    of T is not read. Exits may be negative, as in T + sI; the integral of exp(Tx) then converges
    just if all pivots are positive.
    """
    phases = len(exits)
    index = jnp.arange(phases)
    identity = jnp.eye(phases, dtype=T.dtype)

    # Row i holds its rates to the phases not yet eliminated, its exit rate, and a right-hand side.
    def eliminate(rows: Array, k: Array) -> tuple[Array, Array]:
        column = jnp.arange(2 * phases + 1)
        row = jnp.where(column > k, rows[k], 0)
        pivot = jnp.where(column <= phases, row, 0).sum()
        row = ratio(row, pivot)
        return jnp.where((index == k)[:, None], row, rows + rows[:, k, None] * row), pivot

    rows, pivots = lax.scan(eliminate, jnp.hstack([T, exits[:, None], identity]), index)
    return rows[:, phases + 1 :], pivots


def reachable(
    sources: Bool[Array, "*batch p"], edges: Bool[Array, "*batch p p"]
) -> Bool[Array, "*batch p"]:
    """The phases that some path along `edges` leads to from `sources`, those included."""

    def widen(state: tuple[Array, Array]) -> tuple[Array, Array]:
        found = state[0] | (state[0][..., None] & edges).any(-2)
        return found, (found != state[0]).any() & ~found.all()

    return lax.while_loop(lambda state: state[1], widen, (sources, ~sources.all()))[0]
