"""Compound sums of any claims, from their Laplace transforms. All such results come this way.

A function of x that is made of claims does not depend on how far beyond x they reach. So each
octave of points gets its own grid, on which claims are capped, and its own damped Fourier series:
the cost is the same at one mean claim and at a million. Away from zero and from the multiples of a
limit the function is smooth, and a smooth cut-off makes the series converge at once. Earlier
cut-offs show whether it has; where it has not, the grid is made finer.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import erfc
from jaxtyping import Array, Bool, Complex, Float

from .._linear import binary_exponent, dot, power_of_two
from .._loops import in_blocks, summed, worst
from .severity import Severity
from .spectrum import CELLS, Samples, Spectrum, damping

# Where the series is cut off, as shares of its length: for the result, and for two checks.
_CUTS, _EASE = (0.745, 0.62, 0.5), 1 / 22
_BLOCK = 1024
# A model takes as much room as this many points of the kernel.
WORK = 2000


class Series(NamedTuple):
    """The transform of a function, then those of any that must vanish; and if it can be trusted."""

    transforms: Complex[Array, "rows terms"]
    sound: Bool[Array, ""]


class Inverse(NamedTuple):
    """Values times exp(tilt x), about how much rounding they hold, and whether they converged."""

    values: Float[Array, " n"]
    noise: Float[Array, " n"]
    converged: Bool[Array, " n"]


@dataclass(frozen=True)
class Problem:
    """A function to be found at some points x > 0, as a `known` part and a rest.

    Attributes:
        series: The rest, from samples of the claims, their spectrum, and one of the points' index.
        known: That part at the points, times exp(`tilt` x). It should take the worst kinks.
        tilt: The rate at which the function decays, if it does so exponentially.
        poles: Real points at which the formula for the transform is 0 / 0.
        floor: An absolute error that will do, beside a relative one of eps^0.43.
        periods: How far the samples must reach.
        finenesses: The grids to try.
    """

    series: Callable[[Samples, Spectrum, Array], Series]
    known: Float[Array, " n"]
    tilt: Float[Array, ""]
    poles: Float[Array, " poles"]
    floor: float
    periods: float = 0.25
    finenesses: tuple[int, ...] = (1, 8, 64)


def blockwise(function: Callable[[Array], Any], x: Array) -> Any:
    """A function that inverts, at any number of points."""
    if len(x) == 0:
        return jax.tree.map(lambda leaf: leaf[:0], function(jnp.ones(1, x.dtype)))
    return in_blocks(function, (x,), _BLOCK)


def workable(severity: Severity, x: Array) -> Array:
    """Positive, finite points, of which those that were not so need no grid of their own."""
    info, usable = jnp.finfo(x.dtype), (x > 0) & (x < jnp.inf)
    other = jnp.where(usable.any(), jnp.where(usable, x, 0).max(initial=0), severity.scale)
    x = jnp.where(usable, x, lax.stop_gradient(other))
    return jnp.clip(x, float(info.tiny) ** 0.6, float(info.max) ** 0.8)


def spans(severity: Severity, x: Array) -> Array:
    """For each workable point, a quarter of its period: 1.5 to 3 times the point."""
    cap = severity.cap
    anchor = jnp.where((cap > 0) & (cap < jnp.inf), cap, 1)
    anchor = anchor * power_of_two(-binary_exponent(anchor))
    return anchor * power_of_two(binary_exponent(1.5 * x / anchor) + 1)


def inverted(severity: Severity, x: Array, problem: Problem) -> Inverse:
    """The function at workable points."""
    span, eps = spans(severity, x), float(jnp.finfo(x.dtype).eps)
    levels = binary_exponent(span)
    group = jnp.unique(levels, return_inverse=True, size=len(x))[1].astype(jnp.int32)

    def of_group(k: Array) -> Inverse:
        mine = group == k
        index = jnp.argmax(mine)
        period = 4 * span[index]
        tilt = _clear(problem.tilt, problem.poles, damping(x.dtype) / period)
        samples = Samples.of(severity, period / CELLS, int(problem.periods * CELLS), tilt)
        here = jnp.where(mine, x, period / 8)

        def attempt(fineness: int, earlier: Inverse) -> Inverse:
            transforms, sound = problem.series(samples, samples.spectrum(fineness), index)
            factor = jnp.exp((problem.tilt - tilt) * here) * 2 / period
            sums, size = _sums(transforms, here / period)
            values, error = problem.known + factor * sums[0], factor * jnp.abs(sums[1:]).max(0)
            good = sound & (error <= eps**0.43 * jnp.abs(values) + problem.floor)
            found = Inverse(values, eps * factor * size, good.astype(x.dtype))
            return jax.tree.map(partial(jnp.where, mine & (earlier.converged == 0)), found, earlier)

        found = attempt(problem.finenesses[0], Inverse(*[jnp.zeros_like(x)] * 3))
        for fineness in problem.finenesses[1:]:
            waiting = worst(mine & (found.converged == 0) & ~jnp.isnan(found.values)) > 0
            found = lax.cond(waiting, jax.checkpoint(partial(attempt, fineness)), _same, found)
        return found

    values, noise, converged = summed(of_group, group.max(initial=-1) + 1)
    return Inverse(values, lax.stop_gradient(noise), converged > 0)


def _same(value: Any) -> Any:
    return value


def _clear(tilt: Array, poles: Array, real_part: Array) -> Array:
    """The tilt, lowered a little if the line of integration would pass close by a pole."""
    tilt, poles, real_part = lax.stop_gradient((tilt, poles, real_part))
    options = tilt - 0.1 * real_part * lax.iota(tilt.dtype, len(poles) + 1)
    gaps = jnp.abs((real_part - options)[:, None] - poles[None])
    return options[jnp.argmax((gaps > 0.04 * real_part).all(1))]


def _sums(transforms: Array, share: Array) -> tuple[Float[Array, "rows n"], Float[Array, " n"]]:
    """The series at these shares of the period, then all that should vanish; and its terms' size.

    The k-th wave is a product of two out of a few, so that the sum is a product of matrices.
    """
    count, dtype = transforms.shape[1], share.dtype
    k = lax.iota(dtype, count)
    cuts = [erfc((k / count - cut) / _EASE) * jnp.where(k == 0, 0.25, 0.5) for cut in _CUTS]
    weights = jnp.stack([cuts[0], *(cuts[0] - cut for cut in cuts[1:])]).astype(transforms.dtype)
    terms = jnp.concatenate([weights * transforms[:1], weights[:1] * transforms[1:]])

    stride = 2 ** (count.bit_length() // 2)
    angles = 2 * math.pi * jnp.concatenate([k[:stride], k[::stride]])[:, None] * share[None]
    waves = lax.complex(jnp.cos(angles), jnp.sin(angles))
    partly = dot(terms.reshape(-1, stride), waves[:stride]).reshape(len(terms), -1, len(share))
    growth = jnp.exp(damping(dtype) * share)
    size = jnp.abs(lax.stop_gradient(terms[0])).sum()
    return (partly * waves[None, stride:]).real.sum(1) * growth[None], size * growth
