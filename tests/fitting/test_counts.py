"""The likelihood of counts, however they are given."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import phjax as ph

pytestmark = pytest.mark.compile_bound


def test_plain_counts():
    assert_allclose(ph.log_likelihood(ph.geometric(0.4), [2, 3]), -4.386709582578, rtol=1e-11)
    assert_allclose(ph.em_step(ph.geometric(0.4), [2, 3, 4]).P, [[2 / 3]], rtol=1e-12)


def test_counts_that_are_traced_censored_or_truncated():
    law, peer, k = ph.negative_binomial(2, 0.3), stats.nbinom(2, 0.3), np.array([0.0, 3, 7])
    assert_allclose(jax.jit(ph.log_likelihood)(law, k), peer.logpmf(k).sum(), rtol=1e-12)
    data = ph.Observations(k + 2, censored=[0, 1, 0], left_truncation=2)
    expected = np.log([peer.pmf(2), peer.sf(5), peer.pmf(9)]) - peer.logsf(1)
    assert_allclose(ph.log_likelihood(law, data, pointwise=True), expected, rtol=1e-12)
