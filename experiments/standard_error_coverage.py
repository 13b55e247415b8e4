"""How often a ruin probability +/- 1.96 standard errors covers the truth, over repeated samples."""

import jax
import numpy as np

import phjax as ph

jax.config.update("jax_enable_x64", True)

SAMPLES, SIZE = 200, 1000
TRUTH = ph.hyperexponential([0.8, 0.2], [2.0, 0.4])


@jax.jit
def ruin(claims):
    return ph.CramerLundberg(claims, arrival_rate=0.6).ruin_probability(3.0)


print(f"True ruin probability {ruin(TRUTH):.4f}; {SAMPLES} samples of {SIZE}")
samples = np.asarray(TRUTH.sample(jax.random.key(0), (SAMPLES, SIZE)))
for name, phases, limit in [("censored at 5", 2, 5.0), ("a phase too many", 3, np.inf)]:
    estimates, errors = np.zeros((2, SAMPLES))
    for i, x in enumerate(samples):
        fit = ph.fit(
            ph.Observations(np.minimum(x, limit), censored=x > limit), phases, progress=False
        )
        estimates[i], errors[i] = ruin(fit.distribution), fit.standard_error(ruin)
    covered = np.mean(np.abs(estimates - ruin(TRUTH)) < 1.96 * errors)
    print(
        f"  {name:<18} coverage {covered:.1%}, median standard error {np.median(errors):.4f}, "
        f"sd of the estimates {estimates.std():.4f}, infinite errors {np.isinf(errors).sum()}"
    )
