"""Ruin and totals for heavy-tailed claims: against plain claims, and against actuar."""

import numpy as np

import phjax as ph

from .common import dense, duration, poisson_ruin, ratio_cells, row, table, timed
from .peers import in_r, installed

DRAWS, COUNT, LEVEL = 4000, 197.0, 0.995
# actuar takes one model at a time, so it is timed on the first draws and scaled up.
ACTUAR_DRAWS, ACTUAR_STEP = 3, 0.01


def pareto_draws():
    """Three phases and mean 1, with tail indices of 2.5."""
    base = dense(3, (DRAWS,))
    slowest = -np.linalg.eigvals(base.T).real.max(-1)
    base = ph.PhaseType(base.pi, base.T * (2.5 / slowest)[:, None, None])
    return ph.InhomogeneousPhaseType(
        base, "pareto", 1 / ph.InhomogeneousPhaseType(base, "pareto").mean()
    )


def run():
    draws = pareto_draws()
    heavy, plain = timed(poisson_ruin, draws), timed(poisson_ruin, dense(3, (DRAWS,)))
    assert np.isfinite(heavy.result).all()
    table(
        "Three-phase Pareto claims, 4000 draws",
        "Job",
        "phjax",
        "Peer",
        "Ratio",
        "Target",
        "First call",
        "Answers",
    )
    cost = heavy.steady / plain.steady
    row(
        "Ruin at 100 capitals, against plain claims",
        *map(duration, (heavy.steady, plain.steady)),
        f"{cost:.0f} times the cost",
        "at most 100" + ("" if cost <= 100 else " MISSED"),
        duration(heavy.first),
        "",
    )

    name = "99.5% quantile of a total of 197 claims, against actuar"
    ours = timed(ph.AggregateLoss(draws, COUNT).quantile, LEVEL)
    if not installed("actuar"):
        return row(name, duration(ours.steady), "missing", "", 10, duration(ours.first), "")
    # actuar is given the rounded claims, up to just beyond the answer, and that is not timed.
    edges = ACTUAR_STEP * (np.arange(1.02 * ours.result[:ACTUAR_DRAWS].max() / ACTUAR_STEP) + 0.5)
    masses = np.diff(draws[:ACTUAR_DRAWS].cdf(edges), prepend=0)
    seconds, values = in_r("total", ACTUAR_DRAWS, x=masses)
    difference = np.abs(values / ours.result[:ACTUAR_DRAWS] - 1).max()
    cells = ratio_cells([(ours.steady, seconds * DRAWS / ACTUAR_DRAWS)], 10)
    row(name, *cells, duration(ours.first), f"within {difference:.0e}, at a step of {ACTUAR_STEP}")
