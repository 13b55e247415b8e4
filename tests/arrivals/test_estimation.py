"""`fit_arrivals` and `gibbs_arrivals`."""

from pathlib import Path

import chance
import jax
import numpy as np
import pytest
from arrivals.plain import D0, D1
from numpy.testing import assert_allclose
from scipy import optimize, stats

import phjax as ph
from experiments import arrival_calibration as calibration
from phjax._bayes.arrivals import driver

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]


@pytest.fixture
def months(shared_data):
    shared_data("danish")
    path = Path(__file__).parents[3] / "shared" / "data" / "danish.csv"
    dates = np.loadtxt(path, "datetime64[D]", delimiter=",", skiprows=1, usecols=0)
    return ph.Counts(np.unique(dates.astype("datetime64[M]"), return_counts=True)[1])


@pytest.fixture
def packets(shared_data):
    return shared_data("bc_paug89")["interarrival"]


@pytest.fixture(scope="module")
def gaps():
    return np.asarray(ph.ArrivalProcess(D0, D1).sample(chance.key(), 1000))


def regimes_of(logs):
    up, down, *rates = np.exp(logs)
    return ph.modulated_poisson([[-up, up], [down, -down]], rates)


@pytest.mark.parametrize(("states", "least"), [(2, 5037.67), (3, 5083.21), (5, 5122.95)])
def test_the_ethernet_trace_fits_no_worse_than_with_mapfit(packets, states, least):
    fit = ph.fit_arrivals(packets, states)
    assert fit.converged and fit.log_likelihood > least - 0.01
    assert_allclose(ph.log_likelihood(fit.process, packets), fit.log_likelihood, rtol=1e-10)


def test_the_danish_months_have_two_regimes(months):
    fit = ph.fit_arrivals(months, range(1, 3))
    assert (fit.process.states, fit.structure) == (2, "modulated")
    assert_allclose([row[1] for row in fit.comparison], [-411.581, -394.838], atol=1e-3)
    assert "<- chosen" in repr(fit)


def test_a_fit_is_the_maximum_that_scipy_finds_from_the_truth(gaps):
    def loss(logs):
        return -float(ph.log_likelihood(regimes_of(logs), gaps))

    peer = optimize.minimize(loss, np.log([0.1, 0.3, 0.5, 3]), method="BFGS", jac="3-point")
    fit = ph.fit_arrivals(gaps, 2, structure="modulated")
    assert fit.log_likelihood > -peer.fun - 1e-5
    steps = 1e-3 * np.eye(4)
    curvature = [
        [sum(s * t * loss(peer.x + s * a + t * b) for s in (1, -1) for t in (1, -1)) for a in steps]
        for b in steps
    ]
    expected = np.sqrt(np.diag(np.linalg.inv(np.array(curvature) / 4e-6)))[2:] * np.exp(peer.x[2:])
    assert_allclose(fit.standard_error(lambda process: process.D1.sum(-1)), expected, rtol=2e-3)
    general = ph.fit_arrivals(gaps, 2)
    assert general.log_likelihood > ph.log_likelihood(ph.ArrivalProcess(D0, D1), gaps)
    assert general.log_likelihood > fit.log_likelihood - 1e-5


def test_gaps_of_zero_give_no_spike(gaps):
    rounded = np.diff(np.round(np.cumsum(gaps) * 10) / 10, prepend=0)
    assert (rounded == 0).mean() > 0.05
    fit = ph.fit_arrivals(rounded, 2)
    assert fit.converged and -np.diag(fit.process.D0).min() < 10
    assert fit.log_likelihood > ph.log_likelihood(ph.ArrivalProcess(D0, D1), rounded)


def test_counts_of_thousands_fit():
    rng = chance.rng()
    is_high = np.arange(6000) // 730 % 2
    counts = ph.Counts(rng.poisson(np.where(is_high, 50, 20)).reshape(60, 100).sum(1))
    fit = ph.fit_arrivals(counts, 2)
    assert fit.converged
    errors = fit.standard_error(lambda process: process.D1.sum(-1))
    chance.assert_within_error(fit.process.D1.sum(-1), [2000, 5000], errors)
    assert (errors < 20).all()


@pytest.mark.parametrize("name", ["months", "packets"])
def test_a_default_run_has_400_effective_draws(name, request):
    draws = ph.gibbs_arrivals(chance.key(), request.getfixturevalue(name), 2).draws
    rates = np.diagonal(draws.D1, 0, 2, 3)
    assert draws.batch_shape == (4, 1000) and (rates[..., 0] < rates[..., 1]).all()
    summary = ph.summarize(np.concatenate([rates, draws.D0[..., [0, 1], [1, 0]]], -1))
    assert (summary.ess > 400).all() and (summary.rhat < 1.05).all()


@pytest.mark.parametrize("kind", ["gaps", "counts"])
def test_the_truth_has_a_uniform_rank(kind):
    """A small part of `experiments/arrival_calibration.py`."""
    rng = chance.rng()
    ranks = np.array([calibration.ranks(rng, kind) for _ in range(16)])
    levels = (ranks + rng.random(ranks.shape)) / calibration.RANKS
    for column in levels.T:
        chance.assert_law(column, stats.uniform.cdf)


@pytest.mark.parametrize("kind", ["gaps", "counts"])
def test_the_posterior_is_the_prior_weighted_by_the_likelihood(kind):
    data = np.array([0.1, 0.2, 0.1, 1.5, 2.0, 0.3]) if kind == "gaps" else ph.Counts([1, 0, 7, 5])
    logs = chance.rng().normal(np.log([0.3, 0.3, 3, 3]), 0.8, (4000, 4))
    logs = logs[logs[:, 2] < logs[:, 3]]
    up, down = np.exp(logs[:, :2].T)
    generators = np.moveaxis([[-up, up], [down, -down]], -1, 0)
    weights = np.exp(ph.log_likelihood(ph.modulated_poisson(generators, np.exp(logs[:, 2:])), data))
    weights /= weights.sum()
    values = np.hstack([logs, (logs - weights @ logs) ** 2])
    expected = weights @ values
    errors = np.sqrt(weights**2 @ (values - expected) ** 2)

    posterior = ph.gibbs_arrivals(chance.key(), data, 2, prior=calibration.PRIOR, draws=400)
    D0, D1 = posterior.draws.D0, posterior.draws.D1
    found = np.log(np.concatenate([D0[..., [0, 1], [1, 0]], np.diagonal(D1, 0, 2, 3)], -1))
    chance.assert_chain_mean(np.dstack([found, (found - expected[:4]) ** 2]), expected, errors)


def test_the_chains_start_where_the_best_fit_has_bursts_of_no_length():
    counts = ph.Counts([2, 3, 2, 3, 1, 3, 7, 1, 2, 2, 0, 1, 8, 3, 3, 2])
    options = {"prior": calibration.PRIOR, "draws": 5, "warmup": 0}
    assert ph.gibbs_arrivals(chance.key(), counts, 2, **options).draws.D1.max() < 1000


def test_chains_that_disagree_are_reported(gaps, monkeypatch):
    monkeypatch.setattr(driver, "sweep", lambda rng, chains, *_: (chains, (None, None)))
    with pytest.warns(UserWarning, match="Run again with"):
        posterior = ph.gibbs_arrivals(chance.key(), gaps, 2, draws=250, warmup=0)
    assert "Warning" in repr(posterior)


def test_an_interrupted_run_returns_its_draws(gaps, monkeypatch):
    left = iter(range(12))

    def sweep(rng, chains, *_):
        if next(left, None) is None:
            raise KeyboardInterrupt
        return chains, (None, None)

    monkeypatch.setattr(driver, "sweep", sweep)
    with pytest.warns(UserWarning, match="Interrupted after 7 of 1000"):
        posterior = ph.gibbs_arrivals(chance.key(), gaps, 2, warmup=5)
    assert posterior.draws.batch_shape == (4, 7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ph.fit_arrivals(ph.Counts([0, 0]), 2), "no maximum"),
        (lambda: ph.fit_arrivals([0.0, 0.0], 2), "take no time"),
        (lambda: ph.fit_arrivals([1.0], 2, structure="coxian"), "structure"),
        (lambda: ph.fit_arrivals([1.0], 0), "states"),
        (lambda: ph.gibbs_arrivals(jax.random.key(0), [1.0], 2, prior=ph.Prior()), "ArrivalPrior"),
        (lambda: ph.ArrivalPrior().sample(jax.random.key(0), 2), "from data"),
        (lambda: ph.ArrivalPrior(rate=-1.0), "rate"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
