"""Easy and hard inputs, and the other risk models, against an earlier commit."""

import jax
import jax.numpy as jnp
import numpy as np

import phjax as ph

from .baseline import pair_model
from .common import (
    CAPITALS,
    LOAD,
    claims,
    danish,
    dense,
    erlang_ruin,
    in_turn,
    poisson_ruin,
    ratio_cells,
    row,
    table,
    timed,
)
from .processes import EARLIER, Process, against_earlier

value, gradient = jax.jit(ph.log_likelihood), jax.jit(jax.grad(ph.log_likelihood))


def single(tree):
    return jax.tree.map(lambda leaf: leaf.astype(jnp.float32), tree)


def danish_tail():
    """The losses, under a mixture whose rates span them."""
    law = ph.hyperexponential(0.5 ** np.arange(1, 9), np.geomspace(10, 0.01, 8))
    return ph.PhaseType(law.pi, law.T), jnp.asarray(
        np.random.default_rng(0).choice(danish(), 10_000)
    )


def in_float32(draws):
    return ph.CramerLundberg(draws, LOAD).ruin_probability(CAPITALS.astype(np.float32))


def horizon(draws):
    return ph.CramerLundberg(draws, LOAD).ruin_probability(CAPITALS, horizon=100.0)


def premium(reserve):
    return 1 + 0.01 * reserve


def interest(draws):
    return ph.ReserveDependent(draws, LOAD, premium).ruin_probability(CAPITALS)


def fit(phases):
    return ph.fit(danish(), phases, progress=False).log_likelihood


def cases():
    """By name: the target, the function, and its arguments."""
    x, law, draws = claims(10_000), dense(8), dense(4, (10_000,))
    inputs = {
        "dense": (1, law, x),
        "rates over 6 powers of ten": (3, dense(8, decades=6), x),
        "the Danish tail": (1, *danish_tail()),
        "float32": (1, *single((law, x))),
        "every value in an interval": (3, law, ph.Observations(x, upper=x + 0.5)),
        "1% of densities below 1e-246": (3, law, x.at[:100].add(1000.0)),
    }
    return {
        **{f"Log-likelihood, {name}": (1, value, *rest) for name, (_, *rest) in inputs.items()},
        **{
            f"Its gradient, {name}": (goal, gradient, *rest)
            for name, (goal, *rest) in inputs.items()
        },
        "Density, called eagerly": (1, ph.PhaseType.pdf, law, x),
        "EM step, called eagerly": (1, lambda *both: ph.em_step(*both).T, law, ph.Observations(x)),
        "EM step for pairs": (
            1,
            lambda *both: ph.em_step(*both).T,
            pair_model(),
            claims((10_000, 2)),
        ),
        "`fit`, Danish losses, 10 phases": (1, fit, 10),
        "Ruin": (1, poisson_ruin, draws),
        "Ruin, 8 phases": (1, poisson_ruin, dense(8, (10_000,))),
        "Ruin, rates over 6 powers of ten": (1, poisson_ruin, dense(4, (10_000,), decades=6)),
        "Ruin, float32": (1, in_float32, single(draws)),
        "Ruin, a user's own `vmap`": (1, jax.jit(jax.vmap(poisson_ruin)), draws),
        "`SparreAndersen`, 3-phase waits": (1, erlang_ruin, draws),
        "Horizon 100, 1000 draws only": (3, horizon, draws[:1000]),
        "`ReserveDependent`, 1000 draws only": (1, interest, draws[:1000]),
    }


def job(name):
    return timed(*cases()[name][1:], afresh=False)


def run():
    title = "10,000 points with 8 phases; 10,000 draws of 4 phases at 100 capitals"
    table(title, "Job", "phjax", EARLIER, "Ratio", "Target")
    with Process() as now, Process(EARLIER) as then:
        for name, (target, *_) in cases().items():
            ours, theirs = now.timed(job, name), then.timed(job, name)
            tolerance = 1e-2 if "float32" in name or "fit" in name else 1e-5
            for pair in zip(ours.result[:2], theirs.result[:2], strict=True):
                np.testing.assert_allclose(*pair, atol=tolerance * np.abs(pair[1]).max())
            rounds = [(ours.steady, theirs.steady), *in_turn(ours.again, theirs.again, rounds=2)]
            row(
                name,
                *ratio_cells(
                    sorted(rounds, key=lambda pair: pair[1] / pair[0]), against_earlier(target)
                ),
            )
