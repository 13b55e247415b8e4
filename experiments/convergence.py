"""Default runs of `gibbs`: on seven data sets, with clocks, and on large data beside the fit.

Name parts to run only those. For the data see benchmarks/posterior.py.
"""

import itertools
import sys
import time

import jax
import numpy as np
from benchmarks.common import duration, row, table
from benchmarks.posterior import data_sets, default_run, large_sets

import phjax as ph


def cells(runs):
    seconds, ess, rhat, thin = np.transpose(runs)
    columns = zip((thin, ess, rhat), ("{:.0f}", "{:.0f}", "{:.3f}"), strict=True)
    return *(", ".join(map(form.format, values)) for values, form in columns), duration(
        seconds.mean()
    )


def plain():
    table("Three keys each", "Data", "Phases", "`thin`", "Least ESS", "Largest R-hat", "Time")
    for name, job in data_sets().items():
        row(name, job[2], *cells([default_run(*job, seed) for seed in range(3)]))


def clocks():
    table("On a clock", "Data", "Tail", "Phases", "`thin`", "Least ESS", "Largest R-hat", "Time")
    sets = {name: job[0] for name, job in data_sets().items() if name in ("Danish losses", "ALAE")}
    for name, tail, phases in itertools.product(sets, ("pareto", "burr"), (1, 3)):
        row(name, tail, phases, *cells([default_run(sets[name], None, phases, tail=tail)]))


def large():
    columns = "Least ESS", "Largest R-hat", "Mean less the fit, in errors", "Deviation / error"
    table("Large data, 3 phases: sf at four points", "Data", "First call", *columns)
    x = np.array([0.25, 0.7, 2.0, 4.5])
    for name, data in large_sets().items():
        start = time.perf_counter()
        draws = ph.gibbs(jax.random.key(0), data, 3).draws
        seconds, fit = time.perf_counter() - start, ph.fit(data, 3)
        summary, errors = ph.summarize(draws.sf(x)), fit.standard_error(lambda law: law.sf(x))
        shifts, ratios = (summary.mean - fit.distribution.sf(x)) / errors, summary.sd / errors
        spans = (f"{values.min():.2f} to {values.max():.2f}" for values in (shifts, ratios))
        row(
            name, duration(seconds), f"{summary.ess.min():.0f}", f"{summary.rhat.max():.3f}", *spans
        )


if __name__ == "__main__":
    parts = {"plain": plain, "clocks": clocks, "large": large}
    for part in sys.argv[1:] or parts:
        parts[part]()
