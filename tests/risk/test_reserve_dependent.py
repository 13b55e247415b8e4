import chance
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose, assert_array_equal
from risk.cases import CAPITALS, KEY, claims, exponential
from risk.references import central_difference, interest_ruin, storage_ruin

import phjax as ph
from phjax._ruin.reserve_dependent.growth import grow

pytestmark = pytest.mark.slow


def premium(below, above, step, interest, x):
    return jnp.where(x < step, below, above) + interest * x


def build(sizes, rate, below, above=None, step=np.inf, interest=0.0, declared=True):
    """One family of premiums for all tests, so that it compiles once."""
    numbers = jnp.array([below, below if above is None else above, step, interest], float)
    return ph.ReserveDependent(sizes, rate, Partial(premium, *numbers), [step if declared else 0])


def test_interest_on_the_reserve():
    values = build(exponential(1), 1, 1.1, interest=0.05).ruin_probability([0, 5, 10, 300])
    expected = [0.7909540044228911, 0.1776111023563525, 0.02414491773394333]
    assert_allclose(values, [*expected, *interest_ruin(1, 1.1, 0.05, [300])], rtol=1e-8)


def test_a_premium_that_covers_the_claims_only_far_up():
    capitals = [0, 850, 900, 1100]
    values = build(exponential(1), 1, 0.1, interest=0.001).ruin_probability(capitals)
    assert_allclose(values, interest_ruin(1, 0.1, 0.001, capitals), rtol=1e-8)


@pytest.mark.parametrize("declared", [True, False])
def test_a_premium_with_a_step(declared):
    model = build(exponential(1), 1, 1.5, 1.2, 3, declared=declared)
    expected = [0.7563138071233317, 0.5191667475595143, 0.1395820427646513, 0]
    assert_allclose(model.ruin_probability([0, 2, 10, 1e9]), expected, rtol=1e-7)


@pytest.mark.parametrize("rates", [[1.0, 2.0], [1e6, 0.8], [1e9, 1e-3]])
def test_stiff_claims(rates):
    sizes = ph.hyperexponential([0.6, 0.3], rates)
    mean = float(sizes.mean())
    values = build(sizes, 1, mean, interest=0.1).ruin_probability(mean * CAPITALS)
    expected = storage_ruin(sizes, 1, lambda x: mean + 0.1 * x, mean * CAPITALS, 400 * mean)
    assert_allclose(values, expected, atol=1e-8)


@pytest.mark.parametrize(("loading", "unit"), [(0.5, 1), (0.5, 1e9), (0.5, 1e-9), (1e-5, 1)])
def test_a_constant_premium_reduces_to_cramer_lundberg(loading, unit):
    sizes = claims().scale(unit)
    rate, capitals = float(sizes.mean()) * (1 + loading), unit * CAPITALS / loading
    expected = ph.CramerLundberg(sizes, 1, rate).ruin_probability(capitals)
    assert_allclose(build(sizes, 1, rate).ruin_probability(capitals), expected, rtol=1e-8)


@pytest.mark.parametrize("rate", [1.0, float(claims().mean()), 0.3])
def test_deficit_at_any_loading(rate):
    deficit = build(claims(), 1, rate).deficit(CAPITALS)
    assert_allclose(deficit.pi, ph.CramerLundberg(claims(), 1, rate).deficit(CAPITALS).pi, 1e-8)
    assert_allclose(deficit.T[0], claims().T)


def test_deficit_under_interest_satisfies_the_balance_at_zero():
    # From capital zero: premium(0) h'(0) = rate (h(0) - pi - pi_j), for ruin in phase j.
    model, step = build(claims(), 1.2, 0.5, interest=0.3), 1e-4
    capitals = step * np.arange(4)
    h = model.ruin_probability(capitals)[:, None] * model.deficit(capitals).pi
    slope = np.array([-11.0, 18, -9, 2]) @ h / (6 * step)
    assert_allclose(0.5 * slope, 1.2 * (0.8 * h[0] - claims().pi), rtol=1e-6)


def test_certain_ruin_and_edges():
    edges = [-1, 5, np.inf, np.nan]
    # The last premium is generous for so long that only a look far up finds it out.
    for rates in [(1.0,), (0.5,), (0.0,), (1.5, 0.9, 1e5), (2, 2, 0, -1e-4)]:
        model = build(exponential(1), 1, *rates)
        assert_array_equal(model.ruin_probability(edges), [1, 1, 1, np.nan])
        assert_array_equal(model.required_capital([0, 0.1, 0.9, 1]), [np.inf] * 3 + [0])
    values = build(exponential(1), 1, 2).ruin_probability([-1, 1e6, np.inf, np.nan])
    assert_array_equal(values, [1, 0, 0, np.nan])


def test_required_capital():
    model = build(exponential(1), 1, 1.1, interest=0.05)
    capitals = [0.01, 5, 40, 300]
    assert_allclose(model.required_capital(interest_ruin(1, 1.1, 0.05, capitals)), capitals, 1e-7)
    assert_array_equal(model.required_capital([0, 0.8, 1, np.nan]), [np.inf, 0, 0, np.nan])


def test_failure_is_reported():
    for model in [build(exponential(1), 1, 0, interest=0.1), build(claims(), 1, 1, -9, 3, 1.0)]:
        with pytest.warns(RuntimeWarning, match="did not converge for 4 of 4"):
            assert np.isnan(model.ruin_probability(CAPITALS)).all()


def test_simulated_growth_between_claims():
    # With premium 1 + x below 3 and 0.5 + x above, the reserve grows exponentially on each side.
    rates = jax.vmap(Partial(premium, 1.0, 0.5, 3.0, 1.0))
    start, wait = np.array([0.0, 0.0, 3.0, 2.0]), np.array([1.0, 3.0, 2.0, 0.0])
    expected = [np.e - 1, 3.5 * np.exp(3) / 4 - 0.5, 3.5 * np.exp(2) - 0.5, 2]
    assert_allclose(grow(rates, jnp.array([3.0]), 1.0, start, wait), expected, rtol=1e-5)


def test_agreement_with_simulation():
    for rates in [(0.5, 0.5, np.inf, 0.3), (0.4, 2.0, 1.5, 0.0), (2.5, 1.2, 1.0, 0.1)]:
        model = build(claims(), 1.2, *rates)
        times = model.simulate(KEY, CAPITALS, 40, 9000)
        chance.assert_share(np.isfinite(times), model.ruin_probability(CAPITALS))
    # A barrier, and interest that overflows long before the horizon.
    assert np.isfinite(build(claims(), 1.2, 1, 0, 1).simulate(KEY, CAPITALS, 500, 9000)).all()
    assert not np.isnan(build(claims(), 1, 1, interest=9).simulate(KEY, CAPITALS, 99, 9000)).any()


def test_derivatives_pass_through_the_premium_and_its_breakpoint():
    def ruin(x):
        sizes = ph.PhaseType(jnp.array([x[5], 0.3]), jnp.array([[-x[6], 0.5], [0.7, -1.5]]))
        model = build(sizes, x[4], *x[:4])
        return model.ruin_probability(x[7] + CAPITALS).sum()

    x = np.array([1.0, 0.6, 1.7, 0.05, 1.2, 0.5, 2.0, 0.3])
    assert_allclose(jax.jit(jax.grad(ruin))(x), central_difference(ruin, x), rtol=1e-6)


def test_a_batch_shares_a_premium_that_is_any_module():
    def final(y):
        return 1 + jax.nn.softplus(y)

    network = eqx.nn.MLP("scalar", "scalar", 3, 1, jnp.tanh, final, key=KEY)
    batch = ph.ReserveDependent(claims(), [1.0, 1.5, 9.0], network)
    values = batch.ruin_probability(CAPITALS)
    rate = jax.jit(network.__call__)
    assert_allclose(values[1], storage_ruin(claims(), 1.5, rate, CAPITALS, 100), atol=1e-8)
    assert_array_equal(values[2], 1)
    assert (len(batch), batch[1].batch_shape, batch[1].arrival_rate) == (3, (), 1.5)
    assert_allclose(batch[1].premium(2.0), network(jnp.array(2.0)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1, 1.5), "`premium` is of type float"),
        ((1, lambda x: 1 if x < 2 else 3), "jnp.where"),
        ((1, lambda x: x + np.ones(2)), "one rate"),
        ((1, lambda x: x - 1), r"`premium\(0\)` is -1"),
        ((1, lambda x: 2, [1, np.nan]), r"`breakpoints\[1\]`"),
        ((0, lambda x: 2), "`arrival_rate` is 0"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        ph.ReserveDependent(claims(), *arguments)
