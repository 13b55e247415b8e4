"""Simulation-based calibration of `gibbs_arrivals`, for gaps and for counts under a fixed prior.

A process is drawn from the prior, and data from it. Among the draws of a right posterior, the truth
then has a uniform rank: for each rate, and for the likelihood, which a sampler that ignored the
data would fail. See Modrák and others (2023), "Simulation-based calibration checking for Bayesian
computation".
"""

import jax
import numpy as np
from scipy import stats

import phjax as ph

PRIOR = ph.ArrivalPrior(rate=3.0, switching=0.3, rate_spread=0.8, switching_spread=0.8)
QUANTITIES = "low rate", "high rate", "switching up", "switching down", "log-likelihood"
SIZE = 16
RANKS = 10
# One draw in so many is ranked, so that those are nearly independent.
SPACING = 5
REPLICATES = 200


def simulated(rng, process, kind):
    """Gaps or counts from two regimes, by running their chain."""
    rates = np.diag(process.D1)
    leaving = np.diag(np.fliplr(process.D0))
    weights = leaving[::-1] * (rates if kind == "gaps" else 1)
    regime = rng.choice(2, p=weights / weights.sum())
    now, times = 0.0, []
    while len(times) < SIZE if kind == "gaps" else now < SIZE:
        total = rates[regime] + leaving[regime]
        now += rng.exponential(1 / total)
        if rng.random() * total < rates[regime]:
            times.append(now)
        else:
            regime = 1 - regime
    if kind == "gaps":
        return np.diff(times, prepend=0)
    return ph.Counts(np.histogram(times, np.arange(SIZE + 1))[0])


def ranks(rng, kind):
    """For one simulated data set, how many draws lie below the truth in each quantity."""
    prior_key, sampler_key = (jax.random.key(seed) for seed in rng.integers(2**31, size=2))
    truth = PRIOR.sample(prior_key, 2)
    data = simulated(rng, truth, kind)
    options = {"draws": (RANKS - 1) * SPACING, "warmup": 120, "chains": 1, "progress": False}
    draws = ph.gibbs_arrivals(sampler_key, data, 2, prior=PRIOR, **options).draws
    both = jax.tree.map(lambda one, many: np.vstack([one[None], many[0, ::SPACING]]), truth, draws)
    rates = both.D1[:, 0, 0], both.D1[:, 1, 1], both.D0[:, 0, 1], both.D0[:, 1, 0]
    values = np.stack([*rates, ph.log_likelihood(both, data)], axis=1)
    return (values[1:] < values[0]).sum(0)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for kind in ("gaps", "counts"):
        rng = np.random.default_rng(0)
        found = np.array([ranks(rng, kind) for _ in range(REPLICATES)])
        print(f"{REPLICATES} sets of {SIZE} {kind}: how often the truth has each rank")
        for name, column in zip(QUANTITIES, found.T, strict=True):
            histogram = np.bincount(column, minlength=RANKS)
            print(f"  {name:15}{histogram}  p = {stats.chisquare(histogram).pvalue:.3f}")
