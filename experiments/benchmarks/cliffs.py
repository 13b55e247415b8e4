"""Harder inputs and other models, each against an easy job of the same size in the same run."""

import jax
import jax.numpy as jnp
import numpy as np

import phjax as ph

from .common import (
    CAPITALS,
    LOAD,
    claims,
    danish,
    dense,
    duration,
    erlang_ruin,
    in_turn,
    poisson_ruin,
    row,
    table,
    timed,
)


def single(tree):
    return jax.tree.map(lambda leaf: leaf.astype(jnp.float32), tree)


def run():
    x, law, draws = claims(10_000), dense(8), dense(4, (10_000,))
    tail = jnp.asarray(np.random.default_rng(0).choice(danish(), 10_000))
    heavy = ph.fit(danish(), 8, progress=False).distribution
    value, gradient = jax.jit(ph.log_likelihood), jax.jit(jax.grad(ph.log_likelihood))
    inputs = {
        "dense": (law, x),
        "rates over 6 powers of ten": (dense(8, decades=6), x),
        "the Danish tail and its fit": (heavy, tail),
        "float32": single((law, x)),
        "every value in an interval": (law, ph.Observations(x, upper=x + 0.5)),
        "1% of densities below 1e-246": (law, x.at[:100].add(1000.0)),
    }

    def in_float32(draws):
        return ph.CramerLundberg(draws, LOAD).ruin_probability(CAPITALS.astype(np.float32))

    def horizon(draws):
        return ph.CramerLundberg(draws, LOAD).ruin_probability(CAPITALS, horizon=100.0)

    def premium(reserve):
        return 1 + 0.01 * reserve

    def interest(draws):
        return ph.ReserveDependent(draws, LOAD, premium).ruin_probability(CAPITALS)

    groups = {
        "Log-likelihood": {name: (value, *arguments) for name, arguments in inputs.items()},
        "Its gradient": {name: (gradient, *arguments) for name, arguments in inputs.items()},
        "Ruin": {
            "`CramerLundberg`": (poisson_ruin, draws),
            "rates over 6 powers of ten": (poisson_ruin, dense(4, (10_000,), decades=6)),
            "float32": (in_float32, single(draws)),
            "a user's own `vmap`": (jax.jit(jax.vmap(poisson_ruin)), draws),
            "`SparreAndersen`, 3-phase waits": (erlang_ruin, draws),
            "horizon 100, 1000 draws only": (horizon, draws[:1000]),
            "`ReserveDependent`, 1000 draws only": (interest, draws[:1000]),
        },
    }
    title = "10,000 points with 8 phases; 10,000 draws of 4 phases at 100 capitals"
    table(title, "Job", "Case", "Time", "Against the first case", "First call")
    for job, cases in groups.items():
        easy = None
        for name, (function, *arguments) in cases.items():
            timing = timed(function, *arguments)
            assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(timing.result))
            base = seconds = timing.steady
            if easy:
                base, seconds = in_turn(easy.again, timing.again, rounds=3)[1]
            easy = easy or timing
            row(job, name, duration(seconds), f"{seconds / base:.1f}", duration(timing.first))

    timing = timed(lambda x: ph.gibbs(jax.random.key(0), x, 5, progress=False).draws, danish() - 1)
    ess = ph.summarize(ph.CramerLundberg(timing.result, 197.0, 600.0).ruin_probability(500.0)).ess
    print(
        f"\n`gibbs` on the Danish losses, 5 phases: {duration(timing.steady)} (first call "
        f"{duration(timing.first)}), {ess / timing.steady:.0f} effective draws of ruin a second."
    )
