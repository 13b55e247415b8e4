"""Posterior summaries, with Monte Carlo errors and convergence diagnostics."""

import math

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._inputs import Numbers, as_float, is_traced, probability, require_concrete

FEWEST_DRAWS = 4
_MOST_ROWS = 30


class Summary(eqx.Module):
    """What `summarize` returns. It prints as a table with a row for each quantity.

    Attributes:
        mean: The posterior mean.
        sd: The posterior standard deviation.
        quantiles: The posterior quantiles, with `levels` along the first axis.
        mean_error: The Monte Carlo standard error of `mean`.
        quantile_errors: The Monte Carlo standard errors of `quantiles`.
        ess: The effective number of draws, computed from their ranks.
        rhat: The rank-normalised split R-hat. Above 1.05, the chains disagree.
        levels: The levels of the quantiles.
        tail_ess: The lesser effective number of draws for the 5% and the 95% quantile.
    """

    mean: Float[Array, "*shape"]
    sd: Float[Array, "*shape"]
    quantiles: Float[Array, "levels *shape"]
    mean_error: Float[Array, "*shape"]
    quantile_errors: Float[Array, "levels *shape"]
    ess: Float[Array, "*shape"]
    rhat: Float[Array, "*shape"]
    levels: tuple[float, ...] = eqx.field(static=True)
    tail_ess: Float[Array, "*shape"] | None = None

    def __repr__(self) -> str:
        if is_traced(self):
            return eqx.tree_pformat(self)
        return table(self, [str(list(index) or "") for index in np.ndindex(self.mean.shape)])


def table(summary: Summary, labels: list[str]) -> str:
    """The summary as text. Under each estimate stands its Monte Carlo error."""
    s, count = jax.device_get(summary), len(labels)
    estimates = np.vstack([s.mean.ravel(), s.sd.ravel(), s.quantiles.reshape(len(s.levels), count)])
    errors = s.quantile_errors.reshape(len(s.levels), count)
    rows = [["", "mean", "sd", *(f"{100 * level:g}%" for level in s.levels), "ess", "rhat"]]
    for i, label in enumerate(labels[:_MOST_ROWS]):
        diagnostics = f"{s.ess.flat[i]:.0f}", f"{s.rhat.flat[i]:.3f}"
        rows.append([label, *(f"{value:.4g}" for value in estimates[:, i]), *diagnostics])
        mean_error, *others = (f"{error:.2g}" for error in (s.mean_error.flat[i], *errors[:, i]))
        rows.append(["+/-", mean_error, "", *others, "", ""])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)).rstrip() for row in rows]
    if count > _MOST_ROWS:
        lines.append(f"... and {count - _MOST_ROWS} more. Largest rhat of all: {s.rhat.max():.3f}")
    return "\n".join(lines)


def summarize(values: Numbers, levels: Numbers = (0.025, 0.25, 0.5, 0.75, 0.975)) -> Summary:
    """Summarise draws of one or more quantities, allowing for autocorrelation.

    The variance of an average comes from Geyer's initial monotone sequence. The error of a quantile
    is that of the share of draws below it, divided by the density there.

    A constant has no error and an R-hat of 1. Infinite draws make the mean infinite, and leave the
    quantiles below them and the diagnostics intact. A NaN makes all results for its quantity NaN.

    Args:
        values: Concrete values of shape (chains, draws, ...), with at least 4 draws a chain.
        levels: The levels of the quantiles.

    Example:
        >>> draws = jax.random.normal(jax.random.key(0), (4, 1000))
        >>> summary = ph.summarize(draws)
        >>> print(f"{summary.mean_error:.2f} {summary.rhat:.2f}")
        0.02 1.00
    """
    require_concrete(values=values, levels=levels)
    values = as_float(values, "values")
    probability(as_float(levels, "levels"), "levels")
    levels = tuple(np.ravel(levels).astype(float).tolist())
    if values.ndim < 2 or values.shape[0] < 1 or values.shape[1] < FEWEST_DRAWS:
        raise ValueError(
            f"`values` has shape {values.shape}, but it must have shape (chains, draws, ...) with "
            f"at least {FEWEST_DRAWS} draws. For a single chain, pass values[None]."
        )
    chains, draws, *shape = values.shape
    quantities = np.asarray(values, np.float64).reshape(chains, draws, math.prod(shape))
    results = np.full((6 + 2 * len(levels), math.prod(shape)), np.nan)
    for i, x in enumerate(np.moveaxis(quantities, -1, 0)):
        if not np.isnan(x).any():
            results[:, i] = np.hstack([_moments(x), _diagnostics(x), *_quantiles(x, levels)])
    results = results.reshape(len(results), *shape).astype(values.dtype)
    parts = jax.device_put((*map(np.asarray, results[:6]), *np.split(results[6:], 2)))
    mean, sd, error, ess, rhat, tail_ess, quantiles, errors = parts
    return Summary(mean, sd, quantiles, error, errors, ess, rhat, levels, tail_ess)


def _moments(x: np.ndarray) -> tuple[float, float, float]:
    """The mean, the standard deviation, and the error of the mean."""
    lowest, highest = float(x.min()), float(x.max())
    if lowest == highest:
        return lowest, 0.0, 0.0
    unit = max(-lowest, highest)
    if unit == math.inf:
        return lowest + highest, math.inf, math.inf
    # Ruin probabilities can be so small that their squares underflow.
    x = x / unit
    sd = unit * x.std(ddof=1)
    return unit * x.mean(), sd, sd / math.sqrt(_effective_size(_halves(x)))


def _diagnostics(x: np.ndarray) -> tuple[float, float, float]:
    """The ESS, R-hat and tail ESS of Vehtari, Gelman, Simpson, Carpenter and Buerkner."""
    ends = _interpolate(np.sort(x, None), [0.05, 0.95])
    x = _halves(x)
    tail_ess = min(_effective_size(1.0 * (x <= end)) for end in ends)
    bulk = _normal_scores(x)
    spread = _normal_scores(np.abs(_difference(x, _interpolate(np.sort(x, None), 0.5))))
    return _effective_size(bulk), max(_rhat(bulk), _rhat(spread)), tail_ess


def _quantiles(x: np.ndarray, levels: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The quantiles and their errors."""
    ordered, p = np.sort(x, None), np.array(levels)
    quantiles = _interpolate(ordered, p)
    sizes = np.array([_effective_size(_halves(1.0 * (x <= value))) for value in quantiles])
    share_error = np.sqrt(p * (1 - p) / sizes)
    # One over the density is the slope of the quantile function, taken across two errors each way.
    window = np.maximum(2 * share_error, 1 / x.size)
    low, high = np.maximum(p - window, 0), np.minimum(p + window, 1)
    slope = _difference(_interpolate(ordered, high), _interpolate(ordered, low)) / (high - low)
    return quantiles, np.maximum(share_error, 1 / x.size) * slope


def _interpolate(ordered: np.ndarray, levels: Numbers) -> np.ndarray:
    """As `numpy.quantile`, which gives NaN next to an infinite value."""
    place = np.asarray(levels) * (len(ordered) - 1)
    below, above = ordered[np.floor(place).astype(int)], ordered[np.ceil(place).astype(int)]
    with np.errstate(invalid="ignore"):
        return np.where(below == above, below, (1 - place % 1) * below + place % 1 * above)


def _difference(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a - b, and zero between equal infinities."""
    return np.subtract(a, b, out=np.zeros(a.shape), where=a != b)


def _halves(x: np.ndarray) -> np.ndarray:
    """Each chain as two, so that a drift shows as disagreement."""
    half = x.shape[1] // 2
    return np.vstack([x[:, :half], x[:, -half:]])


def _normal_scores(x: np.ndarray) -> np.ndarray:
    """Normal quantiles at the ranks of the values. Ties share their mean rank."""
    from scipy.special import ndtri

    _, which, ties = np.unique(x, return_inverse=True, return_counts=True)
    ranks = np.cumsum(ties) - (ties - 1) / 2
    return ndtri((ranks - 3 / 8) / (x.size + 1 / 4))[which].reshape(x.shape)


def _variances(x: np.ndarray) -> tuple[float, float]:
    """The variance within chains, and the estimate that adds the variance between them."""
    within = (x - x[:, :1]).var(1, ddof=1).mean()
    return within, within * (1 - 1 / x.shape[1]) + x.mean(1).var(ddof=1)


def _rhat(x: np.ndarray) -> float:
    if x.min() == x.max():
        return 1.0
    within, total = _variances(x)
    return math.sqrt(total / within) if within else math.inf


def _effective_size(x: np.ndarray) -> float:
    """The number of independent draws whose mean would be as precise.

    NumPyro's version gives NaN if one chain is constant, as it often is for a tail's indicator.
    """
    if x.min() == x.max():
        return x.size
    draws, (within, total) = x.shape[1], _variances(x)
    spectrum = np.abs(np.fft.rfft(x - x.mean(1, keepdims=True), 2 * draws)) ** 2
    autocovariance = np.fft.irfft(spectrum.mean(0))[:draws] / draws
    correlation = np.append(1, 1 - (within - autocovariance[1:]) / total)
    pairs = correlation[: draws // 2 * 2].reshape(-1, 2).sum(1)
    time = 2 * np.minimum.accumulate(np.maximum(pairs, 0)).sum() - 1
    # Alternating chains can make the estimate of that time as low as zero.
    return x.size / max(time, 1 / math.log10(x.size))
