import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, stats

import phjax as ph


def moments(law):
    pi, U = np.asarray(law.pi), np.linalg.inv(-np.asarray(law.T))
    return [math.factorial(k) * pi @ np.linalg.matrix_power(U, k).sum(1) for k in (1, 2, 3)]


@pytest.mark.parametrize("peer", [stats.gamma(3, scale=1e9), stats.gamma(3, scale=1e-9)])
def test_a_phase_type_density_is_recovered_in_any_unit(peer):
    fit = ph.fit_density(peer.pdf, 3)
    assert_allclose(fit.log_likelihood, -peer.entropy(), atol=1e-6)
    assert_allclose(moments(fit.distribution), [peer.moment(k) for k in (1, 2, 3)], rtol=1e-3)


@pytest.mark.parametrize("peer", [stats.uniform(1, 1), stats.weibull_min(0.6), stats.lognorm(1e-3)])
def test_jumps_poles_and_peaks(peer):
    fit = ph.fit_density(peer.pdf, 4)
    pi, T = np.asarray(fit.distribution.pi), np.asarray(fit.distribution.T)
    expected, _ = integrate.quad(
        lambda u: np.log(pi @ linalg.expm(T * peer.ppf(u)) @ -T.sum(1)), 0, 1, limit=200
    )
    assert_allclose(fit.log_likelihood, expected, atol=1e-5)
    assert_allclose(fit.distribution.mean(), peer.mean(), rtol=1e-4)


def test_a_function_of_one_number_will_do():
    assert_allclose(ph.fit_density(lambda x: 2 * math.exp(-2 * x), 1).distribution.mean(), 0.5)


@pytest.mark.parametrize("seed", range(30))
def test_moments_of_an_acyclic_law_are_matched_with_no_more_phases(seed):
    rng = np.random.default_rng(seed)
    phases = rng.integers(1, 7)
    rates = np.sort(10 ** (rng.normal(size=phases) * rng.choice([0.05, 1]) + rng.integers(-9, 10)))
    pi = rng.dirichlet(np.full(phases, 0.3)) if seed % 2 else np.eye(phases)[0]
    wanted = moments(ph.PhaseType(pi, np.diag(rates[:-1], 1) - np.diag(rates)))
    law = ph.match_moments(wanted)
    assert law.phases <= phases
    assert law.atom == 0
    assert_allclose(moments(law), wanted, rtol=1e-10)


@pytest.mark.parametrize(
    ("wanted", "phases"),
    [
        ([2], 1),
        ([1, 2, 6], 1),
        ([1, 1.5, 3], 2),
        ([2, 30], 2),
        ([1, 1.3], 4),
        ([1, 3, 1000], 2),
        # With m2 = 3, n phases need m3 > 9 (n + 1) / n.
        ([1, 3, 13.6], 2),
        ([1, 3, 13.4], 3),
        ([1, 3, 10.1], 9),
    ],
)
def test_the_fewest_phases(wanted, phases):
    law = ph.match_moments(wanted)
    assert law.phases == phases
    assert_allclose(moments(law)[: len(wanted)], wanted, rtol=1e-10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ph.match_moments([1, 0.9, 2]), "squared mean"),
        (lambda: ph.match_moments([1, 2, 3.9]), r"moments\[2\]"),
        (lambda: ph.match_moments([-1, 2, 6]), "positive"),
        (lambda: ph.match_moments([1, 1.0001, 1.1]), "more than 1000 phases"),
        (lambda: ph.fit_density(lambda x: 2 * np.exp(-x), 2), "integrates to 2"),
        (lambda: ph.fit_density(np.sin, 2), "negative"),
    ],
)
def test_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
