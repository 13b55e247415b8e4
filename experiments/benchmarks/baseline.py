"""Against what one would write in plain JAX: `vmap(jax.scipy.linalg.expm)`."""

import subprocess
import sys
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm

import phjax as ph

from .common import (
    CAPITALS,
    LOAD,
    claims,
    compilations,
    dense,
    duration,
    in_turn,
    poisson_ruin,
    ratio_cells,
    row,
    table,
    timed,
)


def log_likelihood(law, x):
    return jnp.log(jax.vmap(lambda x: law.pi @ expm(law.T * x) @ -law.T.sum(1))(x)).sum()


def ruin(draws):
    def curve(law):
        ladder = jnp.linalg.solve(-law.T.T, LOAD * law.pi)
        U = law.T - jnp.outer(law.T.sum(1), ladder)
        return jax.vmap(lambda u: ladder @ expm(U * u).sum(1))(CAPITALS)

    return jax.lax.map(curve, draws, batch_size=100)


def pair_log_likelihood(law, pairs):
    """Eisele's Corollary 4, for pairs with no zero or tie."""

    def density(pair):
        gaps = jnp.diff(jnp.sort(pair), prepend=0)
        first, second = jax.vmap(expm)(law.T * gaps[:, None, None])
        running = jnp.asarray(law.sets)[pair.argmin()]
        return (law.pi @ first * law.sets.all(0)) @ law.T * ~running @ second @ -law.T.sum(1)

    return jnp.log(jax.vmap(density)(pairs)).sum()


def pair_model():
    """Four phases in which both run, and two for each alone."""
    sets = np.repeat([[True, True, False], [True, False, True]], [4, 2, 2], axis=1)
    T = np.asarray(dense(8).T) * (sets[:, :, None] >= sets[:, None, :]).all(0)
    return ph.MultivariatePhaseType(sets.all(0) / 4, T, sets)


def import_time(module):
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", f"import {module}"], check=True)
    return time.perf_counter() - start


def imports():
    ours, theirs = in_turn(lambda: import_time("phjax"), lambda: import_time("jax"), rounds=5)[2]
    print(f"\n`import phjax` takes {duration(ours)}, {ours / theirs:.2f} times `import jax`.")


def run():
    def rates(result):
        return getattr(result, "T", result)

    x, pairs = claims(10_000), claims((10_000, 2))
    jobs = [
        (
            "Log-likelihood, 10,000 points, 8 phases",
            100,
            ph.log_likelihood,
            log_likelihood,
            dense(8),
            x,
        ),
        ("Its gradient", 150, jax.grad(ph.log_likelihood), jax.grad(log_likelihood), dense(8), x),
        (
            "Ruin, 10,000 draws at 100 capitals, 4 phases",
            20,
            poisson_ruin,
            ruin,
            dense(4, (10_000,)),
        ),
        ("The same, 8 phases", 20, poisson_ruin, ruin, dense(8, (10_000,))),
        (
            "EM step, 10,000 pairs, 8 phases",
            30,
            ph.em_step,
            jax.grad(pair_log_likelihood),
            pair_model(),
            pairs,
        ),
    ]
    table(
        "Against vmap(expm), both under jit",
        "Job",
        "phjax",
        "expm",
        "Ratio",
        "Target",
        "First call",
        "expm's first call",
        "New values compile",
    )
    for name, target, our_function, their_function, law, *data in jobs:
        compiled = jax.jit(our_function)
        theirs, ours = timed(jax.jit(their_function), law, *data), timed(compiled, law, *data)
        faster = eqx.tree_at(lambda law: law.T, law, 1000 * law.T)
        if our_function is ph.em_step:
            np.testing.assert_allclose(
                ours.result.pi, law.pi * theirs.result.pi / len(pairs), rtol=1e-7
            )
        else:
            np.testing.assert_allclose(rates(ours.result), rates(theirs.result), rtol=1e-7)
        row(
            name,
            *ratio_cells(in_turn(ours.again, theirs.again, rounds=3), target),
            duration(ours.first),
            duration(theirs.first),
            compilations(compiled, faster, *data) or "nothing",
        )
    imports()
