"""An eager derivative takes a way of its own. Every transformation must pass along it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import phjax as ph
from phjax._core.programs import program
from phjax._core.transforms.one_pass import in_one_pass
from phjax._expm import SURVIVAL

X = np.array([0.5, 2.0])


def sf(rate, x=X):
    return ph.erlang(2, rate).sf(x)


def slope(rate, x=X):
    return -rate * x**2 * np.exp(-rate * x)


@pytest.mark.parametrize("x", [X, X[0]], ids=["an array", "a number"])
@pytest.mark.parametrize(
    "derivative",
    [
        lambda f: jax.jacrev(f)(3.0),
        lambda f: jax.jacfwd(f)(3.0),
        lambda f: jax.linearize(f, 3.0)[1](1.0),
        lambda f: jax.jit(jax.linearize(f, 3.0)[1])(1.0),
        lambda f: jax.vmap(jax.vmap(jax.linearize(f, 3.0)[1]))(np.ones((2, 3)))[1, 2],
        lambda f: jax.grad(lambda c: jax.vjp(f, 3.0)[1](c)[0])(f(3.0)),
        lambda f: jax.jit(lambda: jax.jacrev(f)(3.0))(),
    ],
    ids=["jacrev", "jacfwd", "linearize", "jit of it", "vmaps of it", "grad of vjp", "within jit"],
)
def test_first_derivatives(derivative, x):
    assert_allclose(derivative(lambda rate: sf(rate, x)), slope(3.0, x), rtol=1e-12)


def test_two_arguments_that_belong_to_different_grads():
    law = ph.exponential(3.0)

    def in_x(T):
        return jax.grad(jax.tree.unflatten(structure, [leaves[0], T, *leaves[2:]]).sf)(0.5)

    leaves, structure = jax.tree.flatten(law)
    assert_allclose(jax.grad(in_x)(law.T), [[(1 - 1.5) * np.exp(-1.5)]], rtol=1e-12)


def with_an_infinite_slope(x):
    return x**2, jnp.sqrt(x - 1), x > 0


def test_a_result_that_is_not_used_cannot_spoil_a_gradient(monkeypatch):
    monkeypatch.setattr(with_an_infinite_slope, "__module__", "phjax.as_if_ours")
    compiled = program(with_an_infinite_slope)
    assert jax.grad(lambda x: compiled(x)[0])(1.0) == 2


def kernels_in(function, *arguments):
    return str(jax.make_jaxpr(function)(*arguments)).count("Kernel(")


@pytest.mark.parametrize(("power", "kernels"), [(1, 1), (2, 2)])
def test_one_pass_unless_the_cotangents_need_the_values(power, kernels):
    def total(rate):
        values = ph.erlang(2, rate)._tail(jnp.asarray(X), SURVIVAL)
        return (values if power == 1 else values**power).sum()

    both = in_one_pass(jax.value_and_grad(total))
    assert kernels_in(both, 3.0) == kernels
    expected = (sf(3.0) ** power).sum(), (power * sf(3.0) ** (power - 1) * slope(3.0)).sum()
    assert_allclose(jax.jit(both)(3.0), expected, rtol=1e-12)


@pytest.mark.parametrize("upper", [X, [0.5, np.inf], [1.0, 3.0]], ids=["exact", "tail", "interval"])
def test_a_step_of_em_runs_the_kernel_once(upper):
    assert kernels_in(ph.em_step, ph.erlang(2, 3.0), ph.Observations(X, upper=upper)) == 1
