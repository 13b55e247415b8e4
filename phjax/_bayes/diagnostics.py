"""Convergence diagnostics and Monte Carlo errors for the draws of one quantity, in NumPy.

Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021), "Rank-normalization, folding, and
localization: an improved R-hat for assessing convergence of MCMC".
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

# Draws of one quantity. They may be infinite, but not NaN.
Draws: TypeAlias = Float[np.ndarray, "chains draws"]

# The quantiles whose effective number of draws is the tail ESS.
_TAIL_LEVELS = (0.05, 0.95)


class Moments(NamedTuple):
    """The mean and standard deviation of some draws, and the Monte Carlo error of the mean."""

    mean: float
    sd: float
    mean_error: float


class Diagnostics(NamedTuple):
    """The bulk ESS, the rank-normalised split R-hat, and the tail ESS of some draws."""

    ess: float
    rhat: float
    tail_ess: float


def moments(x: Draws) -> Moments:
    """The moments of all chains together. The error is sd / sqrt(effective number of draws)."""
    lowest = float(x.min())
    highest = float(x.max())
    if lowest == highest:
        return Moments(lowest, 0.0, 0.0)
    unit = max(-lowest, highest)
    if unit == math.inf:
        return Moments(lowest + highest, math.inf, math.inf)
    # Ruin probabilities can be so small that their squares underflow.
    x = x / unit
    sd = unit * x.std(ddof=1)
    return Moments(unit * x.mean(), sd, sd / math.sqrt(_effective_size(_split(x))))


def diagnostics(x: Draws) -> Diagnostics:
    """The diagnostics of the draws. R-hat is the larger of those for location and for spread."""
    tail_quantiles = _quantile(np.sort(x, None), _TAIL_LEVELS)
    x = _split(x)
    median = _quantile(np.sort(x, None), 0.5)
    bulk = _rank_normalised(x)
    folded = _rank_normalised(np.abs(_difference(x, median)))
    return Diagnostics(
        ess=_effective_size(bulk),
        rhat=max(_rhat(bulk), _rhat(folded)),
        tail_ess=min(_effective_size(1.0 * (x <= quantile)) for quantile in tail_quantiles),
    )


def quantiles_with_errors(x: Draws, levels: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The quantiles at `levels`, and their Monte Carlo errors.

    An error is that of the share of draws below the quantile, divided by the density there.
    """
    ordered = np.sort(x, None)
    p = np.array(levels)
    quantiles = _quantile(ordered, p)
    sizes = np.array([_effective_size(_split(1.0 * (x <= value))) for value in quantiles])
    share_errors = np.sqrt(p * (1 - p) / sizes)
    # One over the density is the slope of the quantile function, taken across two errors each way.
    half_width = np.maximum(2 * share_errors, 1 / x.size)
    low = np.maximum(p - half_width, 0)
    high = np.minimum(p + half_width, 1)
    slopes = _difference(_quantile(ordered, high), _quantile(ordered, low)) / (high - low)
    return quantiles, np.maximum(share_errors, 1 / x.size) * slopes


def _quantile(ordered: np.ndarray, levels: ArrayLike) -> np.ndarray:
    """Interpolated quantiles of sorted values. `np.quantile` gives NaN beside an infinite one."""
    position = np.asarray(levels) * (len(ordered) - 1)
    below = ordered[np.floor(position).astype(int)]
    above = ordered[np.ceil(position).astype(int)]
    fraction = position % 1
    with np.errstate(invalid="ignore"):
        return np.where(below == above, below, (1 - fraction) * below + fraction * above)


def _difference(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a - b, and zero between equal infinities."""
    return np.subtract(a, b, out=np.zeros(a.shape), where=a != b)


def _split(x: Draws) -> Draws:
    """Each chain as two of half the length, so that a drift shows as disagreement."""
    half = x.shape[1] // 2
    return np.vstack([x[:, :half], x[:, -half:]])


def _rank_normalised(x: Draws) -> Draws:
    """The normal quantiles at the ranks of the draws. Ties share their mean rank.

    The offsets are those of Blom (1958), "Statistical estimates and transformed beta-variables".
    """
    from scipy.special import ndtri

    _, index, ties = np.unique(x, return_inverse=True, return_counts=True)
    ranks = np.cumsum(ties) - (ties - 1) / 2
    return ndtri((ranks - 3 / 8) / (x.size + 1 / 4))[index].reshape(x.shape)


def _variances(x: Draws) -> tuple[float, float]:
    """The variance within chains, and the estimate that adds the variance between them."""
    # Less its first draw, a constant chain has a variance of exactly zero.
    within = (x - x[:, :1]).var(1, ddof=1).mean()
    between = x.mean(1).var(ddof=1)
    return within, within * (1 - 1 / x.shape[1]) + between


def _rhat(x: Draws) -> float:
    """The potential scale reduction, sqrt(total variance / variance within chains)."""
    if x.min() == x.max():
        return 1.0
    within, total = _variances(x)
    return math.sqrt(total / within) if within else math.inf


def _effective_size(x: Draws) -> float:
    """The number of independent draws whose mean would be as precise as that of `x`.

    The autocorrelations are summed as the initial monotone sequence of Geyer (1992), "Practical
    Markov chain Monte Carlo". NumPyro's version gives NaN if one chain is constant, as it often is
    for the indicator of a tail.
    """
    if x.min() == x.max():
        return x.size
    draws = x.shape[1]
    within, total = _variances(x)
    spectrum = np.abs(np.fft.rfft(x - x.mean(1, keepdims=True), 2 * draws)) ** 2
    autocovariance = np.fft.irfft(spectrum.mean(0))[:draws] / draws
    autocorrelation = np.append(1, 1 - (within - autocovariance[1:]) / total)
    pairs = autocorrelation[: draws // 2 * 2].reshape(-1, 2).sum(1)
    autocorrelation_time = 2 * np.minimum.accumulate(np.maximum(pairs, 0)).sum() - 1
    # Alternating chains can make the estimate of that time as low as zero.
    return x.size / max(autocorrelation_time, 1 / math.log10(x.size))
