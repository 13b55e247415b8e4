"""Time and peak memory against size. Every job has a process of its own."""

from pathlib import Path

import jax
import numpy as np

import phjax as ph

from .common import (
    CAPITALS,
    LOAD,
    claims,
    dense,
    duration,
    erlang_ruin,
    poisson_ruin,
    row,
    table,
    timed,
)
from .processes import EARLIER, Process

POINTS, PHASES = (10**3, 10**4, 10**5, 10**6), (2, 20, 100)


def gradient(points, phases):
    return timed(jax.jit(jax.grad(ph.log_likelihood)), dense(phases), claims(points))


def fit(points, phases):
    return timed(lambda x: ph.fit(x, phases, progress=False).history, claims(points))


def ruin(draws, phases):
    return timed(poisson_ruin, dense(phases, (draws,)))


def renewal_ruin(draws, phases):
    return timed(erlang_ruin, dense(phases, (draws,)))


def horizon(draws, phases):
    return timed(ph.CramerLundberg(dense(phases, (draws,)), LOAD).ruin_probability, CAPITALS, 100.0)


def interest(draws, phases):
    model = ph.ReserveDependent(dense(phases, (draws,)), LOAD, lambda reserve: 1 + 0.01 * reserve)
    return timed(model.ruin_probability, CAPITALS)


def alone(job, *size):
    """Seconds and the peak memory of the whole process in bytes: now, and at the earlier commit."""
    results = []
    for commit in (None, EARLIER):
        with Process(commit) as process:
            results += process.timed(job, *size).steady, process.memory()
    return results


def cell(seconds, memory, earlier_seconds, earlier_memory):
    """In brackets, as shares of the earlier figures."""
    time = f"{duration(seconds)} ({seconds / earlier_seconds:.2f})"
    return f"{time}, {memory / 1e9:.2f} GB ({memory / earlier_memory:.2f})"


def run():
    import matplotlib.pyplot as plt

    table("Gradient of the log-likelihood", "Phases", *(f"{points:,} points" for points in POINTS))
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for phases in PHASES:
        results = np.array([alone(gradient, points, phases) for points in POINTS])
        row(phases, *(cell(*result) for result in results))
        axes[0].loglog(POINTS, 1e3 * results[:, 0], "o-", label=f"{phases} phases")
        axes[1].semilogx(POINTS, results[:, 1] / 1e9, "o-")
    axes[0].set(xlabel="points", ylabel="time of one gradient (ms)")
    top = 1.1 * axes[1].get_ylim()[1]
    axes[1].set(xlabel="points", ylabel="peak memory of the process (GB)", ylim=(0, top))
    axes[0].legend()
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/scaling.png", dpi=100)

    table("Large jobs", "Job", "Size", "Phases", "Time and memory")
    for name, job, size, phases in [
        ("`fit`", fit, 10**5, 5),
        ("`fit`", fit, 10**6, 5),
        ("`CramerLundberg`", ruin, 10**4, 8),
        ("`SparreAndersen`", renewal_ruin, 10**4, 8),
        ("Finite horizon", horizon, 1000, 4),
        ("`ReserveDependent`", interest, 1000, 4),
    ]:
        row(name, f"{size:,}", phases, cell(*alone(job, size, phases)))
