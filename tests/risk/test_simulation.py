import chance
import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from risk.cases import KEY, claims, cramer_lundberg

import phjax as ph


def test_shape_edges_and_keys():
    batch, capitals = ph.CramerLundberg(claims(), [2, 2, 0], 0.1), [-1, 0, np.inf, np.nan]
    times = batch.simulate(KEY, capitals, 50, (2, 5))
    assert times.shape == (3, 4, 2, 5)
    assert_array_equal(times[:, 0], 0)
    assert len(np.unique(times[:2, 1])) == 20
    assert_array_equal(times[2, 1], np.inf)
    assert_array_equal(times[:, 2], np.inf)
    assert np.isnan(times[:, 3]).all()
    assert_array_equal(times, batch.simulate(KEY, capitals, 50, (2, 5)))
    assert (times != batch.simulate(chance.key(1), capitals, 50, (2, 5)))[:2, 1].all()


def test_a_path_that_would_never_end_is_not_started():
    for horizon in [np.inf, 1e15]:
        with pytest.raises(ValueError, match="`horizon`"):
            cramer_lundberg().simulate(KEY, 1, horizon)
    traced = jax.vmap(lambda premium, t: cramer_lundberg(premium).simulate(KEY, 1, t))
    assert np.isnan(traced(np.array([1.0, -1.0]), np.array([np.inf, 1.0]))).all()


def test_there_is_no_derivative():
    def with_interest(rate):
        return ph.ReserveDependent(claims(), 1, lambda x: 1 + rate * x)

    for build in [cramer_lundberg, with_interest]:
        with pytest.raises(TypeError, match="no derivative"):
            jax.grad(lambda x, build=build: build(x).simulate(KEY, 1, 1))(1.0)
