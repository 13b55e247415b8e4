import chance
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from numpyro.infer.autoguide import AutoDelta
from scipy import stats

import phjax as ph

pytestmark = [pytest.mark.compile_bound, pytest.mark.slow]
KEY = chance.key()
RATES = np.array([[0.5], [2.0], [3.0]])


@pytest.mark.parametrize("shape", [(), (2, 3, 4)])
def test_values_broadcast_against_the_batch(shape):
    law, x = ph.erlang(2, RATES).to_numpyro(), np.random.default_rng(0).random(shape)
    assert isinstance(law, dist.Distribution) and law.batch_shape == (3, 1)
    np.testing.assert_allclose(law.log_prob(x), stats.gamma(2, scale=1 / RATES).logpdf(x))


def test_moments_cdf_and_samples():
    law, reference = ph.erlang(2, RATES).to_numpyro(), stats.gamma(2, scale=1 / RATES)
    np.testing.assert_allclose([law.mean, law.variance], reference.stats())
    np.testing.assert_allclose(law.cdf(0.7), reference.cdf(0.7))
    np.testing.assert_allclose(law.icdf(0.7), reference.ppf(0.7))
    draws = jax.jit(lambda law: law.sample(KEY, (2500,)))(law)
    assert draws.shape == (2500, 3, 1) and law.has_rsample
    chance.assert_law(reference.cdf(draws), stats.uniform.cdf)


def test_zero_is_the_atom():
    def log_prob(weight):
        return ph.PhaseType(weight[None], [[-2.0]]).to_numpyro().log_prob(jnp.array([0.0, 1.0]))

    values, slopes = jax.jvp(log_prob, (jnp.array(0.75),), (jnp.array(1.0),))
    np.testing.assert_allclose(values, [np.log(0.25), np.log(1.5) - 2])
    np.testing.assert_allclose(slopes, [-4, 4 / 3])


def test_counts():
    law, peer = (
        ph.negative_binomial(2, np.array([0.3, 0.6])).to_numpyro(),
        stats.nbinom(2, [0.3, 0.6]),
    )
    counts = np.array([[0], [4]])
    np.testing.assert_allclose(law.log_prob(counts), peer.logpmf(counts))
    np.testing.assert_allclose(law.mean, peer.mean())
    assert law.support.is_discrete and not law.has_rsample
    draws = law.sample(KEY, (2500,))
    assert draws.dtype.kind == "i"
    chance.assert_within_error(np.mean(draws, 0), peer.mean(), peer.std() / len(draws) ** 0.5)


def test_a_latent_site_with_an_atom_is_refused():
    def model(weight):
        numpyro.sample("x", ph.hyperexponential(weight, [1.0]).to_numpyro())

    with pytest.raises(ValueError, match=r"atom of 0\.6"):
        MCMC(NUTS(model), num_warmup=1, num_samples=1).run(KEY, [0.4])
    # Under tracing it cannot raise. Without an atom, log x has the density x exp(-x).
    energy = jax.vmap(lambda w: numpyro.infer.util.potential_energy(model, (w,), {}, {"x": 1.0}))
    np.testing.assert_allclose(energy(np.array([[0.4], [1.0]])), [np.nan, np.e - 1])


def test_svi_and_predictive_in_plates():
    def model(data=None):
        with numpyro.plate("groups", 2):
            rate = numpyro.sample("rate", dist.Gamma(3.0, 1.0))
            with numpyro.plate("claims", 5):
                numpyro.sample("x", ph.exponential(rate).to_numpyro(), obs=data)

    data = np.random.default_rng(1).exponential([1.0, 3.0], (5, 2))
    svi = SVI(model, AutoDelta(model), optax.adam(0.05), Trace_ELBO())
    with jax.numpy_dtype_promotion("standard"):  # Optax needs it.
        mode = svi.run(KEY, 500, data, progress_bar=False).params["rate_auto_loc"]
    np.testing.assert_allclose(mode, (3 + 5 - 1) / (1 + data.sum(0)), rtol=1e-4)
    draws = Predictive(model, num_samples=450)(KEY)
    assert draws["x"].shape == (450, 5, 2)
    chance.assert_law(draws["x"] * draws["rate"][:, None], stats.expon.cdf)


def test_a_law_on_a_clock():
    law = ph.InhomogeneousPhaseType(ph.exponential(RATES), "burr", 2.0, 1.5).to_numpyro()
    peer, x = stats.burr12(1.5, RATES, scale=2), np.array([0.3, 40.0])
    assert law.batch_shape == (3, 1)
    np.testing.assert_allclose(law.log_prob(x), peer.logpdf(x))
    chance.assert_law(peer.cdf(law.sample(KEY, (700,))), stats.uniform.cdf)
