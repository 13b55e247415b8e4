"""What a user waits for before anything is compiled."""

import contextlib
import io
import tempfile
import time

import jax
import numpy as np
import pandas as pd

import phjax as ph

from .baseline import log_likelihood
from .common import claims, compilations, dense, duration, in_turn, ratio_cells, row, table, timed
from .processes import EARLIER, Process


def readme_script():
    """The README's example at f50057e."""
    losses = np.random.default_rng(0).pareto(2.5, size=300)
    fit = ph.fit(losses, phases=1, tail=[None, "pareto"])
    yield "`fit`"
    posterior = ph.gibbs(jax.random.key(0), losses, phases=1, tail=fit.tail)
    yield "`gibbs`"
    model = ph.CramerLundberg(posterior.draws, arrival_rate=2.0, premium_rate=3.0)
    print(ph.summarize(model.ruin_probability([10.0, 20.0])))
    yield "Ruin"
    print(ph.AggregateLoss(fit.distribution, count_mean=200).quantile(0.995))
    yield "A total's quantile"
    print(jax.grad(lambda retention: ph.Layer(fit.distribution, retention).mean())(5.0))
    yield "A gradient"


def first_script():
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


def script_times(script):
    """The seconds of each part."""
    times = {}
    with contextlib.redirect_stdout(io.StringIO()):
        start = time.perf_counter()
        for part in script():
            times[part] = times.get(part, 0) + time.perf_counter() - start
            start = time.perf_counter()
    return times


def overheads(script, commit=None, cache=""):
    """For each part, its time in a fresh process less that of a second run there."""
    with Process(commit, cache) as process:
        first, second = process.call(script_times, script), process.call(script_times, script)
    return {part: first[part] - second[part] for part in first} | {"Work": sum(second.values())}


def overhead_table(title, script, rounds=3):
    """The releases kept no programs, so their second process is like their first."""
    found = []
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as cache:
            empty = overheads(script, cache=cache)
            found.append((empty, overheads(script, EARLIER), overheads(script, cache=cache)))
    empty, earlier, kept = (pd.DataFrame(runs) for runs in zip(*found, strict=True))
    table(f"{title}, less its second run", "Part", "Empty cache", "Second process", EARLIER)
    for part in empty:
        row(part, *(duration(max(runs[part].median(), 0)) for runs in (empty, kept, earlier)))
    table(f"{title}, in all", "Overhead", "phjax", EARLIER, "Ratio", "Target", "Aim")
    theirs = earlier.drop(columns="Work").sum(axis=1)
    for name, runs, target, aim in [("Empty cache", empty, 2, 4), ("Second process", kept, 10, 30)]:
        ours = runs.drop(columns="Work").sum(axis=1).clip(lower=0.01)
        pairs = sorted(zip(ours, theirs, strict=True), key=lambda pair: pair[1] / pair[0])
        row(name, *ratio_cells(pairs, target), ratio_cells(pairs, aim)[-1])


def run():
    overhead_table("The README's script", readme_script)
    overhead_table("The first script", first_script)

    def first_call(function):
        return lambda: timed(jax.jit(jax.grad(function)), dense(8), claims(10_000)).first

    rounds = in_turn(first_call(ph.log_likelihood), first_call(log_likelihood), rounds=3)
    table("Against vmap(expm)", "Job", "phjax", "expm", "Ratio", "Target")
    row("First call of `jit(grad(log_likelihood))`", *ratio_cells(rounds, 1))

    law, lengths = dense(3), np.geomspace(1, 4000, 20).round().astype(int) + np.arange(20)[::-1]
    jax.clear_caches()
    programs = compilations(lambda: [law.sf(np.ones(length)) for length in lengths])
    verdict = "" if programs <= 4 else " MISSED"
    print(f"\n`sf` at 20 lengths up to 4000 compiles {programs} programs. Target: 4{verdict}.")
