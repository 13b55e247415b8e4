"""What a user waits for before anything is compiled."""

import contextlib
import io
import time

import jax
import numpy as np

import phjax as ph

from .baseline import log_likelihood
from .common import claims, compilations, dense, duration, in_turn, ratio_cells, row, table, timed
from .processes import EARLIER, Process


def script():
    """A fit, a posterior and ruin at two sizes, and what one then asks of the fit."""
    for size in (300, 317):
        losses = np.random.default_rng(0).lognormal(size=size)
        fit = ph.fit(losses, phases=3)
        yield "`fit`"
        posterior = ph.gibbs(jax.random.key(0), losses, phases=3)
        yield "`gibbs`"
        model = ph.CramerLundberg(posterior.draws, arrival_rate=2.0, premium_rate=5.0)
        print(ph.summarize(model.ruin_probability([0.0, 10.0, 20.0])))
        law = fit.distribution
        print(jax.grad(lambda c, d: ph.CramerLundberg(d, 2.0, c).ruin_probability(10.0))(5.0, law))
        yield "Ruin, its summary and its gradient"
    x = np.arange(1.0, 7.0)
    print(law.pdf(1.0), law.pdf(x[:5]), law.pdf(x), law.sf(x), law.cdf(x), law.logpdf(x))
    print(law.hazard(x))
    yield "Densities, tails and hazard"
    print(law.quantile(0.99), law.quantile([0.5, 0.99]), law.tail_mean(0.99))
    print(law.sample(jax.random.key(1), 1000))
    yield "Quantiles and samples"
    print(fit.standard_error(lambda law: law.mean()))
    print(fit.standard_error(lambda law: law.quantile(0.99)))
    yield "Standard errors"
    model = ph.CramerLundberg(law, 2.0, 5.0)
    print(model.required_capital(0.01), model.ruin_probability(10.0, horizon=5.0))
    yield "Required capital, and a horizon"
    print(posterior)
    yield "`print(posterior)`"


def script_times():
    """The seconds of each part, and the programs compiled in all."""
    times = {}

    def run():
        start = time.perf_counter()
        for part in script():
            times[part], start = (
                times.get(part, 0) + time.perf_counter() - start,
                time.perf_counter(),
            )

    with contextlib.redirect_stdout(io.StringIO()):
        programs = compilations(run)
    return times, programs


def first_script():
    found = []
    for commit in (None, EARLIER):
        with Process(commit) as process:
            (first, programs), (second, _) = process.call(script_times), process.call(script_times)
        found.append(({part: first[part] - second[part] for part in first}, programs, second))
    (ours, our_programs, our_second), (theirs, their_programs, their_second) = found
    table("The first script, less its second run", "Part", "phjax", EARLIER, "Ratio", "Target")
    for part in ours:
        row(
            part,
            duration(max(ours[part], 0)),
            duration(theirs[part]),
            f"{theirs[part] / ours[part]:.1f}" if ours[part] > 0.01 else "",
            "",
        )
    row("All", *ratio_cells([(sum(ours.values()), sum(theirs.values()))], 3))
    row("Programs", our_programs, their_programs, "", "")
    row("Its second run", *(duration(sum(x.values())) for x in (our_second, their_second)), "", "")


def run():
    first_script()

    def first_call(function):
        return lambda: timed(jax.jit(jax.grad(function)), dense(8), claims(10_000)).first

    rounds = in_turn(first_call(ph.log_likelihood), first_call(log_likelihood), rounds=3)
    table("Against vmap(expm)", "Job", "phjax", "expm", "Ratio", "Target")
    row("First call of `jit(grad(log_likelihood))`", *ratio_cells(rounds, 0.667))

    law, lengths = dense(3), np.geomspace(1, 4000, 20).round().astype(int) + np.arange(20)[::-1]
    jax.clear_caches()
    programs = compilations(lambda: [law.sf(np.ones(length)) for length in lengths])
    verdict = "" if programs <= 4 else " MISSED"
    print(f"\n`sf` at 20 lengths up to 4000 compiles {programs} programs. Target: 4{verdict}.")
