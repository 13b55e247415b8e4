"""How well `gibbs` with three phases and the Pareto clock finds a tail beyond the data.

`coverage` draws 100 samples of 1000 from each of two Pareto laws, and shows plain phases beside the
clock. `priors` is the evidence for the default prior, on samples of 100, where a phase is often
left unvisited. Each sample gets one short chain.
"""

import sys
import warnings

import jax
import numpy as np

import phjax as ph

PHASES = 3
# The rates of the stages of the base. The last is the tail index.
LAWS = {"exponential(2.5)": [2.5], "hypoexponential([6, 2.5])": [6, 2.5]}
HEAVY = {"exponential(1.2)": [1.2]}
SHARED, EXITS = np.full((PHASES, PHASES), 1 / PHASES), np.eye(PHASES)
PRIORS = {
    "c = 1": ph.HyperPrior(nu=SHARED, c=1, d=1),
    "c = 3": ph.HyperPrior(nu=SHARED, c=3, d=1),
    "c = 1, exits + 1": ph.HyperPrior(nu=SHARED + EXITS, c=1, d=1),
    "c = 3, exits + 1": ph.HyperPrior(nu=SHARED + EXITS, c=3, d=1),
}


def true_sf(rates, x):
    if len(rates) == 1:
        return (1 + x) ** -rates[0]
    a, b = rates
    return (a * (1 + x) ** -b - b * (1 + x) ** -a) / (a - b)


def one_sample(rates, size, seed, **options):
    """Whether the truth is covered or above, the median's error, and what the index came out as."""
    rng = np.random.default_rng(seed)
    x = np.expm1(sum(rng.exponential(1 / rate, size) for rate in rates))
    run = {"chains": 1, "warmup": 100, "draws": 300, "thin": 1, "progress": False}
    draws = ph.gibbs(jax.random.key(seed), x, PHASES, **run, **options).draws
    truth, index = true_sf(rates, 10 * x.max()), np.asarray(draws.tail_index)
    low, median, high = np.quantile(np.asarray(draws.sf(10 * x.max())), [0.025, 0.5, 0.975])
    return low < truth < high, high < truth, median / truth, np.mean(index <= 1), np.median(index)


def row(name, law, rates, size, seeds, **options):
    results = np.transpose([one_sample(rates, size, seed, **options) for seed in seeds])
    covered, above, ratios, infinite, index = results
    figures = (
        f"{covered.sum():.0f} of {len(seeds)}",
        f"{above.sum():.0f}",
        f"{np.median(ratios):.2g}",
    )
    figures += f"{infinite.mean():.1%}", f"{np.median(index):.2f}"
    print("|", " | ".join((name, law, *figures)), "|", flush=True)


def header(first):
    print(f"\n| {first} | Base | Covered | Truth above | Median / truth | Infinite mean | Index |")
    print("| --- " * 7 + "|")


def coverage():
    header("Tail")
    for tail in ("pareto", None):
        for law, rates in LAWS.items():
            row(str(tail), law, rates, 1000, range(100), tail=tail)


def priors():
    header("Prior")
    for name, prior in PRIORS.items():
        for law, rates in (LAWS | HEAVY).items():
            row(name, law, rates, 100, range(1000, 1030), tail="pareto", prior=prior)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "In `gibbs`")  # One short chain serves for a share.
    print("The 95% interval of sf at ten times the largest claim, and the tail index.")
    for part in sys.argv[1:] or ["coverage", "priors"]:
        {"coverage": coverage, "priors": priors}[part]()
