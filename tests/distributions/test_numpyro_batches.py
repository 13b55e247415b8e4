"""Where NumPyro adds batch axes of its own, a law behaves as NumPyro's `Exponential` does."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density
from scipy import stats

import phjax as ph

pytestmark = [pytest.mark.compile_bound, pytest.mark.slow]
X = np.arange(1.0, 10).reshape(3, 3)


@pytest.fixture(autouse=True)
def _numpyros_own_promotion():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.parametrize("rows", [2, 3])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (lambda c: ph.exponential(c), dist.Exponential),
        (lambda c: ph.exponential(c * jnp.ones(3)), lambda c: dist.Exponential(c * jnp.ones(3))),
        (lambda c: ph.geometric(c / 4), lambda c: dist.Geometric(c / 4)),
        (
            lambda c: ph.InhomogeneousPhaseType(ph.exponential(1.0), "weibull", c, 2.0),
            lambda c: dist.Weibull(c, 2.0),
        ),
    ],
    ids=["scalar", "batch", "counts", "clock"],
)
def test_a_plate_within_a_scan(ours, theirs, rows):
    def model(family):
        def step(c, x):
            with numpyro.plate("claims", 3):
                numpyro.sample("x", family(c), obs=x)
            return c + 1, None

        scan(step, 1.0, X[:rows])

    found, expected = (
        log_density(model, (family,), {}, {})[0]
        for family in (lambda c: ours(c).to_numpyro(), theirs)
    )
    assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.parametrize("weight", [1.0, 0.8], ids=["no atom", "atom"])
def test_a_mixture_of_one_family_under_jit(weight):
    def log_prob(rates):
        laws = ph.PhaseType([weight], -rates[:, None, None]).to_numpyro()
        return dist.MixtureSameFamily(dist.Categorical(jnp.array([0.3, 0.7])), laws).log_prob(X)

    rates = np.array([0.5, 2.0])
    expected = np.log(weight * stats.expon.pdf(X[..., None], scale=1 / rates) @ [0.3, 0.7])
    assert_allclose([log_prob(rates), jax.jit(log_prob)(rates)], [expected] * 2, rtol=1e-10)
