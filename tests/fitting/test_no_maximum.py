"""A fit whose likelihood has no maximum says so, and one that has a maximum does not."""

import warnings

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import phjax as ph
from phjax._fitting.search import search

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.slow]

inf = np.inf
LAST_IS_EXACT = ph.Observations([2, 3, 5], censored=[1, 1, 0])
TOUCHING = ph.Observations([2, 20], upper=[20, 200])


def report(fit):
    return " ".join(str(fit).split())


def without_maximum(fitter, *arguments, **options):
    with pytest.warns(UserWarning, match="not converged.*no maximum"):
        fit = fitter(*arguments, **options)
    assert not fit.converged and "NOT converged" in report(fit) and "no maximum" in report(fit)
    return fit


@pytest.mark.parametrize("tail", ["weibull", "burr", "lognormal", "gompertz"])
@pytest.mark.parametrize(
    ("data", "supremum"),
    [
        (LAST_IS_EXACT, inf),
        (ph.Observations([4, 4, 1], upper=[4, 4, 9], left_truncation=[0, 2, 1]), inf),
        (TOUCHING, 2 * np.log(0.5)),
        (ph.Observations([1, 2, 3], upper=[7, 5, inf]), 0),
    ],
)
def test_all_rows_admit_one_value(data, supremum, tail):
    fit = without_maximum(ph.fit, data, 1, tail=tail)
    assert fit.log_likelihood > min(supremum - 1e-3, 0)


@pytest.mark.parametrize(
    "data",
    [[3, 3, 7, 7], ph.Observations([1, 5], upper=[2, 6]), [3, 3.001, 3.002, 7, 7.001, 7.003]],
)
def test_each_phase_shrinks_to_a_value_or_beyond_floating_point(data):
    without_maximum(ph.fit, data, 2, tail="weibull")


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.1)])
def test_from_a_start(optimizer):
    start = ph.InhomogeneousPhaseType(ph.exponential(1.0), "weibull")
    without_maximum(ph.fit_mle, LAST_IS_EXACT, start, optimizer)
    held = ph.fit_em(LAST_IS_EXACT, start)
    assert held.converged and "no maximum" not in report(held)
    assert_allclose(held.distribution.mean(), 10)


def test_a_power_that_runs_to_zero():
    fit = without_maximum(ph.fit, ph.Observations([0, 5], upper=[3, inf]), 1, tail="weibull")
    assert_allclose(fit.log_likelihood, 2 * np.log(0.5), atol=1e-6)


@pytest.mark.parametrize("effect", ["time", "intensity"])
@pytest.mark.parametrize(
    ("data", "covariates"),
    [
        ([3, 3, 7, 7], {"g": list("aabb")}),
        (ph.Observations([300, 200, 250, 90, 60], censored=[0, 1, 1, 0, 1]), [1, 1, 1, 2, 2]),
        ([1, 2, 4, 8], [0, 1, 2, 3]),
        (ph.Observations([1, 2, 5, 7], upper=[2, 3, 7, 9]), [0, 0, 1, 1]),
    ],
)
def test_covariates_explain_every_row(data, covariates, effect):
    fit = without_maximum(ph.fit_regression, data, covariates, 1, tail="weibull", effect=effect)
    assert np.isinf(fit.standard_errors).all()


@pytest.mark.parametrize("tail", [None, "weibull"])
@pytest.mark.parametrize(("lower", "upper"), [([4, 6], [inf, inf]), ([0, 0], [4, 6])])
def test_a_level_that_is_censored_on_one_side(lower, upper, tail):
    data = ph.Observations([1, 2, 6, *lower], upper=[1, 2, 6, *upper])
    fit = without_maximum(ph.fit_regression, data, {"g": list("aaabb")}, 1, tail=tail)
    peer = (
        stats.weibull_min(*stats.weibull_min.fit([1, 2, 6], floc=0)) if tail else stats.expon(0, 3)
    )
    assert_allclose(fit.log_likelihood, peer.logpdf([1, 2, 6]).sum(), atol=1e-6)


def test_many_rows_are_judged_by_more_than_a_sample_of_them():
    w = np.linspace(0, 1, 3000)
    x = np.exp(w)
    without_maximum(ph.fit_regression, x, w, 1, tail="weibull")
    x[1] *= 2
    assert ph.fit_regression(x, w, 1, tail="weibull").converged


def test_a_covariate_that_separates_the_phases():
    x = np.random.default_rng(0).exponential(np.repeat([1, 1e4], 20))
    options = {"effect": "start", "structure": "hyperexponential"}
    without_maximum(ph.fit_regression, x, np.arange(40), 2, **options)


def test_data_that_only_just_have_a_maximum():
    def loss(logs):
        law = stats.weibull_min(np.exp(logs[0]), scale=np.exp(logs[1]))
        return -law.logpdf(5) - law.logsf([2, 5.01]).sum()

    best = optimize.minimize(loss, [6, np.log(5.01)], method="Nelder-Mead", tol=1e-11)
    fit = ph.fit(ph.Observations([2, 5.01, 5], censored=[1, 1, 0]), 1, tail="weibull")
    assert fit.converged
    assert_allclose(fit.log_likelihood, -best.fun, rtol=1e-7)
    # One inspection is fitted exactly at every power.
    fit = ph.fit(ph.Observations([0, 5], upper=[5, inf], weights=[1, 3]), 1, tail="weibull")
    assert fit.converged
    assert_allclose(fit.distribution.cdf(5), 0.25, rtol=1e-5)


def test_a_hopeless_candidate_neither_wins_nor_sinks_the_choice(tmp_path):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The data do not settle")
        with pytest.warns(UserWarning, match="no maximum for.*'burr'.*'gompertz'.*left out"):
            fit = ph.fit(LAST_IS_EXACT, 1, tail="auto")
    assert fit.converged and fit.tail is None
    assert_allclose(fit.log_likelihood, -np.log(10) - 1)
    assert [one.tail for one in fit.candidates if one.bic < inf] == [None, "pareto"]
    ph.save(tmp_path / "fit", fit)
    assert str(ph.load(tmp_path / "fit")) == str(fit) and str(fit).count("no maximum") == 4
    with pytest.warns(UserWarning, match="left out"):
        without_maximum(ph.fit, LAST_IS_EXACT, 1, tail=["weibull", "gompertz"])


def test_a_candidate_that_lost_without_converging_is_named(monkeypatch):
    monkeypatch.setattr(search, "MAX_STEPS", 0)
    with pytest.warns(UserWarning) as seen:
        ph.fit([1.0, 2, 4, 9, 0.3], [1, 2])
    assert any("not converged for `phases=2, tail=None`" in str(one.message) for one in seen)


def test_what_is_computed_from_such_a_fit_says_so_too(tmp_path):
    fit = without_maximum(ph.fit, TOUCHING, 1, tail="weibull")
    with pytest.warns(UserWarning, match="not converged|no maximum"):
        assert fit.standard_error(lambda law: law.power) == inf
    fit = without_maximum(ph.fit_regression, [3, 3, 7, 7], [0, 0, 1, 1], 1, tail="weibull")
    with pytest.warns(UserWarning, match="not converged|no maximum"):
        assert fit.standard_error(lambda fit: fit.coefficients) == inf
    with pytest.warns(UserWarning, match="not converged, so its predictions"):
        assert_allclose(fit.predict([0, 1]).quantile(0.5), [3, 7], rtol=1e-2)
    assert jax.jit(lambda fit: fit.predict([0, 1]))(fit).batch_shape == (2,)
    ph.save(tmp_path / "fit", fit)
    assert str(ph.load(tmp_path / "fit")) == str(fit)


def test_the_errors_of_an_unfinished_regression_are_called_rough(monkeypatch):
    monkeypatch.setattr(search, "MAX_STEPS", 0)
    with pytest.warns(UserWarning, match="not converged.*errors are rough"):
        fit = ph.fit_regression([1, 3, 4, 8], [0, 0, 1, 1], 1)
    assert "errors are rough" in report(fit)


EDGE = "at its limit, a power law that starts at `unit`. Standard errors do not hold"


def test_a_burr_clock_at_its_limit_in_a_regression(shared_data):
    secura = shared_data("secura")
    data, year = ph.Observations(secura["size"], left_truncation=1.2e6), {"year": secura["year"]}
    fit = ph.fit_regression(data, year, 1, tail="burr")
    assert EDGE in report(fit)
    assert_allclose(fit.log_likelihood, -5470.4276, atol=1e-3)
    for tail in ("pareto", "lognormal", "weibull"):
        other = ph.fit_regression(data, year, 1, tail=tail)
        assert abs(other.coefficients[0]) < other.standard_errors[0] and EDGE not in report(other)


@pytest.mark.parametrize(("power", "noted"), [(60, True), (4, False)])
def test_a_burr_law_with_a_sharp_edge_that_moves(power, noted):
    rng = np.random.default_rng(0)
    year = rng.integers(10, size=400)
    x = stats.burr12(power, 2 / power).rvs(400, random_state=rng) * np.exp(0.05 * year)
    fit = ph.fit_regression(x, year, 1, tail="burr")
    assert (EDGE in report(fit)) == noted
    assert_allclose(fit.baseline.power, power, rtol=0.5)
    if noted:
        with pytest.warns(UserWarning, match="Standard errors do not hold"):
            fit.standard_error(lambda fit: fit.coefficients)


def test_a_power_law_in_each_group():
    x = stats.pareto(2).ppf(np.r_[0, 0, 0, np.arange(0.01, 1, 0.02)])
    fit = without_maximum(
        ph.fit_regression, np.r_[x, 50 * x], np.repeat([0, 1], len(x)), 1, tail="burr"
    )
    assert EDGE in report(fit)
    limit = 2 * stats.pareto(1 / np.log(x).mean()).logpdf(x).sum() - len(x) * np.log(50)
    assert_allclose(fit.log_likelihood, limit, atol=0.02)


def test_a_limit_is_judged_on_the_data_as_the_covariates_scale_them():
    x = np.random.default_rng(0).gamma(3, size=100)
    fit = ph.fit_regression(np.r_[x, 1e9 * x], np.repeat([0, 1], 100), 1, tail="pareto")
    assert fit.converged and "`unit` runs to infinity" in report(fit)
    assert_allclose(fit.coefficients, [np.log(1e9)], rtol=1e-6)
