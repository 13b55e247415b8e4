"""Tests of fit, whose p-values come from refitted samples of the fitted law.

Stute, Manteiga and Quindimil (1993), "Bootstrap based goodness-of-fit tests". For groups, the
statistic of Anderson and Darling is that of Choulakian, Lockhart and Stephens (1994),
"Cramér-von Mises statistics for discrete distributions".
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import equinox as eqx
import jax
import numpy as np

from ..._core.calls import MOST_SHARED
from ..._core.inputs import is_traced
from ..._core.progress import progress_bar
from ..._core.warnings import warn
from ..._data import Rows
from ..._data.empirical import empirical
from ..._data.merging import distinct
from ..parameters.laws import AnyLaw
from .estimate import Estimate
from .recording import Recording, with_tidy_bounds
from .samples import replicates_of, samples_sharding

# Every observation is simulated anew, at about 200 bytes and a microsecond each time.
_MOST_OBSERVATIONS = 10**7
# Statistics within this of each other tie, as they do for counts. It is the precision of a fit.
_TIE = 1e-7


class GoodnessOfFit(eqx.Module):
    """Two tests of whether the data came from a law of the fitted kind. It prints as a table.

    A small p-value speaks against the law. It is never below 1 / (`replicates` + 1).

    Attributes:
        ks: Kolmogorov and Smirnov's statistic: the largest distance between the fitted cdf and the
            nonparametric one. It is not scaled by the size of the sample.
        ks_pvalue: Its p-value.
        ad: Anderson and Darling's statistic, which gives more weight to both tails.
        ad_pvalue: Its p-value.
        replicates: The number of samples whose refit converged, and on which the p-values rest.
    """

    ks: float
    ks_pvalue: float
    ad: float
    ad_pvalue: float
    replicates: int

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.ks):
            return super().__repr__()
        return (
            f"Goodness of fit, against {self.replicates} refitted samples of the fitted law\n"
            f"  {'':<20}{'statistic':>10}{'p-value':>10}\n"
            f"  {'Kolmogorov-Smirnov':<20}{self.ks:>10.4g}{self.ks_pvalue:>10.3g}\n"
            f"  {'Anderson-Darling':<20}{self.ad:>10.4g}{self.ad_pvalue:>10.3g}"
        )


def goodness_of_fit(
    estimate: Estimate,
    rows: Rows,
    counts: np.ndarray,
    rng: np.random.Generator,
    replicates: int,
    devices: Sequence[jax.Device] | None,
    progress: bool,
) -> GoodnessOfFit:
    """The tests of an estimate on `counted_observations`."""
    if counts.sum() > _MOST_OBSERVATIONS:
        raise ValueError(
            f"The fit has {counts.sum()} observations, but `goodness_of_fit` simulates each, and "
            f"takes at most {_MOST_OBSERVATIONS}. So many reject any law: see `plots.qq` instead."
        )
    sharding = samples_sharding(devices)
    law = estimate.law
    merged = replace(rows, weights=(rows.weights * counts).astype(rows.weights.dtype))
    observed = _statistics(law, with_tidy_bounds(merged), rough=False)
    single = replace(rows, mean_weights=None)[np.repeat(np.arange(len(rows)), counts)]
    record = Recording(single, law._base._discrete)
    samples = (distinct(record(values, rng)) for values in _draws(law, single, replicates, rng))
    simulated = []
    with progress_bar(replicates, "Goodness of fit", progress) as bar:
        for replicate in replicates_of(estimate, samples, replicates, len(rows), sharding):
            if replicate.converged:
                simulated.append(_statistics(replicate.law, replicate.rows, rough=True))
            bar.update()

    count = len(simulated)
    if count < replicates:
        warn(
            f"{replicates - count} of {replicates} refits did not converge, and are left out of "
            "the p-values. That is safe only if they are few. Use fewer phases, or another tail.",
            RuntimeWarning,
        )
    as_far = (np.reshape(simulated, (count, 2)) >= observed - _TIE).sum(0)
    ks_pvalue, ad_pvalue = np.where(np.isnan(observed) | (not count), np.nan, 1 + as_far) / (
        1 + count
    )
    ks, ad = observed.tolist()
    return GoodnessOfFit(ks, float(ks_pvalue), ad, float(ad_pvalue), count)


def _draws(law: AnyLaw, rows: Rows, count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """So many times, a value of the law within the window of each row, by inversion."""
    window = np.stack([rows.left, rows.right])
    ends = np.asarray(law.cdf(window), float)
    # Far out, only the survival function has the digits.
    is_far = (ends[0] > 0.5) & hasattr(law, "isf")
    if is_far.any():
        ends = np.where(is_far, np.asarray(law.sf(window), float), ends)
    dtype = rows.weights.dtype
    least = (rows.left + int(law._base._discrete)).clip(0)
    at_once = max(MOST_SHARED // len(rows), 1)
    for first in range(0, count, at_once):
        levels = ends[0] + rng.uniform(size=(at_once, len(rows))) * (ends[1] - ends[0])
        levels = levels.astype(dtype).clip(np.finfo(dtype).tiny, 1 - np.finfo(dtype).epsneg)
        values = np.empty_like(levels)
        if not is_far.all():
            values[:, ~is_far] = law.quantile(levels[:, ~is_far])
        if is_far.any():
            values[:, is_far] = law.isf(levels[:, is_far])
        yield from values.clip(least, rows.right)[: count - first]


def _statistics(law: AnyLaw, rows: Rows, rough: bool) -> np.ndarray:
    """`ks` and `ad`, from the bounds of the intervals on which the nonparametric law has mass.

    Within such an interval the data do not say where the mass lies.
    """
    estimate = empirical(rows, rough)
    x = np.column_stack([estimate.lower, estimate.upper]).ravel()
    if x[0] == 0 and rows.lower.min() < 0:  # The first interval takes in the atom.
        x[0] = -1
    cdf, sf = _within_window(law, x, rows.left.min(), rows.right.max())
    steps = np.append(0, np.repeat(np.cumsum(estimate.mass), 2)).clip(max=1)
    distances = steps[:-1] - cdf

    # Anderson and Darling integrate (step - u)^2 / (u (1 - u)) over u = cdf. Between the intervals
    # the step is constant, and the integral has a closed form. Over them it is the trapezoid rule.
    tiny = np.finfo(float).tiny
    cdf = np.concatenate([[0], cdf, [1]]).clip(tiny)
    sf = np.concatenate([[1], sf, [0]]).clip(tiny)
    height = steps[::2]
    of_cdf, of_sf, of_width = (np.diff(each)[::2] for each in (np.log(cdf), np.log(sf), cdf))
    between = height**2 * of_cdf - (1 - height) ** 2 * of_sf - of_width
    variances = (cdf * sf)[1:-1]
    integrand = np.where(variances > tiny, distances**2 / variances.clip(tiny), 0)
    over = (integrand[::2] + integrand[1::2]) / 2 * np.diff(cdf)[1::2]
    return np.array([np.abs(distances).max(), rows.size * (between.sum() + over.sum())])


def _within_window(
    law: AnyLaw, x: np.ndarray, left: float, right: float
) -> tuple[np.ndarray, np.ndarray]:
    """The cdf and the survival function at x, given left < X <= right."""
    logs = np.asarray(law.logsf(np.append(x, [right, left]).astype(law._dtype)), float)
    logs = np.minimum(logs[:-1] - logs[-1], 0)
    cdf = -np.expm1(logs)
    sf = np.exp(logs)
    return cdf[:-1] / cdf[-1], (sf[:-1] - sf[-1]) / cdf[-1]
