"""Truncated and retained claims, mixtures, predictive laws, and laws of the user's own."""

import chance
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from aggregate.laws import lognormal, lomax, lomax_layer_sf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import phjax as ph
from experiments import lattices

pytestmark = pytest.mark.compile_bound


def test_truncation_far_out_and_in_a_batch():
    law, x = ph.exponential(1.0).truncate([0.5, 300.0], [2.0, np.inf]), np.array([1.0, 300.7])
    expected = [stats.truncexpon(1.5, 0.5).sf(x), stats.expon(300).sf(x)]
    assert_allclose(law.sf(x), expected, rtol=1e-10)


def test_a_left_bound_of_zero_keeps_the_atom():
    law = ph.PhaseType([0.75], [[-1.0]])
    assert_allclose(law.truncate(right=1.0).cdf(0.0), 0.25 / (1 - 0.75 / np.e), rtol=1e-12)
    assert law.truncate(1e-300).cdf(0.0) == 0


@pytest.mark.parametrize(
    ("bounds", "message"),
    [((-1.0,), "`left` is -1"), ((2.0, 2.0), "above `left`"), ((1e4,), "never lies between")],
)
def test_an_empty_window_is_refused(bounds, message):
    with pytest.raises(ValueError, match=message):
        ph.exponential(1.0).truncate(*bounds)


def test_plain_components_still_give_plain_phases():
    assert isinstance(ph.mixture([0.5, 0.5], [ph.exponential(1.0)] * 2), ph.PhaseType)
    with pytest.raises(ValueError, match=r"`components\[1\]` is a DiscretePhaseType"):
        ph.mixture([0.5, 0.5], [lomax(2.0), ph.geometric(0.5)])


@pytest.mark.slow
def test_draws_of_a_mixture_and_of_a_predictive_law():
    def cdf(x):
        return (stats.lomax(2).cdf(x) + stats.lomax(0.8).cdf(x)) / 2

    for law in ph.mixture([0.5, 0.5], [lomax(2.0), lomax(0.8)]), lomax([2.0, 0.8]).predictive():
        chance.assert_law(law.sample(chance.key(), 20_000), cdf)
        assert law.mean() == np.inf


@pytest.mark.slow
def test_several_lines_in_one_risk_model():
    """The layers are without limit, so the plain mixture has the exact answer."""
    parts = [ph.exponential(1.0), ph.exponential(0.2)]
    general, plain = (
        ph.CramerLundberg(ph.mixture([0.8, 0.2], laws), 2.0, 4.5).ruin_probability([0, 3, 90])
        for laws in (map(ph.Layer, parts), parts)
    )
    assert_allclose(general, plain, rtol=1e-6)


def generalised_pareto(x, shape, scale):
    return (1 + shape * x / scale) ** (-1 / shape)


@pytest.mark.slow
def test_a_generalised_pareto_law():
    shapes = np.array([0.1, 0.45, 0.9, 1.5])
    law, peer = ph.from_survival(generalised_pareto, shapes, 3e5), stats.genpareto(shapes, 0, 3e5)
    assert_allclose(law.mean(), peer.mean(), rtol=1e-8)
    assert_allclose(law.isf(1e-9), peer.isf(1e-9), rtol=1e-10)


@pytest.mark.slow
def test_a_moment_that_the_tail_does_not_settle_is_nan():
    law = ph.from_survival(lambda x, sigma: 1 - jax.scipy.special.ndtr(jnp.log(x) / sigma), [1, 5])
    with pytest.warns(RuntimeWarning, match="too few digits"):
        assert_allclose(law.mean(), [np.exp(0.5), np.nan], rtol=1e-8)


@pytest.mark.slow
def test_the_means_of_what_is_made_from_a_heavy_total():
    """A tail of index 1.2 holds a hundredth of the mean beyond the reach of any series."""
    total = ph.AggregateLoss(lomax(1.2), 3.0)
    tails = lattices.tails([lattices.Claims(lomax_layer_sf(1.2), 3.0)], 0.01, 3000)
    limited, sf = lattices.limited_means(tails, 0.01).value, lattices.sf_at_midpoints(tails).value
    kept = ph.Layer(total, 10.0, 20.0, [1.0, 0.6]).retained()
    assert_allclose(kept.mean(), 15 - np.array([1, 0.6]) * (limited[2999] - limited[999]), 1e-6)
    stop_loss = 15 - limited[1999] - 0.005 * (sf[1999] / 4 + 3 * sf[2000] / 4)
    assert_allclose(total.truncate(20.005).mean(), 20.005 + stop_loss / sf[2000], rtol=1e-6)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (3.0, "must be a function"),
        (lambda x: np.exp(-x), r"written in `jax\.numpy`"),
        (lambda x, rate: jnp.exp(-rate * x), "must take x and 0 parameters"),
        (lambda x: -jnp.expm1(-x), "no survival function"),
        (lambda x: 2 * jnp.exp(-x), "no survival function"),
    ],
)
def test_what_is_no_survival_function_is_refused(function, message):
    with pytest.raises(ValueError, match=message):
        ph.from_survival(function)


def totals():
    return ph.AggregateLoss(lomax(2.0), [3.0, 4.0])


@pytest.mark.parametrize(
    "make",
    [
        lambda: ph.exponential(1.0).truncate([0.0, 1.0], 4.0),
        lambda: ph.Layer(lomax(2.0), 1.0, [2.0, np.inf]).retained(),
        lambda: ph.mixture([0.3, 0.7], [totals(), ph.exponential(1.0)]),
        lambda: totals().predictive(),
        lambda: ph.Portfolio([totals(), ph.exponential(1.0)]),
        lambda: ph.Portfolio([totals(), ph.exponential(1.0)]).predictive(),
        lambda: ph.Treaty(totals(), 1.0, 2.0),
        lambda: ph.Treaty(totals(), 1.0, 2.0, 0.5, []),
        lambda: ph.Treaty(totals(), 1.0, 2.0, 0.5, [1.0, 0.5]),
        lambda: ph.Treaty(totals(), 1.0, 2.0, 0.5, [1.0]).ceded,
    ],
)
def test_it_is_saved_whole(make, tmp_path):
    value = make()
    ph.save(tmp_path / "value", value)
    jax.tree.map(assert_array_equal, ph.load(tmp_path / "value"), value)


def test_a_function_is_not_saved(tmp_path):
    with pytest.raises(ValueError, match=r"`value\.claims` is from `from_survival`"):
        ph.save(tmp_path / "value", ph.Layer(ph.from_survival(lognormal, 0.0, 1.0)))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("transformation", [jax.grad, jax.jit])
def test_a_function_that_closes_over_a_tracer_is_refused(transformation):
    def mean(rate):
        return ph.from_survival(lambda x: jnp.exp(-rate * x)).mean()

    with pytest.raises(ValueError, match="pass it among the `parameters`"):
        transformation(mean)(1.0)
