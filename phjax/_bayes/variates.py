"""Random numbers for the sweeps. Each function returns the next key with its draws.

A sweep draws a few hundred numbers at a time, so a call costs more than its numbers do. Here one
call yields both the next key and the numbers.
"""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from .._linear import dot

# Up to so many choices, running totals are quicker term by term than by a product.
_WRITTEN_OUT = 48


def uniforms(
    key: PRNGKeyArray, shape: tuple[int, ...], dtype: jnp.dtype
) -> tuple[PRNGKeyArray, Array]:
    """Uniform numbers above zero, of 32 random bits each, from a key of `threefry`."""
    count = math.prod(shape)
    bits = _bits(jax.random.key_data(key), 2 + count + count % 2)
    return threefry(bits[:2]), (bits[2 : 2 + count].reshape(shape).astype(dtype) + 0.5) * 2.0**-32


def own_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """A key of `threefry`, from a key of any kind."""
    return threefry(jax.random.bits(key, (2,), jnp.uint32))


def threefry(seed: UInt32[Array, " 2"]) -> PRNGKeyArray:
    """The key that consists of these bits."""
    return jax.random.wrap_key_data(seed, impl="threefry2x32")


def _bits(seed: UInt32[Array, " 2"], count: int) -> UInt32[Array, " count"]:
    """On a CPU, JAX runs Threefry as a loop of seventy kernels, and XLA's own as one."""

    @jax.custom_batching.sequential_vmap  # or all members would draw from the first one's key
    def by_xla(seed: Array) -> Array:
        algorithm = lax.RandomAlgorithm.RNG_THREE_FRY
        return lax.rng_bit_generator(jnp.pad(seed, (0, 2)), (count,), jnp.uint32, algorithm)[1]

    def by_jax(seed: Array) -> Array:
        return jax.random.bits(threefry(seed), (count,), jnp.uint32)

    return lax.platform_dependent(seed, cpu=by_xla, default=by_jax)


def pick(u: Float[Array, " n"], weights: Float[Array, "n m"]) -> Int[Array, " n"]:
    """For each row, an index drawn in proportion to its weights by the uniform number `u`."""
    if weights.shape[1] > _WRITTEN_OUT:
        totals = dot(np.tri(weights.shape[1], dtype=weights.dtype), weights.T)
        return (totals < u * totals[-1]).sum(0, dtype=jnp.int32)
    *partial, total = itertools.accumulate(jnp.unstack(weights, axis=1))
    return sum((part < u * total for part in partial), jnp.zeros(len(u), jnp.int32))


def pick_by_logs(u: Float[Array, " n"], log_weights: Float[Array, "n m"]) -> Int[Array, " n"]:
    """`pick`, from the logarithms of the weights."""
    return pick(u, jnp.exp(log_weights - log_weights.max(1, keepdims=True)))


def gammas(key: PRNGKeyArray, shapes: Array) -> tuple[PRNGKeyArray, Array]:
    """Gamma numbers of rate 1, by the method of Marsaglia and Tsang. Shape 0 gives 0.

    `jax.random.gamma` would take as long to compile as half the sweep. Tiny shapes give numbers
    that underflow, and a rate of zero would change the structure of a model, so there is a floor.
    """
    small = shapes < 1
    d = shapes + small - 1 / 3

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        key, draws = state
        key, u = uniforms(key, (4, *shapes.shape), shapes.dtype)
        normal = jnp.sqrt(-2 * jnp.log(u[0])) * jnp.cos(2 * jnp.pi * u[1])
        v = (1 + normal / jnp.sqrt(9 * d)) ** 3
        rejected = (v <= 0) | (jnp.log(u[2]) > normal**2 / 2 + d * (1 - v + jnp.log(v)))
        value = d * v * jnp.where(small, u[3] ** (1 / shapes), 1)
        return key, jnp.where((draws < 0) & ~rejected, value, draws)

    key, draws = lax.while_loop(lambda s: (s[1] < 0).any(), attempt, (key, -jnp.ones_like(shapes)))
    floor = float(jnp.finfo(shapes.dtype).tiny) ** 0.25
    return key, jnp.where(shapes == 0, 0, jnp.maximum(draws, floor))
