"""A call like an earlier one takes a short way, which must never be another call's program."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import phjax as ph

X = np.linspace(0.1, 4, 8)


def test_a_repeated_call_reads_its_own_numbers():
    for rate in (1.0, 2.0, 3.0):
        law = ph.erlang(3, rate)
        exact = stats.gamma(3, scale=1 / rate)
        for method in ("pdf", "sf", "logcdf"):
            np.testing.assert_allclose(getattr(law, method)(X), getattr(exact, method)(X), 1e-12)


def test_a_repeated_call_still_finds_its_fallback():
    law = ph.erlang(3, 1.0)
    for x in (X, X, 1e3 * X, 1e3 * X, X):
        np.testing.assert_allclose(law.logpdf(x), stats.gamma(3).logpdf(x), 1e-12)


def test_a_repeated_call_follows_precision_and_transformations():
    law = ph.erlang(3, 1.0)
    for _ in range(2):
        assert law.sf(X).dtype == np.float64
        with jax.enable_x64(False):
            assert ph.erlang(3, 1.0).sf(X).dtype == np.float32
        slopes = jax.grad(lambda x: law.cdf(x).sum())(jnp.asarray(X))
        np.testing.assert_allclose(slopes, stats.gamma(3).pdf(X), 1e-10)


def test_a_method_belongs_to_its_own_law():
    slow, fast = ph.exponential(1.0).sf, ph.exponential(2.0).sf
    at_one = jax.jit(lambda method: method(1.0))
    np.testing.assert_allclose([at_one(slow), at_one(fast), slow(1.0)], np.exp([-1, -2, -1]))


def test_a_repeated_call_is_padded_and_cut_for_its_own_points():
    law = ph.erlang(3, 1.0)
    for x in (X[:3], X[2], X[3:], X.reshape(2, 4)):
        np.testing.assert_allclose(law.sf(x), stats.gamma(3).sf(x), 1e-12, strict=True)


def test_a_repeated_likelihood_reads_its_own_data_and_finds_its_fallback():
    law = ph.erlang(3, 1.0)
    for x in (X, X[:5], 1e3 * X, X):
        np.testing.assert_allclose(ph.log_likelihood(law, x), stats.gamma(3).logpdf(x).sum(), 1e-12)
