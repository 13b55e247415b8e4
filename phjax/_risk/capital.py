"""The capital at which a ruin curve falls to a given probability."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._inputs import poisoned
from .._roots import find_root


def capital_for(
    log_ruin: Callable[[Array], Array],
    probability: Float[Array, " k"],
    at_zero: Float[Array, ""],
    at_infinity: Float[Array, ""],
    guess: Float[Array, "#k"],
    precision: float = 0.0,
) -> Float[Array, " k"]:
    """The least u >= 0 with ruin at most `probability`, for a curve with these limits.

    Where the limits are equal the answer needs no curve, and `log_ruin` may be any finite one.
    """
    start = lax.stop_gradient(jnp.broadcast_to(guess, probability.shape))
    first = lax.stop_gradient(jnp.log(jnp.where(at_zero > 0, at_zero, 1)))
    goal = jnp.log(jnp.where(probability > 0, probability, 1))
    inside = (probability > at_infinity) & (probability < at_zero) & (goal < first)

    # The drop from capital zero grows about in proportion to the capital, near zero and far out.
    # Entries that need no root get one that is found at once.
    def residual(capital: Array) -> Array:
        drop = (first - log_ruin(capital)) / jnp.where(inside, first - goal, 1)
        return jnp.log(jnp.where(inside, jnp.maximum(drop, 0), capital / start))

    hopeless = (probability <= at_infinity) & (probability < at_zero)
    edge = jnp.where(hopeless, jnp.inf, jnp.zeros_like(probability))
    edge = poisoned(edge, ~jnp.isnan(probability + at_zero + guess))
    return jnp.where(inside, find_root(residual, start, precision), edge)
