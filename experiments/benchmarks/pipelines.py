"""Inside a user's own `vmap` and `grad`, with one model a row; and on an accelerator's path."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm

import phjax as ph

from .common import CAPITALS, LOAD, claims, dense, duration, in_turn, ratio_cells, row, table, timed
from .waits import host_waits


def our_logpdf(pi, T, x):
    return ph.PhaseType(pi, T).logpdf(x)


def their_logpdf(pi, T, x):
    return jnp.log(pi @ expm(T * x) @ -T.sum(1))


def our_ruin(premium, pi, T):
    return (
        ph.CramerLundberg(ph.PhaseType(pi, T), LOAD, premium).ruin_probability(CAPITALS[::10]).sum()
    )


def their_ruin(premium, pi, T):
    ladder = jnp.linalg.solve(-T.T, LOAD * pi) / premium
    U = T - jnp.outer(T.sum(1), ladder)
    return jax.vmap(lambda u: ladder @ expm(U * u).sum(1))(CAPITALS[::10]).sum()


def value(logpdf, _, law):
    return timed(jax.jit(jax.vmap(logpdf)), law.pi, law.T, claims(len(law)))


def gradient(logpdf, _, law):
    return timed(jax.jit(jax.vmap(jax.grad(logpdf, 1))), law.pi, law.T, claims(len(law)))


def sensitivity(_, ruin, law):
    return timed(jax.jit(jax.vmap(jax.grad(ruin), (None, 0, 0))), 1.0, law.pi[:1000], law.T[:1000])


JOBS = [
    ("`logpdf` of 4096 models, each at its own point", value, {3: 4, 8: 4}),
    ("Its gradient in every `T`", gradient, {3: 4, 8: 4}),
    ("`vmap(grad(ruin))`, 1000 draws at 10 capitals", sensitivity, {3: 4, 8: 4}),
]


def run():
    columns = "Job", "Phases", "phjax", "expm", "Ratio", "Target", "First call", "expm's"
    table("One model a row, under jit", *columns)
    for name, job, targets in JOBS:
        for phases, target in targets.items():
            law = dense(phases, (4096,))
            ours, theirs = job(our_logpdf, our_ruin, law), job(their_logpdf, their_ruin, law)
            np.testing.assert_allclose(ours.result, theirs.result, rtol=1e-6, atol=1e-9)
            cells = ratio_cells(in_turn(ours.again, theirs.again, rounds=3), target)
            row(name, phases, *cells, duration(ours.first), duration(theirs.first))

    waits = host_waits(jax.grad(ph.log_likelihood), dense(8), claims(10**6))
    print(
        f"\nThe gradient on a million points waits for the host {waits} times on an accelerator's "
        f"path. Target: 50{'' if waits <= 50 else ' MISSED'}."
    )
