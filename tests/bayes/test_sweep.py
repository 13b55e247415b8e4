"""Geweke's test: sweeps that alternate with fresh data must keep the joint law of both."""

import re

import chance
import equinox as eqx
import jax
import numpy as np
import pytest

import phjax as ph

pytestmark = pytest.mark.slow


KEY = chance.key()
REPLICAS, ROWS = 3400, 6
# Three phases, an atom, a phase that never starts, one with no exit, and a missing jump.
BETA, ATOM, R, C, D = np.array([2.0, 1.0, 0.0]), 0.5, 8.0, 6.0, 0.7
NU = np.array([[0.0, 2.0, 0.5], [0.5, 2.0, 1.0], [0.0, 0.7, 3.0]])
PRIOR = ph.HyperPrior(BETA, NU, R, C, D, atom=ATOM)


def draw_prior(rng):
    zeta = rng.gamma(R, 1 / rng.gamma(C, 1 / D, (REPLICAS, 3)))
    rates = rng.gamma(NU, 1 / zeta[:, :, None])
    T = np.where(np.eye(3, dtype=bool), -rates.sum(2, keepdims=True), rates)
    return ph.PhaseType(rng.dirichlet([*BETA, ATOM], REPLICAS)[:, :3], T), zeta


def draw_data(rng, models):
    """Rows 0 to 2 are exact, row 3 is censored at 1, and rows 4 and 5 are grouped."""
    T, member = np.asarray(models.T), np.arange(REPLICAS)[:, None]
    moves = np.concatenate([T * (1 - np.eye(3)), np.asarray(models.exit_rates)[..., None]], axis=2)

    def choose(weights):
        totals = weights.cumsum(-1)
        return (totals < rng.random((REPLICAS, ROWS, 1)) * totals[..., -1:]).sum(-1)

    phase, x = choose(np.c_[models.pi, models.atom][:, None]), np.zeros((REPLICAS, ROWS))
    while (alive := phase < 3).any():
        weights = moves[member, phase % 3]
        x += alive * rng.exponential(1 / weights.sum(-1))
        phase = np.where(alive, choose(weights), 3)
    edges = np.array([0, 0.5, 1.5, np.inf])
    group = np.maximum(np.searchsorted(edges, x[:, 4:]), 1)
    lower = np.c_[x[:, :3], np.minimum(x[:, 3], 1), edges[group - 1]]
    return lower, np.c_[x[:, :3], np.where(x[:, 3] > 1, np.inf, x[:, 3]), edges[group]]


@jax.jit
def three_sweeps(key, states, data, prior):
    def replica(arguments):
        key, state, (lower, upper) = arguments
        rows = ph.Observations(lower, upper=upper)

        def step(state, key):
            return ph.gibbs_step(key, state, rows, prior), None

        return jax.lax.scan(step, state, jax.random.split(key, 3))[0]

    return jax.lax.map(replica, (jax.random.split(key, REPLICAS), states, data))


def unless_given_up(swept, states):
    """Algorithm 3.1 gives up on a value that is too far in the tail, and that replica stays put.

    One run in ten or so holds such a value, which is too rare to move a mean.
    """
    gave_up = np.isnan(swept.distribution.pi).any(1)
    assert gave_up.sum() <= (0 if states._paths is None else 5)

    def choose(new, old):
        new = np.array(new)
        new[gave_up] = np.asarray(old)[gave_up]
        return new

    return jax.tree.map(choose, swept, states)


def features(states, lower):
    pi, T = np.asarray(states.distribution.pi), np.asarray(states.distribution.T)
    rates = np.where(np.eye(3, dtype=bool), -T.sum(2, keepdims=True), T)[:, NU > 0]
    own = np.c_[pi[:, :2], pi.sum(1), np.log(states.zeta), np.log(rates)]
    return np.c_[own, own**2, own * np.tanh(lower.mean(1, keepdims=True) - 0.8)]


def changes(paths, prior):
    """What six sweeps do to the features of each replica."""
    rng = chance.rng()
    models, zeta = draw_prior(rng)
    state = ph.gibbs_init(KEY, np.ones(ROWS), 3, PRIOR, paths=paths, metropolis_steps=1)
    if paths == "metropolis":
        # Paths that belong to other data are redrawn exactly, as a start from the joint law needs.
        state = eqx.tree_at(lambda state: state._paths.x, state, np.full(ROWS, -1.0))
    states = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (REPLICAS, *leaf.shape)), state)
    states = eqx.tree_at(lambda state: (state.distribution, state.zeta), states, (models, zeta))
    before = features(states, draw_data(rng, models)[0])
    for number in range(2):
        data = draw_data(rng, states.distribution)
        swept = three_sweeps(chance.key(number), states, data, prior)
        states = unless_given_up(swept, states)
    return features(states, data[0]) - before


@pytest.mark.parametrize("paths", ["exact", "metropolis"])
def test_sweeps_keep_the_joint_law_and_a_wrong_update_does_not(paths):
    chance.assert_mean(changes(paths, PRIOR), 0)
    wrong = changes(paths, ph.HyperPrior(BETA, NU, R + 2, C, D, atom=ATOM))
    # The largest change is about 16 standard errors.
    assert np.isfinite(wrong).all()
    with pytest.raises(AssertionError, match="z = "):
        chance.assert_mean(wrong, 0)


@pytest.mark.parametrize("paths", ["exact", "metropolis"])
def test_vmapped_sweeps_lower_for_cuda_in_full_precision_with_no_callback(paths):
    def chain(key, x):
        data = ph.Observations(x, upper=2 * x)
        return ph.gibbs_step(key, ph.gibbs_init(key, data, 3, PRIOR, paths=paths), data, PRIOR)

    traced = jax.jit(jax.vmap(chain)).trace(jax.random.split(KEY), np.ones((2, 5), np.float32))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products or paths == "metropolis"
    assert all("HIGHEST, HIGHEST" in product for product in products)
    assert "callback" not in text
    assert {leaf.dtype.itemsize for leaf in jax.tree.leaves(traced.out_info)} == {4}


def test_under_vmap_each_chain_has_its_own_result_and_bad_data_give_nan():
    def chain(key, x):
        return ph.gibbs_step(key, ph.gibbs_init(key, x, 2), x).distribution.T

    chains, keys = jax.jit(jax.vmap(chain)), jax.random.split(KEY, 3)
    x = np.array([[0.1, 2.0], [3.0, 0.0], [1.0, 1.0]])
    usual, other = chains(keys, x), chains(keys, x * [[1, 1], [1, 1], [-1, 1e3]])
    np.testing.assert_array_equal(usual[:2], other[:2])
    assert np.isfinite(usual).all() and np.isnan(other[2]).all()
    with pytest.raises(TypeError, match="no derivative"):
        jax.eval_shape(jax.grad(lambda x: chain(KEY, x).sum()), x[0])
