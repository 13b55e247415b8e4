"""Roots of increasing functions on the positive half-line, differentiated implicitly."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ._sharding import alike

_MAX_STEPS = 200


class _Search(NamedTuple):
    """Brackets on log(x / guess), infinite until found, with the residuals at their ends."""

    low: Array
    high: Array
    at_low: Array
    at_high: Array
    trial: Array
    last_was_low: Array
    done: Array
    steps: Array


def find_root(residual: Callable[[Array], Array], guess: Array, precision: float = 0.0) -> Array:
    """The x > 0 at which `residual` rises through zero, entry by entry; NaN if none is found.

    The residual may be infinite away from the root, and converges fastest if it is roughly linear
    in log x. `guess` only has to be positive. Derivatives of any order follow from the residual's.
    A noisy residual needs a `precision`: how near it, or log x, has to come.
    """
    return lax.custom_root(
        residual,
        lax.stop_gradient(guess),
        partial(search_root, precision=precision),
        lambda slope, change: change / slope(jnp.ones_like(change)),
    )


def search_root(residual: Callable[[Array], Array], guess: Array, precision: float = 0.0) -> Array:
    """Like `find_root`, with no derivative.

    It widens by doubling until the root is bracketed, then closes in by the Anderson-Björck rule.
    """
    info = jnp.finfo(guess.dtype)
    precision = max(precision, 4 * float(info.eps))
    # Beyond these, guess * exp(trial) is 0 or infinite.
    floor = jnp.log(info.tiny) - jnp.log(guess)
    ceiling = jnp.log(info.max) - jnp.log(guess) - 1

    def at(trial: Array) -> Array:
        return guess * jnp.exp(trial / 2) * jnp.exp(trial / 2)

    def step(search: _Search) -> _Search:
        value = residual(at(search.trial))
        is_low = value < 0
        # When the same end moves twice, shrink the other's residual so that it moves too.
        shrink = 1 - value / jnp.where(is_low, search.at_low, search.at_high)
        shrink = jnp.where(is_low == search.last_was_low, jnp.where(shrink > 0, shrink, 0.5), 1)
        low = jnp.where(is_low, search.trial, search.low)
        high = jnp.where(is_low, search.high, search.trial)
        at_low = jnp.where(is_low, value, search.at_low * shrink)
        at_high = jnp.where(is_low, search.at_high * shrink, value)

        tolerance = precision * (1 + jnp.abs(search.trial))
        share = at_low / (at_low - at_high)
        stalled = (search.steps > 12) & (search.steps % 2 == 0)
        share = jnp.where(jnp.isfinite(at_low - at_high) & ~stalled, share, 0.5)
        inside = jnp.clip(low + share * (high - low), low + tolerance, high - tolerance)
        outside = search.trial + jnp.where(is_low, 1.0, -1.0) * (1 + jnp.abs(search.trial))
        trial = jnp.where(jnp.isfinite(high - low), inside, jnp.clip(outside, floor, ceiling))

        found = (jnp.abs(value) <= precision) | (high - low <= 2 * tolerance)
        trial = jnp.where(found, search.trial, trial)
        trial = jnp.where(high <= floor, -jnp.inf, jnp.where(low >= ceiling, jnp.inf, trial))
        trial = jnp.where(search.done, search.trial, jnp.where(jnp.isnan(value), jnp.nan, trial))
        done = search.done | found | ~jnp.isfinite(trial)
        # A finished entry keeps its root in `trial`, whatever its brackets go on to say.
        return _Search(low, high, at_low, at_high, trial, is_low, done, search.steps + 1)

    infinite, never = jnp.full_like(guess, jnp.inf), jnp.zeros_like(guess, bool)
    start = _Search(
        -infinite, infinite, -infinite, infinite, jnp.zeros_like(guess), never, never, jnp.int32(0)
    )
    search = lax.while_loop(
        lambda s: ~s.done.all() & (s.steps < _MAX_STEPS), step, alike(start, guess)
    )
    return jnp.where(search.done, at(search.trial), jnp.nan)
