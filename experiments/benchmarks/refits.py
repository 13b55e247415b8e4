"""Many refits in one call, the influence of every claim, and the waits of an accelerator."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import phjax as ph

from .common import claims, danish, duration, in_turn, ratio_cells, row, table, timed
from .peers import in_r, installed
from .processes import EARLIER, Process
from .waits import waits_of_driver

SAMPLES = 1000
# The peers take one sample at a time, so they are timed on so many and scaled up.
FEW = 50


def samples():
    return claims((SAMPLES, 500))


def start():
    return ph.coxian([3.0, 2.0, 1.0], [0.9, 0.5])


def loop_over_fit_mle():
    def loop(some):
        return [ph.fit_mle(x, start(), progress=False).log_likelihood for x in some]

    return timed(loop, np.asarray(samples()[:FEW]), repeats=FEW / SAMPLES)


def with_optax(x):
    """The same loop from optax's parts, on the roots of the five rates."""

    def loss(roots):
        onward, exits = roots[:2] ** 2, roots[2:] ** 2
        T = jnp.diag(onward, 1) - jnp.diag(jnp.append(onward, 0) + exits)
        return -ph.log_likelihood(ph.PhaseType(jnp.eye(3)[0], T), x) / len(x)

    def step(carry):
        roots, state = carry
        value, gradient = optax.value_and_grad_from_state(loss)(roots, state=state)
        extras = {"value": value, "grad": gradient, "value_fn": loss}
        updates, state = solver.update(gradient, state, roots, **extras)
        return roots + updates, state

    def goes_on(carry):
        count, gradient = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < 500) & (jnp.linalg.norm(gradient) > 1e-9))

    solver = optax.lbfgs(memory_size=28)
    roots = jnp.sqrt(jnp.append(jnp.diag(start().T, 1), start().exit_rates))
    _, state = jax.lax.while_loop(goes_on, step, (roots, solver.init(roots)))
    return -len(x) * optax.tree.get(state, "value")


def ruin(law):
    return ph.CramerLundberg(law, 197.0, 750.0).ruin_probability(200.0)


def run():
    table("Fits inside JAX", "Job", "Peer", "phjax", "Its time", "Ratio", "Target", "Remarks")
    job = "1000 refits of 3 phases to 500 points"
    x = samples()
    ours = timed(jax.jit(jax.vmap(lambda x: ph.refit(start(), x))), x)
    reached = np.asarray(jax.vmap(ph.log_likelihood)(ours.result[:FEW], x[:FEW]))

    def report(peer, clock, values, target, remark="", rounds=1):
        gain = f"our log-likelihoods are {np.mean(reached - np.ravel(values)):.1e} higher{remark}"
        row(job, peer, *ratio_cells(in_turn(ours.again, clock, rounds), target), gain)

    with Process(EARLIER) as process:
        loop = process.timed(loop_over_fit_mle)
        report(f"`fit_mle` at {EARLIER}", loop.again, loop.result, 5)
    if installed("mapfit"):
        seconds, values = in_r("refits", 3, pi=start().pi, T=start().T, x=x[:FEW])
        report("mapfit", lambda: seconds * SAMPLES / FEW, values, 20)
    else:
        row(job, "mapfit", duration(ours.steady), "missing", "", 20, "")
    theirs = timed(jax.jit(lambda x: jax.lax.map(with_optax, x)), x[:FEW], repeats=FEW / SAMPLES)
    compiling = [
        duration(each.first - each.steady * n) for each, n in ((ours, 1), (theirs, FEW / SAMPLES))
    ]
    remark = "; compiled in {} against {}".format(*compiling)
    report("optax's L-BFGS", theirs.again, theirs.result, 1, remark, rounds=3)

    for options in ({"phases": 5}, {"phases": 2, "tail": "burr"}):
        fit = timed(lambda options=options: ph.fit(danish() - 1, **options, progress=False))
        influence = timed(fit.result.influence, ruin, afresh=False)
        first = f"first calls {duration(influence.first)} against {duration(fit.first)}"
        cells = ratio_cells(in_turn(influence.again, fit.again, rounds=3), 1)
        row(f"Influence of the Danish claims on ruin, {options}", "one `fit`", *cells, first)

    waits = waits_of_driver(lambda: ph.fit(claims(2000), 5, progress=False))
    table("On the layout for an accelerator", "Job", "Waits for the host", "Target")
    row("`fit`, 2000 points, 5 phases", waits, "5000" + " MISSED" * (waits > 5000))
