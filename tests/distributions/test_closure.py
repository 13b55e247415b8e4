import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import phjax as ph

pytestmark = pytest.mark.compile_bound

X = np.array([0.0, 0.2, 1.0, 3.0, 9.0])
A = ph.PhaseType([0.5, 0.2], [[-3.0, 1.0], [0.5, -1.0]])
B = ph.hyperexponential([0.6, 0.3], [0.7, 4.0])
M, N = ph.negative_binomial(2, 0.4), ph.DiscretePhaseType([0.3, 0.6], [[0.1, 0.6], [0.3, 0.2]])


def sf(law):
    assert type(law)(law.pi, law.T).phases == law.phases  # and it passes every check
    return np.array([np.asarray(law.pi) @ linalg.expm(np.asarray(law.T) * x).sum(1) for x in X])


def laplace(law):
    pi, T = np.asarray(law.pi), np.asarray(law.T)
    return np.array([1 - pi.sum() - pi @ linalg.solve(s * np.eye(len(T)) - T, T.sum(1)) for s in X])


def tail(law):
    assert type(law)(law.pi, law.P).phases == law.phases
    return np.array(
        [np.asarray(law.pi) @ np.linalg.matrix_power(law.P, k).sum(1) for k in range(40)]
    )


def pmf(law):
    return -np.diff(tail(law), prepend=1)


@pytest.mark.parametrize(("a", "b", "survival"), [(A, B, sf), (M, N, tail)])
def test_extremes_and_mixtures(a, b, survival):
    first, second = survival(a), survival(b)
    assert_allclose(survival(ph.minimum(a, b)), first * second, rtol=1e-11)
    assert_allclose(survival(ph.maximum(a, b)), first + second - first * second, rtol=1e-11)
    assert_allclose(
        survival(ph.mixture([0.3, 0.7], [a, b])), 0.3 * first + 0.7 * second, rtol=1e-11
    )


def test_sums():
    assert_allclose(laplace(ph.convolve(A, B)), laplace(A) * laplace(B), rtol=1e-12)
    assert_allclose(pmf(ph.convolve(M, N)), np.convolve(pmf(M), pmf(N))[:40], atol=1e-15)
    assert_allclose(laplace(ph.random_sum(M, A)), (0.4 / (1 - 0.6 * laplace(A))) ** 2, rtol=1e-12)


def test_a_compound_negative_binomial_agrees_with_panjers_recursion():
    r, p, f = 4, 0.3, pmf(N)
    a, b = 1 - p, (r - 1) * (1 - p)
    g = [(p / (1 - a * f[0])) ** r]
    for n in range(1, 40):
        g.append(sum((a + b * j / n) * f[j] * g[n - j] for j in range(1, n + 1)) / (1 - a * f[0]))
    assert_allclose(ph.random_sum(ph.negative_binomial(r, p), N).pmf(range(40)), g, rtol=1e-11)


def test_batches_broadcast_and_differentiate():
    rates = np.array([1.0, 2.0, 4.0])
    total = ph.convolve(ph.exponential(rates[:, None]), ph.erlang(2, rates[:2]))
    assert_allclose(total.mean(), 1 / rates[:, None] + 2 / rates[:2])
    assert_allclose(ph.mixture([0.5, 0.25, 0.25], ph.exponential(rates)).mean(), 0.6875)
    slope = jax.grad(lambda p: ph.random_sum(ph.geometric(p), A).mean())(0.25)
    assert_allclose(slope, -A.mean() / 0.25**2)
    assert_allclose(
        ph.convolve(M, M).pmf(range(40)), stats.nbinom(4, 0.4).pmf(range(40)), rtol=1e-11
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ph.convolve(A, M), "`b` is discrete and `a` is continuous"),
        (lambda: ph.mixture([0.5, 0.5], [M, A]), r"`components\[0\]` is discrete"),
        (lambda: ph.random_sum(A, B), "must be a `DiscretePhaseType`"),
        (lambda: ph.maximum(A, 2.0), "`b` is a float"),
        (lambda: ph.mixture([0.5, 0.4], [A, B]), "must sum to 1"),
        (lambda: ph.mixture([1.0], [A, B]), "a weight for each"),
        (lambda: ph.minimum(ph.erlang(40, 1), ph.erlang(40, 1)), "1600 phases"),
    ],
)
def test_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
