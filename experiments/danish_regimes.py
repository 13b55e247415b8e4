"""From the dates and sizes of the Danish fires to ruin bands, with regimes of arrivals and without.

The data is from Copenhagen Reinsurance (McNeil, 1997). Its dates come with the R package
fitdistrplus, which must be installed. Time is in years, and money in millions of DKK.
"""

import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from benchmarks.peers import dataset, installed

import phjax as ph

jax.config.update("jax_enable_x64", True)

if not installed("fitdistrplus"):
    print("The R package fitdistrplus is missing, and with it the dates of the fires.")
    sys.exit()
dates = dataset("fitdistrplus", "danishuni", "danishuni$Date").astype(int).astype("datetime64[D]")
losses = dataset("fitdistrplus", "danishuni", "danishuni$Loss") - 1  # net of a deductible of 1
firsts = np.arange("1980-01", "1991-02", dtype="datetime64[M]").astype("datetime64[D]")
days = firsts.astype(int)
months = ph.Counts(np.histogram(dates.astype(int), days)[0], np.diff(days) / 365.25)
premium = 750.0

fit = ph.fit_arrivals(months, range(1, 4))
print(fit, end="\n\n")
keys = jax.random.split(jax.random.key(0), 3)
arrivals = {
    "Poisson": ph.gibbs_arrivals(keys[0], months, 1),
    "two regimes": ph.gibbs_arrivals(keys[1], months, 2),
}
print(arrivals["two regimes"], end="\n\n")
# Correlated arrivals need plain claims, so ruin is too low at capitals far above the largest, 263.
claims = ph.gibbs(keys[2], losses, phases=4).draws

figure, axes = plt.subplots(1, 3, figsize=(14, 3.8), layout="constrained")
ph.plots.autocorrelation(arrivals["two regimes"], months, ax=axes[0])
ph.plots.regimes(arrivals["two regimes"], months, ax=axes[1]).set_xlabel("years since 1980")
capitals = np.array([100.0, 250.0, 500.0, 1000.0])
print(f"Ruin at a premium of {premium:.0f} a year: the posterior median and its 95% interval")
for name, posterior in arrivals.items():
    model = ph.SparreAndersen(claims, posterior.draws, premium)
    ruin = ph.summarize(model.ruin_probability(capitals), levels=(0.025, 0.5, 0.975))
    print(f"{name}, with R-hat at most {ruin.rhat.max():.3f}")
    for capital, (low, median, high) in zip(capitals, ruin.quantiles.T, strict=True):
        print(f"  capital {capital:4.0f}: {median:.2g} [{low:.2g}, {high:.2g}]")
    print(f"  capital for ruin of 1%: {np.median(model.required_capital(0.01)):.0f}")
    ph.plots.ruin(model, np.linspace(0, 1000, 50), label=name, ax=axes[2])
Path("results").mkdir(exist_ok=True)
figure.savefig("results/danish_regimes.png", dpi=110)
