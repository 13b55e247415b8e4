"""Simulation-based calibration of the sampler, after Geweke (2004) and Talts and others (2018).

A law is drawn from the prior, and data from that law, both by NumPy alone. That makes the true law
a draw from the posterior, so a right sampler that starts there is stationary from its first sweep.
The truth then ranks among the draws that follow it just as any draw ranks among its own followers.
This holds however slowly the chain mixes, whereas ranks are uniform only for independent draws.

The last study leaves the likelihood out of the Hamiltonian move's acceptance ratio, and must fail.
"""

import contextlib
import sys
from unittest import mock

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import stats

import phjax as ph
from phjax._bayes import tuning
from phjax._bayes.bursts import Schedule, burst
from phjax._bayes.data import checked_rows, sweep_data
from phjax._bayes.hmc import acceptance
from phjax._bayes.sweep import GibbsState

jax.config.update("jax_enable_x64", True)  # before the priors are made

SIZE = 40
# The truth and the first CONTROLS draws are each ranked among the next FOLLOWERS draws.
CONTROLS, FOLLOWERS = 6, 8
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
    """The law, as pi, T, the unit and the power, and then zeta."""
    prior = jax.device_get(prior)
    zeta = (
        prior.zeta if hasattr(prior, "zeta") else rng.gamma(prior.r, prior.d / rng.gamma(prior.c))
    )
    rates = rng.gamma(prior.nu, 1 / zeta[:, None])
    T = np.where(np.eye(len(rates), dtype=bool), -rates.sum(1, keepdims=True), rates)
    unit = rng.lognormal(np.log(prior.unit[0]), prior.unit[1]) if prior.tail == "pareto" else 1.0
    power = 1.0 if prior.power is None else rng.lognormal(np.log(prior.power[0]), prior.power[1])
    return (rng.dirichlet(prior.beta), T, unit, power), zeta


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


def log_likelihood(sf, data, window):
    """Up to a constant, with an exact value taken as a narrow interval."""
    lower = np.asarray(data.x)
    upper = lower if data.upper is None else np.asarray(data.upper)
    upper = np.maximum(upper, 1.001 * lower)
    with np.errstate(over="ignore"):
        chances = sf(lower.clip(*window)) - sf(upper.clip(*window))
    return np.log(chances.clip(1e-300)).sum()


def draws_after(truth, zeta, data, prior, rng):
    """One chain as `gibbs` runs it after the warm-up, but from the true law and the true zeta."""
    pi, T, unit, power = truth
    law = ph.PhaseType(pi, T)
    if prior.tail:
        law = ph.InhomogeneousPhaseType(law, prior.tail, unit, power)
    state = GibbsState(law, zeta, np.ones(()), None)
    states = jax.tree.map(lambda leaf: np.asarray(leaf)[None], state)
    seeds = rng.integers(2**32, size=(1, 2), dtype=np.uint32)
    data = sweep_data(checked_rows(data, whole_weights=True))
    prior = prior._as_complete()
    interleaves = tuning.interleaves_hmc(data, prior, warmup=1, stores_paths=False)
    # Sweeps differ within a period, so a whole one lies between two draws.
    period = tuning.PATH_PERIOD
    sweeps = period * (CONTROLS + FOLLOWERS)
    schedule = Schedule(done=np.int32(0), length=np.int32(sweeps), annealed=np.int32(0))
    _, (trace, _) = burst(seeds, states, data, prior, schedule, interleaves, mesh=None)
    draws = jax.tree.map(lambda leaf: np.asarray(leaf)[:, period - 1 : sweeps : period], trace)
    base = getattr(draws, "base", draws)
    ones = np.ones(draws.batch_shape)
    parts = base.pi, base.T, getattr(draws, "unit", ones), getattr(draws, "power", ones)
    return list(zip(*(part[0] for part in parts), strict=True))


def one_chain(kind, prior, tail, rng):
    """A row for the truth and for each draw, with a column for each quantity."""
    truth, zeta = from_prior(prior, rng)
    window = (0.25, 4.0) if kind == "truncated" else (0, np.inf)
    with np.errstate(over="ignore"):
        data = simulate(survival(*truth, tail, window), kind, rng)
    # Quantities may depend on the data. These judge the fit to it, and are the more sensitive.
    x = np.sort(np.asarray(data.x).clip(window[0]))[[SIZE // 4, 3 * SIZE // 4]]

    def quantities(pi, T, unit, power):
        sf = survival(pi, T, unit, power, tail, window)
        clock = {None: [], "pareto": [unit], "weibull": [power]}[tail]
        return [log_likelihood(sf, data, window), *sf(x), -np.trace(T), pi.max(), *clock]

    laws = [truth, *draws_after(truth, zeta, data, prior, rng)]
    # In single precision a refused move ties with the truth, although the sampler rounded that.
    return np.array([quantities(*law) for law in laws], np.float32)


def many_chains(kind, prior, tail, samples, rng):
    """Each has its own truth and data. The shape is (samples, truth and draws, quantities)."""
    prior = prior.complete(2, tail=tail)
    return np.array([one_chain(kind, prior, tail, rng) for _ in range(samples)], float)


def contrasts(values):
    """Three numbers for each chain and quantity, whose means are zero if the sampler is right.

    They tell how much higher the truth ranks than the controls, which shows a bias; how much
    further from the middle, which shows a wrong width; and how far the chain drifts in all.
    """
    windows = sliding_window_view(values, 1 + FOLLOWERS, axis=1)
    ranks = np.sign(windows[..., :1] - windows[..., 1:]).mean(-1)
    bias = ranks[:, 0] - ranks[:, 1:].mean(1)
    width = np.abs(ranks[:, 0]) - np.abs(ranks[:, 1:]).mean(1)
    drift = values[:, -1] - values[:, 0]
    return np.stack([bias, width, drift], axis=1)


@contextlib.contextmanager
def wrong_ratio():
    jax.clear_caches()
    wrong = mock.patch.object(
        acceptance, "_log_acceptance_ratio", lambda energies, _: energies[0] - energies[1]
    )
    with wrong, mock.patch.dict("os.environ", PHJAX_CACHE_DIR=""):
        yield
    jax.clear_caches()


def main(samples=1000):
    rng = np.random.default_rng(0)

    def row(name, study):
        found = contrasts(many_chains(*study, samples, rng))
        scores = np.abs(found.mean(0) / stats.sem(found)).max(0)
        verdict = "passes" if scores.max() < 4.5 else "FAILS"
        print(f"{name:38}{verdict:8}", *(f"{score:6.1f}" for score in scores), flush=True)

    print(f"{samples} samples of {SIZE} values, 2 phases. The largest |z| of the three contrasts,")
    print("for the likelihood, sf at the two quartiles of the sample, the sum of the rates, the")
    print("larger entry of pi, and the clock.")
    for name, study in STUDIES.items():
        row(name, study)
    with wrong_ratio():
        row("truncated, Prior, with a wrong ratio", STUDIES["truncated, Prior"])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
