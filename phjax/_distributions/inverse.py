"""The point at which a falling curve, such as a tail or a ruin probability, reaches a level."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.inputs import nan_unless
from .._core.linear import safe_log
from .._core.roots import find_checked_root


def inverse_of_tail(
    log_tail: Callable[[Array], tuple[Array, Array]],
    probability: Float[Array, " k"],
    at_zero: Float[Array, ""],
    at_infinity: Float[Array, ""],
    guess: Float[Array, "#k"],
    precision: float = 0.0,
) -> Float[Array, " k"]:
    """The least x >= 0 at which a tail is at most `probability`, for a tail with these limits.

    `log_tail` also says where it is accurate, and an x that lies elsewhere is NaN.
    Where the limits are equal the answer needs no curve, and `log_tail` may be any finite one.
    """
    start = lax.stop_gradient(jnp.broadcast_to(guess, probability.shape))
    first = lax.stop_gradient(jnp.log(jnp.where(at_zero > 0, at_zero, 1)))
    goal = jnp.log(jnp.where(probability > 0, probability, 1))
    inside = (probability > at_infinity) & (probability < at_zero) & (goal < first)

    # The drop of the logarithm grows about in proportion to x, near zero and far out.
    # Entries that need no root get one that is found at once.
    def residual(x: Array) -> tuple[Array, Array]:
        logs, is_accurate = log_tail(x)
        drop = (first - logs) / jnp.where(inside, first - goal, 1)
        value = jnp.log(jnp.where(inside, jnp.maximum(drop, 0), x / start))
        return value, is_accurate | ~inside

    hopeless = (probability <= at_infinity) & (probability < at_zero)
    edge = jnp.where(hopeless, jnp.inf, jnp.zeros_like(probability))
    edge = nan_unless(edge, ~jnp.isnan(probability + at_zero + guess))
    return jnp.where(inside, find_checked_root(residual, start, precision), edge)


class Tails(NamedTuple):
    """Both tails of a loss at some points, and whether they are accurate enough for a root."""

    sf: Float[Array, " n"]
    cdf: Float[Array, " n"]
    is_accurate: Bool[Array, " n"]


class Inversion(NamedTuple):
    """What the search for a quantile needs of a loss.

    Attributes:
        at_zero: The `tails` at the one point zero.
        corners: Where its atoms may lie, or the heaviest of them.
        is_inverted: Whether the tails come from a Fourier series, and have an absolute error.
    """

    tails: Callable[[Array], Tails]
    at_zero: Tails
    corners: Float[Array, " corners"]
    maximum: Float[Array, ""]
    is_inverted: bool


def quantile_or_isf(law: Inversion, level: Array, of_sf: bool | Array, guess: Array) -> Array:
    """The least x >= 0 at which the cdf reaches each level, or if `of_sf`, `sf` falls to it."""
    eps = float(jnp.finfo(level.dtype).eps)
    is_beyond_atom = jnp.where(of_sf, level < law.at_zero.sf, level > law.at_zero.cdf)
    is_inside = is_beyond_atom & jnp.where(of_sf, level > 0, level < 1)
    # The search is in the smaller tail, which has the more digits.
    in_lower_tail = (level < 0.5) != of_sf
    tail = jnp.where(level < 0.5, level, 1 - level)
    # In float64, a series leaves a quantile three digits at 1e-11, and its cdf is 1 - sf to 1e-7.
    least = jnp.where(in_lower_tail, eps**0.45, eps**0.7) if law.is_inverted else 0
    is_sought = is_inside & (tail > least)
    goal = jnp.log(jnp.where(is_sought, tail, 0.5))
    precision = eps**0.6 if law.is_inverted else 64 * eps
    # Where the cdf stays at the level for a while, this makes the start of that stretch the root.
    lead = 2 * precision if len(law.corners) and level.dtype == jnp.float64 else 0
    start = lax.stop_gradient(guess)

    def residual(x: Array) -> tuple[Array, Array]:
        """On a scale where it is nearly linear in log x. A level that needs none has it at once."""
        sf, cdf, is_accurate = law.tails(x)
        logs = safe_log(jnp.maximum(jnp.where(in_lower_tail, cdf, sf), 0))
        is_finite = logs > -jnp.inf
        of_sf = safe_log(jnp.maximum(jnp.where(is_finite, logs, 0) / goal, 0))
        value = jnp.where(in_lower_tail, logs - goal, jnp.where(logs == -jnp.inf, jnp.inf, of_sf))
        value = jnp.where(jnp.isnan(logs), jnp.nan, value) + lead
        return jnp.where(is_sought, value, jnp.log(x / start)), is_accurate | ~is_sought

    root = find_checked_root(residual, start, precision, law.corners)
    edge = jnp.where(is_beyond_atom, law.maximum, jnp.zeros_like(level))
    is_known = (is_sought | ~is_inside) & ~jnp.isnan(level + law.at_zero.sf)
    return nan_unless(jnp.where(is_sought, root, edge), is_known)
