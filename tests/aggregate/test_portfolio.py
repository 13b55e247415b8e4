import jax
import numpy as np
import pytest
from aggregate.laws import lomax, lomax_layer_sf
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import phjax as ph
from experiments import lattices

pytestmark = pytest.mark.compile_bound
COUNTS = np.arange(1, 120)


def exponential_total_sf(mean, x):
    return stats.poisson.pmf(COUNTS, mean) @ special.gammaincc(COUNTS, x)


@pytest.mark.slow
def test_an_allocation_at_an_atom():
    """Claims are all but surely at their limits, so every outcome can be listed."""
    sizes, means, levels = np.array([1.0, 2.5]), [3.0, 0.8], np.array([0.01, 0.5, 0.9, 0.995])
    claims = [ph.Layer(ph.exponential(1e-12), limit=size) for size in sizes]
    book = ph.Portfolio(map(ph.AggregateLoss, claims, means))
    counts = np.indices((40, 40)).reshape(2, -1).T
    chances, amounts = stats.poisson.pmf(counts, means).prod(1), counts * sizes
    totals = amounts.sum(1)
    expected = []
    for level in levels:
        x = min(total for total in totals if chances @ (totals <= total) >= level)
        part = (chances @ (totals <= x) - level) / (chances @ (totals == x))
        expected.append(chances * ((totals > x) + part * (totals == x)) @ amounts / (1 - level))
    assert_allclose(book.allocate(levels), expected, rtol=1e-5)


@pytest.mark.slow
def test_a_predictive_allocation_keeps_the_draws_paired():
    """Lines of like claims share each outcome in proportion to their mean counts."""
    means = np.array([[2.0, 9.0, 4.0], [7.0, 12.0, 1.0]])
    book = ph.Portfolio([ph.AggregateLoss(ph.exponential(1.0), row) for row in means]).predictive()
    both = means.sum(0)
    x = optimize.brentq(lambda x: sum(exponential_total_sf(n, x) for n in both) / 3 - 0.01, 1, 99)
    weights = stats.poisson.pmf(COUNTS, both[:, None])
    above = weights @ (COUNTS * special.gammaincc(COUNTS + 1, x))
    expected = (means / both * above).mean(1) / 0.01
    assert_allclose(book.allocate(0.99), expected, rtol=1e-5)
    assert_allclose(book.tail_mean(0.99), expected.sum(), rtol=1e-6)


@pytest.mark.slow
def test_a_sum_that_holds_a_layer_of_a_total():
    cover = ph.Layer(ph.AggregateLoss(ph.exponential(1.0), 8.0), 6.0, 4.0)
    book = ph.Portfolio([cover, ph.exponential(0.5)])

    def expected(x):
        def covered(y):
            return 0.5 * np.exp(-0.5 * (x - y)) * exponential_total_sf(8.0, 6 + y)

        return np.exp(-0.5 * x) + integrate.quad(covered, 0, min(x, 4))[0]

    x = [0.3, 3.9, 4.0, 4.2, 20.0]
    assert_allclose(book.sf(x), list(map(expected, x)), rtol=1e-4)


@pytest.mark.slow
def test_a_total_of_mixed_truncated_and_retained_claims():
    kept = ph.Layer(lomax(1.5), 1.0, 2.0, share=0.5).retained()
    claims = ph.mixture([0.4, 0.6], [lomax(2.0).truncate(0.5, 3.0), kept])
    whole = lomax_layer_sf(2.0)

    def sf(x):
        recorded = (whole(np.clip(x, 0.5, 3)) - whole(3)) / (whole(0.5) - whole(3))
        return 0.4 * recorded + 0.6 * lomax_layer_sf(1.5)(x + np.clip(x - 1, 0, 1))

    cells = np.array([10, 98, 101, 350, 601, 1999])
    tails = lattices.tails([lattices.Claims(sf, 3.0)], 0.01, 2000)
    found = ph.AggregateLoss(claims, 3.0).sf(0.01 * (cells + 0.5))
    assert_allclose(found, lattices.sf_at_midpoints(tails).value[cells], rtol=1e-6)


@pytest.mark.slow
def test_eager_derivatives_of_a_total_compose():
    def sf(mean):
        return ph.AggregateLoss(ph.exponential(1.0), mean).sf(12.0)

    below, at, above = (exponential_total_sf(5 + h, 12.0) for h in (-1e-3, 0, 1e-3))
    _, pullback = jax.vjp(sf, 5.0)
    assert_allclose(jax.jit(pullback)(1.0), (above - below) / 2e-3, rtol=1e-5)
    assert_allclose(jax.hessian(sf)(5.0), (above - 2 * at + below) / 1e-6, rtol=1e-4)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (lambda: [], "is empty"),
        (lambda: ph.exponential([1.0, 2.0]), r"pass `list\(batch\)`"),
        (lambda: [ph.exponential(1.0), ph.geometric(0.5)], r"`lines\[1\]` is a DiscretePhaseType"),
        (lambda: [ph.exponential([1.0, 2.0]), ph.exponential([1.0, 2, 3])], "do not broadcast"),
    ],
)
def test_bad_lines_are_refused(lines, message):
    with pytest.raises(ValueError, match=message):
        ph.Portfolio(lines())


@pytest.mark.slow
def test_a_total_serves_as_claims():
    """A geometric number of exponential claims adds up to an exponential law with an atom."""
    total, plain = (
        ph.AggregateLoss(ph.exponential(1.0), 2.0, 6.0),
        ph.PhaseType([2 / 3], [[-1 / 3]]),
    )
    found, expected = (
        ph.CramerLundberg(claims, 1.0, 2.4).ruin_probability([0.0, 5.0, 150.0])
        for claims in (total, plain)
    )
    assert_allclose(found, expected, rtol=1e-6)
    assert_allclose(ph.AggregateLoss(total, 6.0).sf(45.0), exponential_total_sf(4, 15), rtol=1e-6)
