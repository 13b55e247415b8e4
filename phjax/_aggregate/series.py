"""The damped Fourier series of a sum's `sf`, with a smooth cut-off.

A result at x does not depend on how far beyond x a claim reaches. So each octave of points gets its
own grid, on which claims are capped: the cost is the same at one mean claim and at a million. The
cut-off blurs the function over a short `REACH`, and leaves it as it is where it is smooth. The
terms just below the cut-off show whether it is.

The series is that of Abate and Whitt (1992), "The Fourier-series method for inverting transforms of
probability distributions".
"""

import math
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from .._core.linear import dot
from .._core.transforms.dynamic_sum import dynamic_sum
from .sums import Sum
from .transform import TERMS, Grid, as_complex, damping, grid_ends

# Where the series is cut off, and where the band that checks it begins, as shares of its length.
CUT = 0.745
_BAND = 0.55
# The width of the erfc that cuts it off, so that the cut-off ends in rounding at the last term.
_CUT_WIDTH = 1 / 22
# The blur of that cut-off falls below rounding at this distance, in periods over terms.
REACH = 40


class Series(NamedTuple):
    """The results of a series at some points x, times exp(tilt x). They add over its parts.

    Attributes:
        integral: That of sf from the shift up to x. If x `is_far`, that from x on, negated.
        band: The real and the imaginary part of the terms just below the cut-off.
        noise: About how much rounding `sf` holds, if the transform is right to its last digit.
        mean: That of the sum less its shift, with claims capped at the end of the point's grid.
    """

    sf: Float[Array, " n"]
    integral: Float[Array, " n"]
    band: Float[Array, "2 n"]
    noise: Float[Array, " n"]
    mean: Float[Array, " n"]

    @classmethod
    def zeros_like(cls, x: Array) -> "Series":
        """No part at all."""
        zero = jnp.zeros_like(x)
        return cls(zero, zero, jnp.stack([zero, zero]), zero, zero)

    @property
    def truncation(self) -> Float[Array, " n"]:
        """A bound on what the cut-off has changed."""
        return jnp.abs(lax.stop_gradient(self.band)).sum(0)

    def plus(self, other: "Series") -> "Series":
        """The sum of two parts."""
        return jax.tree.map(jnp.add, self, other)

    def where(self, is_wanted: Bool[Array, " n"]) -> "Series":
        """Zeros in place of the other points."""
        return jax.tree.map(
            lambda x: jnp.where(lax.broadcast_to_rank(is_wanted, x.ndim), x, 0), self
        )


def is_far(mean: Array, end: Array) -> Array:
    """Whether most of the mean lies within a period. The integral above a point is then summed.

    It dies away, so the next period adds nothing to it.
    """
    return mean < 2 * end


@partial(jax.jit, static_argnames="refinement")
def whole_series(total: Sum, x: Array, is_wanted: Array, refinement: int) -> Series:
    """The series at the wanted points, which lie beyond the shift, and zeros elsewhere."""
    ends = grid_ends(x - total.shift)
    group, count = octaves(is_wanted, ends)

    shares = (x - total.shift) / (4 * ends)
    # All octaves share the waves of the coarsest grid. A finer one is too rare to prepare them.
    shared = waves_at(shares, TERMS) if refinement == 1 else None

    def on_grid(number: Array) -> Series:
        is_member = group == number
        end = ends[jnp.argmax(is_member)]
        grid = Grid(end, tilt_on(total, end), refinement)
        transform, mean = total.transform(grid)
        above = as_complex(jnp.where(is_far(mean * grid.period, end), mean, 0))
        cuts = cuts_for(refinement, x.dtype)
        found = summed(transform, above, cuts, grid, shares, total.tilt, shared)
        return found._replace(mean=jnp.full_like(x, mean * grid.period)).where(is_member)

    return dynamic_sum(on_grid, count, in_turn=refinement > 1)


def tilt_on(total: Sum, end: Array) -> Array:
    """The tilt for a grid, lowered a little if s would pass close by zero, where sf is 0 / 0."""
    real_part = damping(end.dtype) / (4 * end)
    is_close = jnp.abs(total.tilt - real_part) < 0.04 * real_part
    return jnp.where(is_close, total.tilt - 0.1 * real_part, total.tilt)


def summed(
    transform: Array,
    above: Array,
    cuts: Array,
    grid: Grid,
    share: Array,
    tilt: Array,
    waves: Array | None = None,
) -> Series:
    """The series of a transform in periods, at each `share` of a period, times exp(`tilt` x).

    `above` is taken from its integral, and the two rows of `cuts` hold the weights of its terms.
    """
    integral = (transform - above) / grid.points
    terms = jnp.stack([cuts[0] * transform, cuts[0] * integral, cuts[1] * transform])
    factor = 2 * jnp.exp((damping(share.dtype) + (tilt - grid.tilt) * grid.period) * share)
    waves = waves_at(share, len(transform)) if waves is None else waves
    sf, integral, band = fourier_sums(terms, waves) * as_complex(factor)[None]
    fixed = lax.stop_gradient(terms[0])
    size = jnp.sqrt((fixed.real**2 + fixed.imag**2).sum())
    noise = 2 * float(jnp.finfo(share.dtype).eps) * size * lax.stop_gradient(factor)
    band = lax.stop_gradient(jnp.stack([band.real, band.imag]))
    return Series(sf.real, integral.real * grid.period, band, noise, jnp.zeros_like(share))


def fourier_sums(terms: Complex[Array, "rows terms"], waves: Array) -> Complex[Array, "rows n"]:
    """The sums of each row's k-th term times exp(2 pi i k share), from `waves_at` those shares."""
    stride = _stride(terms.shape[1])
    partly = dot(terms.reshape(-1, stride), waves[:stride]).reshape(len(terms), -1, waves.shape[1])
    return (partly * waves[None, stride:]).sum(1)


def waves_at(share: Float[Array, " n"], count: int) -> Complex[Array, "few n"]:
    """A few waves exp(2 pi i k `share`), of which every one below `count` is a product of two."""
    stride = _stride(count)
    k = np.concatenate([np.arange(stride), np.arange(0, count, stride)]).astype(share.dtype)
    # The leading digits of a share make exact products, from which whole turns drop out.
    digits = 2.0 ** (jnp.finfo(share.dtype).nmant // 2)
    leading = lax.stop_gradient(jnp.round(share * digits) / digits)
    turns = k[:, None] * leading[None]
    angles = 2 * math.pi * (turns - jnp.round(turns) + k[:, None] * (share - leading)[None])
    return lax.complex(jnp.cos(angles), jnp.sin(angles))


def _stride(count: int) -> int:
    return 2 ** (count.bit_length() // 2)


def octaves(is_wanted: Array, ends: Array) -> tuple[Int[Array, " n"], Int[Array, ""]]:
    """A number for each wanted point, shared by those with equal `ends`; and how many are used."""
    places = lax.iota(jnp.int32, len(ends))
    is_repeat = (ends[None] == ends[:, None]) & (places[None] < places[:, None]) & is_wanted[None]
    is_first = is_wanted & ~is_repeat.any(1)
    numbers = (is_first[None] & (ends[None] < ends[:, None])).sum(1, dtype=jnp.int32)
    return jnp.where(is_wanted, numbers, -1), is_first.sum(dtype=jnp.int32)


def cuts_for(refinement: int, dtype: np.dtype) -> Complex[Array, "2 terms"]:
    """The weights of the terms, for the result and for the band."""
    if refinement == 1:
        return jnp.asarray(blurring_cuts(0.0, dtype))
    k = lax.iota(dtype, refinement * TERMS)
    places = np.array([[CUT], [_BAND]], dtype)
    # A weight needs no relative accuracy, and `erfc` is a longer program.
    cut, earlier = (1 - lax.erf((k[None] / len(k) - places) / _CUT_WIDTH)) / 2
    return as_complex(jnp.stack([jnp.where(k == 0, 0.5, cut), cut - earlier]))


@cache
def blurring_cuts(more_damping: float, dtype: np.dtype) -> np.ndarray:
    """The weights with which the coarsest series blurs just as one with less damping does.

    The difference, over one of its periods, moves the argument of the erfc off the real line.
    """
    from scipy import special  # At the top it would add a tenth of a second to every import.

    k = np.arange(TERMS) - 1j * more_damping / (2 * math.pi)
    cut, earlier = (special.erfc((k / TERMS - place) / _CUT_WIDTH) / 2 for place in (CUT, _BAND))
    cuts = np.stack([np.r_[0.5, cut[1:]], cut - earlier])
    return cuts.astype(np.result_type(dtype, np.complex64))
