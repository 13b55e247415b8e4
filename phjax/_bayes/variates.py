"""Random variates for the sweeps, on keys that are two plain words.

A sweep draws a few hundred numbers at a time, so a call of the generator costs more than its
numbers do. Here one call yields both the next key and the numbers, and a function that takes a key
returns the next one first. The other functions turn given uniform numbers `u` into variates.
"""

import itertools
import math
from collections.abc import Iterable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from .._core.linear import dot
from .._core.platform import on_cpu

# The two words of a key of the Threefry generator.
RawKey: TypeAlias = UInt32[Array, " 2"]

# Up to so many categories, cumulative sums are quicker term by term than by a matrix product.
_MOST_UNROLLED = 40


def raw_keys(key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> UInt32[Array, "*shape 2"]:
    """Independent raw keys, from one JAX key of any implementation."""
    return jax.random.bits(key, (*shape, 2), jnp.uint32)


def uniforms(key: RawKey, shape: tuple[int, ...], dtype: DTypeLike) -> tuple[RawKey, Array]:
    """The next key, and uniform numbers above zero, of 32 random bits each."""
    count = math.prod(shape)
    # Threefry makes its words in pairs.
    words = _random_words(key, 2 + count + count % 2)
    next_key = words[:2]
    integers = words[2 : 2 + count].reshape(shape)
    return next_key, (integers.astype(dtype) + 0.5) * 2.0**-32


def _random_words(key: RawKey, count: int) -> UInt32[Array, " count"]:
    """`count` words of 32 random bits from Threefry.

    On a CPU, `jax.random.bits` runs it as a loop of seventy kernels, and XLA's generator as one.
    """

    # Under a plain `vmap`, XLA's generator would draw all members from the first one's key.
    @jax.custom_batching.sequential_vmap
    def by_xla(key: RawKey) -> Array:
        algorithm = lax.RandomAlgorithm.RNG_THREE_FRY
        _, words = lax.rng_bit_generator(jnp.pad(key, (0, 2)), (count,), jnp.uint32, algorithm)
        return words

    if on_cpu():
        return by_xla(key)
    return jax.random.bits(jax.random.wrap_key_data(key, impl="threefry2x32"), (count,), jnp.uint32)


def normals(u: Float[Array, "2 *shape"]) -> Float[Array, "*shape"]:
    """Standard normal numbers, each from a pair of uniform ones.

    Box and Muller (1958), "A note on the generation of random normal deviates".
    """
    return jnp.sqrt(-2 * jnp.log(u[0])) * jnp.cos(2 * jnp.pi * u[1])


def categorical(u: Float[Array, " n"], weights: Float[Array, "n m"]) -> Int[Array, " n"]:
    """For each row of `weights`, an index drawn in proportion to them, by inversion of `u`."""
    categories = weights.shape[1]
    if categories > _MOST_UNROLLED:
        cumulative = dot(np.tri(categories, dtype=weights.dtype), weights.T)
        return (cumulative < (u * cumulative[-1])[None]).sum(0, dtype=jnp.int32)
    return _unrolled_categorical(u, jnp.unstack(weights, axis=1))


def categorical_from_logs(
    u: Float[Array, " n"], log_weights: Float[Array, "n m"]
) -> Int[Array, " n"]:
    """For each row, an index drawn in proportion to `exp(log_weights)`."""
    return categorical(u, exp_below_one(log_weights))


def exp_below_one(logs: Float[Array, "n m"]) -> Float[Array, "n m"]:
    """`exp(logs)`, with each row scaled so that its largest entry is 1."""
    return jnp.exp(logs - logs.max(1, keepdims=True))


def weighted_poisson(
    u: Float[Array, " n"], means: Float[Array, " n"], weights: Float[Array, "n m"]
) -> Int[Array, " n"]:
    """For each row, a count k < m drawn in proportion to `weights[k] * mean^k / k!`."""
    terms = weights.shape[1]
    if terms > _MOST_UNROLLED:
        return categorical(u, poisson_pmf(means, terms) * weights)
    ratios = (means * (1 / k) for k in range(1, terms))
    poisson_terms = itertools.accumulate(ratios, lax.mul, initial=jnp.ones_like(means))
    return _unrolled_categorical(u, map(lax.mul, poisson_terms, jnp.unstack(weights, axis=1)))


def _unrolled_categorical(u: Float[Array, " n"], columns: Iterable[Array]) -> Int[Array, " n"]:
    """`categorical` from the columns of the weights, as elementwise work that fuses."""
    *partial_sums, total = itertools.accumulate(columns)
    passed = ((partial_sum < u * total).astype(jnp.int32) for partial_sum in partial_sums)
    return sum(passed, jnp.zeros(len(u), jnp.int32))


def poisson_pmf(means: Float[Array | np.ndarray, " n"], terms: int) -> Float[Array, "n terms"]:
    """For each mean, the Poisson probabilities of 0, 1, ..., `terms` - 1."""
    k = np.arange(terms, dtype=means.dtype)[None]
    log_powers = jnp.where(k > 0, k * jnp.log(means)[:, None], 0)
    log_factorials = np.log(np.maximum(k, 1)).cumsum(1)
    return jnp.exp(log_powers - means[:, None] - log_factorials)


def smallest_gamma(dtype: DTypeLike) -> float:
    """The floor under a gamma variate of positive shape.

    Tiny shapes give variates that underflow, and a rate of zero would change the structure. A
    product of a few numbers at this floor can still be represented.
    """
    return float(jnp.finfo(dtype).tiny) ** 0.25


def gammas(key: RawKey, shapes: Float[Array, " n"]) -> tuple[RawKey, Float[Array, " n"]]:
    """The next key, and gamma variates of rate 1. Shape 0 gives 0.

    Marsaglia and Tsang (2000), "A simple method for generating gamma variables", whose letters `d`
    and `v` these are. `jax.random.gamma` would take as long to compile as half the sweep.
    """
    # A gamma of shape a < 1 is one of shape a + 1, times a uniform number to the power 1 / a.
    is_boosted = shapes < 1
    d = jnp.where(is_boosted, shapes + 1, shapes) - 1 / 3

    def attempt(carry: tuple[RawKey, Array]) -> tuple[RawKey, Array]:
        key, variates = carry
        key, u = uniforms(key, (4, *shapes.shape), shapes.dtype)
        u_accept, u_boost = u[2:]
        normal = normals(u[:2])
        v = (1 + normal / jnp.sqrt(9 * d)) ** 3
        rejected = (v <= 0) | (jnp.log(u_accept) > normal**2 / 2 + d * (1 - v + jnp.log(v)))
        proposal = d * v * jnp.where(is_boosted, u_boost ** (1 / shapes), 1)
        return key, jnp.where((variates < 0) & ~rejected, proposal, variates)

    def any_missing(carry: tuple[RawKey, Array]) -> Array:
        _, variates = carry
        return (variates < 0).any()

    missing = -jnp.ones_like(shapes)
    key, variates = lax.while_loop(any_missing, attempt, (key, missing))
    return key, jnp.where(shapes == 0, 0, jnp.maximum(variates, smallest_gamma(shapes.dtype)))
