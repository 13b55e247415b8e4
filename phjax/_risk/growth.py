"""How a simulated reserve grows between claims when the premium depends on it: x' = premium(x)."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

_MOST_STEPS = 10_000


class _Growth(NamedTuple):
    reserve: Float[Array, " paths"]
    remaining: Float[Array, " paths"]
    step: Float[Array, " paths"]
    taken: Array


def grow(
    premiums: Callable[[Array], Array],
    breakpoints: Float[Array, " b"],
    scale: Float[Array, ""],
    reserve: Float[Array, " paths"],
    wait: Float[Array, " paths"],
) -> Float[Array, " paths"]:
    """The reserves after these waits, by an adaptive Runge-Kutta method of third order.

    `scale` is the size of a claim. A reserve that claims can no longer dent becomes infinite, and
    one whose premium is negative becomes NaN.
    """
    eps = jnp.finfo(reserve.dtype).eps
    tolerance = max(1e-6, 30 * float(eps))

    def advance(growth: _Growth) -> _Growth:
        x, h = growth.reserve, jnp.minimum(growth.step, growth.remaining)
        ceiling = jnp.where(breakpoints > x[:, None], breakpoints, jnp.inf).min(-1, initial=jnp.inf)

        def slope(at: Array) -> Array:
            return premiums(
                jnp.minimum(jnp.maximum(at, x * (1 + 4 * eps)), ceiling * (1 - 4 * eps))
            )

        # Bogacki and Shampine's pair. Near a breakpoint, aim to land on it.
        first = slope(x)
        h = jnp.where(first * h > ceiling - x, (ceiling - x) / first, h)
        second = slope(x + h * first / 2)
        third = slope(x + h * second * 3 / 4)
        end = x + h * (2 * first + 3 * second + 4 * third) / 9
        error = h * jnp.abs(-5 * first + 6 * second + 8 * third - 9 * slope(end)) / 72
        error = (error + jnp.maximum(end - ceiling, 0)) / (tolerance * (x + scale))

        moves = (growth.remaining > 0) & (error <= 1)
        end = jnp.where(ceiling - end <= tolerance * (x + scale), ceiling, end)
        x = jnp.where(moves, jnp.where(end * eps > scale, jnp.inf, end), x)
        remaining = jnp.where(moves, growth.remaining - h, growth.remaining)
        factor = jnp.where(jnp.isnan(error), 0.2, jnp.clip(0.8 * error ** (-1 / 3), 0.2, 5))
        return _Growth(x, jnp.where(x < jnp.inf, remaining, 0), h * factor, growth.taken + 1)

    valid = (wait == 0) | (premiums(reserve) >= 0)
    growth = lax.while_loop(
        lambda growth: (growth.remaining > 0).any() & (growth.taken < _MOST_STEPS),
        advance,
        _Growth(reserve, jnp.where(valid, wait, 0), wait, jnp.int32(0)),
    )
    return jnp.where(valid & (growth.remaining == 0), growth.reserve, jnp.nan)
