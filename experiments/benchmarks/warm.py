"""Common calls once they are compiled, against the faster of the two releases."""

from contextlib import ExitStack

import numpy as np

import phjax as ph

from .common import claims, danish, dense, duration, ratio_cells, row, table, timed
from .processes import EARLIER, FIRST_RELEASE, Process


def density(phases):
    return timed(dense(phases).pdf, claims(10_000))


def em_step(phases):
    return timed(ph.em_step, dense(phases), ph.Observations(claims(10_000)))


def one_value(method):
    return timed(getattr(dense(3), method), 0.9)


def fit(size, phases):
    losses = danish() if size is None else claims(size)
    return timed(lambda: ph.fit(losses, phases, progress=False).log_likelihood)


JOBS = {
    "Density, 8 phases": (density, 8),
    "Density, 20 phases": (density, 20),
    "EM step, 8 phases": (em_step, 8),
    "EM step, 20 phases": (em_step, 20),
    "`sf` at one point": (one_value, "sf"),
    "One quantile": (one_value, "quantile"),
    "`fit`, Danish losses, 10 phases": (fit, None, 10),
    "`fit`, a million points, 5 phases": (fit, 10**6, 5),
}


def run(jobs=JOBS):
    columns = "Job", "phjax", "The faster", "Ratio", "Target", FIRST_RELEASE, EARLIER
    table("Called eagerly, once compiled", *columns)
    with ExitStack() as stack:
        processes = [stack.enter_context(Process(x)) for x in (None, FIRST_RELEASE, EARLIER)]
        for name in jobs:
            timings = [process.timed(*JOBS[name]) for process in processes]
            times = [[timing.steady for timing in timings]]
            rounds = 11 if timings[0].steady < 1 else 3  # Brief calls feel every drift.
            times += [[timing.again() for timing in timings] for _ in range(rounds - 1)]
            medians = np.median(times, axis=0)
            pairs = [(found[0], found[1 + medians[1:].argmin()]) for found in times]
            pairs.sort(key=lambda pair: pair[1] / pair[0])
            row(name, *ratio_cells(pairs, round(1 / 1.15, 2)), *map(duration, medians[1:]))
