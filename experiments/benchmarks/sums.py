"""Totals, treaties and portfolios: against the earlier commit, GEMAct and aggregate.

Those two packages need versions of their own, so `make bench` gives them .venv/peers.
"""

import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import phjax as ph

from .any_claims import COUNT, LEVEL, pareto_draws
from .common import dense, duration, in_turn, poisson_ruin, ratio_cells, row, table, timed
from .processes import EARLIER, Process
from .tails import elsewhere

PEERS = Path(sys.prefix, "peers", "bin", "python")
# The peers take one model at a time, so they are timed on the first draws and scaled up.
PEER_DRAWS = 10


def pareto(base, unit=1.0):
    return ph.InhomogeneousPhaseType(base, "pareto", unit)


def quantile(claims):
    return ph.AggregateLoss(claims, COUNT).quantile(LEVEL)


def gradient(claims):
    return jax.grad(lambda claims: ph.AggregateLoss(claims, COUNT).sf(300.0))(claims).unit


FIRST_CALLS = {
    "A total's quantile": quantile,
    "Heavy-tailed ruin": poisson_ruin,
    "The gradient of a total's `sf`": gradient,
    "The same within `jit`": jax.jit(gradient),
}
FOR_ALL_DRAWS = {"Ruin at 100 capitals": poisson_ruin, "A total's quantile": quantile}


def first_call(name):
    return timed(FIRST_CALLS[name], pareto(dense(3).scale(0.4))).first


def for_all_draws(name):
    return timed(FOR_ALL_DRAWS[name], pareto_draws())


def against_the_earlier_commit():
    def fresh(commit, name):
        with Process(commit) as process:
            return process.call(first_call, name)

    table("First calls, three Pareto phases", "Job", "phjax", EARLIER, "Ratio", "Target")
    for name in FIRST_CALLS:
        pairs = in_turn(lambda n=name: fresh(None, n), lambda n=name: fresh(EARLIER, n), rounds=3)
        row(name, *ratio_cells(pairs, 5))

    table("4000 draws, once compiled", "Job", "phjax", EARLIER, "Ratio", "Target", "Peak memory")
    for name in FOR_ALL_DRAWS:
        with Process() as now, Process(EARLIER) as then:
            ours, theirs = now.timed(for_all_draws, name), then.timed(for_all_draws, name)
            np.testing.assert_allclose(ours.result, theirs.result, rtol=2e-6)
            memory = f"{now.memory() / 1e9:.2f} against {then.memory() / 1e9:.2f} GB"
        row(name, *ratio_cells([(ours.steady, theirs.steady)], 1), memory)


def treaty(index, count):
    total = ph.AggregateLoss(pareto(ph.exponential(index), 100.0), count)
    return ph.Treaty(total, 100.0, 200.0, 100.0, [1.0, 1.0]).premium()


def three_lines(index, count):
    small = ph.AggregateLoss(ph.exponential(1.0), 10 * count)
    large = ph.AggregateLoss(pareto(ph.exponential(index + 1), 6.0), count)
    capped = ph.AggregateLoss(ph.Layer(pareto(ph.exponential(index), 2.0), limit=20.0), 4 * count)
    return ph.Portfolio([small, large, capped]).quantile(LEVEL)


def against_peers():
    columns = "Job", "Peer", "phjax", "Its time", "Ratio", "Target", "First call", "Answers"
    table("Against peers in a loop", *columns)
    rng = np.random.default_rng(0)
    for name, job, draws, peer, target in [
        ("A treaty's premium, 4000 draws", treaty, 4000, "GEMAct", 20),
        ("A quantile of three lines, 1000 draws", three_lines, 1000, "aggregate", 50),
    ]:
        index, count = rng.normal(1.5, 0.1, draws), rng.gamma(50, 0.06, draws)
        ours = timed(job, index, count)
        assert np.isfinite(ours.result).all()
        if not PEERS.exists():
            row(name, peer, duration(ours.steady), "missing", "", target, duration(ours.first), "")
            continue
        script = Path(__file__).with_name("sums_peers.py")
        inputs = pd.DataFrame({"index": index, "count": count})[:PEER_DRAWS]
        seconds, *answers = elsewhere([PEERS, "-P", script, job.__name__], inputs)
        difference = np.abs(np.array(answers) / ours.result[:PEER_DRAWS] - 1).max()
        cells = ratio_cells([(ours.steady, seconds * draws)], target)
        row(name, peer, *cells, duration(ours.first), f"within {difference:.0e}")


def run():
    against_the_earlier_commit()
    against_peers()
