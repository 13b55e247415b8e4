"""A heavy-tailed fit against R's matrixdist, if that is installed."""

import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

import phjax as ph

from .common import danish, duration, in_turn, ratio_cells, row, table, timed
from .peers import installed

COLUMNS = ("Job", "Peer", "phjax", "Its time", "Ratio", "Target", "First call", "Log-likelihoods")


def elsewhere(command, frame):
    """The seconds and the answers on the last line that a program prints, given a table's path."""
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder, "data.csv"), index=False)
        run = subprocess.run([*command, path], capture_output=True, text=True)
    if run.returncode:
        sys.exit(f"{command} failed:\n{run.stderr}")
    return tuple(map(float, run.stdout.strip().splitlines()[-1].split()))


def matrixdist(job, frame):
    """The function that runs a job, or None."""
    script = Path(__file__).with_name("matrixdist.R")
    return (lambda: elsewhere(["Rscript", script, job], frame)) if installed("matrixdist") else None


def versus(name, package, ours, peer, target, rounds=3):
    """A row of the table: both times, and both optima, of which ours must not be the lower."""
    value, values = ours.result.log_likelihood, []
    if peer is None:
        cells = duration(ours.steady), "missing", "", target
        return row(name, package, *cells, duration(ours.first), f"{value:.3f}")

    def theirs():
        seconds, found = peer()
        values.append(found)
        return seconds

    cells = ratio_cells(in_turn(ours.again, theirs, rounds), target)
    verdict = f"{value:.3f} against {max(values):.3f}" + " WORSE" * (value < max(values) - 1e-3)
    row(name, package, *cells, duration(ours.first), verdict)


def run():
    table("Heavy tails", *COLUMNS)
    x = danish()[danish() > 1] - 1
    ours = timed(lambda: ph.fit(x, 3, tail="pareto", progress=False))
    peer = matrixdist("pareto", pd.DataFrame({"x": x}))
    versus("Three Pareto phases, Danish losses", "matrixdist", ours, peer, 5)
