"""Every class of loss has the methods of `Loss`, and can be saved and plotted."""

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import phjax as ph

pytestmark = [pytest.mark.compile_bound, pytest.mark.slow]

METHODS = "sf cdf quantile isf mean var moment stop_loss limited_mean tail_mean sample scale"


def lomax(index):
    return ph.InhomogeneousPhaseType(ph.exponential(index), "pareto")


LOSSES = {
    "plain": lambda: ph.exponential(0.5),
    "on a clock": lambda: lomax(3.0),
    "excess": lambda: lomax(3.0).excess(2.0),
    "layer": lambda: ph.Layer(ph.Layer(lomax(3.0), 0.5), 0.1, 4.0, 0.5),
    "total": lambda: ph.AggregateLoss(ph.exponential(0.5), 3.0, 5.0),
}


@pytest.fixture(params=LOSSES)
def loss(request):
    return LOSSES[request.param]()


def test_the_methods_are_those_of_the_base(loss):
    assert isinstance(loss, ph.Loss)
    for name in METHODS.split():
        assert getattr(type(loss), name) is getattr(ph.Loss, name)


def test_a_loss_is_saved_whole(loss, tmp_path):
    batch = loss.scale([1.0, 2.0])
    ph.save(tmp_path / "loss", batch)
    loaded = ph.load(tmp_path / "loss")
    jax.tree.map(assert_array_equal, loaded, batch)
    assert_allclose(loaded.mean(), loss.mean() * np.array([1.0, 2.0]), rtol=1e-9)


def test_a_loss_is_plotted(loss):
    x, heights = ph.plots.survival(loss, ax=Figure().subplots()).lines[-1].get_data()
    assert_allclose(heights, loss.sf(x), rtol=1e-9)
    assert heights[0] > 0.7 * loss.sf(0.0) and heights[-1] < 0.01


def test_a_loss_without_a_density_is_sent_to_the_other_plot():
    with pytest.raises(ValueError, match=r"Layer, which has no `pdf`. Use `plots.survival`"):
        ph.plots.density(LOSSES["layer"]())


def test_terms_out_of_range_are_not_saved(tmp_path):
    layer = jax.tree.map(lambda leaf: 3 * leaf if leaf == 0.5 else leaf, LOSSES["layer"]())
    with pytest.raises(ValueError, match="share"):
        ph.save(tmp_path / "loss", layer)


@pytest.mark.parametrize("variance", [3.0, 8.0])
def test_moments_and_limited_means_of_a_total_of_exponential_claims(variance):
    """Given n claims, the total has a gamma law."""
    n, mean = np.arange(1, 200), 3.0
    chance = mean / variance
    count = (
        stats.poisson(mean) if chance == 1 else stats.nbinom(mean**2 / (variance - mean), chance)
    )
    total, weights = ph.AggregateLoss(ph.exponential(1.0), mean, variance), count.pmf(n)
    for k in range(1, 5):
        assert_allclose(total.moment(k), weights @ special.poch(n, k), rtol=1e-10)
    limits = np.array([[1e-9], [0.3], [4.0], [60.0], [1e7], [1e15]])
    expected = n * special.gammainc(n + 1, limits) + limits * special.gammaincc(n, limits)
    assert_allclose(total.limited_mean(limits[:, 0]), expected @ weights, rtol=1e-6)


def test_a_total_without_a_mean_has_limited_means():
    """The value is that of extrapolated lattices."""
    total = ph.AggregateLoss(lomax(0.9), 5.0)
    assert_allclose(np.diff(total.limited_mean([20.0, 50.0])), 7.88264689, rtol=1e-6)
    assert total.mean() == total.moment(2) == total.limited_mean(np.inf) == np.inf


def test_limited_means_of_a_total_of_capped_claims():
    """Claims are all but surely at their cap of 1, so the total is a Poisson count."""
    total = ph.AggregateLoss(ph.Layer(ph.exponential(1e-12), limit=1.0), 4.0)
    limits, n = np.array([1e-6, 0.5, 2.0, 3.7, 9.5, 1e4, 1e14]), np.arange(80)
    expected = np.minimum(limits[:, None], n) @ stats.poisson(4.0).pmf(n)
    assert_allclose(total.limited_mean(limits), expected, rtol=1e-6)


def test_a_layer_above_the_end_of_another_pays_nothing():
    layer = ph.Layer(ph.Layer(ph.exponential(1.0), limit=2.0), attachment=3.0)
    assert_array_equal([layer.sf(0.0), layer.mean(), layer.var(), layer.quantile(0.999)], 0)
    assert ph.AggregateLoss(layer, 2.0).sf(0.0) == 0
