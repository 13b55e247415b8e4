"""Fits of arrival processes against mapfit, and waiting times against BuTools.

BuTools is not on PyPI. Put the folder `Python` of github.com/ghorvath78/butools on `PYTHONPATH`.
"""

import importlib.util
import time
from types import SimpleNamespace

import jax
import numpy as np
import scipy.linalg

import phjax as ph

from .common import dense, duration, in_turn, ratio_cells, row, table, timed
from .peers import compared, dataset, difference, in_r, installed
from .processes import Process

PROCESSES = 1000
# BuTools takes one process at a time, so it is timed on so many and scaled up.
FEW = 100
TIMES = np.linspace(0, 20, 50)


def fit(states):
    gaps = dataset("mapfit", "BCpAug89")
    ours = timed(lambda: ph.fit_arrivals(gaps, states, progress=False))

    def peer():
        seconds, (value,) = in_r("arrivals", states, x=gaps)
        return seconds, f"log-likelihood {ours.result.log_likelihood:.3f} against {value:.3f}"

    return ours, peer


def random_processes(count, rate=0.8):
    """Three states with every rate positive, whose speeds span a power of ten."""
    rng = np.random.default_rng(0)
    quiet, arriving = rng.random((2, count, 3, 3)) * np.logspace(0, 1, 3)[:, None]
    quiet *= 1 - np.eye(3)
    quiet -= (quiet + arriving).sum(-1)[..., None] * np.eye(3)
    speed = rate / ph.ArrivalProcess(quiet, arriving).rate[:, None, None]
    return ph.ArrivalProcess(quiet * speed, arriving * speed)


def with_butools(processes, service):
    """The `sf` of the sojourn time. BuTools has none for the wait, whose matrices are as large."""
    scipy.linalg.expm2 = scipy.linalg.expm  # BuTools imports it by a name that SciPy has dropped.
    from butools.queues import MAPMAP1

    S0 = np.matrix(service.T)
    S1 = np.matrix(np.outer(service.exit_rates, service.pi))
    # BuTools compares each argument with a string, which an array no longer survives.
    times = SimpleNamespace(shape=TIMES.shape, flat=TIMES)
    values = []
    for D0, D1 in zip(np.asarray(processes.D0), np.asarray(processes.D1), strict=True):
        cdf = MAPMAP1(np.matrix(D0), np.matrix(D1), S0, S1, "stDistr", times)
        values.append(1 - np.ravel(cdf))
    return np.array(values)


def waits():
    processes, service = random_processes(PROCESSES), dense(4)
    ours = timed(lambda: ph.Queue(processes, service).waiting_time().sf(TIMES))
    job = "The wait's `sf` at 50 times, 1000 processes", 3, "BuTools"
    if not importlib.util.find_spec("butools"):
        return row(*job, duration(ours.steady), "missing", "", 30, duration(ours.first), "")
    some = processes[:FEW]
    theirs = timed(with_butools, some, service, repeats=FEW / PROCESSES, afresh=False)
    verdict = difference(
        ph.Queue(some, service).sojourn_time().sf(TIMES), theirs.result.ravel(), 1e-6
    )
    cells = ratio_cells(in_turn(ours.again, theirs.again, rounds=3), 30)
    row(*job, *cells, duration(ours.first), verdict)


def long_fit(size):
    """The seconds of a first call, and the gain over the true process."""
    truth = ph.ArrivalProcess(
        [[-10.3, 0.1, 0.1], [0.05, -2.1, 0.05], [0.01, 0.02, -0.33]],
        [[10, 0.1, 0], [0, 2, 0], [0.05, 0, 0.25]],
    )
    gaps = truth.sample(jax.random.key(0), size).block_until_ready()
    start = time.perf_counter()
    fit = ph.fit_arrivals(gaps, 3, progress=False)
    seconds = time.perf_counter() - start
    gain = fit.log_likelihood - float(ph.log_likelihood(truth, gaps))
    return seconds, gain


def run():
    columns = "Job", "States", "Peer", "phjax", "Its time", "Ratio", "Target", "First call"
    table("Arrivals and queues", *columns, "Answers")
    for states in (3, 5):
        job = "`fit_arrivals`, Ethernet trace", states, "mapfit"
        if installed("mapfit"):
            row(*job, *compared(*fit(states), "mapfit", 3))
        else:
            row(*job, "", "missing, and the trace with it", "", 3, "", "")
    waits()
    table(
        "`fit_arrivals` with 3 states", "Gaps", "First call", "Memory", "Target", "Above the truth"
    )
    for size in (100_000, 1_000_000):
        with Process() as process:
            seconds, gain = process.call(long_fit, size)
            memory = process.memory() / 1e9
        target = "2 GB" + " MISSED" * (memory > 2)
        row(f"{size:,}", duration(seconds), f"{memory:.2f} GB", target, f"{gain:.1f}")
