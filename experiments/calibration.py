"""Simulation-based calibration of `gibbs`, after Talts and others (2018).

A law is drawn from the prior, and data from that law, both by NumPy alone. If the sampler is right,
the rank of the true value of any quantity among its posterior draws is uniform. The last study
leaves the likelihood out of the Hamiltonian move's acceptance ratio, and must fail.
"""

import contextlib
import sys
from unittest import mock

import jax
import numpy as np
from scipy import stats

import phjax as ph
from phjax._bayes import chains, hamiltonian

SIZE, DRAWS, BINS = 40, 19, 5
FIXED, HYPER = ph.Prior(zeta=0.5), ph.HyperPrior(d=1.0)
STUDIES = {
    "exact, Prior": ("exact", FIXED, None),
    "censored, Prior": ("censored", FIXED, None),
    "truncated, Prior": ("truncated", FIXED, None),
    "exact, HyperPrior": ("exact", HYPER, None),
    "censored, HyperPrior": ("censored", HYPER, None),
    "truncated, HyperPrior": ("truncated", HYPER, None),
    "Pareto clock": ("censored", ph.Prior(nu=2.0, zeta=1.0, unit=(1, 1)), "pareto"),
    "Weibull clock": (
        "exact",
        ph.HyperPrior(1, None, 3, 3, 1, unit=(1, 1), power=(1, 0.5)),
        "weibull",
    ),
}


def from_prior(prior, rng):
    """pi, T, the unit and the power."""
    prior = jax.device_get(prior)
    zeta = (
        prior.zeta if hasattr(prior, "zeta") else rng.gamma(prior.r, prior.d / rng.gamma(prior.c))
    )
    rates = rng.gamma(prior.nu, 1 / zeta[:, None])
    T = np.where(np.eye(len(rates), dtype=bool), -rates.sum(1, keepdims=True), rates)
    unit = rng.lognormal(np.log(prior.unit[0]), prior.unit[1]) if prior.tail == "pareto" else 1.0
    power = 1.0 if prior.power is None else rng.lognormal(np.log(prior.power[0]), prior.power[1])
    return rng.dirichlet(prior.beta), T, unit, power


def survival(pi, T, unit, power, tail, window):
    """sf given the window, by eigenvectors, for one law."""
    rates, vectors = np.linalg.eig(T)
    shares = pi @ vectors * np.linalg.solve(vectors, np.ones(len(T)))

    def scaled(x):
        time = {None: x, "pareto": np.log1p(x / unit), "weibull": (x / unit) ** power}[tail]
        return np.exp(np.multiply.outer(time, rates) - rates.max() * window[0]) @ shares

    first, last = (scaled(np.float64(bound)) for bound in window)
    return lambda x: (scaled(x) - last) / (first - last)


def simulate(sf, kind, rng):
    u, low, high = rng.random(SIZE), np.full(SIZE, -60.0), np.full(SIZE, 200.0)
    for _ in range(60):
        middle = (low + high) / 2
        beyond = sf(np.exp(middle)) > u
        low, high = np.where(beyond, middle, low), np.where(beyond, high, middle)
    x, row = np.exp(high), np.arange(SIZE)
    if kind == "exact":
        return ph.Observations(x)
    # A quarter of the values are grouped, and a quarter censored at 1.
    lower, censored = np.where(row % 4 == 0, 2 ** np.floor(np.log2(x)), x), (row % 4 == 1) & (x > 1)
    upper = np.where(censored, np.inf, np.where(row % 4 == 0, 2 * lower, x))
    window = {"left_truncation": 0.25, "right_truncation": 4.0} if kind == "truncated" else {}
    return ph.Observations(np.where(censored, 1, lower), upper=upper, **window)


def ranks(kind, prior, tail, seed, thin):
    rng, prior = np.random.default_rng(seed), prior.complete(2, tail=tail)
    truth, window = from_prior(prior, rng), (0.25, 4.0) if kind == "truncated" else (0, np.inf)
    with np.errstate(over="ignore"):
        data = simulate(survival(*truth, tail, window), kind, rng)
    run = {"chains": 1, "warmup": 10 * thin, "draws": DRAWS, "thin": thin, "progress": False}
    draws = jax.device_get(ph.gibbs(jax.random.key(seed), data, 2, prior=prior, **run).draws)
    base, ones = getattr(draws, "base", draws), np.ones((1, DRAWS))
    parts = base.pi, base.T, getattr(draws, "unit", ones), getattr(draws, "power", ones)
    # Quantities may depend on the data. These judge the fit to it, and are the more sensitive.
    x = np.sort(np.asarray(data.x).clip(window[0]))[[SIZE // 4, 3 * SIZE // 4]]

    def quantities(pi, T, unit, power):
        own = survival(pi, T, unit, power, tail, window)(x)
        return [
            *own,
            -np.trace(T),
            pi.max(),
            *{None: [], "pareto": [unit], "weibull": [power]}[tail],
        ]

    drawn = [quantities(*law) for law in zip(*(part[0] for part in parts), strict=True)]
    below, tied = (compare(drawn, quantities(*truth)).sum(0) for compare in (np.less, np.equal))
    return below + rng.integers(tied + 1)


def p_values(kind, prior, tail, samples, thin):
    """For each quantity, that of a chi-square test that its ranks are uniform."""
    found = np.array([ranks(kind, prior, tail, seed, thin) for seed in range(samples)])
    counts = [np.bincount(column * BINS // (DRAWS + 1), minlength=BINS) for column in found.T]
    return stats.chisquare(counts, axis=1).pvalue


@contextlib.contextmanager
def wrong_ratio():
    chains.burst.clear_cache()
    with mock.patch.object(
        hamiltonian, "_log_ratio", lambda energies, _: energies[0] - energies[1]
    ):
        yield
    chains.burst.clear_cache()


def main(samples=200):
    def row(name, study):
        values = p_values(*study, samples, thin=6)
        verdict = "passes" if values.min() > 0.001 else "FAILS"
        print(f"{name:36}{verdict:8}", *(f"{value:8.2g}" for value in values), flush=True)

    print(f"{samples} samples of {SIZE} values, 2 phases. The p-values are those of sf at the two")
    print("quartiles of the sample, the sum of the rates, the larger entry of pi, and the clock.")
    for name, study in STUDIES.items():
        row(name, study)
    with wrong_ratio():
        row("truncated, Prior, with a wrong ratio", STUDIES["truncated, Prior"])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*map(int, sys.argv[1:]))
