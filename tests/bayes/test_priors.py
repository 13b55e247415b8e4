import chance
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import phjax as ph
from phjax._bayes.variates import gammas

KEY = chance.key()
BETA, NU = np.array([2.0, 0.5]), np.array([[0.3, 4.0], [0.0, 1.5]])
MODEL = ph.PhaseType([0.5, 0.3], [[-3.0, 1.0], [0.0, -0.5]])


def test_gamma_numbers_have_the_gamma_law():
    shapes = np.array([0.1, 0.5, 1.0, 3.7, 1e6, 0.0, 1e-9, np.nan])
    draws = jax.jit(gammas)(jax.random.key_data(KEY), np.tile(shapes, (110_000, 1)))[1].T
    for shape, sample in zip(shapes[:5], draws, strict=False):
        chance.assert_law(sample, stats.gamma(shape).cdf)
    assert (draws[5] == 0).all() and (draws[6] > 0).all() and np.isnan(draws[7]).all()


def test_draws_have_the_stated_marginals():
    draws = ph.Prior(BETA, NU, [2.0, 5.0], atom=1.0).sample(KEY, 45_000)
    hyper = ph.HyperPrior(BETA, NU, r=3, c=[2, 4], d=0.7).sample(KEY, 45_000)
    rng = chance.rng()
    zeta = rng.gamma(3, 1 / rng.gamma(4, 1 / 0.7, 45_000))
    for sample, law in [
        (draws.pi[:, 0], stats.beta(2, 1.5).cdf),
        (draws.atom, stats.beta(1, 2.5).cdf),
        (draws.T[:, 0, 1], stats.gamma(4, scale=1 / 2).cdf),
        (draws.exit_rates[:, 0], stats.gamma(0.3, scale=1 / 2).cdf),
        (draws.exit_rates[:, 1], stats.gamma(1.5, scale=1 / 5).cdf),
        (hyper.exit_rates[:, 1], rng.gamma(1.5, 1 / zeta)),
    ]:
        chance.assert_law(sample, law)
    assert (draws.T[:, 1, 0] == 0).all() and (hyper.atom == 0).all()


def test_log_prob_is_the_product_of_its_factors():
    prior = ph.Prior(BETA, NU, [2.0, 5.0], atom=3.0)
    expected = stats.dirichlet([2, 0.5, 3]).logpdf([0.5, 0.3, 0.2]) + sum(
        stats.gamma.logpdf([2, 1, 0.5], [0.3, 4, 1.5], scale=[1 / 2, 1 / 2, 1 / 5])
    )
    np.testing.assert_allclose(prior.log_prob(MODEL), expected, rtol=1e-12)
    assert prior.log_prob(ph.PhaseType([0.5, 0.3], [[-3.0, 1.0], [0.1, -0.5]])) == -np.inf
    assert ph.Prior(BETA, NU, [2.0, 5.0]).log_prob(MODEL) == -np.inf


@pytest.mark.parametrize("r, c, d", [(2, 2, 1), (0.2, 5, 1e-4), (150, 0.3, 1e3), (1, 2, 1e-8)])
def test_hyper_log_prob_integrates_zeta_out(r, c, d):
    def row(rates, shapes):
        def log_integrand(s):
            log_rates = sum(
                stats.gamma.logpdf(x, a, scale=np.exp(-s))
                for x, a in zip(rates, shapes, strict=True)
            )
            return s + log_rates + stats.betaprime.logpdf(np.exp(s), r, c, scale=d)

        grid = np.linspace(-60, 20, 40_001)
        values = log_integrand(grid)
        return values.max() + np.log(integrate.simpson(np.exp(values - values.max()), x=grid))

    starts = stats.dirichlet([2, 0.5, 3]).logpdf([0.5, 0.3, 0.2])
    expected = starts + row([2, 1], [0.3, 4]) + row([0.5], [1.5])
    prior = ph.HyperPrior(BETA, NU, r, c, d, atom=3.0)
    np.testing.assert_allclose(prior.log_prob(MODEL), expected, rtol=1e-10)


def test_draws_with_tiny_shapes_are_models_of_finite_density():
    prior = ph.Prior(nu=np.full((2, 2), 0.02), zeta=[1.0, 1.0])
    draws = prior.sample(KEY, 45_000)
    assert (draws.exit_rates > 0).all() and (
        draws.exit_rates < 1e-14 * draws.T.max((1, 2))[:, None]
    ).any()
    ph.PhaseType(draws.pi, draws.T)
    assert np.isfinite(prior.log_prob(draws)).all()


def test_log_prob_has_a_gradient_and_draws_have_none():
    prior = ph.Prior(BETA, NU, [2.0, 5.0], atom=3.0)
    slope = jax.grad(lambda k: prior.log_prob(ph.PhaseType(MODEL.pi, k * MODEL.T)))(1.0)
    np.testing.assert_allclose(slope, (5.8 - 3) - (2 * 3 + 5 * 0.5))
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda zeta: ph.Prior(BETA, NU, zeta).sample(KEY).T.sum())(1.0)


@pytest.mark.parametrize(
    "structure, beta, nu",
    [
        ("general", [1, 1], [[0.5, 0.5], [0.5, 0.5]]),
        ("coxian", [1, 0], [[0.5, 0.5], [0, 1]]),
        ("canonical", [1, 1], [[0, 1], [0, 1]]),
        ("hyperexponential", [1, 1], [[1, 0], [0, 1]]),
    ],
)
def test_defaults_follow_the_structure_and_the_unit(structure, beta, nu):
    prior = ph.Prior(structure=structure).complete(2, [0, 1e9, 3e9])
    assert (prior.beta.tolist(), prior.nu.tolist()) == (beta, nu)
    assert prior.zeta.tolist() == [1e9, 1e9] and prior.atom == 1
    assert ph.Prior(structure=structure).complete(2, [1, 2, 3]).atom == 0


def test_a_prior_completes_on_data_that_has_a_window_and_shares():
    data = ph.Observations(
        [1, 2, 5], upper=[1, 4, np.inf], weights=[0.5, 1, 0.5], left_truncation=1
    )
    np.testing.assert_allclose(ph.HyperPrior().complete(2, data).d, (0.5 + 3 + 2.5) / 2)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: ph.Prior(beta=[1, -1]), r"beta\[1\]` is -1"),
        (lambda: ph.Prior(zeta=0), "`zeta` is 0.0.*positive"),
        (lambda: ph.HyperPrior(c=np.nan), "`c` is nan"),
        (lambda: ph.Prior(nu=[1, 1]), "`nu` has shape.*square matrix"),
        (lambda: ph.Prior(beta=[1, 1], zeta=[1, 1, 1]), "`zeta` has shape"),
        (lambda: ph.Prior(structure="erlang"), "`structure`.*coxian"),
        (lambda: ph.Prior(beta=[1, 1], zeta=1).complete(3), "`beta`.*3 phases"),
        (lambda: ph.Prior(beta=0, zeta=1).complete(2), "beta.*must start"),
        (lambda: ph.Prior(nu=[[1, 1], [0, 0]], zeta=1).complete(2), r"nu\[1\].*exit"),
        (lambda: ph.Prior(1, 1, 1).sample(KEY), r"complete\(phases\)"),
        (lambda: ph.HyperPrior(BETA).sample(KEY), "`d` is None"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_bad_traced_prior_gives_nan():
    draw = jax.jit(lambda zeta: ph.Prior(BETA, NU, zeta).sample(KEY))(jnp.array(-1.0))
    assert np.isnan(draw.pi).all() and np.isnan(draw.T).all()
