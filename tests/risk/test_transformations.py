"""Derivatives, float32 and GPUs, for the risk models together."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose, assert_array_equal
from risk.cases import CAPITALS, KEY
from risk.references import central_difference, exponential_claims_ruin

import phjax as ph

pytestmark = [pytest.mark.compile_bound, pytest.mark.slow]

# Premium, capital, and parameters of the claims and of the arrivals.
X = np.array([1.1, 1.5, 0.5, 2.0, 0.5, 0.7, 1.5])


def claims(x):
    return ph.PhaseType(jnp.array([x[2], 0.3]), jnp.array([[-x[3], x[4]], [0.7, -1.5]]))


def cramer_lundberg(x):
    return ph.CramerLundberg(claims(x), x[5] * x[6], x[0])


def sparre_andersen(x):
    waits = ph.PhaseType(jnp.array([x[5], 0.2]), jnp.array([[-2, x[6]], [0.2, -1.6]]))
    return ph.SparreAndersen(claims(x), waits, x[0])


def markov_modulated(x):
    generator = jnp.array([[-x[5], x[5]], [0.5, -0.5]])
    return ph.MarkovModulated(claims(x), generator, jnp.array([0.8, x[6]]), x[0])


def with_interest(premium, interest, reserve):
    return premium + interest * reserve


def reserve_dependent(x):
    return ph.ReserveDependent(claims(x), x[6], Partial(with_interest, x[0], x[5] / 10))


@pytest.mark.parametrize(
    ("mode", "function"),
    [
        (jax.grad, lambda x: markov_modulated(x).ruin_probability(x[1])),
        (jax.grad, lambda x: cramer_lundberg(x).ruin_probability(x[1], 3 * x[1])),
        (jax.grad, lambda x: cramer_lundberg(x).required_capital(x[1] / 100)),
        (jax.grad, lambda x: cramer_lundberg(x).adjustment_coefficient()),
        (jax.jacfwd, lambda x: sparre_andersen(x).deficit(x[1]).pi[0]),
    ],
    ids=["regimes", "horizon", "capital", "adjustment", "deficit"],
)
def test_gradients_agree_with_finite_differences(mode, function):
    expected = central_difference(function, X, step=1e-4)
    assert_allclose(jax.jit(mode(function))(X), expected, rtol=1e-5, atol=1e-7)


def test_hessian_through_the_ladder():
    def ruin(x):
        model = ph.SparreAndersen(ph.exponential(x[0]), ph.exponential(x[1]), x[2])
        return model.ruin_probability(x[3])

    def exact(x):
        return x[1] / (x[0] * x[2]) * jnp.exp(-(x[0] - x[1] / x[2]) * x[3])

    hessian = jax.jit(jax.hessian(ruin))
    for premium in [1.5, 1.0001]:
        x = np.array([1.0, 1.0, premium, 2.0])
        assert_allclose(hessian(x), jax.hessian(exact)(x), rtol=1e-6, atol=1e-9)
    for premium in [1.0, 0.5, 0.0]:
        assert_array_equal(hessian(np.array([1.0, 1.0, premium, 2.0])), 0)


def test_certain_ruin_in_a_batch_leaves_finite_gradients():
    def total(rate, premiums):
        models = ph.CramerLundberg(ph.exponential(1), rate, premiums)
        return models.ruin_probability(2.0).sum()

    by_rate, by_premium = jax.jit(jax.grad(total, (0, 1)))(1.0, np.array([0, 0.5, 1, 2]))
    ruin = exponential_claims_ruin(1, 1, 2, 2)
    assert_allclose(by_rate, 2 * ruin)
    assert_allclose(by_premium, [0, 0, 0, -ruin])


@pytest.mark.parametrize(
    ("function", "tolerance"),
    [
        (lambda x: sparre_andersen(x).ruin_probability(CAPITALS.tolist()), {"rtol": 1e-5}),
        (lambda x: cramer_lundberg(x).ruin_probability(x[1], 3 * x[1]), {"atol": 1e-3}),
        (lambda x: reserve_dependent(x).ruin_probability(CAPITALS.tolist()), {"rtol": 1e-4}),
    ],
    ids=["ultimate", "horizon", "reserve"],
)
def test_float32_under_vmap(function, tolerance):
    models = np.stack([X, X * [0.5, 1, 1, 1, 1, 1, 1]])
    single = jax.jit(jax.vmap(function))(models.astype(np.float32))
    assert single.dtype == np.float32
    assert_allclose(single, [function(x) for x in models], **tolerance)


def test_everything_lowers_for_cuda():
    def everything(x):
        model, dependent = markov_modulated(x), reserve_dependent(x)
        layer = ph.Layer(ph.InhomogeneousPhaseType(claims(x), "burr", power=2.0), x[1], x[1])
        return (
            layer.var(),
            ph.AggregateLoss(layer, 5.0, 9.0).tail_mean(0.9),
            ph.CramerLundberg(layer, x[1]).ruin_probability(x[1], x[1]),
            model.ruin_probability(x[1], x[1]),
            model.required_capital(0.01),
            model.adjustment_coefficient(),
            model.deficit(x[1]),
            model.simulate(KEY, 1, 1),
            dependent.required_capital(0.01),
            dependent.simulate(KEY, 1, 1),
            ph.workload(sparre_andersen(x).interarrivals, claims(x)),
            ph.RenewalProcess(claims(x)).expected_count(x[1]),
        )

    traced = jax.jit(everything).trace(X.astype(np.float32))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
