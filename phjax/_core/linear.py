"""Linear algebra on rates and probabilities that keeps the relative accuracy of every entry."""

import math
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float

# Up to this length, a reduction is fastest when it is written out term by term.
_SHORT_AXIS = 12
# The coarse parts in `complement` leave so many bits free, so that 2^12 of them add without error.
_SPARE_BITS = 12

# The matrix product. A GPU would otherwise multiply float32 as TF32, with three digits.
dot = partial(jnp.matmul, precision=lax.Precision.HIGHEST)


def _on_diagonal(matrix: Array) -> Array:
    index = partial(lax.broadcasted_iota, jnp.int32, matrix.shape)
    return index(matrix.ndim - 2) == index(matrix.ndim - 1)


def off_diagonal(matrix: Float[Array, "*batch p p"]) -> Float[Array, "*batch p p"]:
    """The matrix with zeros on its diagonal."""
    return jnp.where(_on_diagonal(matrix), 0, matrix)


def diagonal(matrix: Float[Array, "*batch p p"]) -> Float[Array, "*batch p"]:
    """The diagonals of a batch of matrices."""
    return jnp.where(_on_diagonal(matrix), matrix, 0).sum(-1)


def with_diagonal(
    matrix: Float[Array, "*batch p p"], values: Float[Array, "*batch p"]
) -> Float[Array, "*batch p p"]:
    """The matrix with `values` on its diagonal."""
    return jnp.where(_on_diagonal(matrix), values[..., None], matrix)


def subgenerator(
    jumps: Float[Array, "*batch p p"], exits: Float[Array, "*batch p"]
) -> Float[Array, "*batch p p"]:
    """The matrix T with these rates between phases (its diagonal is ignored) and out of them."""
    return with_diagonal(jumps, -off_diagonal(jumps).sum(-1) - exits)


def straight_through(exact: Array, differentiable: Array) -> Array:
    """The value of `exact` with the derivatives of `differentiable`, which must be finite."""
    return lax.stop_gradient(exact) + (differentiable - lax.stop_gradient(differentiable))


def rounding_error(terms: int, dtype: DTypeLike) -> float:
    """The relative error that rounding alone can leave in a sum of so many terms."""
    return 4 * terms**0.5 * float(jnp.finfo(dtype).eps)


def reduce_last_axis(operation: Any, values: Array) -> Array:
    """The reduction by a ufunc over the last axis. A short one is written out, which is faster."""
    if values.shape[-1] > _SHORT_AXIS:
        return operation.reduce(values, axis=-1)
    return reduce(operation, jnp.unstack(values, axis=-1))


@partial(jax.jit, static_argnames="total")
def complement(terms: Float[Array, "*batch p"], total: float = 0.0) -> Float[Array, "*batch"]:
    """`total` minus the sum along the last axis, and exactly zero where only rounding is left.

    An exit rate may be the tiny remainder of huge rates. So each term is split into a multiple of
    one coarse unit, and a small rest, and the multiples add without error. This is the extraction
    step of Rump, Ogita and Oishi (2008), "Accurate floating-point summation, part I".
    """
    values = lax.stop_gradient(terms)
    largest = jnp.maximum(reduce_last_axis(jnp.maximum, jnp.abs(values)), total)[..., None]
    unit = power_of_two(binary_exponent(largest) + _SPARE_BITS - jnp.finfo(terms.dtype).nmant)
    coarse = jnp.where(unit > 0, jnp.round(values / unit) * unit, 0)
    missing = (total - reduce_last_axis(jnp.add, coarse)) - reduce_last_axis(
        jnp.add, values - coarse
    )
    is_rounding = jnp.abs(missing) <= rounding_error(terms.shape[-1], terms.dtype) * largest[..., 0]
    return straight_through(jnp.where(is_rounding, 0, missing), -terms.sum(-1))


@jax.jit
def binary_exponent(x: Array) -> Array:
    """floor(log2 |x|), read from the bits, and kept to where its negative is an exponent too."""
    x = jnp.abs(lax.stop_gradient(x))
    info = jnp.finfo(x.dtype)
    # The biased exponent becomes the last bits of a float, which spares a slow conversion.
    biased = _bits(x) >> info.nmant | _bits(jnp.asarray(2.0**info.nmant, x.dtype))
    exponent = lax.bitcast_convert_type(biased, x.dtype) - (2.0**info.nmant + 1 - info.minexp)
    return jnp.minimum(exponent, -info.minexp)


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, f"int{jnp.finfo(x.dtype).bits}")


@jax.jit
def power_of_two(exponent: Array) -> Array:
    """2^exponent for whole exponents. Unlike `jnp.exp2` it is exact, and costs next to nothing."""
    info = jnp.finfo(exponent.dtype)
    within = jnp.clip(lax.stop_gradient(exponent), info.minexp - 1, info.maxexp)
    biased = _bits(within + (2.0**info.nmant + 1 - info.minexp))
    return lax.bitcast_convert_type(biased << info.nmant, info.dtype)


def safe_divide(above: Array, below: Array) -> Array:
    """above / below, whose derivative does not form 1 / below^2, which may overflow.

    The common factor is multiplied in, because XLA would merge divisions back into that square.
    """
    scale = power_of_two(-binary_exponent(below)).astype(below.dtype)
    return (above * scale) / (below * scale)


def safe_multiply(values: Array, factor: Array) -> Array:
    """The products with a positive `factor`, in which an infinite value has no derivative."""
    is_infinite = jnp.isinf(values)
    finite = jnp.where(is_infinite, 0, values) * factor
    return jnp.where(is_infinite, lax.stop_gradient(values * factor), finite)


def normalised(weights: Array) -> Array:
    """Weights divided by their sum along the last axis."""
    return safe_divide(weights, weights.sum(-1, keepdims=True))


def clip(x: Array, low: ArrayLike, high: ArrayLike) -> Array:
    """Like `jnp.clip`, which would halve the derivative of an x that equals a bound."""
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


def at_most(values: Array, bound: ArrayLike) -> Array:
    """Values that can pass a bound only by rounding, held to it. Derivatives are untouched."""
    return values - lax.stop_gradient(jnp.maximum(values - bound, 0))


def safe_log(values: Array) -> Array:
    """The logarithm, whose second derivative does not overflow at a tiny value.

    That of zero is minus infinity, with derivative zero.
    """
    zero = values == 0
    values = jnp.where(zero, 1, values)
    exponent = binary_exponent(values)
    # Rescaling costs the last digit of a logarithm near zero, so moderate values are left alone.
    exponent = jnp.where(exponent < -32, exponent, 0)
    logs = jnp.log(values * power_of_two(-exponent)) + exponent * math.log(2)
    return jnp.where(zero, -jnp.inf, logs)


def occupation_times(
    T: Float[Array, "p p"], exits: Float[Array, " p"]
) -> tuple[Float[Array, "p p"], Float[Array, " p"]]:
    """The expected time in phase j from phase i, (-T)^-1, and the pivots met in finding it.

    Gauss-Jordan elimination in the manner of Grassmann, Taksar and Heyman (1985), "Regenerative
    analysis and steady state distributions for Markov chains": a pivot is the sum of the rates out
    of a phase, never a difference, so stiff models keep their digits. The diagonal of T is not
    read. Exits may be negative, as in T + sI; the integral of exp(Tx) then converges just if all
    pivots are positive.
    """
    phases = len(exits)
    index = jnp.arange(phases)
    identity = jnp.eye(phases, dtype=T.dtype)

    # Row i holds its rates to the phases not yet eliminated, its exit rate, and a right-hand side.
    def eliminate(rows: Array, k: Array) -> tuple[Array, Array]:
        column = jnp.arange(2 * phases + 1)
        row = jnp.where(column > k, rows[k], 0)
        pivot = jnp.where(column <= phases, row, 0).sum()
        row = safe_divide(row, pivot)
        others = rows + rows[:, k, None] * row[None]
        return jnp.where((index == k)[:, None], row[None], others), pivot

    rows, pivots = lax.scan(eliminate, jnp.hstack([T, exits[:, None], identity]), index)
    return rows[:, phases + 1 :], pivots


def stationary_law(generator: Float[Array, "p p"], recurrent: Array) -> Float[Array, " p"]:
    """The shares of time of a chain with one closed class, which holds the state `recurrent`.

    They are those of one round trip from that state. The diagonal of the generator is not read.
    """
    rates = off_diagonal(generator)
    is_home = jnp.arange(len(rates)) == recurrent
    # A trip may also end at home, which changes no share, and lets a lone state end its trip.
    pause = lax.stop_gradient(jnp.where(rates.max() > 0, rates.max(), 1))
    returns = jnp.where(is_home, pause, jnp.where(is_home[None], rates, 0).sum(-1))
    times, _ = occupation_times(jnp.where(is_home[None], 0, rates), returns)
    return normalised(times[recurrent])


def kronecker_sum(A: Float[Array, "p p"], B: Float[Array, "q q"]) -> Float[Array, "pq pq"]:
    """The rates of two independent chains as one, in which the state of B changes fastest."""
    return jnp.kron(A, jnp.eye(len(B), dtype=B.dtype)) + jnp.kron(jnp.eye(len(A), dtype=A.dtype), B)


def reachable(
    sources: Bool[Array, "*batch p"], edges: Bool[Array, "*batch p p"]
) -> Bool[Array, "*batch p"]:
    """The phases that some path along `edges` leads to from `sources`, those included."""

    def widen(state: tuple[Array, Array]) -> tuple[Array, Array]:
        before, _ = state
        found = before | (before[..., None] & edges).any(-2)
        goes_on = (found != before).any() & ~found.all()
        return found, goes_on

    return lax.while_loop(lambda state: state[1], widen, (sources, ~sources.all()))[0]
