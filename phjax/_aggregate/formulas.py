"""The distribution of one sum, at a flat array of points.

A value that is not known to the promised accuracy is NaN.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.inputs import nan_unless
from .._core.linear import at_most, clip, straight_through
from .._distributions.inverse import Inversion, Tails, quantile_or_isf
from .._distributions.tables.table import tolerance_of_tables
from .accuracy import BoundedValues, Tolerances, error_bound
from .corners import Corners
from .inversion import in_point_blocks, invert, invertible_points
from .series import Series, is_far
from .sums import Sum
from .transform import grid_ends

# A value counts as more than rounding if it is so many times the noise of its series.
_ABOVE_NOISE = 8
# The search for a quantile knows so many of the corners, and as many multiples of the most used.
_KNOWN_CORNERS = 64


class _Integrals(NamedTuple):
    """At some points x, the integrals of sf with claims capped at `ends`, which lie beyond x.

    Attributes:
        below: That from zero to x, which is E min(S, x).
        above: That from x on.
        error: A bound on the error of both.
    """

    below: Float[Array, " n"]
    above: Float[Array, " n"]
    ends: Float[Array, " n"]
    is_far: Bool[Array, " n"]
    sf: Float[Array, " n"]
    error: Float[Array, " n"]
    converged: Bool[Array, " n"]


def at_zero(total: Sum) -> Tails:
    """P(S > 0) and P(S = 0)."""
    paid = [line.paid[None] for line in total.lines]
    return Tails(total.chance_of_any(paid), total.chance_of_none(paid), jnp.ones(1, bool))


def tails(total: Sum, x: Array) -> tuple[Array, Array]:
    """P(S > x), and P(S <= x), which is 1 less that, and exact at zero."""
    found = in_point_blocks(partial(_sf, total), x)
    is_edge = ~(x > 0) | (x == jnp.inf)
    sf = jnp.where(x < 0, 1, jnp.where(x == jnp.inf, 0, found.values))
    sf = nan_unless(sf, ~jnp.isnan(x))
    at_least_atom = jnp.maximum(jnp.where(x == 0, 0, 1 - sf), at_zero(total).cdf)
    cdf = jnp.where(x < 0, 1 - sf, straight_through(at_least_atom, 1 - sf))
    return (
        nan_unless(sf, is_edge | found.is_accurate()),
        nan_unless(cdf, is_edge | found.is_accurate(cdf)),
    )


def inverse(total: Sum, level: Array, of_sf: bool | Array, maximum: Array) -> Array:
    """The least x at which the cdf reaches each level, or if `of_sf`, `sf` falls to it."""
    at = partial(search_tails, total)
    law = Inversion(at, at_zero(total), _likely_corners(total), maximum, is_inverted=True)
    return quantile_or_isf(law, level, of_sf, guess(total, jnp.where(of_sf, level, 1 - level)))


def search_tails(total: Sum, x: Array) -> Tails:
    """Both tails at finite x >= 0, and whether the smaller is accurate."""
    found = in_point_blocks(partial(_sf, total, is_bounded=False), x)
    sf = found.values
    return Tails(sf, 1 - sf, found.is_accurate(jnp.minimum(sf, 1 - sf)))


def integral(total: Sum, lower: Array, upper: Array) -> Array:
    """The integrals of sf from 0 <= `lower` to `upper`, which need no mean if that is finite."""
    return in_point_blocks(partial(_integral, total), lower, upper)


def limited_mean_and_sf(total: Sum, x: Array) -> tuple[Array, Array]:
    """E min(S, x) and P(S > x), at finite x >= 0."""
    found = in_point_blocks(partial(_integrals, total), x)
    return nan_unless(found.below, found.converged), found.sf


def _sf(total: Sum, points: Array, is_bounded: bool = True) -> BoundedValues:
    """Unless it `is_bounded` from below, a value may be all rounding. A search does not mind."""
    points = jnp.where((points >= 0) & (points < jnp.inf), points, 0)
    x, is_wanted = invertible_points(total, points)
    found, error, converged = _inverted(total, x, is_wanted)
    values = found.sf
    if is_bounded:
        # Where rounding would hide the sum's tail, that of the largest claim is the better answer.
        of_largest = total.chance_of_any([line.table.sf(x) for line in total.lines])
        values = jnp.where(values <= of_largest + _ABOVE_NOISE * found.noise, of_largest, values)
    positive = at_zero(total).sf
    values = at_most(values, positive)
    error = jnp.where(is_wanted, error, 0)
    return BoundedValues(jnp.where(is_wanted, values, positive), error, converged | ~is_wanted)


def _integrals(total: Sum, points: Array) -> _Integrals:
    """A series has an error in proportion to its grid, so it gives the smaller of the two."""
    points = jnp.where((points >= 0) & (points < jnp.inf), points, 0)
    x, is_wanted = invertible_points(total, points)
    found, error, converged = _inverted(total, x, is_wanted)
    ends = grid_ends(x - total.shift)
    far = is_far(found.mean, ends) & is_wanted
    error *= jnp.where(far, 1 / 8, 1 / 4) * ends
    above = jnp.where(far, -found.integral, found.mean - found.integral)
    # Where rounding would hide it, what single claims have above x is the better answer.
    by_claims = total.claim_integrals(x, jnp.maximum(ends, x))
    is_clear = ~(above <= by_claims + found.noise * ends / 2)
    above = jnp.where(is_clear, above, by_claims)
    below = total.shift + jnp.where(far, found.mean - above, found.integral)

    # Up to where the series begins, sf is constant. Nothing is then known of the part above.
    positive = at_zero(total).sf
    below = jnp.where(is_wanted, below, points * positive)
    sf = jnp.where(is_wanted, found.sf, positive)
    error = jnp.where(is_wanted, error, 0)
    return _Integrals(below, above, ends, far, sf, error, converged | ~is_wanted)


def _integral(total: Sum, lower: Array, upper: Array) -> Array:
    count = len(lower)
    both = _integrals(total, jnp.concatenate([lower, upper]))
    low, high = (jax.tree.map(lambda x, i=i: x[i : i + count], both) for i in (0, count))
    is_open = upper == jnp.inf
    # From a far point, the parts above are subtracted. Claims between the two caps add the rest.
    first_cap = jnp.where(low.is_far, low.ends, 0)
    between_caps = total.claim_integrals(first_cap, jnp.where(is_open, jnp.inf, high.ends))
    by_parts_above = low.above - jnp.where(is_open, 0, high.above) + between_caps
    by_parts_below = jnp.where(is_open, between_caps, high.below) - low.below
    values = jnp.where(low.is_far, by_parts_above, by_parts_below)
    error = low.error + high.error + Tolerances.of(lower.dtype).absolute * low.below

    # Over a range in which sf hardly falls, those differences would lose their digits.
    is_flat = ~is_open & (
        jnp.abs(low.sf - high.sf) <= Tolerances.of(lower.dtype).relative * high.sf
    )
    width = jnp.where(is_open, 0, upper) - jnp.where(lower < jnp.inf, lower, 0)
    is_narrow = is_flat & (width < lower / 64)
    values = jnp.where(is_narrow, width * (low.sf + high.sf) / 2, values)
    values = straight_through(jnp.maximum(values, 0), jnp.where(values == jnp.inf, 0, values))
    bounded = BoundedValues(values, jnp.where(is_narrow, 0, error), low.converged & high.converged)
    values = jnp.where(lower == jnp.inf, 0, nan_unless(values, bounded.is_accurate()))
    return nan_unless(values, ~jnp.isnan(lower) & ~jnp.isnan(upper))


def _inverted(total: Sum, x: Array, is_wanted: Array) -> tuple[Series, Array, Array]:
    """The series, a bound on the error of its `sf`, and whether it has converged."""
    found, converged = invert(total, x, is_wanted)
    roundings = _phase_roundings(total, x)
    # So many claims magnify the error of their table too. In float64 this allows 4e10 of them.
    keeps_digits = roundings * tolerance_of_tables(x.dtype) <= Tolerances.of(x.dtype).relative
    return found, error_bound(found, roundings), converged & keeps_digits


def _phase_roundings(total: Sum, x: Array) -> Array:
    """Near the bulk of a sum of n claims, the phase of its transform has sqrt(n) roundings."""
    roundings = jnp.zeros_like(x)
    counted = [line for line in lax.stop_gradient(total.lines) if line.count is not None]
    for line, ripple in zip(counted, total.ripples, strict=True):
        claims = line.claims_expected * line.paid
        roundings += jnp.sqrt(claims) * jnp.minimum(2 * claims * ripple.mean / x, 1)
    return lax.stop_gradient(roundings)


def _likely_corners(total: Sum) -> Array:
    """The corners at which a quantile is most likely to fall within an atom."""
    if not total.has_corners:
        return total.tilt[None][:0]
    corners = Corners.of(total)
    fixed = lax.stop_gradient(corners)
    main = jnp.argmax(fixed.rates)
    first = jnp.maximum(jnp.floor(fixed.rates[main]) - _KNOWN_CORNERS // 2, 1)
    multiples = (first + lax.iota(first.dtype, _KNOWN_CORNERS)) * corners.places[main]
    if len(corners.places) == 1:
        return multiples
    combinations, _ = fixed.heaviest(_KNOWN_CORNERS)
    return jnp.concatenate([multiples, (combinations * corners.places[None]).sum(1)])


def guess(total: Sum, target: Array) -> Array:
    """A first guess of a quantile: a normal law for the bulk, and one claim that is as rare."""
    total, target = lax.stop_gradient((total, clip(target, 1e-12, 1 - 1e-6)))
    mean = sum(bulk.mean for bulk in total.bulks)
    variance = sum(bulk.variance for bulk in total.bulks)
    largest = jnp.zeros_like(target)
    for line in total.lines:
        expected = line.claims_expected
        rare = jnp.minimum(target / expected, line.paid / 2)
        largest = jnp.maximum(largest, jnp.where(expected > 0, line.table.rough_isf(rare), 0))
    # Tukey's approximation of the normal quantile.
    spread = 4.91 * ((1 - target) ** 0.14 - target**0.14) * jnp.sqrt(variance)
    size = jnp.where(
        target < 0.5, mean + jnp.hypot(spread, largest), jnp.maximum(mean + spread, mean / 4)
    )
    return jnp.where((size > 0) & (size < jnp.inf), size, 1)
