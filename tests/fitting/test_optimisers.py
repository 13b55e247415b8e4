"""Optax optimisers of every calling convention reach the optimum, or are refused by name."""

import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import phjax as ph

pytestmark = pytest.mark.compile_bound
X = np.random.default_rng(0).exponential(3.0, 50)
OPTIMISERS = {
    "lbfgs": lambda: optax.lbfgs(),
    "MultiSteps": lambda: optax.MultiSteps(optax.sgd(0.5), 3),
    "lookahead": lambda: optax.lookahead(optax.sgd(0.5), 3, 0.5),
    "sam": lambda: optax.contrib.sam(optax.sgd(0.5), optax.sgd(0.01)),
    "sophia": lambda: optax.contrib.sophia(0.1, weight_decay=0.0),
}


@pytest.mark.parametrize("name", OPTIMISERS)
def test_an_optimiser_finds_the_mean(name):
    fit = ph.fit_mle(X, ph.exponential(1.0), OPTIMISERS[name]())
    assert fit.converged
    assert_allclose(fit.distribution.mean(), X.mean(), rtol=1e-4)


def test_an_optimiser_that_needs_more_is_refused_by_name():
    def by_minibatch(gradient, state, params, *, batch):
        return gradient, state

    with pytest.raises(ValueError, match=r"by_minibatch\) cannot be used.*batch"):
        ph.fit_mle(X, ph.exponential(1.0), optax.GradientTransformation(len, by_minibatch))


def test_an_optimiser_that_never_moves_ends():
    with pytest.warns(UserWarning, match="not converged"):
        assert ph.fit_mle(X, ph.exponential(1.0), optax.set_to_zero()).steps == 0
