"""Against the R packages mapfit, actuar and PhaseType, whichever are installed."""

import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import jax
import numpy as np

import phjax as ph

from .common import (
    CAPITALS,
    claims,
    danish,
    dense,
    duration,
    erlang_ruin,
    in_turn,
    poisson_ruin,
    ratio_cells,
    row,
    table,
    timed,
)

# actuar takes one model at a time, so it is timed on the first draws and scaled up.
ACTUAR_DRAWS = 300


@cache
def installed(package):
    check = ["Rscript", "-e", f"loadNamespace('{package}')"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True).returncode
    )


def dataset(package, name, expression=None):
    """The numbers of a data set of an installed R package, or of an `expression` in it."""
    numbers = f"format(as.numeric({expression or name}), digits = 17)"
    program = f"data({name}, package = '{package}'); cat({numbers})"
    run = subprocess.run(["Rscript", "-e", program], capture_output=True, text=True, check=True)
    return np.array(run.stdout.split(), float)


def in_r(job, phases, **inputs):
    """The peer's seconds and its answers."""
    with tempfile.TemporaryDirectory() as folder:
        for name, values in inputs.items():
            np.asarray(values, float).tofile(Path(folder, name))
        script = Path(__file__).with_suffix(".R")
        run = subprocess.run(
            ["Rscript", script, job, str(phases), folder], capture_output=True, text=True
        )
        if run.returncode:
            raise RuntimeError(f"The R job {job} failed:\n{run.stderr}")
        result = np.fromfile(Path(folder, "result"))
    return result[0], result[1:]


def difference(ours, theirs, limit):
    largest = np.abs(np.ravel(ours) - theirs).max()
    return f"within {largest:.0e}" + ("" if largest < limit else " DISAGREE")


# Each job gives our timing, and a function that gives the peer's time and how the answers compare.


def density(phases):
    law, x = dense(phases), claims(10_000)
    ours = timed(lambda: law.pdf(x))

    def peer():
        seconds, values = in_r("density", phases, pi=law.pi, T=law.T, x=x)
        return seconds, difference(ours.result, values, 1e-4)

    return ours, peer


def em(phases):
    law, data = dense(phases), ph.Observations(claims(10_000))

    def peer():
        seconds, pi = in_r("em", phases, pi=law.pi, T=law.T, x=data.x)
        ours = law
        for _ in range(10):
            ours = ph.em_step(ours, data)
        return seconds, difference(ours.pi, pi, 1e-4)

    return timed(ph.em_step, law, data), peer


def ruin(phases, job="poisson", function=poisson_ruin):
    draws = dense(phases, (10_000,))
    ours = timed(function, draws)

    def peer():
        some = draws[:ACTUAR_DRAWS]
        seconds, values = in_r(job, phases, pi=some.pi, T=some.T, x=CAPITALS)
        return seconds * len(draws) / len(some), difference(ours.result[: len(some)], values, 1e-4)

    return ours, peer


def renewal_ruin(phases):
    return ruin(phases, "erlang", erlang_ruin)


def gibbs(phases):
    """1000 sweeps, with every path started in the first phase, as the peer has it."""
    x, first = claims(250), np.eye(phases)[0]
    options = {
        "prior": ph.Prior(beta=first, nu=1, zeta=1),
        "chains": 1,
        "warmup": 0,
        "progress": False,
    }
    ours = timed(lambda: ph.gibbs(jax.random.key(0), x, phases, **options).draws, repeats=1000)

    def peer():
        seconds, rates = in_r("gibbs", phases, x=x)
        Q = np.zeros((1000, phases, phases + 1))
        Q[:, ~np.eye(phases, phases + 1, dtype=bool)] = rates.reshape(1000, -1)
        theirs = ph.PhaseType(first, Q[..., :-1] - Q.sum(-1)[..., None] * np.eye(phases))
        return seconds, difference(ours.result.sf(1.0).mean(), theirs.sf(1.0).mean(), 0.02)

    return ours, peer


def fit(phases):
    ours = timed(lambda x: ph.fit(x, phases, progress=False), danish())

    def peer():
        seconds, (value,) = in_r("fit", phases, x=danish())
        return seconds, f"log-likelihood {ours.result.log_likelihood:.3f} against {value:.3f}"

    return ours, peer


JOBS = [
    ("Density, 10,000 points", density, "mapfit", {8: 20, 20: 40}),
    ("EM step, 10,000 points", em, "mapfit", {8: 25, 20: 60}),
    ("Ruin, 10,000 draws at 100 capitals", ruin, "actuar", {4: 30, 8: 60}),
    ("The same with Erlang(3) waits", renewal_ruin, "actuar", {4: 100, 8: 100}),
    ("Gibbs sweep, 250 points", gibbs, "PhaseType", {4: 5, 8: 5}),
    ("`fit`, Danish losses", fit, "mapfit", {10: 3}),
]


def compared(ours, peer, package, target):
    if not installed(package):
        return duration(ours.steady), "missing", "", target, duration(ours.first), ""
    answers = []

    def theirs():
        seconds, verdict = peer()
        answers.append(verdict)
        return seconds

    return (
        *ratio_cells(in_turn(ours.again, theirs, rounds=3), target),
        duration(ours.first),
        answers[0],
    )


def run():
    table(
        "Against R, called eagerly",
        "Job",
        "Phases",
        "Peer",
        "phjax",
        "Its time",
        "Ratio",
        "Target",
        "First call",
        "Answers",
    )
    for name, job, package, targets in JOBS:
        for phases, target in targets.items():
            row(name, phases, package, *compared(*job(phases), package, target))
