"""The closed forms of one phase: against mpmath, and against the kernel on the same law."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import phjax as ph


@pytest.mark.parametrize("rate", [1e-200, 0.3, 1e150])
def test_logarithms_from_far_below_the_mean_to_far_above(rate):
    x = np.array([1e-200, 1e-140, 1e-9, 0.8, 0.85, 30, 1e100])
    law = ph.exponential(rate)
    with mpmath.workdps(40):
        decays = [mpmath.mpf(rate) * mpmath.mpf(point) for point in x]
        logcdf = [float(mpmath.log(-mpmath.expm1(-min(d, 1e4)))) for d in decays]
    assert_allclose(law.logcdf(x), logcdf, rtol=1e-13, atol=1e-15)
    assert_allclose(law.logsf(x), -rate * x, rtol=1e-14)
    assert_allclose(law.logpdf(x), np.log(rate) - rate * x, rtol=1e-14)


def with_idle_phases(parameters, idle):
    pi, rate = parameters
    return ph.PhaseType(jnp.pad(pi[None], (0, idle)), -jnp.diag(jnp.append(rate, jnp.ones(idle))))


DATA = ph.Observations(
    [0.0, 0.0, 1e-7, 0.4, 1.0, 2.0, 900.0],
    upper=[0.0, 1e-6, 2e-7, 0.4, 3.0, np.inf, 901.0],
    right_truncation=[5, 5, 1e-3, np.inf, 4, np.inf, np.inf],
)


@pytest.mark.parametrize("transform", [lambda f: f, jax.grad, jax.hessian], ids=["0", "1", "2"])
def test_a_likelihood_and_its_derivatives_are_the_kernels(transform):
    def found(idle):
        function = transform(lambda x: ph.log_likelihood(with_idle_phases(x, idle), DATA))
        return jax.jit(function)(np.array([0.8, 1.7]))

    assert_allclose(found(0), found(1), rtol=1e-8)


def test_an_e_step_is_the_kernels():
    parameters = jnp.array([0.8, 1.7])
    one, two = (ph.expected_statistics(with_idle_phases(parameters, k), DATA) for k in (0, 1))
    for name in ("starts", "times", "exits"):
        assert_allclose(getattr(one, name), getattr(two, name)[:1], rtol=1e-10)
