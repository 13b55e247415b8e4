import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import phjax as ph

T = np.array([[-3.0, 1.0, 2.0], [0.0, -2.0, 0.0], [0.0, 0.0, -0.5]])
LAWS = [
    ph.PhaseType([0.5, 0.0, 0.3], T),
    ph.coxian([3.0, 2.0, 1.0], [0.5, 0.2]),
    ph.DiscretePhaseType([0.5, 0.5, 0.0], np.eye(3) + T / 4),
    ph.MultivariatePhaseType([0.5, 0.2, 0.3], T, [[1, 1, 0], [1, 0, 1]]),
]


def matrix(law):
    return law.P if hasattr(law, "P") else law.T


@pytest.mark.parametrize("law", LAWS)
def test_every_vector_gives_a_law_of_the_same_structure_and_back(law):
    vector, constrain = ph.unconstrain(law)
    assert_allclose(matrix(constrain(vector)), matrix(law), rtol=1e-14)
    assert_allclose(constrain(vector).pi, law.pi, rtol=1e-14)
    others = 2 * np.random.default_rng(0).normal(size=(5, len(vector)))
    batch = constrain(others)
    assert_array_equal(matrix(batch) != 0, np.broadcast_to(matrix(law) != 0, (5, 3, 3)))
    assert_allclose(ph.unconstrain(batch)[0], others, atol=1e-10)


def test_the_log_jacobian_is_that_of_the_free_entries():
    vector, constrain = ph.unconstrain(LAWS[0])

    def free(vector):
        law = constrain(vector)
        return jnp.hstack([law.pi[::2], law.T[0, 1:], law.exit_rates[1:]])

    expected = np.linalg.slogdet(jax.jacfwd(free)(vector + 0.3))[1]
    assert_allclose(constrain.log_jacobian(vector + 0.3), expected, rtol=1e-12)


def test_refused():
    with pytest.raises(ValueError, match="last axis must be 6"):
        ph.unconstrain(LAWS[0])[1](np.zeros(3))
    with pytest.raises(ValueError, match="traced"):
        jax.jit(ph.unconstrain)(LAWS[0])
    with pytest.raises(ValueError, match="empty batch"):
        ph.unconstrain(ph.exponential([]))
