"""Ultimate ruin under Poisson arrivals of any claims, for one model and a flat array of points.

By the Pollaczek-Khinchine formula, the maximum loss is a geometric sum of ladder heights, whose
density is sf / mean. See Asmussen and Albrecher (2010), "Ruin Probabilities", chapter IV.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float

from .._aggregate.accuracy import BoundedValues, Tolerances, error_bound, is_float32
from .._aggregate.counts import Count
from .._aggregate.inversion import in_point_blocks, invert, invertible_points
from .._aggregate.lines import LadderLine, Line
from .._aggregate.sums import Sum
from .._core.inputs import nan_unless
from .._core.linear import at_most, safe_log
from .._core.roots import find_root
from .._distributions import Loss
from .._distributions.inverse import inverse_of_tail

# Up to this exponent, Lundberg's equation is written with expm1, which keeps a small root's digits.
_SMALL_EXPONENT = 30
# The nodes reach far enough if the last one adds less than e^-25, about 1e-11, to that equation.
_LOG_NEGLIGIBLE = -25
# A light tail is tabulated so far down, since tiny probabilities of ruin rest on it.
_LIGHT_DEPTH = 1e-160


class PoissonModel(Protocol):
    """One member of a `CramerLundberg` model."""

    @property
    def claims(self) -> Loss: ...

    @property
    def arrival_rate(self) -> Array: ...

    @property
    def premium_rate(self) -> Array: ...


class _Load(NamedTuple):
    """How heavily the claims weigh on the premium.

    Attributes:
        intensity: The number of claims that arrive while one unit is earned.
        load: The chance of a first ladder height: expected claims over premiums.
        is_ruin_certain: If so, the other two are zero, which is harmless.
    """

    intensity: Float[Array, ""]
    load: Float[Array, ""]
    is_ruin_certain: Bool[Array, ""]

    @classmethod
    def of(cls, model: PoissonModel, mean: Array) -> Self:
        rate = model.arrival_rate
        premium = model.premium_rate
        has_no_mean = mean == jnp.inf
        mean = jnp.where(has_no_mean, 0, mean)
        # A loading within the error of the mean is none.
        outgo = rate * mean * (1 + float(jnp.finfo(mean.dtype).eps) ** 0.75)
        is_certain = (has_no_mean & (rate > 0)) | ((outgo > 0) & (premium <= outgo))
        is_idle = is_certain | (premium == 0)
        intensity = jnp.where(is_idle, 0, rate) / jnp.where(is_idle, 1, premium)
        is_valid = ~jnp.isnan(mean + rate + premium) & model.claims._is_valid
        intensity = nan_unless(intensity, is_valid)
        return cls(intensity, intensity * mean, is_certain)


class _GeometricSum(Sum):
    """The sum of one `LadderLine`, whose count spares the logarithm and the exponential."""

    def chance_of_any(self, ws: list[Array], log_factor: Array | float = 0.0) -> Array:
        """The `log_factor` is zero, since this sum has no shift."""
        (line,), (w,) = self.lines, ws
        odds = line.claims_expected.astype(w.dtype) * w
        return odds / (1 + odds)


@dataclass(frozen=True)
class _MaximumLoss:
    """The most by which claims ever exceed premiums, as a sum of ladder heights.

    Attributes:
        total: That sum. It is tilted by Lundberg's root, so tiny probabilities keep their digits.
        tilt_holds: Up to this capital, the table holds enough of the claims' tail for that.
    """

    claim: Loss
    weight: _Load
    total: Sum
    tilt_holds: Float[Array, ""]

    @classmethod
    def of(cls, model: PoissonModel) -> Self:
        claim = model.claims
        is_heavy = claim._decays_exponentially is False
        line = Line.of(claim, None, *([] if is_heavy else [_LIGHT_DEPTH]))
        zero = jnp.zeros((), claim._dtype)
        weight = _Load.of(model, line.claim_mean)
        tilt, tilt_holds = zero, zero + jnp.inf
        if not is_heavy:
            table, fixed, fixed_claim = lax.stop_gradient((line.table, weight, claim))
            sizes, weights = table.rule(zero, zero + jnp.inf)
            log_weights = safe_log(jnp.maximum(weights, 0))
            tilt, is_whole = _lundberg_root(fixed_claim, fixed, sizes, log_weights)
            tilt = jnp.where(jnp.isfinite(tilt), tilt, 0)
            tilt_holds = jnp.where(is_whole, jnp.inf, 0.8 * table.top)
        parameter = weight.intensity / (1 - weight.load)
        count = Count(parameter, parameter)
        ladder = LadderLine(line.table, count, line.within, line.beyond)
        return cls(claim, weight, _GeometricSum((ladder,), tilt, zero, zero), tilt_holds)

    def ladder_tail(self, x: Array) -> Array:
        """The chance of a first ladder height above x."""
        values = self.total.lines[0].claim_integral(x, jnp.full_like(x, jnp.inf))
        return self.weight.intensity * jnp.where(values == jnp.inf, 0, values)


class _LogRuin(NamedTuple):
    """Log ruin, and whether it keeps the promise for a probability, and that for a logarithm."""

    logs: Float[Array, " n"]
    good_as_probability: Bool[Array, " n"]
    good_as_logarithm: Bool[Array, " n"]


def safety_loading(model: PoissonModel) -> Float[Array, ""]:
    """Income over expected outgo, less 1."""
    mean = model.claims._moment(1)
    is_infinite = (mean == jnp.inf) & (model.arrival_rate > 0)
    outgo = model.arrival_rate * jnp.where(mean == jnp.inf, 0, mean)
    loading = (model.premium_rate - outgo) / jnp.where(outgo == 0, 1, outgo)
    return jnp.where(is_infinite, -1, jnp.where(outgo == 0, jnp.inf, loading))


def ruin_probability(model: PoissonModel, capital: Array, log: bool) -> Array:
    """The probability of ever being ruined, or its logarithm."""
    maximum = _MaximumLoss.of(model)
    weight = maximum.weight
    found = in_point_blocks(partial(_log_ruin, maximum), capital)
    is_ruined = weight.is_ruin_certain | (capital < 0)
    is_edge = is_ruined | (capital == jnp.inf)
    edge = jnp.where(is_ruined, 0, jnp.full_like(capital, -jnp.inf))
    is_good = found.good_as_logarithm if log else found.good_as_probability
    logs = jnp.where(is_edge, edge, nan_unless(found.logs, is_edge | is_good))
    return nan_unless(logs if log else jnp.exp(logs), ~jnp.isnan(capital + weight.load))


def required_capital(model: PoissonModel, probability: Array) -> Array:
    """The least capital at which ruin has at most this probability."""
    maximum = _MaximumLoss.of(model)
    weight = maximum.weight
    tolerances = Tolerances.of(probability.dtype)
    tilt = maximum.total.tilt
    load = weight.load
    is_moderate = probability > tolerances.least_probability
    is_within_reach = (tilt > 0) | is_moderate | (probability == 0) | (probability >= load)

    def log_ruin(capital: Array) -> tuple[Array, Array]:
        found = in_point_blocks(partial(_log_ruin, maximum), capital)
        return found.logs, jnp.where(
            is_moderate, found.good_as_probability, found.good_as_logarithm
        )

    target = jnp.where(is_within_reach, probability, load)
    decays = -jnp.log(jnp.clip(target, tolerances.eps, 0.5))
    guess = maximum.claim._typical_size / (1 - load) * decays
    capital = inverse_of_tail(log_ruin, target, load, jnp.zeros_like(load), guess, tolerances.root)
    is_hopeless = weight.is_ruin_certain & (probability < 1)
    return jnp.where(is_hopeless, jnp.inf, nan_unless(capital, is_within_reach))


def adjustment_coefficient(model: PoissonModel) -> Float[Array, ""]:
    """Lundberg's exponent."""
    claim = model.claims
    weight = _Load.of(model, claim._moment(1))
    root = jnp.zeros_like(weight.load)
    if claim._decays_exponentially is not False:
        root = nan_unless(*_lundberg_root(claim, weight, *claim._layer_rule(root, claim._maximum)))
    root = jnp.where(weight.load == 0, jnp.inf, root)
    return nan_unless(jnp.where(weight.is_ruin_certain, 0, root), ~jnp.isnan(weight.load))


def _log_ruin(maximum: _MaximumLoss, capital: Array) -> _LogRuin:
    intensity, load, _ = maximum.weight
    tilt = maximum.total.tilt
    tolerances = Tolerances.of(capital.dtype)
    capital = jnp.where((capital >= 0) & (capital < jnp.inf), capital, 0)
    x, is_wanted = invertible_points(maximum.total, capital)
    found, converged = invert(maximum.total, x, is_wanted & (load > 0))

    # Where rounding would hide it, ruin by one large ladder height is the better answer.
    tail = maximum.ladder_tail(x)
    lower_bound = tail / (1 - load + tail)
    is_clear = converged & (found.sf > lower_bound + 8 * found.noise)
    logs = safe_log(jnp.where(is_clear, found.sf, lower_bound))
    logs -= jnp.where(is_clear, tilt * capital, 0)
    logs = at_most(logs, jnp.log(jnp.where(load == 0, 1, load)))
    # At zero this is the load, with the right derivative in the capital.
    paid = maximum.total.lines[0].paid
    at_zero = load - (1 - load) * intensity * paid * jnp.where(capital == 0, capital, 0)
    logs = jnp.where(capital == 0, safe_log(at_zero), logs)

    # The rounding of the load is large beside a small loading, and the exponent multiplies it.
    sensitivity = tolerances.absolute * (1 + tilt * capital) / (1 - load)
    bounded = BoundedValues(found.sf, error_bound(found) + sensitivity * found.sf, converged)
    # By Lundberg's inequality, ruin is then below the absolute error, or in float32 underflows.
    negligible = float(jnp.finfo(x.dtype).tiny) if is_float32(x.dtype) else tolerances.eps
    as_probability = bounded.is_accurate() | (tilt * capital > -math.log(negligible))
    as_logarithm = bounded.is_accurate(found.sf * jnp.maximum(-logs, 1))
    as_logarithm &= found.noise < tolerances.relative * (1 - logs) * found.sf
    as_logarithm &= capital < maximum.tilt_holds
    is_exact = (capital == 0) | (load == 0)
    return _LogRuin(logs, is_exact | as_probability, is_exact | as_logarithm)


def _lundberg_root(
    claim: Loss, weight: _Load, sizes: Array, log_weights: Array
) -> tuple[Array, Array]:
    """The R at which `intensity` times the integral of sf(x) exp(Rx) is 1; 0 for a heavy tail.

    The integral is by the given rule. A flag says whether that reaches far enough.
    """
    exists = (weight.load > 0) & claim._decays_exponentially
    is_used = exists & (log_weights > -jnp.inf)
    # Without a root, claims of one size and a load of 1 / e stand in.
    sizes = jnp.where(is_used, sizes, claim._typical_size)
    stand_in = -1 - math.log(len(sizes))
    log_weights = jnp.where(exists, log_weights + safe_log(weight.intensity), stand_in)
    log_load = logsumexp(log_weights)
    shares = jnp.exp(log_weights - log_load)

    def residual(R: Array) -> Array:
        """The log of how much the log integral has grown, over how much it must."""
        if_large = jnp.maximum(logsumexp(log_weights + R * sizes) - log_load, 0)
        if_small = jnp.log1p((shares * jnp.expm1(jnp.minimum(R * sizes, _SMALL_EXPONENT))).sum())
        is_small = jnp.where(is_used, R * sizes, 0).max() < _SMALL_EXPONENT
        return jnp.log(jnp.where(is_small, if_small, if_large) / -log_load)

    # The sum of some thousand terms leaves a little more than one rounding in the residual.
    precision = float(jnp.finfo(sizes.dtype).eps) ** 0.9
    root = find_root(residual, -log_load / (shares * sizes).sum(), precision)
    is_last = sizes == jnp.where(is_used, sizes, 0).max()
    log_last_term = jnp.where(is_last, log_weights + root * sizes, -jnp.inf).max()
    is_cut_short = (claim._maximum == jnp.inf) & (log_last_term > _LOG_NEGLIGIBLE)
    return jnp.where(exists, root, 0), ~(exists & is_cut_short)
