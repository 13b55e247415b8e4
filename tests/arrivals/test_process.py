"""An arrival process, and the likelihood of its gaps and counts."""

import chance
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from arrivals import plain
from arrivals.plain import D0, D1
from numpy.testing import assert_allclose
from scipy import stats

import phjax as ph

pytestmark = [pytest.mark.compile_bound, pytest.mark.slow]
GAPS = [0.1, 0.3, 2.5, 0.05, 4.0]
COUNTS = [0, 4, 3, 0, 1]


@pytest.fixture(scope="module")
def process():
    return ph.ArrivalProcess(D0, D1)


def test_the_worked_example(process):
    assert_allclose(process.rate, 1.125, rtol=1e-14)
    assert_allclose(process.autocorrelation([1, 5]), [0.2055546682, 0.0697244262], atol=1e-10)
    assert_allclose(ph.log_likelihood(process, GAPS), -6.857864097, atol=1e-9)
    assert_allclose(ph.log_likelihood(process, pd.Series(GAPS)), -6.857864097, atol=1e-9)
    assert_allclose(ph.log_likelihood(process, ph.Counts(COUNTS)), -9.741851676, atol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_gaps_and_counts_agree_with_the_forward_and_backward_recursions(seed):
    rng = np.random.default_rng(seed)
    rates = plain.random_rates(rng, decades=seed)
    process = ph.ArrivalProcess(*rates)
    gaps = rng.exponential(1 / process.rate, 15) * (rng.random(15) < 0.8)  # Some are zero.
    lengths = rng.uniform(0.2, 3, 15) / float(process.rate)
    counts = rng.poisson(2, 15)
    for data, (value, shares) in [
        (gaps, plain.of_gaps(*rates, gaps)),
        (ph.Counts(counts, lengths), plain.of_counts(*rates, counts, lengths)),
    ]:
        assert_allclose(ph.log_likelihood(process, data), value, rtol=1e-10)
        assert_allclose(process.regimes(data), shares, atol=1e-10)


@pytest.mark.parametrize("seed", range(4))
def test_stiff_rates_and_far_gaps_keep_their_digits(seed):
    rng = np.random.default_rng(seed)
    rates = plain.random_rates(rng, decades=14)
    gaps = 10 ** rng.uniform(-3, 16, 6)
    found = ph.log_likelihood(ph.ArrivalProcess(*rates), gaps)
    assert_allclose(found, plain.precisely_of_gaps(*rates, gaps), rtol=1e-10)


def test_the_law_of_a_count_is_that_of_the_chain_that_counts(process):
    k = np.arange(64)
    for length in (1e-6, 1.0, 4.0):
        expected = plain.count_matrices(D0, D1, 63, length).sum(2) @ plain.stationary(D0 + D1)
        assert_allclose(process.count_pmf(k, length), expected, rtol=1e-9, atol=1e-16)
        variance = expected @ (k - 1.125 * length) ** 2
        assert_allclose(process.count_variance(length), variance, rtol=1e-10)
    assert_allclose(process.count_pmf([-1, 0.5, np.inf, 0, 1], [1, 1, 1, 0, 0]), [0, 0, 0, 1, 0])


@pytest.mark.parametrize("k", [1500, 2000, 3700, 5000, 6000])
def test_counts_of_thousands(k):
    seasons = ph.modulated_poisson([[-0.3, 0.3], [0.8, -0.8]], [2000.0, 5000.0])
    expected = plain.two_regime_pmf(0.3, 0.8, 2000, 5000, k)
    assert_allclose(seasons.count_pmf(k), expected, rtol=1e-8)
    assert_allclose(ph.log_likelihood(seasons, ph.Counts([k])), np.log(expected), atol=1e-8)


@pytest.mark.parametrize("switching", [1e-12, 1.0, 1e12])
def test_regimes_with_one_rate_are_a_poisson_process(switching):
    same = ph.modulated_poisson(switching * np.array([[-1, 1], [3, -3]]), [40.0, 40.0])
    k = np.array([0, 40, 300])
    assert_allclose(same.count_pmf(k), stats.poisson.pmf(k, 40), rtol=1e-9)
    assert_allclose(same.count_variance([1e-9, 1e9]), [40e-9, 40e9], rtol=1e-9)
    assert_allclose(same.autocorrelation([0, 1]), [1, 0], atol=1e-14)


def test_renewals_and_their_superposition(process):
    renewals = ph.superpose(ph.erlang(2, 3.0))
    expected = stats.gamma.logpdf(GAPS, 2, scale=1 / 3).sum()
    assert_allclose(ph.log_likelihood(renewals, GAPS), expected, rtol=1e-12)
    assert ph.log_likelihood(renewals, [1.0, 0.0]) == -np.inf
    k = np.arange(20)
    expected = np.convolve(process.count_pmf(k), stats.poisson.pmf(k, 0.7))[:20]
    assert_allclose(ph.superpose(process, ph.exponential(0.7)).count_pmf(k), expected, rtol=1e-10)


def test_samples_have_the_law_and_the_correlation(process):
    gaps = np.asarray(process.sample(chance.key(), 200_000))
    law = process.interarrivals()
    chance.assert_law(gaps[::100], law.cdf)
    scores = (gaps - float(law.mean())) / float(law.var()) ** 0.5
    for lag in (1, 5):
        products = (scores * np.roll(scores, lag)).reshape(400, -1).mean(1)
        chance.assert_mean(products, process.autocorrelation(lag))


@pytest.mark.parametrize("are_counts", [False, True], ids=["gaps", "counts"])
def test_second_derivatives(are_counts):
    def matrices(x):
        return D0 - jnp.diag(jnp.stack([x, 0 * x])), D1 + x * np.array([[0, 1.0], [0, 0]])

    def ours(x):
        data = ph.Counts(COUNTS) if are_counts else GAPS
        return ph.log_likelihood(ph.ArrivalProcess(*matrices(x)), data)

    def theirs(x):
        rates = map(np.asarray, matrices(x))
        return (
            plain.of_counts(*rates, COUNTS, [1] * 5) if are_counts else plain.of_gaps(*rates, GAPS)
        )

    low, middle, high = (theirs(x)[0] for x in (0.2999, 0.3, 0.3001))
    slope, curvature = jax.jit(lambda x: jax.jvp(jax.grad(ours), (x,), (1.0,)))(0.3)
    assert_allclose(slope, (high - low) / 2e-4, rtol=1e-6)
    assert_allclose(curvature, (high - 2 * middle + low) / 1e-8, rtol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ph.ArrivalProcess([[-2, 1], [0, -1]], np.eye(2)), "not irreducible"),
        (lambda: ph.modulated_poisson(np.zeros((2, 2)), [1, 2]), "not irreducible"),
        (lambda: ph.ArrivalProcess(D0, 2 * D1), "must sum to zero"),
        (lambda: ph.ArrivalProcess(D0 + D1, 0 * D1), "must bring an arrival"),
        (lambda: ph.ArrivalProcess(D0, -D1), "not negative"),
        (lambda: ph.ArrivalProcess(D0, np.eye(3)), "shape"),
        (lambda: ph.log_likelihood(ph.ArrivalProcess(D0, D1), [1, -0.1]), "not negative"),
        (lambda: ph.fit_arrivals([1, -0.1], 2), "not negative"),
        (lambda: ph.fit_arrivals(ph.Observations([1.0]), 2), "no order"),
        (lambda: ph.Counts([1, 2.5]), "whole number"),
        (lambda: ph.Counts([1, 2], [1, 0]), "lengths"),
        (lambda: ph.ArrivalProcess(D0, D1).autocorrelation(1.5), "whole number"),
        (lambda: ph.superpose(ph.PhaseType([0.5], [[-1.0]])), "one at a time"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_an_invalid_traced_member_is_nan():
    quiet = np.stack([D0, [[-3.0, 0], [0.1, -0.6]]])
    arriving = np.stack([D1, np.diag([3, 0.5])])
    rates = jax.jit(lambda *D: ph.ArrivalProcess(*D).rate)(quiet, arriving)
    assert_allclose(rates, [1.125, np.nan])
