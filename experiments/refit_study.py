"""The size and power of `goodness_of_fit`, and the coverage of intervals from `bootstrap`.

Name laws to run only those: python experiments/refit_study.py plain
"""

import sys
import warnings

import jax
import numpy as np
from recorded import recorded

import phjax as ph

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore")  # Refits that fail are counted.

SIZE, REPLICATES = 250, 99
# The samples for the size of the tests. The first of them also serve for coverage and for power.
SAMPLES = {"exact": 900, "censored and truncated": 300}
COVERAGE_SAMPLES, POWER_SAMPLES = 300, 100
# The true law, how it is drawn, the model that holds it, and models with a wrong tail.
LAWS = {
    "plain": (
        ph.hyperexponential([0.7, 0.3], [1.5, 0.25]),
        lambda rng, size: rng.exponential(np.where(rng.random(size) < 0.7, 1 / 1.5, 4)),
        {"phases": 2},
        [{"phases": 1, "tail": "pareto"}, {"phases": 1, "tail": "weibull"}],
    ),
    "heavy": (
        ph.InhomogeneousPhaseType(ph.exponential(2.0), "pareto", 2.0),
        lambda rng, size: 2 * rng.pareto(2.0, size),
        {"phases": 1, "tail": "pareto"},
        [{"phases": 2}, {"phases": 1, "tail": "weibull"}],
    ),
}


def rejections(fit, key):
    test = fit.goodness_of_fit(key, REPLICATES, progress=False)
    return test.ks_pvalue <= 0.05, test.ad_pvalue <= 0.05, 1 - test.replicates / REPLICATES


def study(name, form):
    truth, draw, model, wrong_models = LAWS[name]
    far = truth.isf(1 / SIZE)

    def functionals(law):
        ruin = ph.CramerLundberg(law, 0.5 / truth.mean()).ruin_probability(10.0)
        return np.array([law.sf(far), ruin])

    rng = np.random.default_rng([len(name), len(form)])
    count = SAMPLES[form]
    samples = [recorded(form, lambda size: draw(rng, size), SIZE, rng) for _ in range(count)]
    keys = jax.random.split(jax.random.key(0), (count, 2))
    true_values = functionals(truth)
    tests, intervals = [], []
    for data, (first, second) in zip(samples, keys, strict=True):
        fit = ph.fit(data, **model, progress=False)
        tests.append(rejections(fit, first))
        if len(intervals) < COVERAGE_SAMPLES:
            values = functionals(fit.bootstrap(second, REPLICATES, progress=False))
            low, high = np.nanquantile(values, [0.025, 0.975], axis=1, method="weibull")
            covers = (low <= true_values) & (true_values <= high)
            intervals.append([*covers, np.isnan(values).mean()])
    ks, ad, failed = np.mean(tests, axis=0)
    of_sf, of_ruin, missing = np.mean(intervals, axis=0)
    print(f"{name}, {form}: KS rejects {ks:.1%} and AD {ad:.1%}; refits that fail {failed:.2%}")
    print(f"  intervals cover sf {of_sf:.1%} and ruin {of_ruin:.1%}; NaN {missing:.2%}")
    for wrong in wrong_models:
        pairs = zip(samples[:POWER_SAMPLES], keys[:, 0], strict=False)
        results = [rejections(ph.fit(data, **wrong, progress=False), key) for data, key in pairs]
        ks, ad, _ = np.mean(results, axis=0)
        print(f"  power against {wrong}: KS {ks:.0%}, AD {ad:.0%}", flush=True)


if __name__ == "__main__":
    print(f"Samples of {SIZE}, with {REPLICATES} replicates")
    for name in sys.argv[1:] or LAWS:
        for form in SAMPLES:
            study(name, form)
