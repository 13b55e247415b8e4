"""Hamiltonian Monte Carlo with the paths integrated out: truncated, large and slow data."""

import chance
import jax
import numpy as np
import pytest
from bayes.agreement import assert_same
from scipy import linalg, stats

import phjax as ph
from experiments import calibration
from experiments.benchmarks.waits import accelerator_path
from phjax._bayes import tuning
from phjax._bayes.hmc.surrogate import surrogate_log_probability

pytestmark = pytest.mark.slow


KEY = chance.key()
DATA = np.array([0.3, 0.7, 1.1, 2.5, 0.9])
UNIT_PRIOR = ph.Prior(nu=1, zeta=1)
CLAIMS = np.random.default_rng(0).lognormal(size=100)


def test_the_surrogate_likelihood_and_its_gradient_are_near_the_exact_ones():
    pi, T = np.array([0.5, 0.4]), np.array([[-300.0, 200.0], [0.1, -0.5]])
    lower, upper = np.array([0.004, 9.0, 2.0, 1.0, -1.0]), np.array([0.004, 9.0, np.inf, 1.5, 0.3])

    def exact(k):
        def sf(x):
            return 0 if x == np.inf else 1 if x < 0 else pi @ linalg.expm(k * T * x).sum(1)

        densities = [pi @ linalg.expm(k * T * x) @ -(k * T).sum(1) for x in lower[:2]]
        return np.log([*densities, *(sf(lower[i]) - sf(upper[i]) for i in (2, 3, 4))])

    def surrogate(k):
        chain = ph.PhaseType(pi, k * T)._chain
        return (
            surrogate_log_probability(chain, lower, upper, intervals=True, sample_size=1e6),
        ) * 2

    derivatives, values = jax.jit(jax.jacrev(surrogate, has_aux=True))(1.0)
    np.testing.assert_allclose(values, exact(1), atol=1e-4)
    np.testing.assert_allclose(derivatives, (exact(1 + 1e-6) - exact(1 - 1e-6)) / 2e-6, atol=1e-3)


def test_truncated_data_match_weighted_prior_draws():
    data = ph.Observations(DATA, left_truncation=0.25)
    posterior = ph.gibbs(KEY, data, 2, prior=UNIT_PRIOR, draws=2250)
    sf = np.asarray(posterior.draws.sf([0.25, 1.5]))
    chance.assert_chain_mean(sf[..., 1] / sf[..., 0], 0.29601, error=7e-5)
    assert "sf is given 0.25 < X" in str(posterior)
    group = posterior.to_arviz().posterior
    np.testing.assert_allclose(group["sf"], posterior.draws.sf(group["x"].values) / sf[..., :1])


@pytest.mark.parametrize("cut", [0.25, 1000.0])
def test_one_phase_forgets_a_truncation_however_much_it_hides(cut):
    prior = ph.Prior(beta=[1, 0], nu=np.eye(2), zeta=1)
    data = ph.Observations(DATA + cut, censored=[0, 0, 0, 1, 0], left_truncation=cut)
    posterior = ph.gibbs(KEY, data, 2, prior=prior, warmup=100, draws=2250, thin=1)
    rate = posterior.draws.exit_rates[..., 0]
    chance.assert_chain_mean(rate, 5 / (1 + DATA.sum()))
    chance.assert_chain_mean(rate**2, 5 * 6 / (1 + DATA.sum()) ** 2)


def test_the_accelerators_path_has_the_conjugate_posterior():
    prior, x = ph.Prior(beta=[1, 0], nu=np.eye(2), zeta=1), CLAIMS[:40]
    with accelerator_path():
        posterior = ph.gibbs(KEY, x, 2, prior=prior, warmup=20, draws=600)
    rate = posterior.draws.exit_rates[..., 0]
    chance.assert_chain_mean(rate, mean := (1 + len(x)) / (1 + x.sum()))
    chance.assert_chain_mean((rate - mean) ** 2, mean / (1 + x.sum()))


def test_a_million_grouped_observations_give_the_posterior_of_quadrature():
    edges = np.append(np.linspace(0, 5, 20), np.inf)
    counts = np.random.default_rng(0).multinomial(10**6, np.diff(stats.expon.cdf(edges)))
    data = ph.Observations(edges[:-1], upper=edges[1:], weights=counts)
    posterior = ph.gibbs(KEY, data, 1, prior=UNIT_PRIOR, warmup=100, draws=1000)
    rate = posterior.draws.exit_rates[..., 0]
    grid = np.linspace(0.99, 1.01, 2001)
    logs = np.log(-np.diff(np.exp(-grid[:, None] * edges))) @ counts - grid
    weights = np.exp(logs - logs.max())
    chance.assert_chain_mean(rate, mean := np.average(grid, weights=weights))
    chance.assert_chain_mean((rate - mean) ** 2, np.average((grid - mean) ** 2, weights=weights))


def test_chains_on_large_data_reach_the_best_of_the_local_maxima():
    # From random starts, every other chain stays with a maximum that is thousands lower.
    law = stats.lognorm(0.8)
    edges = law.ppf(np.linspace(0, 1, 21) ** 0.5)
    counts = np.random.default_rng(0).multinomial(10**6, np.diff(law.cdf(edges)))
    data = ph.Observations(edges[:-1], upper=edges[1:], weights=counts)
    draws, fit = ph.gibbs(KEY, data, 3, warmup=20, draws=20).draws, ph.fit(data, 3)
    # A single draw may lie that low by chance, but not the mean of a chain.
    means = np.asarray(ph.log_likelihood(draws, data)).mean(1)
    assert (means > fit.log_likelihood - 15).all()


def test_thinning_is_chosen_in_the_warm_up_within_a_cap_on_work(monkeypatch):
    monkeypatch.setattr(tuning, "_DRAWS_PER_EFFECTIVE", 0.5)
    short, long = (ph.gibbs(KEY, CLAIMS, 2, warmup=100, draws=draws) for draws in (5, 20))
    assert short.thin == long.thin > 1
    assert_same(short.extend(15), long)
    assert_same(ph.gibbs(KEY, CLAIMS, 2, warmup=100, draws=20, thin=long.thin), long)
    monkeypatch.setattr(tuning, "_MOST_COST", 1)
    assert ph.gibbs(KEY, CLAIMS, 2, warmup=100, draws=5).thin == 1


def test_a_run_that_has_not_converged_says_what_to_do():
    # Two chains start so far from so narrow a prior that every move is refused.
    data = ph.Observations(DATA, left_truncation=0.25)
    run = {"prior": ph.Prior(nu=1e9, zeta=1e9), "warmup": 50, "draws": 250, "thin": 1}
    with pytest.warns(UserWarning, match=r"not converged. Call `extend\(\d+\)`"):
        ph.gibbs(KEY, data, 2, initial=ph.erlang(2, [1e-6, 1e-6, 1.0, 1.0]), **run)


def test_another_number_of_observations_compiles_nothing(caplog):
    str(ph.gibbs(KEY, CLAIMS, 2, warmup=50, draws=10))
    with jax.log_compiles():
        str(ph.gibbs(KEY, np.r_[CLAIMS, 2 * CLAIMS, 3.0], 2, warmup=60, draws=12))
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("study", calibration.STUDIES)
def test_a_chain_from_the_truth_is_stationary(study):
    values = calibration.many_chains(*calibration.STUDIES[study], 200, chance.rng())
    chance.assert_mean(calibration.contrasts(values), 0)
    # A chain that never moved would be stationary too.
    moved = values[:, -1] != values[:, 0]
    assert (moved.mean(0) > 0.8).all()


def test_calibration_fails_with_a_wrong_acceptance_ratio():
    study = calibration.STUDIES["truncated, Prior"]
    with calibration.wrong_ratio():
        values = calibration.many_chains(*study, 300, chance.rng())
    # The drift of the likelihood is about 13 standard errors.
    with pytest.raises(AssertionError, match="z = "):
        chance.assert_mean(calibration.contrasts(values), 0)
