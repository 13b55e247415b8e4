import chance
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import phjax as ph

pytestmark = pytest.mark.compile_bound

inf, nan = np.inf, np.nan
K = np.array([-1, 0, 1, 2, 2.5, 7, 40, 300, 1e5])


@pytest.mark.parametrize(("r", "p"), [(3, 0.4), (3, 1e-7), (3, 1.0), (30, 0.2)])
def test_the_negative_binomial_is_scipys_in_both_tails(r, p):
    law, peer = ph.negative_binomial(r, p), stats.nbinom(r, p)
    assert_allclose(law.logpmf(K), peer.logpmf(K), rtol=1e-10)
    assert_allclose(law.cdf(K), peer.cdf(K), rtol=1e-10)
    assert_allclose([law.mean(), law.var()], [peer.mean(), peer.var()], rtol=1e-10)


def test_a_huge_count_costs_its_digits():
    k = np.array([0, 1, 1e3, 1e9, 1e15, 1e100, 1e300, inf, nan])
    assert_allclose(
        ph.geometric(1e-12).logsf(k), (k + 1) * np.log1p(-1e-12), rtol=1e-10, atol=1e-15
    )


def test_published_moments():
    """BuTools 2, MomentsFromDPH."""
    law = ph.DiscretePhaseType(
        [0.76, 0, 0.24], [[0.34, 0.66, 0], [0.79, 0.05, 0.07], [0.26, 0.73, 0.01]]
    )
    expected = [26.995340611502307, 1397.9993695881547, 108525.47866809377]
    expected += [11232963.460675946, 1453339339.9621518]
    assert_allclose([law.moment(k) for k in range(1, 6)], expected, rtol=1e-10)


def test_quantiles():
    law, peer = ph.negative_binomial(3, 0.1), stats.nbinom(3, 0.1)
    levels = np.array([1e-9, 0.01, 0.5, 0.9, 1 - 1e-9, 1, nan, 0.3, 0.7])
    assert_array_equal(law.quantile(levels), peer.ppf(levels))
    k = np.array([0, 1, 2, 5, 20, 27, 50, 100, 150])
    assert_array_equal(law.quantile(law.cdf(k)), k)
    three = ph.DiscretePhaseType([1, 0, 0], np.eye(3, k=1))
    assert_array_equal(three.quantile(levels), [3, 3, 3, 3, 3, 3, nan, 3, 3])


def test_the_pgf():
    z = np.array([-1.2, -1, 0, 0.3, 1, 1.6])
    law = ph.negative_binomial(3, 0.4)
    assert_allclose(law.pgf([*z, 1.7, -1.7]), [*(0.4 / (1 - 0.6 * z)) ** 3, inf, nan], rtol=1e-12)
    assert_allclose(jax.vmap(jax.jacfwd(law.pgf))(np.array([0.0, 1.0])), [3 * 0.4**3 * 0.6, 4.5])


def test_gradients_over_a_batch():
    p = np.array([0.3, 1e-3])
    slopes = jax.jacfwd(lambda p: ph.negative_binomial(3, p).logpmf([0, 5]).sum(0))(p)
    assert_allclose(slopes, 3 / p - np.array([[0], [5]]) / (1 - p), rtol=1e-9)


def test_the_gradient_in_a_family_is_that_in_its_matrix():
    law, slope = ph.negative_binomial(2, 0.005), jax.grad(lambda law: law.mean())
    assert_allclose(slope(law).P, slope(ph.DiscretePhaseType(law.pi, law.P)).P, rtol=1e-9)


def test_samples():
    draws = ph.negative_binomial(3, 0.4).sample(chance.key(), 60_000)
    expected = np.diff(stats.nbinom(3, 0.4).cdf(np.arange(-1, 15)), append=1)
    counts = np.bincount(np.minimum(draws, 15))
    chance.assert_p_value(stats.chisquare(counts, len(draws) * expected).pvalue)
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda p: 1.0 * ph.geometric(p).sample(jax.random.key(0)))(0.5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ph.DiscretePhaseType([1, 0], [[0.7, 0.7], [0, 0]]), r"row sum of P\[0\]"),
        (lambda: ph.DiscretePhaseType([1, 0], [[-0.1, 0.7], [0, 0]]), r"P\[0, 0\]"),
        (lambda: ph.DiscretePhaseType([1, 0], [[0, 1], [1, 0]]), "never exit"),
        (lambda: ph.geometric(0), "`p` is 0.0"),
        (lambda: ph.negative_binomial(1.5, 0.5), "`r` is 1.5"),
    ],
)
def test_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
