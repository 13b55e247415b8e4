"""Moments in which a difference would cancel: remote, narrow and full layers, and steady laws."""

import jax
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import phjax as ph

Law = ph.InhomogeneousPhaseType


def exact(sf, attachment, edges):
    """The mean, the variance and the third moment of a layer that is cut at these edges."""
    with mp.workdps(60):
        start = mp.mpf(float(attachment))
        first, second, third = (
            sf(start) * mp.quad(lambda u, k=k: k * u ** (k - 1) * sf(start + u) / sf(start), edges)
            for k in (1, 2, 3)
        )
        return [float(value) for value in (first, second - first**2, third)]


def moments(loss):
    return [loss.mean(), loss.var(), loss.moment(3)]


def test_a_remote_layer():
    layer = ph.Layer(Law(ph.exponential(4.0), "pareto"), 3333, 1000)
    assert_allclose(moments(layer)[1:], [4.052774818e-9, 3.6844077195e-6], rtol=1e-9)


@pytest.mark.parametrize(
    ("attachment", "limit"), [(1e9, 1e9), (1e6, 1e-3), (0, 1e-9), (1e-9, 1e-12)]
)
def test_layers_that_are_remote_narrow_or_nearly_always_full(attachment, limit):
    layer = ph.Layer(Law(ph.exponential(4.0), "pareto"), attachment, limit)
    assert_allclose(moments(layer), exact(lambda x: (1 + x) ** -4, attachment, [0, limit]), 1e-10)


@pytest.mark.parametrize("attachment", [15.0, 60.0])
def test_a_remote_layer_in_float32(attachment):
    chance = np.exp(-attachment)
    found = ph.Layer(ph.exponential(np.float32(1)), attachment).var()
    assert found.dtype == np.float32
    assert_allclose(found, 2 * chance - chance**2, rtol=1e-4)


@pytest.mark.parametrize("power", [30.0, 1e6])
def test_the_variance_of_claims_that_hardly_vary(power):
    with mp.workdps(60):
        first, second = (mp.gamma(1 + mp.mpf(k) / power) for k in (1, 2))
        expected = float(second - first**2)
    assert_allclose(Law(ph.exponential(1.0), "weibull", power=power).var(), expected, rtol=1e-8)


def test_the_excess_of_a_light_tail_far_out():
    excess = Law(ph.exponential(1.0), "weibull", power=2.0).excess(1e6)
    edges = [0, 1e-6, 1e-5, 1e-4]
    assert_allclose(moments(excess), exact(lambda u: mp.exp(-2e6 * u - u**2), 0, edges), rtol=1e-8)


def test_the_variance_of_a_count_that_hardly_varies():
    count = ph.DiscretePhaseType([1, 0], [[1e-13, 1 - 1e-13], [0, 0]])
    assert_allclose(count.var(), 1e-13 / (1 - 1e-13) ** 2, rtol=1e-12)


@pytest.mark.slow
def test_the_slopes_of_a_variance():
    def variance(theta):
        return ph.Layer(ph.exponential(1.0), *theta).var()

    def closed(theta):
        start, limit, share = theta
        chance, full = jax.numpy.exp(-start), jax.numpy.exp(-limit)
        return share**2 * chance * (2 - 2 * full * (1 + limit) - chance * (1 - full) ** 2)

    slopes = jax.jit(jax.grad(variance))
    for theta in np.array([[0, 2, 1], [1, 0.01, 0.5], [30, 5, 1], [1, 0, 1]]):
        assert_allclose(slopes(theta), jax.grad(closed)(theta), rtol=1e-8, atol=1e-25)


def test_lundbergs_root_for_stiff_claims_by_the_general_route():
    claims = ph.hyperexponential([0.999, 0.001], [1e3, 1.0])
    roots = [
        ph.CramerLundberg(c, 250.0).adjustment_coefficient() for c in (claims, ph.Layer(claims))
    ]
    assert_allclose(*roots, rtol=1e-11)
