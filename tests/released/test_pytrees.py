"""The ways in which a program written for a release may treat a law as a pytree."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg

import phjax as ph

pytestmark = pytest.mark.compile_bound

X = 0.7
# Two phases each. Some have an exit that is closed, and some no atom.
BUILDERS = {
    "constructor": lambda: ph.PhaseType([0.5, 0.3], [[-3.0, 1.0], [0.5, -2.0]]),
    "erlang": lambda: ph.erlang(2, 1.5),
    "coxian": lambda: ph.coxian([2.0, 1.0], [0.4]),
    "hyperexponential": lambda: ph.hyperexponential([0.2, 0.7], [1.0, 4.0]),
    "convolve": lambda: ph.convolve(ph.exponential(1.0), ph.exponential(3.0)),
    "minimum": lambda: ph.minimum(ph.erlang(2, 1.0), ph.exponential(0.5)),
    "equilibrium": lambda: ph.erlang(2, 1.5).equilibrium(),
    "constrain": lambda: ph.unconstrain(ph.coxian([2.0, 1.0], [0.4]))[1](np.zeros(3)),
}


@pytest.fixture(params=BUILDERS)
def law(request):
    return BUILDERS[request.param]()


def arrays(law):
    return np.asarray(law.pi), np.asarray(law.T)


def density(pi, T):
    return pi @ linalg.expm(T * X) @ -T.sum(1)


@jax.jit
def gradients(law):
    return jax.grad(lambda law: law.mean())(law), jax.grad(lambda law: law.pdf(X))(law)


def test_a_gradient_in_the_whole_law_is_in_pi_and_T(law):
    (pi, T), (of_mean, of_density) = arrays(law), gradients(law)
    U, E, exits = np.linalg.inv(-T), linalg.expm(T * X), -T.sum(1)
    assert_allclose(of_mean.pi, U.sum(1), rtol=1e-10)
    assert_allclose(of_mean.T, np.outer(pi @ U, U.sum(1)), rtol=1e-10, atol=1e-13)
    through_exp = X * linalg.expm_frechet(T.T * X, np.outer(pi, exits), compute_expm=False)
    assert_allclose(of_density.pi, E @ exits, rtol=1e-10)
    assert_allclose(of_density.T, through_exp - (pi @ E)[:, None], rtol=1e-10, atol=1e-13)


def test_tree_at_replaces_pi_and_T(law):
    pi, T = np.array([0.1, 0.6]), np.array([[-2.0, 0.5], [1.0, -5.0]])
    other_start = eqx.tree_at(lambda law: law.pi, law, jnp.asarray(pi))
    assert_allclose(other_start.atom, 0.3, rtol=1e-14)
    assert_allclose(other_start.cdf(0.0), 0.3, rtol=1e-14)
    assert_allclose(other_start.pdf(X), density(pi, arrays(law)[1]), rtol=1e-12)
    other_rates = eqx.tree_at(lambda law: law.T, law, jnp.asarray(T))
    assert_allclose(other_rates.exit_rates, [1.5, 4], rtol=1e-14)
    assert_allclose(other_rates.pdf(X), density(arrays(law)[0], T), rtol=1e-12)


def test_a_change_of_unit_by_tree_at_leaves_no_old_exit_behind(law):
    pi, T = arrays(law)
    slow = eqx.tree_at(lambda law: law.T, law, jnp.asarray(T * 1e-20))
    assert_allclose(slow.pdf(X * 1e20), density(pi, T) * 1e-20, rtol=1e-12)


def test_tree_map_runs_over_laws_however_they_were_built():
    laws = [build() for build in BUILDERS.values()]
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *laws)
    assert_allclose(batch.pdf(X), [density(*arrays(law)) for law in laws], rtol=1e-12)
    assert_array_equal(batch[2].T, laws[2].T)
    average = jax.tree.map(lambda *leaves: sum(leaves) / len(laws), *laws)
    assert_allclose(average.pdf(X), density(*(part.mean(0) for part in arrays(batch))), rtol=1e-12)


def test_a_step_along_the_gradient_moves_pi_and_T():
    law = BUILDERS["constructor"]()
    slope = gradients(law)[1]
    moved = jax.tree.map(lambda leaf, change: leaf + 0.01 * change, law, slope)
    pi, T = (a + 0.01 * b for a, b in zip(arrays(law), arrays(slope), strict=True))
    assert_allclose(moved.pdf(X), density(pi, T), rtol=1e-12)
    assert_allclose(moved.atom, 1 - pi.sum(), rtol=1e-12)


@jax.jit
def halved_twice(law):
    def step(law, _):
        return ph.PhaseType(law.pi, law.T).scale(0.5), law.mean()

    return jax.lax.scan(step, law, length=2)


def test_a_law_is_the_carry_of_a_scan(law):
    (pi, T), (last, means) = arrays(law), halved_twice(law)
    assert_allclose(last.T, 4 * T, rtol=1e-14)
    assert_allclose(means, pi @ np.linalg.inv(-T).sum(1) / [1, 2], rtol=1e-12)


def test_em_steps_in_a_scan():
    x = np.array([0.5, 1.0, 4.5])
    last, _ = jax.lax.scan(lambda law, _: (ph.em_step(law, x), None), ph.exponential(9.0), length=2)
    assert_allclose(last.T, [[-0.5]], rtol=1e-12)


def test_discrete_laws():
    laws = [ph.geometric(0.25), ph.DiscretePhaseType([0.5], [[0.2]])]
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *laws)
    pi, P = np.asarray(batch.pi)[:, 0], np.asarray(batch.P)[:, 0, 0]
    slope = jax.jit(jax.grad(lambda law: law.mean().sum()))(batch)
    assert_allclose(np.ravel(slope.pi), 1 / (1 - P), rtol=1e-12)
    assert_allclose(np.ravel(slope.P), pi / (1 - P) ** 2, rtol=1e-12)
    changed = eqx.tree_at(lambda law: law.P, ph.geometric(1e-17), jnp.array([[0.5]]))
    assert_allclose(changed.exit_probabilities, 0.5)


def test_joint_laws():
    T, sets = np.array([[-4.0, 2, 1], [0, -2, 0], [0, 0, -3]]), np.array([[1, 1, 0], [1, 0, 1]])
    law = ph.MultivariatePhaseType([1, 0, 0], T, sets)
    slope, U = jax.jit(jax.grad(lambda law: law.mean()[0]))(law), np.linalg.inv(-T)
    assert_allclose(slope.pi, U @ sets[0], rtol=1e-12)
    assert_allclose(slope.T, np.outer(U[0], U @ sets[0]), rtol=1e-12, atol=1e-14)
    faster = eqx.tree_at(lambda law: law.T, law, 2 * law.T)
    assert_allclose(faster.mean(), sets @ U[0] / 2, rtol=1e-12)


def test_observations_keep_their_structure_when_they_are_used():
    used, fresh = ph.Observations([1.0, 2.0]), ph.Observations([3.0, 4.0])
    ph.log_likelihood(ph.exponential(1.0), used)
    assert_array_equal(jax.tree.map(jnp.add, used, fresh).x, [4, 6])
