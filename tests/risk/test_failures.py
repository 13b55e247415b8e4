"""A result that a method cannot reach is NaN with a warning, and so is all that is built on it."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import phjax as ph
from experiments import slow_routes
from phjax._core.roots import find_checked_root

pytestmark = [pytest.mark.compile_bound, pytest.mark.slow]
Law = ph.InhomogeneousPhaseType


def assert_right_or_refused(call, expected, relative=0.0, absolute=0.0):
    """Each value is right, or is NaN with a warning. Returns which of them are given."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = np.asarray(call())
    given = ~np.isnan(found)
    assert given.all() or any("did not converge" in str(one.message) for one in caught)
    assert_allclose(found[given], np.asarray(expected)[given], relative, absolute)
    return given


def test_a_root_that_rests_on_an_inaccurate_value_is_nan():
    roots = jnp.array([0.5, 3.0, 7.0, 200.0])

    def residual(x):
        """Between 5 and 100 it is wrong, and says so."""
        accurate = (x < 5) | (x > 100)
        return jnp.log(x / roots) + jnp.where(accurate, 0, 0.1), accurate

    assert_allclose(find_checked_root(residual, jnp.full(4, 20.0)), [0.5, 3, np.nan, 200])


def test_a_capital_for_claims_that_hardly_vary():
    def capital(power):
        claims = Law(ph.exponential(1.0), "burr", power=power)
        return ph.CramerLundberg(claims, 1, 1.1).required_capital(0.001)

    assert_right_or_refused(lambda: capital(30.0), 37.3927356, 1e-6)
    # The others by Cramer's approximation: a tail index this high leaves the tail light that far.
    for power in (20.0, 60.0):
        sf = stats.fisk(power).sf
        logs = np.log(slow_routes.far_ruin(sf, 1 / 1.1, np.array([0, 1]), 4.0))
        expected = (logs[0] - np.log(0.001)) / (logs[0] - logs[1])
        assert_right_or_refused(lambda power=power: capital(power), expected, 1e-6)


@pytest.mark.parametrize("power", [30.0, 80.0, 400.0])
def test_a_horizon_for_claims_that_hardly_vary(power):
    """Two claims are sure to exceed the reserve, so the first ruins or else the second."""
    capitals, time = np.array([0.0, 0.1]), 1.0
    model = ph.CramerLundberg(Law(ph.exponential(1.0), "weibull", power=power), 1.0, 1.0)
    t, weights = slow_routes.rule(np.linspace(0, time, 1001))
    survives = stats.weibull_min(power).cdf(capitals[:, None] + t)
    expected = 1 - np.exp(-time) * (1 + survives @ weights)
    given = assert_right_or_refused(
        lambda: model.ruin_probability(capitals, time), expected, 0, 1e-5
    )
    assert given.all() or power > 30


def test_a_level_that_is_lost_in_one_less_the_level():
    total = ph.AggregateLoss(ph.exponential(1.0), 200)
    with pytest.warns(RuntimeWarning, match="level below"):
        assert np.isnan(total.quantile(1e-20))
    assert total.quantile(1e-90) == 0


def test_a_premium_that_turns_negative_in_a_simulation():
    model = ph.ReserveDependent(ph.exponential(1.0), 1.0, lambda x: jnp.where(x < 5, 2.0, -1.0))
    with pytest.warns(RuntimeWarning, match="must not be negative"):
        assert np.isnan(model.simulate(jax.random.key(0), 9.0, 5.0, 3)).all()


def exact_total(count, d):
    """`sf` and `stop_loss` of a Poisson total of exponential claims."""
    n = np.arange(1, 2 * count + 200)[:, None]
    weights, tails = stats.poisson.pmf(n, count), special.gammaincc(n, d)
    return (weights * tails).sum(0), (weights * (n * special.gammaincc(n + 1, d) - d * tails)).sum(
        0
    )


@pytest.mark.parametrize("count", [3, 200, 10_000])
def test_totals_in_float32(count):
    total = ph.AggregateLoss(ph.exponential(np.float32(1)), count)
    x = np.round(count + np.sqrt(2 * count) * np.array([0, 1, 3.118, 5, 9]))
    sf, premiums = exact_total(count, x)
    single = x.astype(np.float32)
    assert assert_right_or_refused(lambda: total.sf(single), sf, 1e-2)[:2].all()
    assert assert_right_or_refused(lambda: total.stop_loss(single), premiums, 1e-2)[0]
    assert assert_right_or_refused(lambda: total.isf(sf.astype(np.float32)), x, 1e-2)[:2].all()
    if count == 10_000:
        assert_allclose([x[2], premiums[2]], [10_441, 0.0403761], rtol=1e-5)


def test_heavy_tailed_ruin_in_float32():
    capitals = np.array([10, 100, 1e6, 1e7], np.float32)
    expected = [0.6271279495928, 0.1648591408940, 1.00025539849e-5, 1e-6]
    model = ph.CramerLundberg(Law(ph.exponential(np.float32(2)), "pareto"), 1, 1.1)
    assert assert_right_or_refused(lambda: model.ruin_probability(capitals), expected, 1e-2)[
        :2
    ].all()
    targets = np.array(expected, np.float32)
    assert assert_right_or_refused(lambda: model.required_capital(targets), capitals, 2e-2)[
        :2
    ].all()
    assert_allclose(model.ruin_probability(np.float32(1e9)), 1e-8, rtol=1e-2)
    # The rounding of the load is a large part of so small a loading.
    with pytest.warns(RuntimeWarning, match="jax_enable_x64"):
        assert np.isnan(ph.CramerLundberg(model.claims, 1, 1.0001).ruin_probability(capitals[3]))
