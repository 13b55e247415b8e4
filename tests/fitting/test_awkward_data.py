"""Data as it really comes: rounded, tied, on its truncation point, or with no answer in it."""

import _thread
import signal
import threading
import time
import warnings

import numpy as np
import pytest
from fitting.scipy_likelihood import scipy_log_likelihood
from numpy.testing import assert_allclose, assert_array_equal

import phjax as ph

pytestmark = pytest.mark.slow


inf = np.inf
RNG = np.random.default_rng(0)
PAID = np.round(RNG.exponential(1.0, 300), 1)


def mean(law):
    return law.mean()


@pytest.mark.parametrize("losses", [PAID + 0.1 + 0.2, (PAID + 0.3 + 1000) - 1000, PAID + 0.7 - 0.4])
def test_a_loss_that_is_its_deductible_but_for_rounding(losses):
    fit = ph.fit(ph.Observations(losses, left_truncation=0.3), 2)
    assert_allclose(fit.log_likelihood, -343.879, atol=1e-3)
    assert "no maximum" in str(fit)


@pytest.mark.parametrize(
    "residue", [(0.1 + 0.2) - 0.3, (1.1 + 2.2 - 3.3) * np.arange(300).clip(1, 3)]
)
def test_zeros_but_for_rounding(residue):
    with pytest.warns(UserWarning, match="rounding errors of zero"):
        fit = ph.fit(np.where(PAID == 0, residue, PAID), 2)
    assert fit.log_likelihood == ph.fit(PAID, 2).log_likelihood


@pytest.mark.filterwarnings("error")
def test_data_that_really_spans_twenty_powers_of_ten():
    x = np.random.default_rng(1).exponential(np.repeat([1e-20, 1], 100))
    rates = np.sort(-np.diag(ph.fit(x, 2, structure="hyperexponential").distribution.T))
    assert_allclose(rates, [1 / x[100:].mean(), 1 / x[:100].mean()], rtol=1e-4)


@pytest.mark.parametrize(
    "blur", [lambda x: (63 + x / 12 - 63) * 12, lambda x: x * 0.1 * 10, lambda x: np.exp(np.log(x))]
)
def test_ties_in_pairs_but_for_rounding(blur):
    rng = np.random.default_rng(2)
    pairs = np.minimum(rng.exponential(size=(200, 1)), rng.exponential(size=(200, 2)))
    blurred = np.column_stack([pairs[:, 0], blur(pairs[:, 1])])
    assert (np.diff(blurred) == 0).sum() < (np.diff(pairs) == 0).sum()
    fits = [ph.fit_bivariate(data, (1, 1, 1)) for data in (pairs, blurred)]
    assert_allclose(fits[1].log_likelihood, fits[0].log_likelihood, rtol=1e-9)


def test_a_class_of_zeros_and_a_band_from_zero():
    table = {"x": [0, 0, 2, 5], "upper": [0, 2, 5, inf], "weights": [500, 300, 150, 50]}
    with pytest.warns(UserWarning, match="includes_zero") as caught:
        assert_allclose(ph.fit(ph.Observations(**table), 1).distribution.atom, 0.77, atol=0.01)
    assert caught[0].filename == __file__
    apart = ph.Observations(**table, includes_zero=False)
    for fitter, expected in ((ph.fit, 1.0884), (ph.fit_discrete, 1.3575)):
        law = fitter(apart, 1).distribution
        assert_allclose([law.atom, law.mean()], [0.5, expected], atol=1e-4)
    by_row = ph.Observations([0, 0], upper=[1, 1], includes_zero=[True, False])
    logs = ph.log_likelihood(ph.PhaseType([0.6], [[-1.0]]), by_row, pointwise=True)
    assert_allclose(np.exp(logs), 0.6 * (1 - np.exp(-1)) + np.array([0.4, 0]))


def test_a_band_across_a_truncation_point_is_cut_there():
    data = ph.Observations([1, 3], upper=[5, 9], left_truncation=2, right_truncation=[inf, 6])
    tail = np.exp(-np.arange(7))
    expected = [1 - tail[3], (tail[3] - tail[6]) / (tail[2] - tail[6])]
    assert_allclose(np.exp(ph.log_likelihood(ph.exponential(1), data, pointwise=True)), expected)


@pytest.mark.parametrize(("share", "end"), [(0.4, 20), (0.1, 3e4)])
def test_a_plateau_is_reported(share, end):
    rng = np.random.default_rng(3)
    x = np.where(rng.random(300) < share, inf, rng.exponential(end / 10, 300))
    fit = ph.fit(ph.Observations(np.minimum(x, end), censored=x > end), 2)
    assert "mean lies beyond the data" in str(fit)
    assert_allclose(fit.distribution.sf(end), np.mean(x > end), rtol=1e-2)
    ph.PhaseType(fit.distribution.pi, fit.distribution.T)
    assert "beyond" not in str(ph.fit(ph.Observations(PAID.clip(0, 2), censored=PAID > 2), 2))


@pytest.mark.parametrize(
    ("x", "options", "cause"),
    [
        (np.zeros(6), {"upper": [15, 15, 40, 40, 90, 90]}, "left-censored"),
        ([1, 2, 2], {"upper": [4, 3, 2], "left_truncation": [1, 2, 2]}, "left-censored"),
        ([0, 1, 2], {"censored": [0, 1, 1]}, "right-censored"),
        ([1, 2], {"upper": 5, "right_truncation": 5}, "right-censored"),
        ([1, 2, 3], {"censored": [1, 1, 0], "weights": [1, 1, 0]}, "right-censored"),
    ],
)
def test_data_with_no_maximum_is_refused(x, options, cause):
    for fit in (lambda data: ph.fit(data, 2), lambda data: ph.fit_em(data, ph.exponential(1))):
        with pytest.raises(ValueError, match=f"{cause}.*no maximum"):
            fit(ph.Observations(x, **options))


@pytest.mark.parametrize("weight", [1 / 400, 1 / 4])
def test_weights_that_are_shares(weight):
    x = np.random.default_rng(4).exponential(size=400)
    with pytest.warns(UserWarning, match="weights count observations"):
        ph.fit(ph.Observations(x, weights=weight), [1, 2])
    fit = ph.fit(ph.Observations(x, weights=weight), 1)
    with pytest.warns(UserWarning, match="weights count observations"):
        assert_allclose(fit.standard_error(mean), x.mean() / (400 * weight) ** 0.5, rtol=1e-6)
    assert_allclose(fit.standard_error(mean, robust=True), x.std() / 20, rtol=1e-6)


def test_the_robust_error_of_a_mean_is_that_of_a_weighted_average():
    rng = np.random.default_rng(5)
    x, weights = np.round(rng.gamma(3, size=300), 1) + 0.1, rng.uniform(1, 5, 300)
    expected = np.linalg.norm(weights * (x - np.average(x, weights=weights))) / weights.sum()
    for phases in (1, 2):
        fit = ph.fit(ph.Observations(x, weights=weights), phases)
        assert_allclose(fit.standard_error(mean, robust=True), expected, rtol=1e-4)


def test_censored_pairs_are_refused_plainly():
    pairs, censored = np.array([[1.0, 2], [2, 1]]), np.array([[0, 1], [0, 0]])
    for make in (
        lambda: ph.Observations(pairs, censored=censored),
        lambda: ph.Observations(pairs, left_truncation=0.5),
        lambda: [ph.Observations(x, censored=c) for x, c in zip(pairs.T, censored.T, strict=True)],
    ):
        with pytest.raises(ValueError, match="cannot be censored"):
            ph.fit_bivariate(make(), (1, 1, 1))


def test_an_interrupt_stops_a_fit_at_once():
    start, x = ph.coxian([1.0, 3.0, 2.0], [0.5, 0.5]), np.random.default_rng(6).gamma(2, size=4000)
    ph.fit_mle(x, start)
    timer, began = threading.Timer(0.2, _thread.interrupt_main), time.monotonic()
    # A process that runs in the background inherits a deaf ear.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        while time.monotonic() - began < 10:
            ph.fit(x, 5)
    signal.signal(signal.SIGINT, inherited)
    assert time.monotonic() - began < 3


def awkward(rng):
    """A few rows of every kind, with ties, near-ties and zeros, in any unit."""
    size = rng.integers(1, 13)

    def some():
        return rng.random(size) < rng.choice([0, 0.3, 1], p=[0.45, 0.5, 0.05])

    x = np.round(rng.gamma(rng.choice([0.5, 3]), size=size), rng.choice([0, 1, 9]))
    upper = np.where(some(), inf, np.where(some(), x + rng.choice([1e-6, 0.5, 3], size), x))
    x = np.where(some() & (upper < inf), 0, x)
    left = np.where(some(), x * rng.choice([0.5, 1, 1 - 1e-16, 1 - 3e-16, 0.999], size), 0)
    right = np.where(some(), np.where(upper < inf, upper, x) + rng.choice([0.1, 5], size), inf)
    unit = 10.0 ** rng.choice([-30, -6, 0, 9, 30])
    return ph.Observations(
        x * unit,
        upper=upper * unit,
        weights=np.where(some(), rng.choice([0.6, 7], size), 1),
        left_truncation=left * unit,
        right_truncation=right * unit,
        includes_zero=True,
    )


@pytest.mark.parametrize("seed", range(40))
def test_awkward_data_gives_a_fit_that_scipy_confirms_or_a_refusal(seed):
    data = awkward(np.random.default_rng(seed))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit has not converged")
        try:
            one, two = ph.fit(data, 1), ph.fit(data, 2)
        except ValueError as error:
            assert "-censored" in str(error) and "no maximum" in str(error)
            return
    assert two.log_likelihood >= one.log_likelihood - 1e-5
    for fit in (one, two):
        law = fit.distribution
        assert_allclose(fit.log_likelihood, scipy_log_likelihood(law, data), rtol=1e-8, atol=1e-6)
        assert_array_equal(ph.PhaseType(law.pi, law.T).T, law.T)
