"""Random numbers for the sweeps. Each function returns the next key with its draws.

A sweep draws a few hundred numbers at a time, so a call costs more than its numbers do. Here one
call yields both the next key and the numbers. A key is the two words of a key of Threefry.
"""

import itertools
import math
from collections.abc import Iterable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from .. import _operations
from .._linear import dot

Key: TypeAlias = UInt32[Array, " 2"]

# Up to so many choices, running totals are quicker term by term than by a product.
_WRITTEN_OUT = 40


def own_keys(key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Key:
    """Keys of ours, from one of JAX's of any kind."""
    return jax.random.bits(key, (*shape, 2), jnp.uint32)


def uniforms(key: Key, shape: tuple[int, ...], dtype: jnp.dtype) -> tuple[Key, Array]:
    """Uniform numbers above zero, of 32 random bits each."""
    count = math.prod(shape)
    bits = _bits(key, 2 + count + count % 2)
    return bits[:2], (bits[2 : 2 + count].reshape(shape).astype(dtype) + 0.5) * 2.0**-32


def _bits(key: Key, count: int) -> UInt32[Array, " count"]:
    """On a CPU, JAX runs Threefry as a loop of seventy kernels, and XLA's own as one."""

    @jax.custom_batching.sequential_vmap  # or all members would draw from the first one's key
    def by_xla(key: Key) -> Array:
        algorithm = lax.RandomAlgorithm.RNG_THREE_FRY
        return lax.rng_bit_generator(jnp.pad(key, (0, 2)), (count,), jnp.uint32, algorithm)[1]

    if on_cpu():
        return by_xla(key)
    return jax.random.bits(jax.random.wrap_key_data(key, impl="threefry2x32"), (count,), jnp.uint32)


def on_cpu() -> bool:
    """Whether work is cut to fit a cache. An accelerator takes whole arrays."""
    return _operations.is_cpu(jax.default_backend())


def normals(u: Float[Array, "2 *shape"]) -> Float[Array, "*shape"]:
    """Standard normal numbers from pairs of uniform ones, after Box and Muller."""
    return jnp.sqrt(-2 * jnp.log(u[0])) * jnp.cos(2 * jnp.pi * u[1])


def pick(u: Float[Array, " n"], weights: Float[Array, "n m"]) -> Int[Array, " n"]:
    """For each row, an index drawn in proportion to its weights by the uniform number `u`."""
    if weights.shape[1] > _WRITTEN_OUT:
        totals = dot(np.tri(weights.shape[1], dtype=weights.dtype), weights.T)
        return (totals < (u * totals[-1])[None]).sum(0, dtype=jnp.int32)
    return _pick_column(u, jnp.unstack(weights, axis=1))


def _pick_column(u: Array, columns: Iterable[Array]) -> Array:
    *parts, total = itertools.accumulate(columns)
    passed = ((part < u * total).astype(jnp.int32) for part in parts)
    return sum(passed, jnp.zeros(len(u), jnp.int32))


def pick_poisson(u: Array, means: Float[Array, " n"], weights: Float[Array, "n m"]) -> Array:
    """`pick`, with weight k times the Poisson probability of k."""
    if weights.shape[1] > _WRITTEN_OUT:
        return pick(u, poisson(means, weights.shape[1]) * weights)
    ratios = (means * (1 / k) for k in range(1, weights.shape[1]))
    chances = itertools.accumulate(ratios, lax.mul, initial=jnp.ones_like(means))
    return _pick_column(u, map(lax.mul, chances, jnp.unstack(weights, axis=1)))


def poisson(means: Array | np.ndarray, terms: int) -> Float[Array, "n terms"]:
    """The Poisson probabilities of the first whole numbers."""
    k = np.arange(terms, dtype=means.dtype)[None]
    log_power = jnp.where(k > 0, k * jnp.log(means)[:, None], 0)
    return jnp.exp(log_power - means[:, None] - np.log(np.maximum(k, 1)).cumsum(1))


def pick_by_logs(u: Float[Array, " n"], log_weights: Float[Array, "n m"]) -> Int[Array, " n"]:
    """`pick`, from the logarithms of the weights."""
    return pick(u, jnp.exp(log_weights - log_weights.max(1, keepdims=True)))


def least_gamma(dtype: jnp.dtype) -> float:
    """Tiny shapes give numbers that underflow, and a rate of zero would change the structure."""
    return float(jnp.finfo(dtype).tiny) ** 0.25


def gammas(key: Key, shapes: Array) -> tuple[Key, Array]:
    """Gamma numbers of rate 1, by the method of Marsaglia and Tsang. Shape 0 gives 0.

    `jax.random.gamma` would take as long to compile as half the sweep.
    """
    small = shapes < 1
    d = jnp.where(small, shapes + 1, shapes) - 1 / 3

    def attempt(state: tuple[Key, Array]) -> tuple[Key, Array]:
        key, draws = state
        key, u = uniforms(key, (4, *shapes.shape), shapes.dtype)
        normal = normals(u[:2])
        v = (1 + normal / jnp.sqrt(9 * d)) ** 3
        rejected = (v <= 0) | (jnp.log(u[2]) > normal**2 / 2 + d * (1 - v + jnp.log(v)))
        value = d * v * jnp.where(small, u[3] ** (1 / shapes), 1)
        return key, jnp.where((draws < 0) & ~rejected, value, draws)

    key, draws = lax.while_loop(lambda s: (s[1] < 0).any(), attempt, (key, -jnp.ones_like(shapes)))
    return key, jnp.where(shapes == 0, 0, jnp.maximum(draws, least_gamma(shapes.dtype)))
