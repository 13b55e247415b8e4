"""How often the 95% credible intervals of Examples 3.1 and 3.3 cover the true ruin probability.

The waits of Example 3.3 are Erlang(3), the least variable law of three phases, so every draw is
more variable than the truth. The same claims with the true waits tell that from poor mixing.
"""

import warnings

import jax
import numpy as np
from bladt_gonzalez_lauritzen import CLAIMS, ERLANG_WAITS, POISSON_WAITS, true_ruin

import phjax as ph

SAMPLES = 100
warnings.filterwarnings("ignore", "In `gibbs`")  # The runs are short. Their ESS is printed.


def draws(law, phases, seed):
    x = law.rvs(250, random_state=np.random.default_rng(seed))
    run = {"chains": 1, "warmup": 100, "draws": 400, "thin": 1, "progress": False}
    return ph.gibbs(jax.random.key(seed), x, phases, **run).draws


def models(seed):
    claims = draws(CLAIMS, 5, seed)
    return {
        "3.1": ph.CramerLundberg(draws(CLAIMS, 4, seed), arrival_rate=0.3),
        "3.3": ph.SparreAndersen(claims, draws(ERLANG_WAITS, 3, SAMPLES + seed)),
        "3.3, true waits": ph.SparreAndersen(claims, ph.erlang(3, 1.0)),
    }


runs = [
    {name: np.asarray(model.ruin_probability(1.0)) for name, model in models(seed).items()}
    for seed in range(SAMPLES)
]
for name in runs[0]:
    truth = true_ruin(POISSON_WAITS if name == "3.1" else ERLANG_WAITS)
    ruin = np.stack([run[name] for run in runs], -1)
    low, high = np.quantile(ruin[0], [0.025, 0.975], axis=0)
    print(
        f"Example {name}: {np.sum((low < truth) & (truth < high))} of {SAMPLES} intervals cover "
        f"{truth:.4f}, and {np.sum(low > truth)} lie above it; posterior means average "
        f"{ruin.mean():.4f}; the median ESS is {np.median(ph.summarize(ruin).ess):.0f} of 400"
    )
