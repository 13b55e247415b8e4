import contextlib

import arviz
import chance
import equinox as eqx
import jax
import numpy as np
import pytest
from bayes.agreement import assert_same

import phjax as ph
from phjax._bayes import runs
from phjax._bayes.paths import metropolis

KEY = chance.key()
DATA = np.array([0.3, 0.7, 1.1, 2.5, 0.9])


@pytest.mark.parametrize("paths", ["exact", "metropolis"])
@pytest.mark.parametrize(
    "prior, expected",
    [(ph.Prior(beta=1, nu=1, zeta=1), 0.29295), (ph.HyperPrior(1, 1, r=3, c=3, d=2), 0.35476)],
    ids=["Prior", "HyperPrior"],
)
def test_posterior_mean_matches_weighted_prior_draws(prior, expected, paths):
    posterior = ph.gibbs(KEY, DATA, 2, prior=prior, draws=9000, paths=paths, metropolis_steps=1)
    assert posterior.draws.batch_shape == (4, 9000)
    chance.assert_chain_mean(posterior.draws.sf(1.5), expected, error=1e-4)
    assert ((posterior.acceptance_rate == 1) == (paths == "exact")).all()
    assert ("acceptance rate" in str(posterior)) == (paths == "metropolis")
    assert "sf(2.5)" in str(posterior) and "Warning" not in str(posterior)


@pytest.mark.parametrize("paths", ["exact", "metropolis"])
def test_erlang_structure_with_zeros_has_its_known_posterior(paths):
    # The atom is Beta(1 + 2, 1 + 3), and the two rates have a density that a grid can sum.
    x = np.array([0, 0.4, 0, 1.0, 3.0])
    prior = ph.Prior(beta=[1, 0], nu=[[0, 2], [0, 3]], zeta=1)
    draws = ph.gibbs(KEY, x, 2, prior=prior, draws=2250, paths=paths, metropolis_steps=1).draws
    a, b = np.arange(0.01, 15, 0.02)[:, None], np.arange(0.02, 15, 0.02)
    density = a * b**2 * np.exp(-a - b)
    for value in x[x > 0]:
        density *= a * b * (np.exp(-a * value) - np.exp(-b * value)) / (b - a)
    chance.assert_chain_mean(draws.T[..., 0, 1], (a * density).sum() / density.sum())
    chance.assert_chain_mean(draws.atom, 3 / 7)
    assert not (
        draws.pi[..., 1].any() or draws.T[..., 1, 0].any() or draws.exit_rates[..., 0].any()
    )


def test_each_chain_starts_from_its_own_initial_model():
    same = ph.gibbs(KEY, DATA, 2, initial=ph.erlang(2, 1.0), warmup=0, draws=1).draws.T
    own = ph.gibbs(KEY, DATA, 2, initial=ph.erlang(2, [1.0, 1, 1, 9]), warmup=0, draws=1).draws.T
    assert (same == own).all((1, 2, 3)).tolist() == [True, True, True, False]


def test_whole_weights_count_as_repeats():
    # Two exponential phases of which only the first starts: its rate is exactly gamma.
    prior = ph.Prior(beta=[1, 0], nu=np.eye(2), zeta=1)
    data = ph.Observations(DATA, weights=[300, 0, 1, 2, 40], censored=[0, 0, 1, 0, 1])
    rate = ph.gibbs(KEY, data, 2, prior=prior, warmup=0, draws=2500).draws.exit_rates[..., 0]
    shape, exposure = 1 + 302, 1 + DATA @ data.weights
    chance.assert_chain_mean(rate, shape / exposure)
    chance.assert_chain_mean(rate**2, shape * (shape + 1) / exposure**2)


@pytest.mark.parametrize("paths", ["exact", "metropolis"])
def test_extend_and_thin_give_the_draws_of_one_long_run(paths):
    def run(**options):
        return ph.gibbs(KEY, DATA, 2, paths=paths, metropolis_steps=1, **options)

    long = run(warmup=10, draws=300)
    assert_same(run(warmup=10, draws=7).extend(1).extend(292), long)
    assert_same(run(warmup=13, draws=20, thin=3).extend(79).draws, long.draws[:, 5::3])
    assert len(np.unique(long.draws.pi[:, 0, 0])) == 4


@pytest.mark.parametrize("warmup", [0, 1000])
def test_ctrl_c_returns_the_draws_so_far(warmup, monkeypatch):
    class Interrupter:
        n = 0

        def update(self, count):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="Interrupted after"):
        patch.setattr(runs, "progress_bar", lambda *_: contextlib.nullcontext(Interrupter()))
        partial = ph.gibbs(KEY, DATA, 2, warmup=warmup, draws=30)
    kept = partial.draws.batch_shape[1]
    assert kept == (warmup == 0) and "Too few draws" in str(partial)
    assert_same(partial.extend(30 - kept), ph.gibbs(KEY, DATA, 2, warmup=warmup, draws=30))


@pytest.mark.parametrize("prior", [None, ph.Prior()], ids=["default", "Prior"])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_draws_follow_the_unit(prior, unit, capsys):
    plain, scaled = (ph.gibbs(KEY, DATA * u, 2, prior=prior, warmup=0, draws=20) for u in (1, unit))
    np.testing.assert_allclose(scaled.draws.T * unit, plain.draws.T, rtol=1e-7)
    assert capsys.readouterr() == ("", "")


def test_a_phase_of_rate_1e12_leaves_the_posterior_exact():
    # Phase 1 is over in an instant, so the rate of phase 0 is gamma as if it stood alone.
    prior = ph.Prior(beta=[1, 0], nu=[[0, 2], [0, 3]], zeta=[1, 1e-12])
    initial = ph.hypoexponential([1, 1e12])
    draws = ph.gibbs(KEY, DATA, 2, prior=prior, initial=initial, warmup=0, draws=700).draws
    chance.assert_chain_mean(draws.T[..., 0, 1], (2 + 5) / (1 + DATA.sum()))
    chance.assert_chain_mean(draws.exit_rates[..., 1], 3e12)


def test_the_report_warns_when_chains_disagree():
    posterior = ph.gibbs(KEY, DATA, 2, draws=50)
    T = posterior.draws.T.at[0].multiply(9)
    shifted = eqx.tree_at(lambda posterior: posterior.draws.T, posterior, T)
    assert "Warning: the chains disagree" in str(shifted)


def test_hopeless_proposals_stop_with_the_remedy(monkeypatch):
    monkeypatch.setattr(metropolis, "_JUMP_BUDGET", 2**16)
    prior = ph.Prior(nu=1e4, zeta=1e4)
    with pytest.raises(ValueError, match='Use paths="exact"'):
        ph.gibbs(KEY, [1.0, 50.0], 1, prior=prior, paths="metropolis", initial=ph.exponential(1.0))


def test_to_arviz():
    posterior = ph.gibbs(KEY, DATA, 2, draws=50)
    group = posterior.to_arviz(start=posterior.draws.pi[..., 0]).posterior
    assert group["T"].dims == ("chain", "draw", "phase", "to_phase")
    np.testing.assert_array_equal(group["start"], posterior.draws.pi[..., 0])
    np.testing.assert_allclose(group["sf"], posterior.draws.sf(group["x"].values))
    with pytest.raises(ValueError, match="`wrong` has shape"):
        posterior.to_arviz(wrong=np.ones(3))
    with pytest.raises(ValueError, match="`x` is the name of an axis"):
        posterior.to_arviz(x=posterior.draws.mean())
    named = posterior.to_arviz(log_likelihood=posterior.draws.mean())
    np.testing.assert_array_equal(named.posterior["log_likelihood"], posterior.draws.mean())


def test_leave_one_out_has_its_closed_form():
    x = np.random.default_rng(0).exponential(size=100)
    posterior = ph.gibbs(KEY, x, 1, prior=ph.Prior(nu=1, zeta=1), draws=2500)
    exact = (np.log(100) + 100 * np.log(1 + x.sum() - x) - 101 * np.log(1 + x.sum())).sum()
    np.testing.assert_allclose(exact, -117.566, atol=1e-3)
    found = arviz.loo(posterior.to_arviz(log_likelihood=True))
    elpd = found.elpd if hasattr(found, "elpd") else found.elpd_loo
    chance.assert_within_error(elpd, exact, error=0.016)


def test_pointwise_likelihoods_have_a_column_for_each_observation(monkeypatch):
    data = ph.Observations([2.0, 0.5, 1.0], censored=[1, 0, 0], weights=[3, 0, 1])
    posterior = ph.gibbs(KEY, data, 1, prior=ph.Prior(nu=1, zeta=1), draws=10)
    rate = np.asarray(posterior.draws.exit_rates)
    expected = np.concatenate([-2 * rate] * 3 + [np.log(rate) - rate], axis=-1)
    found = posterior.to_arviz(log_likelihood=True).log_likelihood["data"]
    np.testing.assert_allclose(found, expected, rtol=1e-10)
    monkeypatch.setattr("phjax._bayes.posterior._MOST_BYTES", 1000)
    with pytest.raises(ValueError, match="each of 4 observations"):
        posterior.to_arviz(log_likelihood=True)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"data": ph.Observations(DATA, left_truncation=0.1), "paths": "metropolis"}, "truncated"),
        ({"data": ph.Observations(DATA, weights=[1, 1.5, 1, 1, 1])}, r"weights\[1\].*NumPyro"),
        ({"data": np.ones((5, 2))}, "`data` has shape"),
        ({"data": np.zeros(5)}, "Give `zeta`"),
        ({"data": -DATA}, r"x\[0\]` is -0.3"),
        ({"phases": 500}, "`phases` is 500"),
        ({"prior": 1.0}, "`prior` is a float"),
        ({"paths": "fast"}, "`paths` is 'fast'"),
        ({"thin": 0}, "`thin` is 0"),
        ({"devices": jax.devices() * 3}, "`devices`.*multiple"),
        ({"initial": ph.exponential(1.0)}, "`initial` has 1 phases"),
        ({"initial": ph.erlang(2, 1), "prior": ph.Prior(nu=np.eye(2))}, r"initial.*\[0, 1\]"),
        ({"initial": ph.erlang(2, 1e30)}, "unit of the data"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        ph.gibbs(KEY, **{"data": DATA, "phases": 2} | options)


def test_the_driver_refuses_tracing():
    with pytest.raises(ValueError, match="gibbs_step"):
        jax.jit(lambda key: ph.gibbs(key, DATA, 2))(KEY)
