"""Roots of increasing functions on the positive half-line, differentiated implicitly.

The search works in log x. It doubles its steps until the root is bracketed, and then closes in by
the rule of Anderson and Björck (1973), "A new high order method of regula falsi type for computing
a root of an equation". All entries of an array are searched side by side.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .transforms.derivatives import as_root_of
from .transforms.primitives import materialized
from .transforms.traced_function import TracedFunction

# Enough to bracket any float, and then to bisect it to the last digit at every other step.
_MAX_STEPS = 200
# A smooth residual has converged by this step. From then on, every other step is a bisection.
_FIRST_BISECTION = 12

Residual = Callable[[Array], Array]
# From x: a residual, and whether it is accurate.
CheckedResidual = Callable[[Array], tuple[Array, Array]]


class _Bound(NamedTuple):
    """One end of a bracket on log(x / guess). It is infinite until it has been found."""

    position: Array
    residual: Array
    is_accurate: Array


class _Search(NamedTuple):
    """The state of the search. An entry that is `done` keeps its root in `trial`."""

    low: _Bound
    high: _Bound
    trial: Array
    last_was_low: Array
    done: Array
    steps: Array


def find_root(residual: Residual, guess: Array, precision: float = 0.0) -> Array:
    """The x > 0 at which `residual` rises through zero, entry by entry; NaN if none is found.

    The residual may be infinite away from the root, and converges fastest if it is roughly linear
    in log x. `guess` only has to be positive. Derivatives of any order follow from the residual's.
    A noisy residual needs a `precision`: how near it, or log x, has to come.
    """
    return find_checked_root(partial(_always_accurate, residual), guess, precision)


def find_checked_root(
    residual: CheckedResidual, guess: Array, precision: float = 0.0, jumps: Array | None = None
) -> Array:
    """Like `find_root`, for a residual that also says where it is accurate.

    An inaccurate value may guide the search, but a root that rests on one is NaN. If the residual
    passes zero at one of its `jumps`, that is found in a few steps, and is the root exactly.
    """
    fixed_jumps = None if jumps is None or len(jumps) == 0 else lax.stop_gradient(jumps)
    guess = lax.stop_gradient(guess)
    traced, parameters, _ = TracedFunction.of(residual, guess)
    fixed = partial(traced, *lax.stop_gradient(parameters))
    root = _search(fixed, guess, precision, fixed_jumps)  # type: ignore[arg-type]
    root = as_root_of(traced, root, parameters)
    if jumps is None or fixed_jumps is None:
        return root
    gaps = jnp.abs(jnp.log(fixed_jumps[None] / lax.stop_gradient(root)[:, None]))
    gaps = jnp.where(jnp.isnan(gaps), jnp.inf, gaps)
    return jnp.where(gaps.min(1) <= 2 * precision, jumps[gaps.argmin(1)], root)


def search_root(residual: Residual, guess: Array, precision: float = 0.0) -> Array:
    """Like `find_root`, with no derivative."""
    return _search(partial(_always_accurate, residual), guess, precision)


def _always_accurate(residual: Residual, x: Array) -> tuple[Array, Array]:
    return residual(x), jnp.ones(x.shape, bool)


def _search(
    residual: CheckedResidual, guess: Array, precision: float, jumps: Array | None = None
) -> Array:
    info = jnp.finfo(guess.dtype)
    precision = max(precision, 4 * float(info.eps))
    # Beyond these, guess * exp(trial) is 0 or infinite.
    floor = jnp.log(info.tiny) - jnp.log(guess)
    ceiling = jnp.log(info.max) - jnp.log(guess) - 1

    def at(trial: Array) -> Array:
        # exp(trial) alone may overflow where the product does not.
        return guess * jnp.exp(trial / 2) * jnp.exp(trial / 2)

    def step(search: _Search) -> _Search:
        # XLA would compile what is not `materialized` again for each field of the next state.
        value, is_accurate = residual(at(search.trial))
        value = materialized(value)
        is_low = value < 0
        low, high = _narrowed(search, _Bound(search.trial, value, is_accurate))
        width = high.position - low.position
        tolerance = precision * (1 + jnp.abs(search.trial))

        inside = _within(low, high, tolerance, search.steps)
        if jumps is not None:
            inside = _beside_jump(
                inside, low, high, jnp.log(jumps[None] / guess[:, None]), precision
            )
        outside = search.trial + jnp.where(is_low, 1.0, -1.0) * (1 + jnp.abs(search.trial))
        trial = jnp.where(jnp.isfinite(width), inside, jnp.clip(outside, floor, ceiling))

        is_hit = jnp.abs(value) <= precision
        is_found = is_hit | (width <= 2 * tolerance)
        trial = jnp.where(is_found, search.trial, trial)
        trial = jnp.where(low.position >= ceiling, jnp.inf, trial)
        trial = jnp.where(high.position <= floor, -jnp.inf, trial)
        is_trusted = jnp.where(is_hit, is_accurate, low.is_accurate & high.is_accurate)
        has_failed = jnp.isnan(value) | ((is_found | jnp.isinf(trial)) & ~is_trusted)
        trial = jnp.where(search.done, search.trial, jnp.where(has_failed, jnp.nan, trial))
        trial = materialized(trial)
        done = search.done | is_found | ~jnp.isfinite(trial)
        return _Search(low, high, trial, is_low, done, search.steps + 1)

    infinite = jnp.full_like(guess, jnp.inf)
    never = jnp.zeros_like(guess, bool)
    start = _Search(
        low=_Bound(-infinite, -infinite, ~never),
        high=_Bound(infinite, infinite, ~never),
        trial=jnp.zeros_like(guess),
        last_was_low=never,
        done=never,
        steps=jnp.int32(0),
    )
    search = lax.while_loop(lambda s: ~s.done.all() & (s.steps < _MAX_STEPS), step, start)
    return jnp.where(search.done, at(search.trial), jnp.nan)


def _narrowed(search: _Search, new: _Bound) -> tuple[_Bound, _Bound]:
    """The bracket with a new end. If that end moved last too, the other's residual is shrunk."""
    is_low = new.residual < 0
    shrink = 1 - new.residual / jnp.where(is_low, search.low.residual, search.high.residual)
    shrink = jnp.where(is_low == search.last_was_low, jnp.where(shrink > 0, shrink, 0.5), 1)

    def updated(old: _Bound, is_replaced: Array) -> _Bound:
        kept = old._replace(residual=old.residual * shrink)
        return jax.tree.map(partial(jnp.where, is_replaced), new, kept)

    return updated(search.low, is_low), updated(search.high, ~is_low)


def _within(low: _Bound, high: _Bound, margin: Array, steps: Array) -> Array:
    """The next trial in a bracket: where the secant crosses zero, or else the middle."""
    bisects = (steps > _FIRST_BISECTION) & (steps % 2 == 0)
    drop = low.residual - high.residual
    share = jnp.where(jnp.isfinite(drop) & ~bisects, low.residual / drop, 0.5)
    trial = low.position + share * (high.position - low.position)
    return jnp.clip(trial, low.position + margin, high.position - margin)


def _beside_jump(trial: Array, low: _Bound, high: _Bound, jumps: Array, precision: float) -> Array:
    """While a bracket holds jumps, the next trial is just beside the one nearest to the secant."""
    sides = jnp.concatenate([jumps - precision / 2, jumps + precision / 2], axis=1)
    is_inside = (sides > low.position[:, None]) & (sides < high.position[:, None])
    nearest = jnp.where(is_inside, jnp.abs(sides - trial[:, None]), jnp.inf).argmin(1)
    return jnp.where(is_inside.any(1), jnp.take_along_axis(sides, nearest[:, None], 1)[:, 0], trial)
