import chance
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy import inf, nan
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import phjax as ph
from experiments import slow_routes

pytestmark = [pytest.mark.compile_bound, pytest.mark.slow]
Law, KEY = ph.InhomogeneousPhaseType, chance.key()


def lomax(index, unit):
    return Law(ph.exponential(index), "pareto", unit)


def capped(limit):
    return ph.Layer(ph.exponential(1.0), limit=limit)


@pytest.mark.parametrize(
    ("claims", "premium", "capitals", "expected"),
    [
        (
            lambda: lomax(2, 1),
            1.1,
            [10, 100, 1000, 1e6],
            [0.6271279495928, 0.1648591408940, 0.01134433713065, 1.00025539849e-5],
        ),
        (
            lambda: lomax(5, 4),
            1.2,
            [5, 20, 50],
            [0.426988123366, 0.0745221262282, 0.00284702841104],
        ),
        (lambda: Law(ph.erlang(2, 3), "pareto", 2), 3, [10, 100], [0.48992726061, 0.03196604024]),
        (
            lambda: Law(ph.exponential(1), "weibull", power=0.5),
            2.5,
            [10, 100],
            [0.52967884181, 0.03764308549],
        ),
        (lambda: capped(2), 1, [2, 7], [0.59399415029, 0.21560253312]),
        (lambda: ph.Layer(lomax(2, 1), limit=5), 1, [20], [0.04610185171]),
    ],
)
def test_ultimate_ruin(claims, premium, capitals, expected):
    model = ph.CramerLundberg(claims(), 1, premium)
    assert_allclose(model.ruin_probability(capitals), expected, rtol=1e-6)


def test_the_danish_fit_and_its_capital():
    model = ph.CramerLundberg(lomax(1.6551759852, 1.5663821), 196, 600)
    assert_allclose(model.ruin_probability([500, 2000]), [0.0865761, 0.0341458], rtol=1e-5)
    capitals = model.required_capital([0.0865761, 0.0341458, 0.99, 0])
    assert_allclose(capitals, [500, 2000, 0, inf], rtol=1e-5)
    assert model.adjustment_coefficient() == 0
    with pytest.warns(RuntimeWarning, match="above about 1e-11"):
        assert np.isnan(model.required_capital(1e-14))


def test_ruin_at_the_edges_and_in_any_unit():
    for unit in (1e-9, 1.0, 3e9):
        model = ph.CramerLundberg(lomax(2, unit), 1, 1.1 * unit)
        values = model.ruin_probability(unit * np.array([-1, 0, 10, 1e6, inf, nan]))
        assert_allclose(values, [1, 1 / 1.1, 0.6271279495928, 1.00025539849e-5, 0, nan], rtol=1e-6)
        # Far below the absolute error that is promised, the asymptote still shows.
        assert_allclose(model.ruin_probability(1e30 * unit), 1e-29, rtol=1e-3)
    for index, rate, premium, expected in [(1, 1, 9, 1), (2, 1, 1, 1), (2, 1, 0, 1), (1, 0, 1, 0)]:
        model = ph.CramerLundberg(lomax(index, 1), rate, premium)
        assert_allclose(model.ruin_probability([0, 5, 1e9]), expected)
    with pytest.raises(ValueError, match="plain phases"):
        model.deficit(1.0)
    with pytest.raises(ValueError, match="plain phases"):
        ph.SparreAndersen(lomax(2, 1), ph.exponential(1.0))


def test_plain_claims_get_the_exact_answers_by_the_general_route():
    capitals = np.array([0, 0.01, 1, 30, 1000, 1e5])
    for premium in (1.01, 3.0):
        exact, general = (
            ph.CramerLundberg(c, 1, premium) for c in (ph.exponential(1), capped(inf))
        )
        logs = general.log_ruin_probability(capitals)
        assert_allclose(logs, exact.log_ruin_probability(capitals), rtol=1e-9, atol=1e-7)
        assert_allclose(general.adjustment_coefficient(), 1 - 1 / premium, rtol=1e-9)
    root = optimize.brentq(lambda R: special.exprel(2 * (R - 1)) * 2 - 1, 1e-3, 1)
    assert_allclose(ph.CramerLundberg(capped(2), 1, 1).adjustment_coefficient(), root, rtol=1e-9)


def test_the_slope_of_ruin_in_every_term_of_a_layer():
    def ruin(theta):
        rate, attachment, limit, share, premium, capital = theta
        claims = ph.Layer(ph.exponential(rate), attachment, limit, share)
        return ph.CramerLundberg(claims, 1, premium).ruin_probability(capital)

    def slowly(rate, attachment, limit, share, premium, capital):
        def sf(x):
            return np.exp(-rate * (attachment + x / share))

        return slow_routes.ruin(sf, 1 / premium, [capital], share * limit)[0]

    slopes = jax.jit(jax.grad(ruin))
    assert_allclose(slopes(np.array([1.0, 0, 2, 1, 1, 7]))[2], 0.434898, rtol=1e-5)
    theta, way = np.array([0.8, 0.3, 2, 0.7, 0.8, 3]), 1e-5 * np.array([1, 2, -3, 1, -2, 5])
    change = (slowly(*theta + way) - slowly(*theta - way)) / 2
    assert_allclose(slopes(theta) @ way, change, rtol=1e-4)


def test_ruin_within_a_horizon():
    model = ph.CramerLundberg(lomax(2, 1), 1, 1.1)
    values = model.ruin_probability([10, 10, 100], [1, 100, 1000])
    assert_allclose(values, [0.0088164, 0.3820206, 0.0902656], atol=1e-6)
    model = ph.CramerLundberg(lomax(0.7, 1), 1, 2.0)
    values = model.ruin_probability([0, 4, 4], [3, 3, 0])
    lattice = [slow_routes.ruin_by(lambda x: (1 + x) ** -0.7, 0.5, u, 6, 1 / 16) for u in (0, 4)]
    assert_allclose(values, [*lattice, 0], atol=1e-5)


def test_a_horizon_at_a_million_mean_claims():
    # From `slow_routes.ruin_by_far`, at a loading of 1% and a tail index of 1.3.
    claims = ph.InhomogeneousPhaseType(ph.hyperexponential([0.7, 0.3], [9, 1.3]), "pareto")
    model = ph.CramerLundberg(claims, 1 / (1.01 * 1.0875))
    found = model.ruin_probability([[1e3], [1e6]], [1e4, 1e8])
    assert_allclose(found, [[0.2122814, 0.8478191], [0.0000433, 0.1958838]], atol=1e-6)


def test_a_horizon_for_limited_claims_by_lattice_and_by_simulation():
    model, capitals = ph.CramerLundberg(capped(2), 1, 1), np.array([0.5, 2, 3])
    values = model.ruin_probability(capitals, 1.5)
    lattice = [
        slow_routes.ruin_by(lambda x: np.exp(-x) * (x < 2), 1, u, 1.5, 1 / 32) for u in capitals
    ]
    assert_allclose(values, lattice, atol=1e-5)
    for claims, capital, horizon, probability in [
        (capped(2), 2, 1.5, values[1]),
        (lomax(2, 1), 10, 100, 0.3820206),
    ]:
        premium = 1 if capital == 2 else 1.1
        times = ph.CramerLundberg(claims, 1, premium).simulate(KEY, capital, horizon, 50_000)
        chance.assert_share(np.isfinite(times), probability)


@pytest.mark.parametrize(
    ("mean", "variance", "x", "expected"),
    [
        (2, None, 5, 0.0860655223998),
        (200, None, 260, 0.00234995281988),
        (10_000, None, 10_400, 0.00252211317634),
        (50, 200, 100, 0.00412734390745),
    ],
)
def test_totals_of_exponential_claims(mean, variance, x, expected):
    total = ph.AggregateLoss(ph.exponential(1), mean, variance)
    assert_allclose(total.sf(x), expected, rtol=1e-6)
    assert_allclose([total.mean(), total.var()], [mean, mean + (variance or mean)], rtol=1e-9)


def test_a_heavy_total_its_quantiles_and_its_samples():
    total, chances = ph.AggregateLoss(lomax(2, 1), 20), [0.126183915438, 0.000617873126372]
    assert_allclose(total.sf([30, 200]), chances, rtol=1e-6)
    assert_allclose(total.sf([-1, 0, 1e20, inf, nan]), [1, -np.expm1(-20), 2e-39, 0, nan])
    assert_allclose(total.isf([*chances, 1, 0]), [30, 200, 0, inf], rtol=1e-6)
    draws = total.sample(KEY, 25_000)
    chance.assert_share(draws > 30, chances[0])


def test_stop_loss_and_slopes_of_a_total():
    def exact(mean, variance, rate, d):
        n = np.arange(1, 300)
        weights = stats.nbinom.pmf(n, mean**2 / (variance - mean), mean / variance)
        tails = special.gammaincc(n + np.array([[1], [0]]), rate * d)
        return weights @ (n / rate * tails[0] - d * tails[1])

    def premium(theta):
        return ph.AggregateLoss(ph.exponential(theta[2]), *theta[:2]).stop_loss(theta[3])

    theta, way = np.array([5.0, 9.0, 2.0, 7.0]), 1e-5 * np.array([1, -2, 0.3, 1])
    value, slope = jax.jit(lambda x: jax.jvp(premium, (x,), (way,)))(theta)
    assert_allclose(value, exact(*theta), rtol=1e-7)
    assert_allclose(slope, (exact(*theta + way) - exact(*theta - way)) / 2, rtol=1e-5)


def test_a_total_of_capped_claims_has_atoms():
    total, x = ph.AggregateLoss(capped(1.5), 3.0), np.array([0.3, 1.5, 1.51, 3 - 1e-9, 3.0, 16.5])
    expected = [slow_routes.capped_exponential_total_sf(1.5, 3.0, y, 45) for y in x]
    assert_allclose(total.sf(x), expected, rtol=1e-6)
    inside_the_atom = 1 - (expected[3] + expected[4]) / 2
    assert total.quantile(inside_the_atom) == 3.0


def test_a_total_beyond_the_finest_grid_says_so():
    skewness = 6e10 / 2e10**1.5
    by_edgeworth = 0.5 - skewness / 6 / np.sqrt(2 * np.pi)
    assert_allclose(ph.AggregateLoss(ph.exponential(1), 1e10).sf(1e10), by_edgeworth, rtol=1e-7)
    with pytest.warns(RuntimeWarning, match="too many"):
        assert np.isnan(ph.AggregateLoss(ph.exponential(1), 1e13).sf(1e13))
    with pytest.raises(ValueError, match=r"`count_variance` is 2.0.*below `count_mean`"):
        ph.AggregateLoss(ph.exponential(1), 3, 2)


def test_a_layer_of_a_layer():
    kept = ph.Layer(ph.Layer(lomax(0.8, 2.0), 1.0, 20.0, 0.5), [0.0, 2.0, 11.0], 6.0, 0.9)
    peer, starts, widths = stats.lomax(0.8, scale=2.0), [1, 5, 21], np.array([12, 12, 0])

    def moment(k, start, width):
        return slow_routes.integral(lambda x: k * x ** (k - 1) * peer.sf(start + x), 0, width)

    first, second = (0.45**k * np.vectorize(moment)(k, starts, widths) for k in (1, 2))
    assert_allclose(kept.mean(), first, rtol=1e-10)
    assert_allclose(kept.var(), second - first**2, rtol=1e-10)
    one, x = kept[1], np.array([-1, 0, 0.9, 5.39, 5.41, inf, nan])
    expected = [1, *peer.sf(5 + x[1:4] / 0.45), 0, 0, nan]
    assert_allclose(one.sf(x), expected, rtol=1e-10)
    assert_allclose(one.cdf(x), 1 - np.array(expected), rtol=1e-10)
    assert_allclose(one.isf([0.9, expected[2], 0.01]), [0, 0.9, 5.4], rtol=1e-10)
    below = 0.45 * moment(1, 5, 2)
    assert_allclose(one.limited_mean([-1, 0.9, inf]), [-1, below, first[1]], rtol=1e-10)
    assert_allclose(one.stop_loss([-1, 0.9, 6]), [first[1] + 1, first[1] - below, 0], rtol=1e-10)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ((-1.0,), "`attachment` is -1"),
        ((0, nan), "`limit` is nan"),
        ((0, 1, 1.5), "`share` is 1.5"),
    ],
)
def test_bad_terms_are_refused(terms, message):
    with pytest.raises(ValueError, match=message):
        ph.Layer(ph.exponential(1.0), *terms)


def test_the_slopes_of_a_layers_mean():
    def mean(theta):
        return ph.Layer(ph.exponential(1.0), *theta).mean()

    slopes = jax.jit(jax.grad(mean))
    for start, limit, share in [(0, inf, 1), (1, 2, 0.5), (1, 2, 0), (1, 0, 1)]:
        ends = np.exp([-start, -start - limit])
        expected = [share * (ends[1] - ends[0]), share * ends[1], ends[0] - ends[1]]
        assert_allclose(slopes(jnp.array([start, limit, share], float)), expected, atol=1e-10)
