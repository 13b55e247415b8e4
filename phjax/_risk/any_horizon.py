"""Ruin within a horizon under Poisson arrivals of any claims.

With L the Laplace transform of the claims' `sf`, and time killed at rate d, ruin has the transform
rate (L(r) - L(s)) / (premium s - d - rate s L(s)) in the capital, where r is the root of the
denominator with a positive real part (Gerber and Shiu). A Fourier series in d undoes the killing,
and what is left is a transform in the capital like any other.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfc
from jaxtyping import Array, Complex, Float

from .._inputs import poisoned
from .._linear import dot, in_value
from .._quadrature import gauss
from .._roots import search_root
from .inversion import Problem, Series, inverted, spans, workable
from .severity import Severity
from .spectrum import Samples, Spectrum, like

_TERMS, _CUTS, _EASE = 96, (76, 62, 50), 5.0
_NEWTON_STEPS = 14


def invert(model: Any, capitals: Float[Array, " k"], horizon: Float[Array, ""]) -> Array:
    """P(ruin by `horizon`), for finite non-negative arguments. NaN where it does not converge."""
    severity, eps = Severity.of(model.claims), float(jnp.finfo(capitals.dtype).eps)
    rate, zero = model.arrival_rate, jnp.zeros_like(horizon)
    cap = jnp.where(severity.cap < jnp.inf, severity.cap, 0)
    paid, capped = severity.reaching(jnp.stack([zero, cap]))
    paying = rate * jnp.where(severity.cap == 0, 0, paid)
    wait = 1 / jnp.where(paying > 0, lax.stop_gradient(paying), 1)
    time = in_value(jnp.maximum(horizon, eps * wait), horizon)
    least = eps**0.6 * severity.scale / lax.stop_gradient(jnp.maximum(time, wait))
    premium = in_value(jnp.maximum(model.premium_rate, least), model.premium_rate)

    kills, weights = _series_in_time(time)
    first_rates = (kills + like(paying, kills)) / like(premium, kills)
    roots, by_root, by_first, found_roots = _roots(severity, rate, premium, kills, first_rates)
    scale = weights * like(rate / premium, kills)

    # After a first claim that does not ruin, a cap still makes a corner: this times min(u, cap).
    corner = dot(scale, by_root).real * capped * rate / premium

    def series(samples: Samples, spectrum: Spectrum, _: Array) -> Series:
        s, L = spectrum.s[None], spectrum.transform[None]
        balance = s * (1 - like(rate / premium, s) * L)

        def half(kills: Array, by_root: Array, by_first: Array, scale: Array) -> Array:
            killing = kills[:, None] / like(premium, s)
            whole = (by_root[:, None] - L) / (balance - killing)
            first = (by_first[:, None] - L) / (s - killing - like(paying / premium, s))
            return dot(scale, whole - first) / 2

        parts = kills, by_root, by_first, scale
        doubt = samples.doubts()[1].sum()
        sound = rate * time * doubt <= eps**0.4 * samples.width * 64
        sound |= doubt <= eps**0.5 * samples.rule()[1].sum()
        cornered = like(corner, s)[:, None] * -jnp.expm1(-s * like(cap, s)) / s**2
        return Series(half(*parts) + half(*map(jnp.conj, parts)) - cornered, sound)

    x, known = (
        workable(severity, capitals),
        _by_first_claim(severity, rate, paying, premium, capitals, time),
    )
    poles, floor = jnp.stack([roots[0], first_rates[0]]).real, eps**0.37
    found = inverted(
        severity,
        x,
        Problem(
            series, known + corner[0] * jnp.minimum(capitals, cap), zero, poles, floor, 2, (1, 8)
        ),
    )

    def at_zero(factor: Array) -> Array:
        return dot(scale, factor * (by_root - by_first)).real

    rest = at_zero(jnp.ones_like(kills))
    from_zero = known + rest[0] + capitals * at_zero(first_rates)[0]
    converged = jnp.where(capitals == 0, jnp.abs(rest[1:]).max() <= floor, found.converged)
    values = poisoned(jnp.where(capitals == 0, from_zero, found.values), converged & found_roots)
    return in_value(jnp.where(horizon == 0, 0, values), values)


def _series_in_time(time: Array) -> tuple[Complex[Array, " terms"], Complex[Array, "3 terms"]]:
    """Rates of killing, and the weights that give a function of time; then two that must vanish."""
    k, damping = lax.iota(time.dtype, _TERMS), -0.44 * math.log(jnp.finfo(time.dtype).eps)
    points = lax.complex(jnp.full_like(k, damping / 2), math.pi * k)
    cuts = [erfc((k - cut) / _EASE) / 2 for cut in _CUTS]
    signs = math.exp(damping / 2) * jnp.where(k == 0, 0.5, 1 - 2 * (k % 2))
    weights = jnp.stack([cuts[0], *(cuts[0] - cut for cut in cuts[1:])]) * signs[None]
    return points / like(time, points), like(weights, points) / points[None]


def _roots(
    severity: Severity, rate: Array, premium: Array, kills: Array, first_rates: Array
) -> tuple[Array, Array, Array, Array]:
    """Lundberg's roots r, L there, L at `first_rates`, and whether all were found."""
    sizes, logs = lax.stop_gradient(severity.weighted_sizes())
    fixed_rate, fixed_premium, kill = lax.stop_gradient((rate, premium, kills[0].real))

    def residual(r: Array) -> Array:
        outgo = fixed_rate * jnp.exp(jnp.where(logs > -jnp.inf, logs - r * sizes, -jnp.inf)).sum()
        return jnp.log(r * fixed_premium / (kill + r * outgo))

    first = search_root(residual, kill / fixed_premium, 1e-4)
    width = spans(severity, -0.5 * math.log(jnp.finfo(first.dtype).eps) / first) / 128
    x, weights = (
        like(part.ravel(), kills) for part in Samples.of(severity, width, 128, 0 * kill).rule()
    )

    def newton(
        r: Array, x: Array, weights: Array, rate: Array, premium: Array, kills: Array
    ) -> Any:
        waves = jnp.exp(-r[:, None] * x[None])
        L, slope = dot(waves, weights), -dot(waves, weights * x)
        step = (r * (premium - rate * L) - kills) / (premium - rate * (L + r * slope))
        return step, L - slope * step

    parts = x, weights, like(rate, kills), like(premium, kills), kills
    fixed, eps = lax.stop_gradient(parts), float(jnp.finfo(first.dtype).eps)

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step = newton(state[0], *fixed)[0]
        r = state[0] - step
        error = (jnp.abs(step) / jnp.abs(r)).max()
        return lax.complex(jnp.maximum(r.real, 0.9 * first), r.imag), error, state[2] + 1

    start = fixed[-1] * like(first / kill, kills), jnp.ones_like(first), jnp.int32(0)
    r, error, _ = lax.while_loop(
        lambda s: (s[1] > eps**0.4) & (s[2] < _NEWTON_STEPS), improve, start
    )
    # Two more steps bring the first and second derivatives.
    r -= newton(r, *parts)[0]
    by_first = dot(jnp.exp(-first_rates[:, None] * x[None]), weights)
    return r, newton(r, *parts)[1], by_first, error <= eps**0.4


def _by_first_claim(
    severity: Severity, rate: Array, paying: Array, premium: Array, capitals: Array, time: Array
) -> Array:
    """The chance that the first claim ruins in time. It has the corners that a cap makes."""
    room = jnp.where(severity.cap < jnp.inf, severity.cap, 0) - capitals
    ends = jnp.where(severity.cap < jnp.inf, jnp.where(room > 0, room, 0) / premium, time)
    longest = jnp.where(paying * time < 40, time, 40 / jnp.where(paying > 0, paying, 1))
    ends = jnp.where(ends < longest, ends, longest)

    edges, (nodes, weights) = np.append(0, 2.0 ** np.arange(-19, 1)), gauss(12)
    nodes = (edges[:-1, None] + np.diff(edges)[:, None] * nodes).ravel().astype(time.dtype)
    weights = (np.diff(edges)[:, None] * weights).ravel().astype(time.dtype)
    waits = ends[:, None] * nodes[None]
    values = severity.sf(capitals[:, None] + premium * waits) * jnp.exp(-paying * waits)
    return rate * ends * dot(values, weights)
