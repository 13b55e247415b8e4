"""`fit` with its defaults against the best log-likelihoods that were known before."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import scipy_expm

import phjax as ph

pytestmark = pytest.mark.slow


CASES = {
    "danish": lambda d: ph.Observations(d["loss"]),
    "danish excess": lambda d: ph.Observations(d["loss"][d["loss"] > 1] - 1),
    "faithful": lambda d: ph.Observations(d["eruptions"]),
    "bc_paug89": lambda d: ph.Observations(d["interarrival"]),
    "loss_alae": lambda d: ph.Observations(d["alae"]),
    "veteran": lambda d: ph.Observations(d["time"], censored=d["died"] == 0),
    "bcdeter": lambda d: ph.Observations(d["lower"], upper=d["upper"]),
    "gdental": lambda d: ph.Observations(d["lower"], upper=d["upper"], weights=d["count"]),
    "secura": lambda d: ph.Observations(d["size"], left_truncation=1.2e6),
}
BEST_KNOWN = [
    ("danish", 5, -3834.949),
    ("danish", 10, -3610.013),
    ("danish excess", 5, -3324.056),
    ("faithful", 10, -428.607),
    ("faithful", 20, -387.538),
    ("bc_paug89", 5, 5060.341),
    ("loss_alae", 5, -15408.250),
    ("veteran", 3, -746.652),
    ("bcdeter", 3, -155.765),
    ("gdental", 3, -781.223),
    ("secura", 2, -5506.049),
]


def scipy_log_likelihood(law, data):
    pi, T = np.asarray(law.pi), np.asarray(law.T)

    def rows(x):
        x = np.asarray(x)[:, None]
        return np.where(x < np.inf, pi @ scipy_expm(T * np.where(x < np.inf, x, 0)[..., None]), 0)

    between = rows(data.x).sum(1) - rows(data.upper).sum(1)
    values = np.where(data.x == data.upper, rows(data.x) @ -T.sum(1), between)
    if data.left_truncation is not None:
        values /= rows(data.left_truncation).sum(1)
    return data.weights @ np.log(values)


@pytest.mark.parametrize(("name", "phases", "best"), BEST_KNOWN)
def test_the_best_known_optimum_is_reached(shared_data, name, phases, best):
    data = CASES[name](shared_data(name.split()[0]))
    fit = ph.fit(data, phases)
    assert fit.converged
    assert fit.log_likelihood > best - 0.01
    assert_allclose(
        fit.log_likelihood, scipy_log_likelihood(fit.distribution, data), atol=1e-5, rtol=0
    )


def test_values_at_the_truncation_point(shared_data):
    loss, x = shared_data("danish")["loss"], [1, 10, 50, 100, 250]
    fit = ph.fit(ph.Observations(loss, left_truncation=1), 5)
    assert -fit.distribution.T.min() <= 1.001 / np.min(loss[loss > 1] - 1)
    assert "no maximum" in str(fit)
    assert_allclose(
        fit.distribution.excess(1).sf(x), ph.fit(loss - 1, 5).distribution.sf(x), rtol=0.05
    )


def test_building_against_contents(shared_data):
    fires = shared_data("danish_multi")
    pairs = np.column_stack([fires["building"], fires["contents"]])
    law = ph.fit_bivariate(pairs, (2, 2, 2)).distribution
    assert_allclose([law.marginal(k).atom for k in (0, 1)], np.mean(pairs == 0, 0), rtol=1e-3)
    risk = ph.CramerLundberg(law.total(), arrival_rate=197.0, premium_rate=800.0)
    assert_allclose(risk.ruin_probability(0.0), 197 * pairs.sum(1).mean() / 800, rtol=1e-3)
