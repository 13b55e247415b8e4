import sys

import chance
import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import phjax as ph
from phjax.plots._laws import _estimate as empirical

matplotlib.use("Agg")
inf = np.inf
RNG = np.random.default_rng(0)
X = RNG.exponential(size=200)


def survival(data, x):
    estimate = empirical(data)
    return (estimate.upper > np.asarray(x)[:, None]) @ estimate.mass


def test_right_censoring_gives_kaplan_meier():
    x, censored = np.round(X, 1), RNG.random(200) < 0.3
    peer = stats.ecdf(stats.CensoredData.right_censored(x, censored)).sf
    assert_allclose(
        survival(ph.Observations(x, censored=censored), x), peer.evaluate(x), atol=1e-12
    )
    as_bounds = ph.Observations(x, upper=np.where(censored, inf, x))
    assert_allclose(survival(as_bounds, x), peer.evaluate(x), atol=1e-12)


def test_left_truncation_gives_the_product_limit():
    data = ph.Observations([2, 3, 4, 5], censored=[0, 0, 1, 0], left_truncation=[0, 0, 2.5, 1])
    assert_allclose(survival(data, [1, 2, 3, 4, 5]), [1, 2 / 3, 4 / 9, 4 / 9, 0], atol=1e-12)


def test_entry_at_an_event_time_is_at_risk_unless_it_is_moved_past_it():
    """The window includes its ends. Half a year more gives the (entry, exit] of other packages."""
    entry, exit = np.array([0, 0, 1, 2, 2, 1]), np.array([1, 2, 3, 3, 4, 2])
    for shift, at_risk in ((0, np.less_equal), (0.5, np.less)):
        hazards = [(exit == t).sum() / (at_risk(entry, t) & (exit >= t)).sum() for t in (1, 2, 3)]
        data = ph.Observations(exit, left_truncation=entry + shift)
        assert_allclose(survival(data, [1, 2, 3]), np.cumprod(1 - np.array(hazards)))


@pytest.mark.parametrize(
    ("x", "upper"),
    [([0, 1, 1.001, 2, 3], [1, 1.001, 2, 3, 5]), ([0, 0.9, 0.90002, 2], [0.90001, 2, 0.90003, 5])],
)
def test_a_narrow_interval_does_not_flatten_the_density(x, upper):
    bars = ph.plots.density(
        ph.exponential([0.99, 1.0, 1.01]), ph.Observations(x, upper=upper)
    ).patches
    assert max(bar.get_height() for bar in bars) < 3.1
    assert_allclose(sum(bar.get_height() * bar.get_width() for bar in bars), 1)


def test_an_empty_risk_set_is_said():
    with pytest.warns(UserWarning, match="no row of `data` is at risk"):
        empirical(ph.Observations([0.1, 1, 2], left_truncation=[0, 0.5, 0.5]))


def test_overlapping_intervals_give_turnbulls_estimate():
    # The likelihood is a^2 b (a + b) for masses a on (1, 2] and b on (3, 4].
    estimate = empirical(ph.Observations([0, 1, 3], upper=[2, 4, 5], weights=[2, 1, 1]))
    assert_allclose(np.array(estimate[:3]), [[1, 3], [2, 4], [2 / 3, 1 / 3]], atol=1e-7)


def test_truncation_on_both_sides_is_undone():
    rng = chance.rng()
    x, left = rng.exponential(size=40_000), rng.choice([0, 0.5, 1], 40_000)
    seen = (x > left) & (x < left + 2)
    data = ph.Observations(x[seen], left_truncation=left[seen], right_truncation=left[seen] + 2)
    points = np.array([0.3, 1, 2, 2.7])
    expected = (np.exp(-points) - np.exp(-3)) / (1 - np.exp(-3))
    chance.assert_within_error(survival(data, points), expected, error=0.004)


@pytest.mark.parametrize("plot", [ph.plots.density, ph.plots.survival, ph.plots.qq])
def test_a_batch_gets_a_band_and_the_model_is_conditioned_like_the_data(plot):
    batch = ph.exponential([0.99, 1.0, 1.01])
    ax = plot(batch, ph.Observations(X + 2, left_truncation=2))
    x, y = ax.lines[-1].get_data()
    assert_allclose(
        y, x if plot is ph.plots.qq else np.exp(2 - x), rtol=0.25 if plot is ph.plots.qq else 0.01
    )
    assert "95% band" in ax.get_legend_handles_labels()[1]
    assert ax.get_xlabel()
    assert ax.get_ylabel()


def test_the_histogram_holds_all_the_mass_up_to_its_last_edge():
    ax = ph.plots.density(ph.exponential([0.99, 1.0, 1.01]), [1, 2, 2, 3, 3])
    heights, edges, _ = ax.patches[0].get_data()
    assert_allclose(heights @ np.diff(edges), 1)


def test_ruin_and_trace_draw_on_the_given_axes():
    ax = ph.plots.ruin(ph.CramerLundberg(ph.exponential(1), 0.5))
    capital, ruin = ax.lines[0].get_data()
    assert_allclose(ruin, 0.5 * np.exp(-capital / 2))
    assert_allclose(ruin[-1], 1e-3)
    assert ax.get_yscale() == "log"
    assert ph.plots.trace(X.reshape(4, 50), ax=ax) is ax
    assert len(ax.lines) == 5


def test_refused(monkeypatch):
    with pytest.raises(ValueError, match="DiscretePhaseType"):
        ph.plots.density(ph.geometric(0.5))
    with pytest.raises(ValueError, match="risk model"):
        ph.plots.ruin(ph.exponential(1))
    with pytest.raises(ValueError, match="no quantile"):
        ph.plots.qq(ph.exponential(1), ph.Observations([1, 2], censored=True))
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        ph.plots.trace(X)


def test_a_heavy_tail_is_shown_on_log_axes():
    law, peer = ph.InhomogeneousPhaseType(ph.exponential(3.0), "pareto", 2.0), stats.lomax(3, 0, 2)
    data = peer.ppf((np.arange(50) + 0.5) / 50)
    ax = ph.plots.survival(law, data)
    x, y = ax.lines[-1].get_data()
    assert_allclose(y, peer.sf(x))
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    ax = ph.plots.qq(law, data)
    assert_allclose(*ax.lines[-1].get_data())
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")


def test_the_mean_excess_of_data_and_of_a_heavy_tail():
    law = ph.InhomogeneousPhaseType(ph.exponential(3.0), "pareto", 2.0)
    data, model = ph.plots.mean_excess(law, X).lines
    assert_allclose(model.get_ydata(), (2 + model.get_xdata()) / 2, rtol=1e-8)
    assert_allclose(data.get_ydata(), [(X[x < X] - x).mean() for x in data.get_xdata()])


def test_the_mean_excess_is_capped_where_the_data_are():
    capped = X.clip(max=2)
    ax = ph.plots.mean_excess(ph.exponential(1.0), ph.Observations(capped, censored=X > 2))
    data, model = ax.lines
    assert_allclose(model.get_ydata(), -np.expm1(model.get_xdata() - 2))
    assert_allclose(data.get_ydata(), [(capped[x < X] - x).mean() for x in data.get_xdata()])
    assert "capped at 2" in ax.get_ylabel()


def test_residuals_are_plotted_against_normal_quantiles():
    fit = ph.fit_regression(X, np.arange(200.0), 1)
    points = ph.plots.residuals(fit).lines[-1]
    assert_allclose(points.get_xdata(), stats.norm.ppf((np.arange(200) + 0.5) / 200))
    assert_allclose(points.get_ydata(), np.sort(fit.residuals()))
    with pytest.raises(ValueError, match="must be a `Fit`"):
        ph.plots.residuals(fit.baseline)


def test_the_autocorrelation_of_counts_is_that_of_two_regimes():
    """The rate has the covariance 4 exp(-u), which is integrated over both periods."""
    process = ph.modulated_poisson([[-0.5, 0.5], [0.5, -0.5]], [1.0, 5.0])
    ax = ph.plots.autocorrelation(process, ph.Counts([0, 2, 0, 2]), lags=5)
    covariances = 4 * (1 - np.exp(-1)) ** 2 * np.exp(-np.arange(5))
    assert_allclose(ax.lines[0].get_ydata(), covariances / (3 + 8 * np.exp(-1)))
    assert_allclose([bar.get_height() for bar in ax.patches], [-0.75, 0.5, -0.25])
    with pytest.raises(ValueError, match="no `data`"):
        ph.plots.regimes(process)
