"""The jobs that other parts time against a peer, here against the earlier commit."""

import jax

import phjax as ph

from . import baseline, peers, pipelines, regression, sums
from .common import claims, danish, dense, duration, in_turn, ratio_cells, row, table, timed
from .processes import EARLIER, Process


def one_model_a_row(job, phases):
    return job(pipelines.our_logpdf, pipelines.our_ruin, dense(phases, (4096,)))


def pairs():
    step = jax.jit(lambda law, data: ph.em_step(law, data).T)
    return timed(step, baseline.pair_model(), claims((10_000, 2)))


def sweep(phases):
    ours, _ = peers.gibbs(phases)
    return ours


def pareto_fit():
    x = danish()[danish() > 1] - 1
    return timed(lambda: ph.fit(x, 3, tail="pareto", progress=False).log_likelihood)


def veteran(phases, options):
    frame = regression.veteran()
    return timed(lambda: regression.fitted(frame, phases, **options).log_likelihood)


def many_rows():
    frame = regression.simulated(100_000)
    return timed(lambda: regression.fitted(frame, 1, tail="weibull").log_likelihood)


def gradient_of_a_total():
    return timed(jax.jit(sums.gradient), sums.pareto(dense(3).scale(0.4)))


JOBS = {
    **{
        f"{name}, {phases} phases": (one_model_a_row, job, phases)
        for name, job, targets in pipelines.JOBS
        for phases in targets
    },
    "EM step for pairs, under `jit`": (pairs,),
    "The gradient of a total's `sf`, under `jit`": (gradient_of_a_total,),
    "Gibbs sweep, 4 phases": (sweep, 4),
    "Gibbs sweep, 8 phases": (sweep, 8),
    "Three Pareto phases, Danish losses": (pareto_fit,),
    "Two Weibull phases, `veteran`": (veteran, 2, {"tail": "weibull", "effect": "intensity"}),
    "Three experts, `veteran`": (veteran, 3, {"effect": "start"}),
    "One Weibull phase, 100,000 rows": (many_rows,),
}


def run():
    columns = "Job", "phjax", EARLIER, "Ratio", "Target", "First call", f"At {EARLIER}"
    table("Against the earlier commit", *columns)
    with Process() as now, Process(EARLIER) as then:
        for name, job in JOBS.items():
            ours, theirs = now.timed(*job), then.timed(*job)
            cells = ratio_cells(in_turn(ours.again, theirs.again, rounds=3), 1)
            row(name, *cells, duration(ours.first), duration(theirs.first))
