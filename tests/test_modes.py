"""JAX's checking modes, a chosen device, the accelerator's path, and how often programs compile."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import phjax as ph
from experiments.benchmarks.common import compilations
from experiments.benchmarks.waits import accelerator_path

pytestmark = pytest.mark.compile_bound


def test_the_suite_runs_under_strict_promotion():
    with pytest.raises(ValueError, match="broadcast"):
        jax.numpy.ones((2, 2)) + jax.numpy.ones(2)
    with pytest.raises(ValueError, match="promot"):
        jax.numpy.ones(2) + jax.numpy.ones(2, int)


def test_without_jit():
    law = ph.exponential(2.0)
    with jax.disable_jit():
        assert law.moment(0) == 1
        assert law.pdf(np.zeros(0)).shape == (0,)
        assert_allclose(law.sf(1.0), np.exp(-2))


def test_many_lengths_and_six_functions_share_few_programs():
    law, peer = ph.erlang(7, 2.0), stats.gamma(7, scale=0.5)

    def evaluate():
        for length in np.geomspace(1, 4000, 20).astype(int):
            x = np.linspace(0.1, 9, length)
            for name in ("pdf", "sf", "cdf", "logpdf", "logsf", "logcdf"):
                assert_allclose(getattr(law, name)(x), getattr(peer, name)(x), atol=1e-13)

    assert compilations(evaluate) <= 4


def test_the_accelerators_path_gives_the_same():
    x = np.append(np.linspace(0.1, 30, 5000), 900.0)

    def both(rates):
        logs = ph.erlang(2, rates).logpdf(x)
        return logs.sum(), logs

    rates = np.array([1.0, 3.0, 500.0])
    with accelerator_path():
        slopes, logs = jax.jit(jax.grad(both, has_aux=True))(rates)
    assert_allclose(logs, stats.gamma.logpdf(x, 2, scale=1 / rates[:, None]), rtol=1e-10)
    assert_allclose(slopes, 2 * len(x) / rates - x.sum(), rtol=1e-10)
