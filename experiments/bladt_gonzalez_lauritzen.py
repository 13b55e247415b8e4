"""Examples 3.1 to 3.3 of Bladt, Gonzalez and Lauritzen (2001), on fresh samples of their size."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy import signal, stats

import phjax as ph

jax.config.update("jax_enable_x64", True)

CLAIMS = stats.lognorm(0.8**0.5, scale=np.exp(-0.32))  # their 0.8 is the variance of the logarithm
POISSON_WAITS, ERLANG_WAITS = stats.expon(scale=1 / 0.3), stats.gamma(3)


def true_ruin(waits, capital=1.0, step=0.004, size=50_000):
    """By Lindley's recursion on a grid, which owes nothing to phase-type laws."""
    edges = step * (np.arange(size + 1) - 0.5)
    change = signal.fftconvolve(np.diff(CLAIMS.cdf(edges)), np.diff(waits.cdf(edges))[::-1])
    loss = np.eye(1, size)[0]
    for _ in range(200):
        moved = signal.fftconvolve(loss, change)
        loss = np.append(moved[:size].sum(), moved[size : 2 * size - 1])
    return np.interp(capital, edges[1:], 1 - np.cumsum(loss) / loss.sum())


def row(name, at_best_fit, mean, quantiles, rest=""):
    print(f"  {name:<12}{at_best_fit:8.4f}{mean:8.4f}", *(f"{q:7.4f}" for q in quantiles), rest)


def ours(name, at_best_fit, ruin):
    summary = ph.summarize(ruin)
    errors = f" +/- {summary.quantile_errors.max():.4f}, ESS {summary.ess:.0f}"
    row(name, at_best_fit, summary.mean, summary.quantiles, errors)


def header(title, waits):
    print(f"{title}. True value {true_ruin(waits):.4f}")
    print(f"  {'':12}best fit    mean    2.5%     25%     50%     75%   97.5%")


def main():
    rng, keys = np.random.default_rng(0), iter(jax.random.split(jax.random.key(0), 6))
    figure, axes = plt.subplots(2, 3, figsize=(13, 7), layout="constrained")
    claims = CLAIMS.rvs(250, random_state=rng)

    header("Example 3.1: ruin from capital 1 with Poisson arrivals", POISSON_WAITS)
    row("paper", 0.1800, 0.1806, [0.1377, 0.1643, 0.1783, 0.1961, 0.2316])
    fit = ph.fit(claims, 4)
    at_best_fit = ph.CramerLundberg(fit.distribution, 0.3).ruin_probability(1.0)
    for paths in ("metropolis", "exact"):
        posterior = ph.gibbs(next(keys), claims, 4, chains=1, warmup=80, draws=1000, paths=paths)
        ours(paths, at_best_fit, ph.CramerLundberg(posterior.draws, 0.3).ruin_probability(1.0))
    show(posterior, fit, claims, CLAIMS.pdf, "Example 3.1: log-normal, 4 phases", axes[0, 0])
    ph.plots.survival(posterior, claims, ax=axes[0, 1]).set_title("Example 3.1: the tail")
    ph.plots.qq(posterior, claims, ax=axes[0, 2]).set_title("Example 3.1: quantiles")

    # The paper gives no parameters for its mixture, and only figures for these two.
    print("Example 3.2: largest error of the posterior mean of the distribution function")
    bimodal = [stats.lognorm(0.5, scale=np.exp(-1)), stats.gamma(20, scale=0.2)]
    cases = [("bimodal", bimodal, 8), ("Erlang(7)", [stats.gamma(7)], 7)]
    for (name, parts, phases), ax in zip(cases, axes[1], strict=False):
        x = np.concatenate([part.rvs(250 // len(parts), random_state=rng) for part in parts])
        posterior = ph.gibbs(next(keys), x, phases, prior=ph.HyperPrior())
        fit, grid = ph.fit(x, phases), np.linspace(0, x.max(), 200)
        truth = np.mean([part.cdf(grid) for part in parts], axis=0)
        errors = [
            np.abs(cdf - truth).max()
            for cdf in (posterior.draws.cdf(grid).mean((0, 1)), fit.distribution.cdf(grid))
        ]
        print(f"  {name:<12}{errors[0]:.3f} (best fit {errors[1]:.3f})")

        def pdf(x, parts=parts):
            return np.mean([part.pdf(x) for part in parts], axis=0)

        show(posterior, fit, x, pdf, f"Example 3.2: {name}, {phases} phases", ax)

    header("Example 3.3: the same with Erlang(3) waits, by two samplers", ERLANG_WAITS)
    row("paper", 0.0805, 0.0862, [0.05320, 0.07141, 0.08363, 0.09835, 0.13354])
    samples = [(claims, 5), (ERLANG_WAITS.rvs(250, random_state=rng), 3)]
    run = {"prior": ph.HyperPrior(), "chains": 1, "warmup": 500, "draws": 9500}
    fits = [ph.fit(x, phases).distribution for x, phases in samples]
    draws = [ph.gibbs(next(keys), x, phases, **run).draws for x, phases in samples]
    ruin = ph.SparreAndersen(*draws).ruin_probability(1.0)
    ours("exact", ph.SparreAndersen(*fits).ruin_probability(1.0), ruin)
    ph.plots.trace(ruin, label="probability of ruin", ax=axes[1, 2]).set_title("Example 3.3")
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/bladt_gonzalez_lauritzen.png", dpi=90)


def show(posterior, fit, data, true_pdf, title, ax):
    x = np.linspace(0, np.quantile(data, 0.995), 200)
    ax.plot(x, true_pdf(x), "k--", linewidth=1, label="truth")
    ph.plots.density(posterior, data, x=x, label="posterior mean", ax=ax)
    ph.plots.density(fit, x=x, label="best fit", ax=ax).set_title(title)


if __name__ == "__main__":
    main()
