"""Priors and posteriors of laws on a clock, against SciPy's laws and quadrature."""

from types import SimpleNamespace

import chance
import numpy as np
import pytest
from bayes.agreement import assert_same
from scipy import stats

import phjax as ph
from phjax._bayes import start
from phjax._bayes.data import checked_rows
from phjax._bayes.report import survival
from phjax._likelihood import Model, in_chain_time

pytestmark = pytest.mark.slow


KEY = chance.key()
DATA = np.array([0.3, 0.7, 1.1, 2.5, 0.9, 14])
PRIOR = ph.Prior(nu=2, zeta=1, unit=(1, 1))
BASE = ph.hypoexponential([3.0, 2.0])


@pytest.mark.parametrize("paths", ["exact", "metropolis"])
def test_a_pareto_clock_has_its_known_posterior(paths):
    posterior = ph.gibbs(KEY, DATA, 1, tail="pareto", prior=PRIOR, paths=paths, draws=2250)
    sf = posterior.draws.sf([5.0, 100.0])
    chance.assert_chain_mean(sf[..., 0], 0.180281)
    chance.assert_chain_mean(sf[..., 1], 0.014520)
    share = np.mean(np.asarray(posterior.draws.base.exit_rates) <= 1)
    assert f"mean is infinite in {share:.1%}" in str(posterior) and "tail index" in str(posterior)


def test_a_posterior_on_a_clock_is_saved_extended_and_exported(tmp_path):
    long = ph.gibbs(KEY, DATA, 1, tail="pareto", prior=PRIOR, draws=30)
    ph.save(tmp_path / "short", ph.gibbs(KEY, DATA, 1, prior=long.prior, draws=10))
    assert_same(ph.load(tmp_path / "short").extend(20).draws, long.draws)
    exported, rate = long.to_arviz(log_likelihood=True), np.asarray(long.draws.base.exit_rates)
    expected = stats.lomax.logpdf(DATA, rate, scale=np.asarray(long.draws.unit)[..., None])
    np.testing.assert_allclose(exported.log_likelihood["data"], expected, rtol=1e-10)
    np.testing.assert_allclose(exported.posterior["tail_index"], rate[..., 0], rtol=1e-10)


def test_a_power_cut_at_1_with_truncated_and_censored_data_matches_quadrature():
    data = ph.Observations(DATA, censored=[0, 0, 0, 1, 0, 0], left_truncation=0.25)
    prior = ph.Prior(nu=2, zeta=1, unit=(1, 1), power=(1.2, 0.5))
    draws = ph.gibbs(KEY, data, 1, tail="lognormal", prior=prior, draws=2250).draws
    # The rate is gamma given the clock, and is integrated out.
    u, a = np.meshgrid(np.exp(np.linspace(-6, 6, 301)), np.exp(np.arange(0.005, 3, 0.01)))
    logs = np.log1p(np.append(DATA, 0.25)[:, None, None] / u)
    exposure = 1 + (logs[:-1] ** a - logs[-1] ** a).sum(0)
    speeds = np.delete(a * logs ** (a - 1) / u / np.exp(logs), [3, 6], axis=0).prod(0)
    weights = speeds / exposure**7 * np.exp(-(np.log(u) ** 2) / 2 - 2 * np.log(a / 1.2) ** 2)
    assert (draws.power >= 1).all()
    chance.assert_chain_mean(draws.power, np.average(a, weights=weights))
    chance.assert_chain_mean(np.log(draws.unit), np.average(np.log(u), weights=weights))
    rate = draws.base.exit_rates[..., 0]
    chance.assert_chain_mean(rate, np.average(7 / exposure, weights=weights))


def test_the_report_on_a_clock_is_given_a_window_with_two_ends():
    law = ph.InhomogeneousPhaseType(ph.exponential(np.array([[1.0, 2.0]])), "pareto", 3.0)
    data = ph.Observations(DATA, left_truncation=0.25, right_truncation=20.0)
    x, found = survival(law, checked_rows(data))
    sf = stats.lomax(np.array([[[1.0], [2.0]]]), scale=3.0).sf
    np.testing.assert_allclose(found, (sf(x) - sf(20)) / (sf(0.25) - sf(20)), rtol=1e-10)


def test_paths_keep_an_upper_bound_that_the_chain_cannot_reach():
    model = Model.of(ph.InhomogeneousPhaseType(BASE, "weibull", 1.0, 2.0))
    rows = checked_rows(ph.Observations([1.0, 2.0, 3.0], upper=[1e4, 2.0, np.inf]))
    upper = in_chain_time(model, rows)[0].upper
    assert 1e3 < upper[0] <= 1e8
    np.testing.assert_allclose(upper[1:], [4, np.inf])


def test_a_start_near_the_fit_takes_back_the_phases_that_it_dropped(monkeypatch):
    law = ph.InhomogeneousPhaseType(BASE, "pareto", 2.0)
    monkeypatch.setattr(start, "fit", lambda *_, **__: SimpleNamespace(distribution=law))
    for structure in ("general", "coxian", "canonical"):
        prior = ph.HyperPrior(structure=structure).complete(4, DATA, tail="pareto")
        near = start.near_fit(np.full((1, 7, 5), 0.5), prior, DATA, 1e6, False)
        np.testing.assert_allclose(near.sf(DATA)[0], law.sf(DATA), rtol=1e-4)
        assert ((np.asarray(near.base.exit_rates) > 0) == (np.diag(prior.nu) > 0)).all()


def test_single_steps_move_the_clock_and_follow_the_unit():
    def step(unit):
        """So many steps that not all of their moves are refused."""
        state = ph.gibbs_init(KEY, DATA * unit, 1, tail="weibull")
        for n in range(12):
            state = ph.gibbs_step(chance.key(n), state, DATA * unit)
        return state.distribution

    plain, scaled = step(1), step(1e9)
    assert plain.power != ph.gibbs_init(KEY, DATA, 1, tail="weibull").distribution.power
    np.testing.assert_allclose(plain.unit, stats.gmean(DATA), rtol=1e-12)
    np.testing.assert_allclose(scaled.power, plain.power, rtol=1e-8)
    np.testing.assert_allclose(scaled.base.T, plain.base.T, rtol=1e-8)


@pytest.mark.parametrize("tail", ["burr", "lognormal"])
def test_a_prior_has_log_normal_clocks(tail):
    plain = ph.Prior(beta=[1, 0], nu=[[0, 2], [0, 3]], zeta=1)
    prior = ph.Prior(plain.beta, plain.nu, 1, unit=(5, 2), power=(1.2, 0.5)).complete(2, tail=tail)
    unit, power = stats.lognorm(2, scale=5), stats.lognorm(0.5, scale=1.2)
    kept, draws = power.sf(1) if tail == "lognormal" else 1, prior.sample(KEY, 12_000)
    chance.assert_law(draws.unit, unit.cdf)
    chance.assert_law(draws.power, lambda x: 1 - power.sf(x) / kept)
    expected = plain.log_prob(BASE) + unit.logpdf(3) + power.logpdf(2) - np.log(kept)
    found = prior.log_prob(ph.InhomogeneousPhaseType(BASE, tail, 3.0, 2.0))
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_a_weibull_law_in_another_unit_has_the_density_of_its_own_rates():
    prior = ph.Prior(nu=2, zeta=1, unit=(6, 1), power=(1, 1))
    found = prior.log_prob(ph.InhomogeneousPhaseType(ph.exponential(0.5), "weibull", 3.0, 2.0))
    expected = stats.gamma(2, scale=1 / 4).logpdf(0.5) + stats.lognorm(1).logpdf(2)
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"tail": "auto"}, "`tail` is 'auto'.*`fit"),
        ({"tail": ["pareto"]}, r"`tail` is \['pareto'\]"),
        ({"prior": PRIOR}, "no clock. Pass a `tail`"),
        ({"tail": "pareto", "prior": ph.Prior(power=(1, 1))}, "'pareto' has none"),
        ({"tail": "burr", "prior": PRIOR.complete(2, tail="pareto")}, "completed for 'pareto'"),
        ({"tail": "burr", "initial": BASE}, "`initial` has the tail None"),
        ({"tail": "burr", "data": np.zeros(3)}, "Give `unit`"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        ph.gibbs(KEY, **{"data": DATA, "phases": 2} | options)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: ph.Prior(unit=2.0), "`unit` has shape.*pair"),
        (lambda: ph.HyperPrior(power=(1, 0)), r"power\[1\]` is 0.0"),
        (lambda: ph.Prior().complete(2, tail="burr"), "`unit` is None"),
        (lambda: PRIOR.complete(2, tail="pareto").log_prob(BASE), "plain `PhaseType`"),
    ],
)
def test_refusals_of_priors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
