"""How often the 95% credible intervals of Examples 3.1 and 3.3 cover the true ruin probability."""

import jax
import numpy as np
from bladt_gonzalez_lauritzen import CLAIMS, ERLANG_WAITS, POISSON_WAITS, true_ruin

import phjax as ph

SAMPLES = 100


def draws(law, phases, seed):
    x = law.rvs(250, random_state=np.random.default_rng(seed))
    run = {"chains": 1, "warmup": 200, "draws": 1000, "progress": False}
    return ph.gibbs(jax.random.key(seed), x, phases, **run).draws


def poisson(seed):
    return ph.CramerLundberg(draws(CLAIMS, 4, seed), arrival_rate=0.3)


def renewal(seed):
    waits = draws(ERLANG_WAITS, 3, SAMPLES + seed)
    return ph.SparreAndersen(draws(CLAIMS, 5, seed), waits)


for name, model, waits in [("3.1", poisson, POISSON_WAITS), ("3.3", renewal, ERLANG_WAITS)]:
    truth = true_ruin(waits)
    ruin = np.array([model(seed).ruin_probability(1.0)[0] for seed in range(SAMPLES)])
    low, high = np.quantile(ruin, [0.025, 0.975], axis=1)
    print(
        f"Example {name}: {np.sum((low < truth) & (truth < high))} of {SAMPLES} intervals cover "
        f"{truth:.4f}; posterior means average {ruin.mean():.4f}, with sd {ruin.mean(1).std():.4f}"
    )
