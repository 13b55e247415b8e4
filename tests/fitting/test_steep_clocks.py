"""Events that hardly vary, among rows that say little, against the Weibull law's closed forms."""

import numpy as np
import pytest
from fitting.scipy_likelihood import scipy_log_likelihood
from numpy.testing import assert_allclose
from scipy import optimize, stats

import phjax as ph
from phjax._fitting.optimize.compiled import CompiledLikelihood

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.slow]

inf = np.inf
EVENTS = np.array([990.0, 995, 1000, 1002, 1005])
EARLY = ph.Observations([10] * 6 + list(EVENTS), censored=[1] * 6 + [0] * 5)
BEST, POWER = -15.230395, 232.909


@pytest.fixture(autouse=True)
def _few_passes(monkeypatch):
    """A crawl takes thousands of passes over the data. Unlike time, their count is exact."""
    call, passes = CompiledLikelihood.__call__, []

    def counted(*arguments):
        passes.append(None)
        assert len(passes) < 3000
        return call(*arguments)

    monkeypatch.setattr(CompiledLikelihood, "__call__", counted)


@pytest.mark.parametrize(
    "data", [EARLY, ph.Observations([0] * 8 + list(EVENTS), upper=[1e5] * 8 + list(EVENTS))]
)
@pytest.mark.parametrize("tail", ["weibull", "burr"])
def test_most_rows_censored_far_from_the_events(data, tail):
    fit = ph.fit(data, 1, tail=tail)
    assert fit.converged and "`power` runs" not in str(fit)
    assert_allclose([fit.log_likelihood, fit.distribution.power], [BEST, POWER], rtol=1e-5)


@pytest.mark.parametrize(("unit", "final"), [(1.0, 1000), (900.0, 900)])
def test_a_start_keeps_its_unit_if_the_rates_allow_it(unit, final):
    fit = ph.fit_mle(EARLY, ph.InhomogeneousPhaseType(ph.exponential(1.0), "weibull", unit))
    law = fit.distribution
    assert fit.converged
    assert_allclose([fit.log_likelihood, law.power, law.unit], [BEST, POWER, final], rtol=1e-5)
    assert_allclose(scipy_log_likelihood(law, EARLY), BEST, rtol=1e-6)


@pytest.mark.parametrize(("tail", "phases"), [("gompertz", 1), ("weibull", 2)])
def test_rows_censored_early_change_nothing(tail, phases):
    fit = ph.fit(EARLY, phases, tail=tail)
    assert fit.converged and fit.log_likelihood > BEST
    assert_allclose(fit.log_likelihood, scipy_log_likelihood(fit.distribution, EARLY), rtol=1e-8)
    assert_allclose(fit.log_likelihood, ph.fit(EVENTS, phases, tail=tail).log_likelihood, rtol=1e-6)


def test_intervals():
    def loss(logs):
        law = stats.weibull_min(np.exp(logs[0]), scale=1000 + logs[1])
        return -np.log(law.sf(EVENTS) - law.sf(EVENTS + 3)).sum()

    best = optimize.minimize(loss, [5, 1], method="Nelder-Mead", tol=1e-10)
    data = ph.Observations(EARLY.x, upper=[inf] * 6 + list(EVENTS + 3))
    fit = ph.fit(data, 1, tail="weibull")
    assert fit.converged
    assert_allclose(fit.log_likelihood, -best.fun, rtol=1e-8)
    assert_allclose(fit.distribution.power, np.exp(best.x[0]), rtol=1e-4)


@pytest.mark.parametrize("factor", [3, 0.2])
@pytest.mark.parametrize("effect", ["time", "intensity"])
def test_a_regression_on_two_scaled_copies(effect, factor):
    data = ph.Observations(np.r_[EARLY.x, factor * EARLY.x], censored=np.tile(EARLY.censored, 2))
    fit = ph.fit_regression(data, np.repeat([0, 1], 11), 1, tail="weibull", effect=effect)
    assert fit.converged
    assert_allclose(fit.log_likelihood, 2 * BEST - 5 * np.log(factor), rtol=1e-6)
    slope = np.log(factor) * (1 if effect == "time" else -POWER)
    assert_allclose([fit.baseline.power, *fit.coefficients], [POWER, slope], rtol=1e-3)
    errors = fit.standard_error(lambda fit: fit.coefficients)
    assert_allclose(errors, fit.standard_errors, rtol=1e-2)


def test_groups_too_far_apart_for_their_rates_still_have_a_ratio_of_times():
    x, group = np.r_[EVENTS, 1e4 * EVENTS], np.repeat([0, 1], 5)
    fit = ph.fit_regression(x, group, 1, tail="weibull")
    assert_allclose([fit.baseline.power, *fit.coefficients], [POWER, np.log(1e4)], rtol=1e-4)
    with pytest.warns(UserWarning, match="not converged.*limit of floating point"):
        ph.fit_regression(x, group, 1, tail="weibull", effect="intensity")
