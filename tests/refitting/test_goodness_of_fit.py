"""The statistics against SciPy, and the p-values against simulation."""

from itertools import pairwise

import chance
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import phjax as ph
from experiments.recorded import FORMS, recorded
from phjax._data import concrete_rows
from phjax._fitting.refitting.recording import Recording

pytestmark = [pytest.mark.compile_bound, pytest.mark.filterwarnings("error::RuntimeWarning")]


def test_exact_values_give_scipys_statistics_and_p_values():
    x = np.random.default_rng(4).exponential(size=80)
    found = ph.fit(x, 1).goodness_of_fit(chance.key(), 999)
    for name in ("ks", "ad"):
        known = {"known_params": {"loc": 0}, "statistic": name}
        expected = stats.goodness_of_fit(stats.expon, x, **known)
        assert_allclose(getattr(found, name), expected.statistic, rtol=1e-6)
        assert abs(getattr(found, f"{name}_pvalue") - expected.pvalue) < 0.08
    assert "999 refitted" in str(found) and "Anderson-Darling" in str(found)


def test_one_phase_is_rejected_for_a_gamma_law():
    x = np.random.default_rng(0).gamma(1.6, size=300)
    found = ph.fit(x, 1).goodness_of_fit(chance.key())
    assert max(found.ks_pvalue, found.ad_pvalue) <= 0.01


def test_censored_values_are_compared_with_kaplan_and_meier():
    x, limit = np.random.default_rng(1).exponential(size=(2, 90))
    fit = ph.fit(ph.Observations(np.minimum(x, limit), censored=x > limit), 1)
    estimate = stats.ecdf(stats.CensoredData.right_censored(np.minimum(x, limit), x > limit)).cdf
    cdf, after = np.asarray(fit.distribution.cdf(estimate.quantiles)), estimate.probabilities
    expected = np.abs([cdf - after, cdf - np.append(0, after[:-1])]).max()
    assert_allclose(fit.goodness_of_fit(chance.key(), 1).ks, expected, rtol=1e-9)


def test_groups_are_compared_at_their_bounds_whatever_rounding_did_to_those():
    edges, counts = np.arange(6) * 0.1, np.array([30, 25, 9, 12, 4, 20])
    data = ph.Observations(edges, upper=np.append(edges[:-1] + 0.1, np.inf), weights=counts)
    fit = ph.fit(data, 1)
    cdf = np.asarray(fit.distribution.cdf(edges[1:]))
    distances = counts.cumsum()[:-1] / 100 - cdf
    widths = np.convolve(np.diff(cdf, prepend=0, append=1), [0.5, 0.5], "valid")
    found = fit.goodness_of_fit(chance.key(), 1)
    assert_allclose(found.ks, np.abs(distances).max(), rtol=1e-8)
    assert_allclose(found.ad, 100 * (distances**2 * widths / cdf / (1 - cdf)).sum(), rtol=1e-7)


def test_an_exact_row_draws_its_censoring_point_from_the_product_limit_estimate():
    """Of the rows at risk, one in three is censored at 2, and one in one at 4."""
    rows = concrete_rows(ph.Observations([1.0, 2.0, 3.0, 4.0], censored=[0, 1, 0, 1]))
    record, rng = Recording(rows, discrete=False), np.random.default_rng(chance.SEED)
    points = np.array([record(np.full(4, 9.0), rng).lower for _ in range(600)])
    assert_array_equal(points[:, 1:], np.tile([2, 4, 4], (600, 1)))
    assert set(points[:, 0]) == {2, 4}
    chance.assert_mean(points[:, 0] == 2, 1 / 3)


def test_a_row_keeps_its_groups():
    edges = [0, 1, 3, 10, np.inf]
    lower, upper = np.transpose(list(pairwise(edges)))
    record = Recording(concrete_rows(ph.Observations(lower, upper=upper)), discrete=False)
    rows = record(np.array([50, 0.2, 2.0, 9.0]), np.random.default_rng(0))
    assert_array_equal([rows.lower, rows.upper], [[10, 0, 1, 3], [np.inf, 1, 3, 10]])


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_p_values_of_a_true_law_are_uniform(form):
    rng = np.random.default_rng(chance.SEED)
    p_values = []
    for key in jax.random.split(chance.key(), 60):
        data = recorded(form, lambda size: rng.exponential(size=size), 100, rng)
        fit = ph.fit_mle(data, ph.geometric(0.3) if form == "counts" else ph.exponential(1.0))
        found = fit.goodness_of_fit(key, 7)
        p_values.append([found.ks_pvalue, found.ad_pvalue])
    # The rank among 8 statistics is uniform.
    for ranks in 8 * np.transpose(p_values):
        chance.assert_mean(ranks, 4.5)
