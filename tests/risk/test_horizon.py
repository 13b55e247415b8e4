import chance
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from risk.cases import CAPITALS, KEY, MODELS, exponential
from risk.references import central_difference, erlang_claims_ruin_by, erlang_waits_ruin_by
from scipy import stats

import phjax as ph

pytestmark = pytest.mark.slow


def ruin_by(premium, capital, horizon, rate=1.0, mean=1.0):
    """With exponential claims, padded to the shared shape."""
    model = ph.CramerLundberg(exponential(1 / mean), rate, premium)
    return model.ruin_probability(np.full(4, float(capital)), horizon)[0]


def test_exponential_claims():
    values = [ruin_by(1, u, t, rate=0.9) for u, t in [(0, 1), (1, 10), (10, 100)]]
    assert_allclose(values, [0.44055087833683, 0.59346786113315, 0.23418075642234], atol=1e-8)


def test_thorin_and_wikstad():
    printed = {
        (0, 100): [0.97908, 0.96398, 0.9436, 0.91852, 0.88997],
        (100, 100): [0, 0, 0, 0, 0],
        (0, 1000): [0.99976, 0.99695, 0.9821, 0.94939, 0.90882],
        (100, 1000): [0.57207, 0.18715, 0.02749, 0.00186, 7e-05],
        (1000, 1000): [0, 0, 0, 0, 0],
    }
    for point, expected in printed.items():
        values = [ruin_by(premium, *point) for premium in [0.9, 0.95, 1, 1.05, 1.1]]
        assert_allclose(values, expected, atol=1e-4)


def test_xplore_table_for_a_batch_on_a_grid():
    printed = [
        [0.61081, 0.56569, 0.52345, 0.48394, 0.44703],
        [0.66798, 0.62771, 0.58956, 0.55345, 0.51928],
        [0.69145, 0.65353, 0.61747, 0.58321, 0.55066],
        [0.70424, 0.66767, 0.63285, 0.5997, 0.56815],
        [0.71219, 0.67649, 0.64247, 0.61005, 0.57916],
        [0.71752, 0.68242, 0.64895, 0.61703, 0.5866],
        [0.72128, 0.68661, 0.65353, 0.62198, 0.59189],
        [0.72403, 0.68968, 0.65689, 0.62561, 0.59577],
        [0.7261, 0.69198, 0.65942, 0.62835, 0.59869],
        [0.72769, 0.69376, 0.66136, 0.63045, 0.60094],
    ]
    models = ph.CramerLundberg(ph.exponential(0.2), 5, [32.5, 20])
    values = models.ruin_probability(np.arange(1, 6)[:, None], np.arange(1, 11))
    assert values.shape == (2, 5, 10)
    assert_allclose(values[0].T, printed, atol=5.1e-6)
    assert_allclose(values[1, 4, 1], erlang_waits_ruin_by(1, 0.8, 1, 10), atol=1e-8)


@pytest.mark.parametrize(
    "case", [(1, 50, 3000), (1.01, 10, 2000), (0.5, 1000, 2000), (0.5, 1000, 1900)]
)
def test_thousands_of_claims_at_any_loading(case):
    assert_allclose(ruin_by(*case), erlang_waits_ruin_by(1, *case), atol=1e-8)


def test_a_time_of_ruin_that_is_almost_fixed():
    # Without premium, ruin means fewer ends of claims within the capital than arrivals in time.
    assert_allclose(ruin_by(0, 1e6, 1e6), stats.skellam.sf(0, 1e6, 1e6), atol=1e-8)
    with pytest.warns(RuntimeWarning, match="did not converge for 4 of 4"):
        assert np.isnan(ruin_by(0, 1e10, 1e10))


def test_almost_regular_waits():
    for premium, capital, horizon in [(1, 0, 1), (1, 1, 3), (0.5, 5, 10.3), (0.5, 200, 400)]:
        model = ph.SparreAndersen(ph.exponential(1), ph.erlang(40, 40), premium)
        expected = erlang_waits_ruin_by(40, premium, capital, horizon)
        assert_allclose(model.ruin_probability(capital, horizon), expected, atol=1e-8)


def test_almost_constant_claims():
    for premium, capital, horizon in [(1, 0, 1), (1, 1, 3), (1.1, 0.5, 10.5), (0.5, 100, 200)]:
        model = ph.CramerLundberg(ph.erlang(40, 40), 1, premium)
        expected = erlang_claims_ruin_by(40, premium, capital, horizon)
        assert_allclose(model.ruin_probability(capital, horizon), expected, atol=1e-8)


def test_edges_and_units():
    model = ph.CramerLundberg(exponential(1), 1, 1.25)
    ever = model.ruin_probability(CAPITALS)
    assert_array_equal(model.ruin_probability(CAPITALS, 0), 0)
    assert_array_equal(model.ruin_probability(CAPITALS, -1), 0)
    assert_array_equal(model.ruin_probability(CAPITALS, np.inf), ever)
    assert_allclose(model.ruin_probability(CAPITALS, 1e300), ever, atol=1e-9)
    assert_allclose(model.ruin_probability(CAPITALS, 1e-9), 1e-9 * np.exp(-CAPITALS), rtol=1e-6)
    assert np.isnan(model.ruin_probability(CAPITALS, np.nan)).all()
    assert_array_equal(model.ruin_probability([-1, 1e300, np.inf, np.nan], 1), [1, 0, 0, np.nan])
    scaled = ruin_by(1.25e18, 2e9, 5e-9, rate=1e9, mean=1e9)
    assert_allclose(scaled, ruin_by(1.25, 2, 5), atol=1e-10)


@pytest.mark.parametrize("build", MODELS)
def test_agreement_with_simulation(build):
    for model, horizon in [(build(), 0), (build(), 4), (build(0.4), 15)]:
        times = model.simulate(KEY, CAPITALS, horizon, 36_000)
        assert times.shape == (4, 36_000)
        chance.assert_share(np.isfinite(times), model.ruin_probability(CAPITALS, horizon))
        chance.assert_share(times <= horizon / 2, model.ruin_probability(CAPITALS, horizon / 2))
    model = build(1.5)
    times = model.simulate(KEY, CAPITALS, 60, 36_000)
    chance.assert_share(np.isfinite(times), model.ruin_probability(CAPITALS))


@pytest.mark.compile_bound
def test_the_capital_within_a_horizon():
    ruin = erlang_claims_ruin_by
    chances = [ruin(2, 1.1, 3.0, 2.0), ruin(2, 1.1, 12.0, 30.0)]
    for claims in ph.erlang(2, 2.0), ph.Layer(ph.erlang(2, 2.0)):
        model = ph.CramerLundberg(claims, 1.0, 1.1)
        found = model.required_capital([*chances, 0.9, 0.0], [2.0, 30.0, 0.1, 1.0])
        assert_allclose(found, [3.0, 12.0, 0.0, np.inf], rtol=1e-4)
    renewal = ph.SparreAndersen(ph.exponential(1.0), ph.erlang(2, 2.0), 0.9)
    target = erlang_waits_ruin_by(2, 0.9, 8.0, 20.0)
    assert_allclose(renewal.required_capital(target, [20.0, np.inf]), [8.0, np.inf], rtol=1e-5)


@pytest.mark.compile_bound
def test_the_derivative_of_a_capital_within_a_horizon():
    def ruin(premium, capital):
        return erlang_claims_ruin_by(2, premium, capital, 2.0)

    def capital(premium):
        return ph.CramerLundberg(ph.erlang(2, 2.0), 1.0, premium).required_capital(target, 2.0)

    target = ruin(1.1, 3.0)
    slopes = central_difference(lambda x: ruin(*x), np.array([1.1, 3.0]))
    assert_allclose(jax.grad(capital)(1.1), -slopes[0] / slopes[1], rtol=1e-4)
