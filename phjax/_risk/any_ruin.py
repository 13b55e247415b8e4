"""Ultimate ruin under Poisson arrivals of any claims, for one model and a flat array of points.

The maximum loss is a geometric sum of ladder heights, whose density is sf / mean. This module
answers to the same names as `ruin`, which has the exact route for plain claims.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from .._calls import Outcome
from .._distributions.clocks import CLOCKS, PLAIN
from .._distributions.formulas import at_most
from .._inputs import poisoned
from .._linear import logarithm, rounding
from .._roots import find_root
from .capital import capital_for
from .inversion import Problem, Series, blockwise, inverted, spans, workable
from .severity import Severity
from .spectrum import Samples, Spectrum, like


@dataclass(frozen=True)
class Ladder:
    """The claims, how many arrive while one unit is earned, and the chance of a ladder height.

    Under certain ruin the latter two are replaced by harmless ones.
    """

    severity: Severity
    pace: Float[Array, ""]
    load: Float[Array, ""]
    certain: Array

    @classmethod
    def of(cls, model: Any) -> "Ladder":
        severity = Severity.of(model.claims)
        mean, rate = severity.moment(1), model.arrival_rate
        endless = mean == jnp.inf
        mean = jnp.where(endless, 0, mean)
        outgo = rate * mean * (1 + rounding(64, mean.dtype))
        certain = (endless & (rate > 0)) | ((outgo > 0) & (model.premium_rate <= outgo))
        idle = certain | (model.premium_rate == 0)
        pace = jnp.where(idle, 0, rate) / jnp.where(idle, 1, model.premium_rate)
        valid = ~jnp.isnan(mean + rate + model.premium_rate)
        return cls(severity, poisoned(pace, valid), poisoned(pace * mean, valid), certain)

    def tail(self, x: Array) -> Array:
        """The chance of a first ladder height above x."""
        values = self.severity.between(x, None)
        return self.pace * jnp.where(values == jnp.inf, 0, values)


def safety_loading(model: Any) -> Array:
    mean = Severity.of(model.claims).moment(1)
    endless = (mean == jnp.inf) & (model.arrival_rate > 0)
    outgo = model.arrival_rate * jnp.where(mean == jnp.inf, 0, mean)
    loading = (model.premium_rate - outgo) / jnp.where(outgo == 0, 1, outgo)
    return jnp.where(endless, -1, jnp.where(outgo == 0, jnp.inf, loading))


def probability(model: Any, capital: Array) -> Array:
    return _ruin(model, capital, log=False)


def log_probability(model: Any, capital: Array, careful: bool) -> Outcome:
    return Outcome(_ruin(model, capital, log=True), jnp.zeros(capital.shape, bool))


def required_capital(model: Any, probability: Array, careful: bool) -> Array:
    ladder, eps = Ladder.of(model), float(jnp.finfo(probability.dtype).eps)
    tilt, load = _tilt(ladder), ladder.load
    known = (tilt > 0) | (probability > eps**0.7) | (probability == 0) | (probability >= load)

    def log_ruin(capital: Array) -> Array:
        return blockwise(lambda x: _logs(ladder, tilt, x)[0], capital)

    target = jnp.where(known, probability, load)
    guess = ladder.severity.scale / (1 - load) * -jnp.log(jnp.clip(target, eps, 0.5))
    capital = capital_for(log_ruin, target, load, jnp.zeros_like(load), guess, eps**0.6)
    return jnp.where(ladder.certain & (probability < 1), jnp.inf, poisoned(capital, known))


def adjustment_coefficient(model: Any) -> Array:
    ladder = Ladder.of(model)
    root = jnp.where(ladder.load == 0, jnp.inf, _lundberg_root(ladder))
    return poisoned(jnp.where(ladder.certain, 0, root), ~jnp.isnan(ladder.load))


def _ruin(model: Any, capital: Array, log: bool) -> Array:
    ladder = Ladder.of(model)
    logs, converged, exact = blockwise(partial(_logs, ladder, _tilt(ladder)), capital)
    known = ladder.certain | (capital < 0) | (capital == jnp.inf)
    edge = jnp.where(ladder.certain | (capital < 0), 0, jnp.full_like(logs, -jnp.inf))
    logs = jnp.where(known, edge, poisoned(logs, known | (exact if log else converged)))
    return poisoned(logs if log else jnp.exp(logs), ~jnp.isnan(capital + ladder.load))


def _logs(ladder: Ladder, tilt: Array, capital: Array) -> tuple[Array, Array, Array]:
    """Log ruin; whether it is right as a probability, and whether as a logarithm."""
    severity, load, eps = ladder.severity, ladder.load, float(jnp.finfo(capital.dtype).eps)
    capital = jnp.where((capital >= 0) & (capital < jnp.inf), capital, 0)
    x = workable(severity, capital)
    span = spans(severity, x)
    tail, beyond = jnp.split(ladder.tail(jnp.concatenate([capital, span])), 2)

    def series(samples: Samples, spectrum: Spectrum, index: Array) -> Series:
        """For two ladder heights or more, each capped at the end of the grid."""
        s, safe = spectrum.s, like(1 - load, spectrum.s)
        lost = jnp.exp(like(logarithm(beyond[index]), s) - s * like(span[index], s))
        ends = like(ladder.pace, s) * spectrum.complement + like(beyond[index], s) - lost
        places, doubts = samples.doubts()
        doubt = ladder.pace * (doubts * places / span[index]).sum() / (1 - load)
        return Series((ends / s * (1 / (safe + ends) - safe))[None], doubt <= eps**0.5)

    known = jnp.exp(logarithm((1 - load) * tail) + tilt * capital)
    grids = (1, 8, 64) if severity.layered else (1, 8)
    problem = Problem(series, known, tilt, jnp.zeros_like(x[:1]), 16 * eps, finenesses=grids)
    found = inverted(severity, x, problem)
    # Where rounding would hide it, ruin by one large ladder height is the better answer.
    least = tail / (1 - load + tail)
    clear = found.converged & (found.values > least + 4 * found.noise)
    logs = logarithm(jnp.where(clear, found.values, least))
    logs -= jnp.where(clear, tilt * capital, 0)
    at_zero = logarithm(load**2 + (1 - load) * tail)
    logs = jnp.where(capital == 0, at_zero, at_most(logs, jnp.log(jnp.where(load == 0, 1, load))))
    given = (capital == 0) | (load == 0)
    converged = given | found.converged | (jnp.exp(-tilt * capital) < eps)
    exact = found.converged & (found.noise < eps**0.43 * (1 - logs) * found.values)
    return logs, converged, given | exact


def _tilt(ladder: Ladder) -> Array:
    """Lundberg's exponent, by which tiny probabilities keep their digits."""
    root = lax.stop_gradient(_lundberg_root(ladder, fixed=True))
    return jnp.where(jnp.isfinite(root), root, 0)


def _lundberg_root(ladder: Ladder, fixed: bool = False) -> Array:
    """The R at which pace times the integral of sf(x) exp(Rx) is 1; zero for a heavy tail."""
    severity, timing = ladder.severity, ladder.severity.timing
    light = timing.clock in (PLAIN, CLOCKS["gompertz"], CLOCKS["weibull"])
    if not light and not severity.layered:
        return jnp.zeros_like(ladder.load)
    exists = ((light & (timing.power >= 1)) | (severity.limit < jnp.inf)) & (ladder.load > 0)
    sizes, logs = severity.weighted_sizes()
    used = exists & (logs > -jnp.inf)
    # Without a root, claims of one size stand in.
    sizes = jnp.where(used, sizes, severity.scale)
    logs = jnp.where(exists, logs + logarithm(ladder.pace), -1 - jnp.log(len(logs) * 1.0))
    if fixed:
        sizes, logs = lax.stop_gradient((sizes, logs))
    at_zero = logsumexp(logs)
    shares = jnp.exp(logs - at_zero)

    def residual(R: Array) -> Array:
        growth = logsumexp(logs + R * sizes) - at_zero
        small = jnp.log1p((shares * jnp.expm1(jnp.minimum(R * sizes, 30))).sum())
        near = jnp.where(used, R * sizes, 0).max() < 30
        return jnp.log(jnp.where(near, small, jnp.maximum(growth, 0)) / -at_zero)

    root = find_root(
        residual, -at_zero / (shares * sizes).sum(), float(jnp.finfo(logs.dtype).eps) ** 0.9
    )
    # The sizes must reach as far as the integrand does.
    last = jnp.where(used, sizes, 0).max()
    cut = (severity.limit == jnp.inf) & (
        jnp.where(sizes == last, logs + root * sizes, -jnp.inf).max() > -25
    )
    return jnp.where(exists, poisoned(root, ~cut), 0)
