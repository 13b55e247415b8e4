"""The named families of phase-type distributions. Leading axes make a batch."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.inputs import (
    Numbers,
    as_float,
    as_floats,
    as_phase_count,
    common_shape,
    nan_unless,
    require,
    require_positive,
    require_probability,
)
from .._core.linear import complement, with_diagonal
from .._core.programs import program
from .._expm import Chain
from .discrete import DiscretePhaseType
from .phase_type import PhaseType


def exponential(rate: Numbers) -> PhaseType:
    """The exponential distribution with mean 1 / `rate`."""
    return erlang(1, rate)


def erlang(k: int, rate: Numbers) -> PhaseType:
    """The sum of `k` exponentials with one `rate`: the gamma distribution with mean k / rate.

    Example:
        >>> print(f"{ph.erlang(3, 1.5).mean():.1f}")
        2.0
    """
    k = as_phase_count(k, "k")
    rate = require_positive(as_float(rate, "rate"), "rate")
    return _in_series(jnp.broadcast_to(rate[..., None], (*rate.shape, k)), 1)


def hypoexponential(rates: Numbers) -> PhaseType:
    """The sum of independent exponentials with these `rates`, which may repeat."""
    return _in_series(_checked_rates(as_float(rates, "rates")), 1)


def hyperexponential(weights: Numbers, rates: Numbers) -> PhaseType:
    """An exponential whose rate is `rates[i]` with probability `weights[i]`.

    What the weights lack of 1 is an atom at zero.
    """
    weights, rates = as_floats(weights=weights, rates=rates)
    rates = _checked_rates(rates)
    _require_last_axis(weights, "weights", rates.shape[-1], rates)
    total = weights.sum(-1)
    weights = require_probability(weights, "weights")
    demand = "`weights` must sum to 1 at most. Divide them by their sum"
    total = require(complement(weights, 1.0) >= 0, total, "sum(weights)", demand)
    weights = nan_unless(weights, ~jnp.isnan(total)[..., None])
    return PhaseType(weights, _in_series(rates, 0).T)


def coxian(rates: Numbers, continuation: Numbers) -> PhaseType:
    """A chain of phases, entered at the first, that may end after any of them.

    Args:
        rates: The rate of leaving each of the p phases.
        continuation: p - 1 probabilities: that of going on from phase i to phase i + 1.
    """
    rates, continuation = as_floats(rates=rates, continuation=continuation)
    rates = _checked_rates(rates)
    if continuation.ndim:
        _require_last_axis(continuation, "continuation", rates.shape[-1] - 1, rates)
    return _in_series(rates, require_probability(continuation, "continuation"))


def geometric(p: Numbers) -> DiscretePhaseType:
    """The number of failures before the first success, when a trial succeeds with chance `p`."""
    return negative_binomial(1, p)


def negative_binomial(r: int, p: Numbers) -> DiscretePhaseType:
    """The number of failures before success number `r`, as in `scipy.stats.nbinom(r, p)`.

    Example:
        >>> print(f"{ph.negative_binomial(3, 0.25).mean():.1f}")
        9.0
    """
    r = as_phase_count(r, "r")
    p = as_float(p, "p")
    return _count_of_failures(
        r, require((p > 0) & (p <= 1), p, "p", "it must be above 0 and at most 1")
    )


@partial(program, static="r")
def _count_of_failures(r: int, p: Array) -> DiscretePhaseType:
    """Phase i follows a failure with i successes behind it. The start is like phase 0."""
    successes = np.arange(r + 1) - np.arange(r)[:, None]
    later = np.broadcast_to(np.arange(r + 1) > 0, (*p.shape, r + 1))
    powers = jnp.cumprod(jnp.where(later, p[..., None], 1), axis=-1)
    rows = powers[..., np.maximum(successes, 0)]
    rows = jnp.where(np.broadcast_to(successes >= 0, rows.shape), rows, 0)
    fails = np.broadcast_to(np.arange(r + 1) < r, rows.shape)
    rows *= jnp.where(fails, 1 - p[..., None, None], 1)
    return DiscretePhaseType._from_chain(
        Chain.of(rows[..., 0, :], rows[..., :r], rows[..., r], discrete=True)
    )


def _checked_rates(rates: Array) -> Array:
    if rates.ndim == 0 or rates.shape[-1] == 0:
        raise ValueError(
            f"`rates` has shape {rates.shape}. Pass a list with a rate for each phase."
        )
    as_phase_count(rates.shape[-1], "rates")
    return require_positive(rates, "rates")


def _require_last_axis(values: Array, name: str, length: int, rates: Array) -> None:
    if values.shape[-1:] != (length,):
        raise ValueError(
            f"`{name}` has shape {values.shape}, but with `rates` of shape {rates.shape} "
            f"its last axis must have length {length}."
        )
    common_shape(**{name: values.shape[:-1], "rates": rates.shape[:-1]})


@program
def _in_series(rates: Array, continuation: Array | int) -> PhaseType:
    """Phases in a row, entered at the first. Each leads to the next with its `continuation`."""
    phases = rates.shape[-1]
    goes_on = jnp.asarray(continuation, rates.dtype)
    batch = jnp.broadcast_shapes(rates.shape[:-1], goes_on.shape[:-1])
    rates = jnp.broadcast_to(rates, (*batch, phases))
    goes_on = jnp.broadcast_to(goes_on, (*batch, phases - 1))
    goes_on = jnp.pad(goes_on, [(0, 0)] * len(batch) + [(0, 1)])
    shifted = jnp.broadcast_to(jnp.eye(phases, k=1, dtype=bool), (*batch, phases, phases))
    T = with_diagonal(jnp.where(shifted, (rates * goes_on)[..., None], 0), -rates)
    first = jnp.eye(1, phases + 1, dtype=rates.dtype)[0]
    starts = nan_unless(first, jnp.isfinite(T).all((-2, -1))[..., None])
    return PhaseType._from_chain(Chain(starts, T, rates * (1 - goes_on)))
