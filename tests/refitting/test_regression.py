"""Offsets, the choice of a model, and refits of a regression."""

import chance
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from released.record import HERE
from scipy import stats

import phjax as ph

pytestmark = [pytest.mark.compile_bound, pytest.mark.filterwarnings("error::RuntimeWarning")]
RNG = np.random.default_rng(0)
SITE = np.arange(120) % 2
SITES = {"site": np.where(SITE, "north", "east")}
OFFSET = 30 + RNG.normal(size=120)
X = RNG.exponential(1 + 2 * SITE)
MEANS = np.array([X[SITE == 0].mean(), X[SITE == 1].mean()])
BOTH = {"site": ["east", "north"]}


@pytest.mark.parametrize(("effect", "sign"), [("time", 1), ("intensity", -1)])
def test_an_offset_on_one_phase_has_a_closed_form(effect, sign):
    x = X * np.exp(sign * OFFSET)
    fit = ph.fit_regression(x, SITES, 1, effect=effect, offset=OFFSET)
    assert_allclose(fit.coefficients, [sign * np.log(MEANS[1] / MEANS[0])], rtol=1e-5)
    assert_allclose(fit.standard_errors, [(2 / 60) ** 0.5], rtol=1e-4)
    assert_allclose(fit.predict(BOTH, offset=0).mean(), MEANS, rtol=1e-5)
    assert_allclose(fit.predict(fit.center, offset=0).mean(), fit.baseline.mean())
    at_two = fit.predict({"site": "east"}, offset=[0, 2]).mean()
    assert_allclose(at_two, MEANS[0] * np.exp([0, 2 * sign]), rtol=1e-5)
    assert_allclose(stats.norm.logsf(fit.residuals()), -X / MEANS[SITE], rtol=1e-5)

    def means(fit):
        return fit.predict(BOTH, offset=0).mean()

    assert_allclose(fit.standard_error(means), MEANS / 60**0.5, rtol=1e-4)
    expected = np.eye(2)[SITE] * (X - MEANS[SITE])[:, None] / 60
    assert_allclose(fit.influence(means), expected, atol=1e-9)
    with pytest.raises(ValueError, match="`offset` is missing"):
        fit.predict(BOTH)


def test_an_offset_on_the_time_of_a_clock_is_a_change_of_the_values():
    plain = ph.fit_regression(X, SITES, 1, tail="weibull")
    fit = ph.fit_regression(X * np.exp(OFFSET), SITES, 1, tail="weibull", offset=OFFSET)
    assert_allclose(fit.log_likelihood + OFFSET.sum(), plain.log_likelihood, atol=1e-6)
    assert_allclose(fit.predict(BOTH, 0.0).sf(2.0), plain.predict(BOTH).sf(2.0), rtol=1e-4)


def test_bad_offsets():
    with pytest.raises(ValueError, match="`offset` is given, but `effect='start'`"):
        ph.fit_regression(X, SITES, 2, effect="start", offset=OFFSET)
    with pytest.raises(ValueError, match=r"`offset` has shape \(3,\)"):
        ph.fit_regression(X, SITES, 1, offset=[1, 2, 3])
    with pytest.raises(ValueError, match=r"`offset\[0\]` is -inf"):
        ph.fit_regression(X, SITES, 1, offset=np.where(SITE, 0, -np.inf))
    with pytest.raises(ValueError, match="the fit had none"):
        ph.fit_regression(X, SITES, 1).predict(BOTH, offset=1.0)


def test_orders_and_tails_are_chosen_as_single_fits_would_be():
    x = X**0.3
    fit = ph.fit_regression(x, SITES, range(1, 3), tail=[None, "weibull"], criterion="aic")
    assert [(each.phases, each.tail) for each in fit.candidates] == [
        (phases, tail) for phases in (1, 2) for tail in (None, "weibull")
    ]
    for each in fit.candidates:
        alone = ph.fit_regression(x, SITES, each.phases, tail=each.tail)
        assert_allclose([each.log_likelihood, each.bic], [alone.log_likelihood, alone.bic])
    assert fit.tail == "weibull" and fit.aic == min(row[2] for row in fit.comparison)
    assert "<- chosen" in str(fit)


def test_the_bootstrap_of_two_means(tmp_path):
    fit = ph.fit_regression(X * np.exp(OFFSET), SITES, 1, offset=OFFSET)
    ph.save(tmp_path / "fit", fit)
    replicates = ph.load(tmp_path / "fit").bootstrap(chance.key(), 300)
    ph.save(tmp_path / "replicates", replicates)
    means = np.asarray(ph.load(tmp_path / "replicates").predict(BOTH, offset=0).mean())
    assert means.shape == (300, 2) and replicates.coefficients.shape == (300, 1)
    assert_allclose(replicates.coefficients[:, 0], np.log(means[:, 1] / means[:, 0]))
    for site in (0, 1):
        chance.assert_mean(means[:, site], MEANS[site])
        chance.assert_mean((means[:, site] - MEANS[site]) ** 2, X[site == SITE].var() / 60)


def test_a_resample_that_lacks_a_level_is_nan():
    fit = ph.fit_regression(X[:20], {"site": ["a"] * 19 + ["b"]}, 1)
    with pytest.warns(RuntimeWarning, match="have no maximum"):
        coefficients = fit.bootstrap(chance.key()).coefficients[:, 0]
    chance.assert_mean(np.isnan(coefficients), 0.95**20)


@pytest.mark.slow
def test_refits_of_the_effect_on_the_start():
    rng = np.random.default_rng(1)
    age = rng.normal(size=200)
    x = rng.exponential(np.where(rng.random(200) < 1 / (1 + np.exp(-age)), 12, 1))
    options = {"effect": "start", "structure": "hyperexponential"}
    fit = ph.fit_regression(x, age, 2, **options)
    levels = jax.vmap(lambda law, x: law.cdf(x))(fit.predict(age), x)
    assert_allclose(stats.norm.cdf(fit.residuals()), levels, rtol=1e-9)

    influence = np.asarray(fit.influence(lambda fit: fit.coefficients))
    robust = fit.standard_error(lambda fit: fit.coefficients, robust=True)
    assert_allclose(np.sqrt((influence**2).sum(0)), robust, rtol=1e-3)
    replicates = fit.bootstrap(chance.key(), 100)
    assert replicates.predict(age[:3]).batch_shape == (100, 3)
    assert 0.6 < np.std(replicates.coefficients) / robust[0, 0] < 2


def test_a_regression_of_a_release_can_be_resampled():
    fit = ph.load(HERE / "format_2/regression.npz")
    with pytest.raises(ValueError, match="lacks the order"):
        fit.residuals()
    replicates = fit.bootstrap(jax.random.key(0), 8).coefficients
    assert_array_equal(
        np.abs(replicates.mean(0) - fit.coefficients) < 2 * fit.standard_errors, True
    )
