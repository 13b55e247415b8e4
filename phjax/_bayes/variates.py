"""Random numbers for the sweeps. Each function returns the next key with its draws.

Every use of JAX's generator is compiled as a loop of its own, and those loops dominate the time
that a sweep takes to compile. So here one use yields both the next key and the numbers.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._linear import dot


def uniforms(
    key: PRNGKeyArray, shape: tuple[int, ...], dtype: jnp.dtype
) -> tuple[PRNGKeyArray, Array]:
    """Uniform numbers above zero, of 32 random bits each: the words of freshly split keys."""
    count, words = math.prod(shape), jax.random.key_data(key).size
    keys = jax.random.split(key, 1 + math.ceil(count / words))
    bits = jax.random.key_data(keys[1:]).ravel()[:count].reshape(shape)
    return keys[0], (bits.astype(dtype) + 0.5) * 2.0**-32


def pick(u: Float[Array, " n"], weights: Float[Array, "n m"]) -> Int[Array, " n"]:
    """For each row, an index drawn in proportion to its weights by the uniform number `u`."""
    totals = dot(np.tri(weights.shape[1], dtype=weights.dtype), weights.T)
    return (totals < u * totals[-1]).sum(0, dtype=jnp.int32)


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
