"""How often the 95% interval of a coefficient covers the truth, under censoring and late entry."""

import sys

import jax
import numpy as np
from scipy.special import expit

import phjax as ph

jax.config.update("jax_enable_x64", True)

SAMPLES, SIZE = 300, 500
TRUTH = np.array([0.5, -0.7])
MODELS = {"time": {}, "intensity": {"tail": "weibull"}, "start": {"structure": "hyperexponential"}}


def sample(effect, rng):
    """A fast and a slow phase side by side. Of those who enter, the first `SIZE` are followed."""
    count = 3 * SIZE
    w = np.column_stack([rng.normal(size=count), rng.random(count) < 0.4])
    effects = w @ TRUTH
    x = rng.exponential(np.where(rng.random(count) < expit(effects * (effect == "start")), 3, 0.2))
    if effect == "time":
        x *= np.exp(effects)
    elif effect == "intensity":
        x = (x / np.exp(effects)) ** (1 / 1.5)
    entry = rng.choice([0, 0.05, 0.2], count)
    end, seen = entry + rng.exponential(6, count), np.flatnonzero(x > entry)[:SIZE]
    x, end, entry = x[seen], end[seen], entry[seen]
    return ph.Observations(np.minimum(x, end), censored=x > end, left_truncation=entry), w[seen]


print(f"{SAMPLES} samples of {SIZE}, with the coefficients {TRUTH}")
for effect in sys.argv[1:] or MODELS:
    rng, (estimates, errors) = np.random.default_rng(0), np.zeros((2, SAMPLES, 2))
    for i in range(SAMPLES):
        fit = ph.fit_regression(
            *sample(effect, rng), 2, effect=effect, progress=False, **MODELS[effect]
        )
        estimates[i], errors[i] = np.ravel(fit.coefficients), np.ravel(fit.standard_errors)
    covered = (np.abs(estimates - TRUTH) < 1.96 * errors) & np.isfinite(errors)
    for j, name in enumerate(("normal", "binary")):
        print(
            f"  {effect:<10}{name} covariate: coverage {covered[:, j].mean():.1%}, mean "
            f"{estimates[:, j].mean():.3f}, sd {estimates[:, j].std():.3f}, median standard error "
            f"{np.median(errors[:, j]):.3f}, not determined {np.isinf(errors[:, j]).sum()}",
            flush=True,
        )
