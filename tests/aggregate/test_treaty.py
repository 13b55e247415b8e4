import chance
import jax
import numpy as np
import pytest
from aggregate.laws import lomax, lomax_layer_sf
from numpy.testing import assert_allclose

import phjax as ph
from experiments import lattices

pytestmark = pytest.mark.compile_bound
# The index and unit of the claims, the count's mean and variance, the three terms, and two prices.
TERMS = np.array([1.4, 3.0, 6.0, 15.0, 2.0, 5.0, 3.5, 1.0, 0.5])


def treaty_of(index, unit, mean, variance, attachment, limit, deductible, *prices):
    total = ph.AggregateLoss(lomax(index, unit), mean, variance)
    return ph.Treaty(total, attachment, limit, deductible, prices)


def premium_on_lattices(index, unit, mean, variance, attachment, limit, deductible, *prices):
    """The deductible is off the lattice, so the limited means are interpolated."""
    claims = lattices.Claims(lomax_layer_sf(index, unit, attachment, limit), mean, variance)
    step = limit / 400
    bounds = (deductible + limit * np.arange(len(prices) + 2)) / step
    means = lattices.limited_means(lattices.tails([claims], step, int(bounds[-1]) + 9), step).value
    near = np.round(bounds).astype(int)[:, None] + np.arange(-2, 3)
    at_bounds = [np.polyfit(k - x, means[k - 1], 4)[-1] for k, x in zip(near, bounds, strict=True)]
    layers = np.diff(at_bounds)
    return layers.sum() / (1 + layers[:-1] @ prices / limit)


@pytest.mark.slow
def test_a_batch_of_premiums():
    cases = TERMS * np.exp(np.random.default_rng(0).uniform(-0.4, 0.4, (6, len(TERMS))))
    cases[:, 2:4] *= np.geomspace(0.02, 5, 6)[:, None]
    expected = [premium_on_lattices(*case) for case in cases]
    assert_allclose(treaty_of(*cases.T).premium(), expected, rtol=1e-6)


@pytest.mark.slow
def test_the_gradient_of_a_premium_in_every_term():
    steps = 1e-3 * np.diag(TERMS)
    changes = [premium_on_lattices(*TERMS + h) - premium_on_lattices(*TERMS - h) for h in steps]
    found = jax.grad(lambda terms: treaty_of(*terms).premium())(TERMS)
    assert_allclose(found, changes / (2 * np.diag(steps)), rtol=1e-4)


@pytest.mark.slow
def test_simulated_years_are_fair_and_have_the_laws_of_their_parts():
    treaty = treaty_of(*TERMS)
    years = treaty.simulate(chance.key(), 40_000)
    chance.assert_mean(years.premium - years.ceded, 0.0)
    chance.assert_mean(years.premium, premium_on_lattices(*TERMS[:7], 0, 0))
    whole = lattices.Claims(lomax_layer_sf(*TERMS[:2]), *TERMS[2:4])
    sf = lattices.sf_at_midpoints(lattices.tails([whole], 0.1, 500)).value
    chance.assert_share(years.gross > 49.95, sf[-1])
    assert (years.ceded <= np.maximum(years.gross - 2.0 - 3.5, 0) + 1e-12).all()
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda terms: treaty_of(*terms).simulate(chance.key()).ceded)(TERMS)


@pytest.mark.slow
def test_without_annual_terms_the_premium_is_the_expected_loss():
    total = ph.AggregateLoss(lomax(2.0), 3.0)
    found = ph.Treaty(total, 1.0, [2.0, np.inf]).premium()
    assert_allclose(found, [3 * (1 / 2 - 1 / 4), 3 / 2], rtol=1e-6)
    assert ph.Treaty(ph.AggregateLoss(lomax(0.9), 3.0), 1.0, [2.0, np.inf]).premium()[1] == np.inf


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ((-1, 1), "`attachment` is -1"),
        ((0, 0), "`limit` is 0"),
        ((0, 1, -2), "`aggregate_deductible` is -2"),
        ((0, 1, 0, [1, -1]), r"`reinstatements\[1\]` is -1"),
        ((0, 1, 0, 2), "a price for each"),
        ((0, np.inf, 0, [1]), "only a finite limit"),
        (([0, 1], [1, 2, 3]), "do not broadcast"),
    ],
)
def test_bad_terms_are_refused(terms, message):
    with pytest.raises(ValueError, match=message):
        ph.Treaty(ph.AggregateLoss(ph.exponential(1.0), 2.0), *terms)


def test_a_treaty_needs_a_total():
    with pytest.raises(ValueError, match="must be an `AggregateLoss`"):
        ph.Treaty(ph.exponential(1.0), 0.0, 1.0)
