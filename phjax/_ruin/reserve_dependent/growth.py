"""How a simulated reserve grows between claims when the premium depends on it: x' = premium(x)."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

# A smooth premium needs a few steps for a wait. So many mean that it is not smooth.
_MOST_STEPS = 10_000

# The pair of Dormand and Prince (1980), "A family of embedded Runge-Kutta formulae". The last stage
# is at the end of the step.
_STAGES = [
    [1 / 5],
    [3 / 40, 9 / 40],
    [44 / 45, -56 / 15, 32 / 9],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
]
_ERROR = [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40]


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
    """The reserves after these waits, by an adaptive Runge-Kutta method.

    `scale` is the size of a claim. A reserve that claims can no longer dent becomes infinite, and
    one whose premium is negative becomes NaN.
    """
    eps = jnp.finfo(reserve.dtype).eps
    # Far below the sampling error of any simulation.
    tolerance = max(1e-6, 30 * float(eps))

    def advance(growth: _Growth) -> _Growth:
        x = growth.reserve
        h = jnp.minimum(growth.step, growth.remaining)
        ceiling = jnp.where(breakpoints[None] > x[:, None], breakpoints[None], jnp.inf)
        ceiling = ceiling.min(-1, initial=jnp.inf)

        def slope(at: Array) -> Array:
            return premiums(jnp.clip(at, x * (1 + 4 * eps), ceiling * (1 - 4 * eps)))

        # Near a breakpoint, aim to land on it. Time spent past it is handed back.
        slopes = [slope(x)]
        h = jnp.where(slopes[0] * h > ceiling - x, (ceiling - x) / slopes[0], h)
        for weights in _STAGES:
            end = x + h * _combined(weights, slopes)
            slopes.append(slope(end))
        error = h * jnp.abs(_combined(_ERROR, slopes)) / (tolerance * (x + scale))
        spent = h - jnp.where(end > ceiling, (end - ceiling) / slopes[-1], 0)

        is_accepted = (growth.remaining > 0) & (error <= 1)
        end = jnp.where(ceiling - end <= tolerance * (x + scale), ceiling, end)
        x = jnp.where(is_accepted, jnp.where(end * eps > scale, jnp.inf, end), x)
        remaining = jnp.where(is_accepted, growth.remaining - spent, growth.remaining)
        # The usual control of a step's size, for a method of order 5.
        factor = jnp.where(jnp.isnan(error), 0.2, jnp.clip(0.8 * error**-0.2, 0.2, 5))
        return _Growth(x, jnp.where(x < jnp.inf, remaining, 0), h * factor, growth.taken + 1)

    valid = (wait == 0) | (premiums(reserve) >= 0)
    growth = lax.while_loop(
        lambda growth: (growth.remaining > 0).any() & (growth.taken < _MOST_STEPS),
        advance,
        _Growth(reserve, jnp.where(valid, wait, 0), wait, jnp.int32(0)),
    )
    return jnp.where(valid & (growth.remaining == 0), growth.reserve, jnp.nan)


def _combined(weights: list[float], slopes: list[Array]) -> Array:
    terms = (weight * slope for weight, slope in zip(weights, slopes, strict=True))
    return sum(terms, jnp.zeros_like(slopes[0]))
