"""The mathematics of `AggregateLoss`, for one model and a flat array of points.

Claims at their cap put atoms at its multiples. Those are summed directly, as are totals with one
other claim, and what is left for the Fourier series has neither jumps nor corners.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._distributions.formulas import at_most
from .._distributions.jumps import rewards
from .._inputs import poisoned
from .._linear import in_value, logarithm, rounding
from .capital import capital_for
from .counts import Count
from .inversion import Problem, Series, blockwise, inverted, spans, workable
from .severity import Severity
from .spectrum import Samples, Spectrum, like


@dataclass(frozen=True)
class Total:
    """A sum of claims, with the chances that a claim is `paid` at all, and that it is `capped`."""

    severity: Severity
    count: Count
    paid: Float[Array, ""]
    capped: Float[Array, ""]
    step: Float[Array, ""]  # The cap, or where it has no atom, any positive number.

    @classmethod
    def of(cls, model: Any) -> "Total":
        severity, count = Severity.of(model.claims), model._count
        cap = severity.cap
        paid, capped = jnp.where(
            cap == 0, 0, severity.reaching(jnp.stack([jnp.zeros_like(cap), cap]))
        )
        return cls(severity, count, paid, capped, jnp.where(capped > 0, cap, 1))

    @property
    def is_valid(self) -> Array:
        return self.severity.is_valid & ~jnp.isnan(self.count.mean + self.count.spread)

    def steps_below(self, x: Array) -> Array:
        """How many caps fit into x, or all but for rounding."""
        return jnp.floor(lax.stop_gradient(x / self.step) * (1 + rounding(1, x.dtype)))

    def series(self, samples: Samples, spectrum: Spectrum, span: Array, singles: bool) -> Series:
        """The transform of `sf`, less the atoms; if `singles`, less those plus one claim too."""
        count, s = self.count, spectrum.s
        w, free = s * spectrum.transform, like(self.paid - self.capped, s)
        rest, d = count.some(w), jnp.zeros_like(s)
        if self.severity.layered:
            d = -like(self.capped, s) * jnp.expm1(-s * like(self.reach(span), s))
            rest -= count.generating(free) - count.generating(free + d)
        if singles:
            slope = count.slope(free + d)
            rest += (slope - count.slope(free)) * free + slope * (d - w)
        return Series((rest / s)[None], self._is_resolved(samples, len(s), span))

    def reach(self, span: Array) -> Array:
        """Where the atom of capped claims lies, on a grid that ends at `span`."""
        return jnp.where(self.step <= span, self.step, span)

    def _is_resolved(self, samples: Samples, terms: int, span: Array) -> Array:
        """Whether the grid sees the claims, and the series the ripples that similar claims make.

        Those come back at the frequency of the mean claim, after a lull that proves nothing.
        """
        x, weights = samples.rule()
        paid, eps = jnp.where(self.paid > 0, self.paid, 1), float(jnp.finfo(x.dtype).eps)
        mean, claims = weights.sum() / paid, self.count.mean * paid
        variation = 2 * ((x / mean) * weights).sum() / (mean * paid) - 1
        most = (
            claims + 12 * jnp.sqrt(claims * (1 + self.count.spread)) + 40 * (1 + self.count.spread)
        )
        ripples = (jnp.exp(-variation * span / mean) > eps**0.5) & (span < 3 * mean * most)
        ripples &= (self.paid > self.capped) & (terms < 12 * span / mean)
        return ~ripples & (self.count.mean * samples.doubts()[1].sum() <= eps**0.5 * span)


def sf(model: Any, x: Array) -> Array:
    total = Total.of(model)
    values = blockwise(partial(_sf, total), x)
    return poisoned(
        jnp.where(x < 0, 1, jnp.where(x == jnp.inf, 0, values)), total.is_valid & ~jnp.isnan(x)
    )


def cdf(model: Any, x: Array) -> Array:
    total = Total.of(model)
    values, nothing = 1 - sf(model, x), total.count.generating(total.paid)
    return jnp.where(
        x < 0, values, in_value(jnp.maximum(jnp.where(x == 0, 0, values), nothing), values)
    )


def inverse(model: Any, level: Array, of_sf: bool) -> Array:
    total, eps = Total.of(model), float(jnp.finfo(level.dtype).eps)
    target, at_zero = level if of_sf else 1 - level, total.count.some(total.paid)
    inside = (target > 0) & (target < at_zero)
    known = (target > eps**0.7) & (target < 1 - eps**0.45)
    target = jnp.where(inside & ~known, at_zero, target)

    def log_sf(x: Array) -> Array:
        return logarithm(blockwise(partial(_sf, total), x))

    x = capital_for(
        log_sf, target, at_zero, jnp.zeros_like(at_zero), _guess(total, target), eps**0.6
    )
    if total.severity.layered:
        steps = jnp.round(lax.stop_gradient(jnp.where(inside, x, 0) / total.step))
        on_atom = (total.capped > 0) & (jnp.abs(x - steps * total.step) < eps**0.5 * x)
        x = jnp.where(on_atom, steps * total.step, x)
    return poisoned(x, (known | ~inside) & total.is_valid)


def stop_loss(model: Any, d: Array) -> Array:
    total = Total.of(model)
    mean = moments(model, 1)
    values = blockwise(partial(_stop_loss, total), d)
    near_zero = mean - d * jnp.where(d < 0, 1, total.count.some(total.paid))
    values = jnp.where(d <= 0, near_zero, jnp.where(mean == jnp.inf, jnp.inf, values))
    return poisoned(jnp.where(d == jnp.inf, 0, values), total.is_valid & ~jnp.isnan(d))


def tail_mean(model: Any, level: Array) -> Array:
    x = inverse(model, level, False)
    return x + stop_loss(model, x) / jnp.where(level == 1, 1, 1 - level)


def moments(model: Any, order: int) -> Array:
    """The mean, or for order 2 the variance."""
    severity, count = Severity.of(model.claims), model._count
    raw = severity.moment(order)
    each = jnp.where(raw == jnp.inf, 0, raw)
    if order == 2:
        each += count.spread * jnp.where(raw == jnp.inf, 0, severity.moment(1)) ** 2
    return jnp.where((raw == jnp.inf) & (count.mean > 0), jnp.inf, count.mean * each)


def sample(model: Any, key: PRNGKeyArray, draws: int) -> Array:
    """Claim by claim, in as many at a time as make a long array."""
    severity, (counting, key) = Severity.of(model.claims), jax.random.split(key)
    valid = severity.is_valid & ~jnp.isnan(sum(model._count))
    counts = jnp.where(valid, model._count.sample(counting, draws), 0)
    stride, chain = max(2**12 // max(draws, 1), 1), severity.chain
    alive = jnp.pad(jnp.ones_like(chain.exits), (0, 1))[:, None]

    def add(k: Array, totals: Array) -> Array:
        times = rewards(jax.random.fold_in(key, k), chain, alive, stride * draws, discrete=False)
        claims = severity.claim(severity.timing.size(times.reshape(stride, draws)))
        wanted = (k * stride + lax.iota(jnp.int32, stride))[:, None] < counts[None]
        return totals + jnp.where(wanted, claims, 0).sum(0)

    strides = (counts.max(initial=0) + stride - 1) // stride
    return poisoned(lax.fori_loop(jnp.int32(0), strides, add, jnp.zeros(draws, alive.dtype)), valid)


def _sf(total: Total, points: Array) -> Array:
    severity, count, eps = total.severity, total.count, float(jnp.finfo(points.dtype).eps)
    points = jnp.where((points >= 0) & (points < jnp.inf), points, 0)
    if severity.layered:
        k = jnp.where(total.capped > 0, total.steps_below(points), 0)
        atoms, _, above, here = count.lattice(total.paid, total.capped, k)
        past = points - k * total.step
        one, other = severity.sf(jnp.stack([points, in_value(jnp.maximum(past, 0), past)]))
        known = atoms + above * (total.paid - total.capped) + here * (other - total.capped)
    else:
        one = severity.sf(points)
        known = count.slope(total.paid) * one
    x = workable(severity, points)
    span = spans(severity, x)

    def series(samples: Samples, spectrum: Spectrum, index: Array) -> Series:
        return total.series(samples, spectrum, span[index], singles=True)

    found = inverted(severity, x, _problem(series, known))
    # Where rounding would hide the total's tail, that of the largest claim is the better answer.
    noise = found.noise + (4 * eps if severity.layered else 0)
    values = jnp.where(found.values > count.some(one) + 4 * noise, found.values, count.some(one))
    values = poisoned(at_most(values, count.some(total.paid)), found.converged | (points == 0))
    at_zero = count.some(total.paid) + count.slope(total.paid) * (one - total.paid)
    return jnp.where(points == 0, at_zero, values)


def _stop_loss(total: Total, points: Array) -> Array:
    """That of claims capped at the end of the grid, and all that they lose by it."""
    severity, count, x = total.severity, total.count, workable(total.severity, points)
    span, lattice_mean = spans(severity, x), count.slope(total.paid - total.capped) * total.capped
    alone, beyond = jnp.split(severity.between(jnp.concatenate([x, span]), None), 2)
    known = count.mean * jnp.where(beyond == jnp.inf, 0, beyond)
    if severity.layered:
        k = jnp.where(total.capped > 0, total.steps_below(x), 0)
        atoms, steps, _, _ = count.lattice(total.paid, total.capped, k)
        known += steps * total.step - atoms * (x - k * total.step)
        known -= lattice_mean * (total.step - total.reach(span))

    def series(samples: Samples, spectrum: Spectrum, index: Array) -> Series:
        rest, sound = total.series(samples, spectrum, span[index], singles=False)
        mean = count.mean * samples.rule()[1].sum() - lattice_mean * total.reach(span[index])
        return Series(
            (like(mean, rest) - rest) / (spectrum.s * like(span[index], rest))[None], sound
        )

    found = inverted(severity, x, _problem(series, known / span))
    least = count.mean * jnp.where(alone == jnp.inf, 0, alone)
    values = jnp.where(found.values > 4 * found.noise, found.values * span, least)
    return poisoned(values, found.converged | ~(points > 0) | (points == jnp.inf))


def _problem(series: Any, known: Array) -> Problem:
    zero, eps = jnp.zeros((), known.dtype), float(jnp.finfo(known.dtype).eps)
    return Problem(series, known, zero, jnp.zeros(0, known.dtype), floor=16 * eps)


def _guess(total: Total, target: Array) -> Array:
    """The usual total, and one large claim, if the tail were that of the slowest phase."""
    severity, claims = total.severity, total.count.mean * total.paid
    stay = 1 / jnp.abs(jnp.diagonal(severity.chain.jumps)).min()
    time = stay * jnp.log1p(claims / jnp.where(target > 0, target, 1))
    largest = severity.claim(severity.timing.size(severity.timing.time(severity.attachment) + time))
    guess = claims * severity.scale + jnp.where(largest < jnp.inf, largest, 0)
    return jnp.where(guess > 0, guess, severity.scale)
