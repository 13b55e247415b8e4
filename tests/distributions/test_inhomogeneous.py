import chance
import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy import inf, nan
from numpy.testing import assert_allclose
from scipy import special, stats

import phjax as ph

pytestmark = [pytest.mark.compile_bound, pytest.mark.slow]
Law = ph.InhomogeneousPhaseType
PI, T = [0.5, 0.3], [[-9.0, 2.0], [0.5, -4.0]]
POWERS = {"pareto": 1.0, "burr": 0.8, "lognormal": 1.4, "weibull": 0.6, "gompertz": 1.0}
CLOCKS = {
    "pareto": lambda z, p: mp.log(1 + z),
    "burr": lambda z, p: mp.log(1 + z**p),
    "lognormal": lambda z, p: mp.log(1 + z) ** p,
    "weibull": lambda z, p: z**p,
    "gompertz": lambda z, p: mp.expm1(z),
}


def exact_sf(tail, x, unit=2.0, power=None, rate=4.0):
    """Of PI and T, from the two eigenvalues."""
    t = CLOCKS[tail](mp.mpf(x) / unit, power or POWERS[tail])
    middle, gap = -(9 + mp.mpf(rate)) / 2, mp.sqrt(((9 - mp.mpf(rate)) / 2) ** 2 + 1)
    at_zero, slope = mp.mpf(0.5) + 0.3, -(3.5 + 0.3 * (rate - mp.mpf(0.5)))
    share = (slope - at_zero * (middle - gap)) / (2 * gap)
    if t > 1e5:
        return mp.mpf(0)
    return share * mp.exp((middle + gap) * t) + (at_zero - share) * mp.exp((middle - gap) * t)


def exact_integral(function, lower=0.0, upper=inf):
    knots = [x for x in [1e-6, 1e-3, 0.1, 1, 3, 10, 100, 1e3, 1e4, 1e6, 1e9] if lower < x < upper]
    top = [upper] if upper < inf else [1e14, 1e22, 1e40, 1e70]
    return float(mp.quad(function, [lower, *knots, *top]))


@pytest.mark.parametrize(
    ("tail", "power", "peer"),
    [
        ("pareto", 1.0, stats.lomax(2.5, scale=3.0)),
        ("burr", 1.7, stats.burr12(1.7, 2.5, scale=3.0)),
        ("weibull", 0.4, stats.weibull_min(0.4, scale=3.0 * 2.5 ** (-1 / 0.4))),
        ("gompertz", 1.0, stats.gompertz(2.5, scale=3.0)),
    ],
)
def test_one_phase_is_scipys_law(tail, power, peer):
    law, x = Law(ph.exponential(2.5), tail, 3.0, power), np.geomspace(1e-9, 12, 9)
    for name in ("logpdf", "cdf", "sf"):
        assert_allclose(getattr(law, name)(x), getattr(peer, name)(x), rtol=1e-11)
    levels = [1e-12, 0.1, 0.9]
    assert_allclose(law.quantile(levels), peer.ppf(levels), rtol=1e-9)
    assert_allclose(law.sf(law.isf(levels)), levels, rtol=1e-11)
    assert_allclose(law.mean(), peer.mean(), rtol=1e-8)


@pytest.mark.parametrize("tail", POWERS)
def test_more_phases_agree_with_mpmath_in_values_and_derivatives(tail):
    has_power = POWERS[tail] != 1

    def values(theta):
        rate, unit, power, x = theta
        base = ph.PhaseType(PI, jnp.array(T).at[1, 1].set(-rate))
        law = Law(base, tail, unit, power if has_power else 1.0)
        return jnp.stack([law.sf(x), law.pdf(x), law.stop_loss(x)])

    def exact(rate, unit, power, x):
        def sf(x):
            return exact_sf(tail, x, unit, power, rate)

        return np.array([float(sf(x)), float(-mp.diff(sf, x)), exact_integral(sf, x)])

    theta, direction = np.array([4.0, 2.0, POWERS[tail], 0.7]), np.array([1.0, -0.6, 0.3, 0.2])
    found, slopes = jax.jit(lambda x: jax.jvp(values, (x,), (direction,)))(theta)
    assert_allclose(found, exact(*theta), rtol=1e-10)
    change = exact(*(theta + 1e-5 * direction)) - exact(*(theta - 1e-5 * direction))
    assert_allclose(slopes, change / 2e-5, rtol=1e-7)


def test_moments_at_the_edge_of_the_tail_index():
    power = np.array([0.05, 0.5, 1.0, 4.0, 30.0])[:, None]
    index = np.array([0.3, 1.0, 1 + 1e-6, 1.01, 2.0, 2 + 1e-5, 7.0])
    law = Law(ph.exponential(index / power), "burr", 1e6, power)
    assert_allclose(law.tail_index, np.broadcast_to(index, (5, 7)), rtol=1e-13)
    rate = index / power
    for k in (1, 2):
        expected = 1e6**k * rate * special.beta(np.abs(rate - k / power), 1 + k / power)
        assert_allclose(law.moment(k), np.where(index > k, expected, inf), rtol=1e-8)
    limit, lomax = np.array([1e-20, 3.0, 1e9, 1e40]), law[2]
    log_z, excess = np.log1p(limit / 1e6), index[:, None] - 1
    limited = 1e6 * log_z * special.exprel(-excess * log_z)
    assert_allclose(lomax.limited_mean(limit), limited, rtol=1e-9)
    above = 1e6 * np.exp(-excess * log_z) / np.where(excess > 0, excess, 1)
    assert_allclose(lomax.stop_loss(limit), np.where(excess > 0, above, inf), rtol=1e-8)


def test_moments_of_long_and_stiff_chains():
    erlang = Law(ph.erlang(30, 1.5), "pareto")
    assert_allclose(erlang.mean(), 3.0**30 - 1, rtol=1e-9)
    weights, rates = np.array([1e-9, 0.7]), np.array([1e-12, 1e8])
    stiff = Law(ph.hyperexponential(weights, rates), "weibull", 1.0, [0.1, 1.0, 9.0])
    orders = 1 / np.array([0.1, 1.0, 9.0])[:, None]
    expected = (weights * special.gamma(1 + orders) * rates**-orders).sum(1)
    assert_allclose(stiff.mean(), expected, rtol=1e-9)


def test_a_phase_that_is_never_entered_does_not_set_the_tail():
    law = Law(ph.hyperexponential([[0.0, 1.0], [1e-20, 1.0]], [0.5, 3.0]), "pareto")
    assert_allclose(law.tail_index, [3.0, 0.5])
    assert_allclose(law.mean(), [0.5, inf])
    assert ph.exponential(1.0).tail_index == inf


def test_a_lognormal_tail_has_every_moment_unless_its_power_is_one():
    law = Law(ph.exponential(0.9), "lognormal", 1.0, [1.0, 1.05, 2.0])
    assert_allclose(law.tail_index, [0.9, inf, inf])
    means = [
        mp.quad(lambda y, p=p: mp.exp(y - 0.9 * y**p), [0, 1, 10, 100, 1e3]) for p in (1.05, 2)
    ]
    assert_allclose(law.mean(), [inf, *map(float, means)], rtol=1e-9)


def test_edges_and_far_tails():
    law, x = Law(ph.erlang(2, 1.0), "weibull", 1.0, [0.25, 0.5, 3.0]), [-1, 0, inf, nan]
    assert_allclose(law.pdf(x), [[0, at_zero, 0, nan] for at_zero in (inf, 0.5, 0)])
    assert_allclose(law.cdf(x), [[0, 0, 1, nan]] * 3)
    assert_allclose(law.hazard(x), [[0, inf, 0, nan], [0, 0.5, 0, nan], [0, 0, inf, nan]])
    assert_allclose(law.stop_loss([inf, nan]), [[0, nan]] * 3)
    assert_allclose(law.quantile([0, 1, nan]), [[0, inf, nan]] * 3)
    far = np.array([1e-200, 1e50])
    assert_allclose(law[2].logpdf(far), np.log(3) + 5 * np.log(far) - far**3, rtol=1e-12)
    assert_allclose(law[2].logcdf(1e-200), 6 * np.log(1e-200) - np.log(2), rtol=1e-12)


def test_the_claims_that_pass_a_deductible():
    law = Law(ph.PhaseType(PI, T), "burr", 2.0, POWERS["burr"])
    above, x = law.excess(2.0).excess(3.0).scale(10.0), np.array([1e-11, 0.1, 40.0])
    with mp.workdps(40):
        shares = [exact_sf("burr", 5 + mp.mpf(y) / 10) / exact_sf("burr", 5) for y in x]
        expected = [float(1 - share) for share in shares]
    assert_allclose(above.cdf(x), expected, rtol=1e-10)
    assert_allclose(above.quantile(expected), x, rtol=1e-9)
    beyond = exact_integral(lambda y: exact_sf("burr", y), 5.0) / float(exact_sf("burr", 5))
    assert_allclose(above.mean(), 10 * beyond, rtol=1e-9)
    assert_allclose(law.tail_mean(law.cdf(5.0)), 5 + beyond, rtol=1e-9)


def test_samples_and_reverse_mode():
    def draws(unit):
        return Law(ph.exponential(2.5), "pareto", unit).sample(chance.key(), 6500)

    sample, slopes = jax.jvp(draws, (3.0,), (3.0,))
    chance.assert_law(sample, stats.lomax(2.5, scale=3.0).cdf)
    assert_allclose(slopes, sample)
    law = Law(ph.exponential(2.5), "pareto", 3.0)
    slopes = jax.grad(lambda law: law.mean())(law)
    assert_allclose([slopes.unit, slopes.base.T[0, 0], slopes.power], [1 / 1.5, 3 / 1.5**2, 0])
    assert_allclose(eqx.tree_at(lambda law: law.unit, law, jnp.array([3.0, 6.0])).mean(), [2, 4])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("lomax",), "`tail` is 'lomax'.*'pareto'"),
        (("pareto", 1.0, 2.0), "no power"),
        (("lognormal", 1.0, 0.5), "power of 1 or more"),
        (("burr", [1.0, 0.0]), r"`unit\[1\]` is 0.0"),
    ],
)
def test_bad_clocks_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        Law(ph.exponential(1.0), *arguments)


def test_a_bad_traced_clock_gives_nan():
    def sf(power):
        return Law(ph.exponential(1.0), "pareto", 1.0, power).sf(jnp.array([-1.0, 0.0, 1.0, inf]))

    assert np.isnan(jax.jit(sf)(2.0)).all()
