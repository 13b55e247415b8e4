"""Hard sums with known values, from extrapolated lattices and closed forms."""

import numpy as np
import pytest
from aggregate.laws import Law, lognormal, lomax
from numpy.testing import assert_allclose

import phjax as ph

pytestmark = [pytest.mark.compile_bound, pytest.mark.slow, pytest.mark.filterwarnings("error")]


def test_a_horizon_for_a_layer_that_is_often_exhausted():
    model = ph.CramerLundberg(ph.Layer(lomax(1.5), 10, 1), 40, 1.25)
    found = model.ruin_probability([1, 2, 4], horizon=2)
    assert_allclose(found, [0.3072086, 0.1115520, 0.0089771], rtol=0, atol=1e-5)


def test_a_total_beside_a_large_limit():
    total = ph.AggregateLoss(ph.Layer(lomax(1.5), limit=1000), 2)
    assert_allclose(total.sf([999, 1001]), [6.36250062e-5, 3.67452301e-5], rtol=1e-6)
    assert_allclose(total.quantile(0.9999), 739.779109, rtol=1e-6)


@pytest.mark.parametrize(
    ("clock", "power", "capital"), [("weibull", 12, 24.4836358), ("burr", 30, 37.3927356)]
)
def test_ruin_for_claims_that_hardly_vary(clock, power, capital):
    model = ph.CramerLundberg(Law(ph.exponential(1), clock, power=power), 1, 1.1)
    assert_allclose(model.required_capital(0.001), capital, rtol=1e-6)
    assert_allclose(model.ruin_probability(capital), 0.001, rtol=1e-6)


def test_a_layer_of_a_total_without_a_mean():
    assert_allclose(ph.Layer(ph.AggregateLoss(lomax(0.9), 5), 20, 30).mean(), 7.88264689, rtol=1e-6)


@pytest.mark.parametrize(
    ("deductible", "reinstatements", "premium"),
    [
        (0, [], 27.8476250),
        (0, [0], 31.9360444),
        (0, [1], 24.9797714),
        (0, [1, 1], 24.5060752),
        (100, [1, 1], 4.31935038),
    ],
)
def test_treaties(deductible, reinstatements, premium):
    treaty = ph.Treaty(ph.AggregateLoss(lomax(1.2, 100), 0.5), 0, 100, deductible, reinstatements)
    assert_allclose(treaty.premium(), premium, rtol=1e-6)


def test_a_portfolio_and_its_allocation():
    lines = ph.AggregateLoss(ph.exponential(1), 20), ph.AggregateLoss(lomax(2.5, 6), 3)
    book = ph.Portfolio(lines)
    assert_allclose(book.sf(80), 0.0145215273, rtol=1e-6)
    assert_allclose(book.quantile(0.995), 107.187815, rtol=1e-6)
    assert_allclose(book.allocate(0.995), [21.3929156, 136.966609], rtol=1e-5)


def test_two_lines_with_different_limits():
    first = ph.AggregateLoss(ph.Layer(lomax(2), limit=5), 4)
    second = ph.AggregateLoss(ph.Layer(ph.exponential(0.5), limit=3.3), 2, 6)
    found = ph.Portfolio([first, second]).sf([12.5, 30.5])
    assert_allclose(found, [0.118830776, 0.00196199337], rtol=1e-6)


def test_a_total_of_lognormal_claims():
    total = ph.AggregateLoss(ph.from_survival(lognormal, 0, 2), 100)
    assert_allclose(total.sf(5853), 0.00100002668, rtol=1e-6)


def test_a_predictive_quantile():
    years = ph.AggregateLoss(ph.exponential(1), [10, 30])
    assert_allclose(years.predictive().quantile(0.995), 50.1559005, rtol=1e-6)


def test_a_truncated_mean():
    assert_allclose(ph.exponential(1).truncate(2, 3).mean(), 3 - 1 / (np.e - 1), rtol=1e-8)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("tail", "whole", "recorded"), [("burr", 5.3, 6.8), (None, 2.4, 7.7)])
def test_a_count_of_recorded_claims_goes_with_the_truncated_law(shared_data, tail, whole, recorded):
    data = ph.Observations(shared_data("secura")["size"], left_truncation=1.2e6)
    fit = ph.fit(data, 1, tail=tail)
    assert "`distribution.truncate(1200000)`" in str(fit)
    for law, expected in (fit.distribution, whole), (fit.distribution.truncate(1.2e6), recorded):
        assert_allclose(26.5 * ph.Layer(law, 2.5e6, 5e6).mean() / 1e6, expected, atol=0.05)
