import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from risk.cases import claims, exponential, waits
from risk.references import central_difference
from scipy import stats

import phjax as ph

pytestmark = pytest.mark.compile_bound

TIMES = np.array([0.01, 0.7, 4.0, 30.0])


def test_erlang_waits_at_any_time_in_any_unit():
    t = np.array([1e-3, 1.0, 1e4, 1e15])
    for unit in [1, 1e-9, 1e9]:
        process = ph.RenewalProcess(ph.erlang(2, 2 / unit))
        assert_allclose(unit * process.density(unit * t), -np.expm1(-4 * t), rtol=1e-12)
        assert_allclose(process.expected_count(unit * t), t + np.expm1(-4 * t) / 4, rtol=1e-12)
        assert_allclose(process.residual(unit * t).pi[:, 1], -np.expm1(-4 * t) / 2, rtol=1e-12)


def test_edges():
    process, edges = ph.RenewalProcess(ph.erlang(2, 2)), [-1, 0, np.inf, np.nan]
    assert_allclose(process.density(edges), [0, 0, 1, np.nan])
    assert_array_equal(process.expected_count(edges), [0, 0, np.inf, np.nan])
    assert_allclose(process.residual([0, 0, np.inf, np.nan]).pi[:, 0], [1, 1, 0.5, np.nan])


def test_stiff_waits():
    fast, slow, t = 1e9, 1e-3, np.array([1e-9, 1, 1e3, 1e12])
    process = ph.RenewalProcess(ph.hypoexponential([fast, slow]))
    expected = (t + np.expm1(-(fast + slow) * t) / (fast + slow)) / (1 / fast + 1 / slow)
    assert_allclose(process.expected_count(t), expected, rtol=1e-11)


@pytest.mark.parametrize("going_on", [1.0, 0.8])
def test_delay_atoms_and_termination_against_a_sum_over_renewals(going_on):
    # Renewal n comes after a gamma time, whose shape counts the waits that were not zero.
    wait = ph.hyperexponential([0.75, 0], [2, 1])
    process = ph.RenewalProcess(wait, ph.PhaseType([0.9, 0], ph.erlang(2, 2).T), going_on)
    n, k, t = np.arange(1, 300)[:, None], np.arange(1, 303), TIMES[:, None]
    shapes = 0.9 * stats.binom.pmf(k - 2, n - 1, 0.75) + 0.1 * stats.binom.pmf(k, n - 1, 0.75)
    weights = (going_on**n * shapes).sum(0)
    assert_allclose(process.density(TIMES), stats.gamma.pdf(t, k, scale=0.5) @ weights, 1e-11)
    counts = stats.gamma.cdf(t, k, scale=0.5) @ weights
    assert_allclose(process.expected_count(TIMES), counts, rtol=1e-11)


def test_the_stationary_process_never_changes():
    process = ph.RenewalProcess(waits()).stationary()
    assert_allclose(process.density(TIMES), 1 / waits().mean())
    assert_allclose(process.expected_count(TIMES), TIMES / waits().mean())
    assert_allclose(process.residual(TIMES).mean(), waits().equilibrium().mean())


def test_residual_satisfies_walds_identity():
    process = ph.RenewalProcess(ph.erlang(2, 3), delay=claims().equilibrium())
    next_renewal = process.delay.mean() + process.expected_count(TIMES) * 2 / 3
    assert_allclose(TIMES + process.residual(TIMES).mean(), next_renewal)


def test_a_terminating_process():
    process = ph.RenewalProcess(exponential(2), continuation=0.75)
    t = np.array([0, 1, 50, np.inf])
    assert_allclose(process.density(t), 1.5 * np.exp(-t / 2))
    assert_allclose(process.expected_count(t), -3 * np.expm1(-t / 2))
    assert_allclose(process.residual(t).mean(), 0.5)
    assert_allclose(process.lifetime().sf(t), 0.75 * np.exp(-t / 2))

    batch = ph.RenewalProcess(waits(), claims(), [0, 0.5, 1])
    expected = [0, 0.5 * (claims().mean() + waits().mean()), np.nan]
    assert_allclose(batch.lifetime().mean(), expected)
    assert batch[1].continuation == 0.5


def test_derivatives_even_at_very_long_times():
    def count(x):
        return ph.RenewalProcess(ph.erlang(2, x[0]), None, x[1]).expected_count(x[2] * TIMES)

    slopes, x = jax.jit(jax.jacfwd(count)), np.array([2.0, 0.9, 1.0])
    assert_allclose(slopes(x), central_difference(count, x), rtol=1e-6, atol=1e-8)
    # The count is N = rate t / 2 - 1/4, and its slope in `continuation` is E N (N + 1) / 2.
    t = 1e12 * TIMES
    expected = np.stack([t / 2, t**2 / 2, TIMES], -1)
    assert_allclose(slopes(np.array([2.0, 1.0, 1e12])), expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ph.RenewalProcess(1.0), "`interarrivals`"),
        (lambda: ph.RenewalProcess(waits(), delay=1.0), "`delay`"),
        (lambda: ph.RenewalProcess(waits(), continuation=1.5), "`continuation` is 1.5"),
        (lambda: ph.RenewalProcess(waits()).lifetime(), "last renewal"),
        (lambda: ph.RenewalProcess(waits()).residual(-1), "`t` is -1"),
        (lambda: ph.RenewalProcess(waits(), continuation=0).residual(TIMES), "no renewal"),
    ],
)
def test_bad_input_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
