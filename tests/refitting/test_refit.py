"""The values of `refit`, what it keeps, and where it finds no maximum."""

from contextlib import nullcontext
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import phjax as ph
from experiments.benchmarks.waits import accelerator_path
from phjax._core import platform

pytestmark = [pytest.mark.compile_bound, pytest.mark.filterwarnings("error::RuntimeWarning")]
slow = pytest.mark.slow
RNG = np.random.default_rng(0)
X, OTHER = RNG.lognormal(size=(2, 100))


def on_clock(tail, *clock):
    return ph.InhomogeneousPhaseType(ph.exponential(1.0), tail, *clock)


@pytest.mark.parametrize("unit", [1e-20, 1.0, 1e20])
def test_one_phase_from_far_away_with_an_atom(unit):
    x = np.append(X, [0, 0]) * unit
    law = ph.refit(ph.exponential(1.0), x)
    assert_allclose([law.mean(), law.atom], [x.mean(), 2 / 102], rtol=1e-11)
    assert ph.refit(law, X * unit).atom == 0


def test_a_weibull_clock_keeps_its_unit_and_reaches_scipys_fit():
    law = ph.refit(on_clock("weibull", 7.0, 3.0), X)
    power, _, scale = stats.weibull_min.fit(X, floc=0)
    assert_allclose(law.unit, 7.0)
    assert_allclose(law.sf(X), stats.weibull_min.sf(X, power, scale=scale), atol=1e-4)


@slow
@pytest.mark.parametrize("tail", ["pareto", "burr", "lognormal", "gompertz"])
def test_every_clock_reaches_the_maximum_of_fit(tail):
    x = np.random.default_rng(1).weibull(2, 100) if tail == "gompertz" else X**1.5
    law = ph.refit(on_clock(tail), x)
    assert ph.log_likelihood(law, x) > ph.fit(x, 1, tail=tail).log_likelihood - 1e-7


def test_a_clock_comes_back_from_its_limit():
    light = ph.fit(np.linspace(0.5, 2, 100), 1, tail="pareto")
    assert light.distribution.unit > 1e5
    assert_allclose(
        ph.refit(light, X**2).sf(9), ph.fit(X**2, 1, tail="pareto").distribution.sf(9), 1e-4
    )


def test_equal_rates_and_rates_at_zero_part_where_the_data_want_it():
    best = ph.fit(X**1.5, 2).log_likelihood
    for start in ([0.5, 0.5], [1.0, 1.0]), ([1 - 1e-30, 1e-30], [1.0, 0.1]):
        law = ph.refit(ph.hyperexponential(*start), X**1.5)
        assert_allclose(ph.log_likelihood(law, X**1.5), best, atol=1e-6)
        assert law.T[0, 1] == law.T[1, 0] == 0


def test_a_fit_keeps_its_tied_rates_and_a_law_does_not():
    fit = ph.fit(np.random.default_rng(0).gamma(2, size=100), 2, structure="hyper_erlang")
    assert_allclose(np.diag(ph.refit(fit, X).T), -2 / X.mean(), rtol=1e-10)
    assert np.ptp(np.diag(ph.refit(fit.distribution, X).T)) > 0.1


def test_a_clock_that_em_held_stays():
    fit = ph.fit_em(X, on_clock("burr", 2.0, 1.5))
    law = ph.refit(fit, OTHER)
    assert_allclose([law.unit, law.power], [2.0, 1.5], rtol=1e-14)
    assert_allclose(-law.base.T[0, 0], 1 / np.log1p((OTHER / 2) ** 1.5).mean(), rtol=1e-10)


@slow
@pytest.mark.parametrize("kind", ["counts", "pairs", "pairs of counts"])
def test_the_other_classes_keep_the_mean_of_the_sample_and_its_derivative(kind):
    P, sets = np.array([[0.1, 0.2, 0.3], [0, 0.5, 0], [0, 0, 0.4]]), [[1, 1, 0], [1, 0, 1]]
    start = {
        "counts": ph.negative_binomial(2, 0.4),
        "pairs": ph.MultivariatePhaseType([1, 0, 0], P - np.eye(3), sets),
        "pairs of counts": ph.DiscreteMultivariatePhaseType([1, 0, 0], P, sets),
    }[kind]
    x = np.asarray(start.sample(jax.random.key(0), 100), float)

    def means(weights):
        law = ph.refit(start, ph.Observations(x, weights=weights))
        assert type(law) is type(start)
        return law.mean().sum()

    value, gradient = jax.value_and_grad(means)(np.ones(100))
    totals = x.reshape(100, -1).sum(1)
    assert_allclose(value, totals.mean(), rtol=1e-9)
    assert_allclose(gradient, (totals - totals.mean()) / 100, atol=1e-8)


def test_a_batch_of_starts_and_a_law_as_the_carry_of_a_scan():
    assert_allclose(ph.refit(ph.exponential([[1.0, 9.0]]), X).mean(), [[X.mean()] * 2])

    def step(law, x):
        return ph.refit(law, x), law.mean()

    last, means = jax.lax.scan(step, ph.exponential(np.float64(1)), np.stack([X, OTHER]))
    assert_allclose([*means, last.mean()], [1, X.mean(), OTHER.mean()])


def test_data_with_no_maximum_or_bad_values_are_refused_or_give_nan():
    def fitted_mean(x, censored):
        return ph.refit(ph.exponential(1.0), ph.Observations(x, censored=censored)).mean()

    x = np.array([[1.0, 2.0], [1.0, 2.0], [1.0, -2.0], [1.0, np.nan]])
    censored = np.array([[0, 1], [1, 1], [0, 0], [0, 0]])
    assert_allclose(jax.vmap(fitted_mean)(x, censored), [3, np.nan, np.nan, np.nan])
    with pytest.raises(ValueError, match="right-censored"):
        fitted_mean(x[1], censored[1])
    with pytest.raises(ValueError, match="`start` is a"):
        ph.refit("exponential", X)


def test_a_clock_that_runs_away_gives_nan_and_warns():
    for data in ([2.0] * 5, ph.Observations([1.0, 1.5], upper=[3.0, 4.0])):
        with pytest.warns(RuntimeWarning, match="no maximum"):
            assert np.isnan(ph.refit(on_clock("weibull"), data).sf(1.0))


@slow
def test_an_outlier_whose_likelihood_underflows():
    data = ph.Observations([1.0, 2.0, 3.0, 1e5], weights=[1e5, 1e5, 1e5, 1])
    fit = ph.fit_em(data, ph.erlang(2, 1.0), max_steps=10**4)
    law = ph.refit(fit.distribution, data)
    assert_allclose(law.mean(), 7e5 / (3e5 + 1), rtol=1e-8)


@slow
def test_the_accelerators_path_finds_the_same_maxima():
    samples = np.stack([X, OTHER])

    def results():
        fit = ph.fit(X, 2, tail="pareto")
        laws = jax.vmap(lambda x: ph.refit(ph.coxian([2.0, 1.0], [0.5]), x))(samples)
        return fit.log_likelihood, fit.converged, *laws.sf(3.0)

    expected = results()
    with accelerator_path():
        assert_allclose(results(), expected, rtol=1e-7)


def test_small_work_goes_to_the_cpu_unless_the_user_chose_a_device(monkeypatch):
    [cpu] = jax.devices()
    chosen = []
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with monkeypatch.context() as patch:
        patch.setattr(jax, "default_device", lambda device: chosen.append(device) or nullcontext())
        platform.device_for(10**9, X)
        platform.device_for(10**9, SimpleNamespace(committed=True, devices=lambda: {"gpu"}))
        platform.device_for(10, SimpleNamespace(committed=True, devices=lambda: {"gpu"}))
        platform.device_for(10, X)
    assert chosen == ["gpu", "gpu", cpu]
    with jax.default_device(cpu):
        assert isinstance(platform.device_for(10, X), nullcontext)


def test_rows_of_observations():
    data = ph.Observations([1, 2, 3], censored=[0, 1, 0], weights=[4, 5, 6], left_truncation=0.5)
    law = ph.exponential(1.0)
    rows = np.asarray(ph.log_likelihood(law, data, pointwise=True))
    for index in (1, -1, slice(1, None), [2, 0, 2], np.array([True, False, True])):
        assert_array_equal(data[index].x, np.atleast_1d(np.arange(1, 4)[index]))
        assert_allclose(ph.log_likelihood(law, data[index]), rows[index].sum())
    minibatch = jax.jit(lambda index: ph.log_likelihood(law, data[index]))
    assert_allclose(minibatch(np.array([2, -2])), rows[1:].sum())
    assert np.isnan(minibatch(np.array([0, 3])))
    assert [len(row) for row in data] == [1, 1, 1]
    with pytest.raises(IndexError):
        data[3]
    with pytest.raises(ValueError, match="picks some rows"):
        data[[]]
