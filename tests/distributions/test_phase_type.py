import chance
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import assert_close, random_model
from scipy import integrate, linalg, stats

import phjax as ph

pytestmark = pytest.mark.compile_bound
chain = ph.hypoexponential
inf, nan = np.inf, np.nan
EDGES = np.array([-1.0, 0.0, inf, nan, 1.3])

# A model with an atom of 0.2, to be compared with SciPy's expm and quadrature.
PI, T = random_model(np.random.default_rng(0), 3, atom=0.2)
MODEL, EXITS = ph.PhaseType(PI, T), -T.sum(1)
X = np.array([0.01, 0.3, 1.0, 4.0, 20.0])


def survival(x):
    return PI @ linalg.expm(T * x).sum(1)


def density(x):
    return PI @ linalg.expm(T * x) @ EXITS


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (lambda: ph.exponential(1).logpdf(1e6), -1e6),
        (lambda: ph.PhaseType([1, 0], [[-3, 1], [0.5, -4]]).logsf(800), -2106.8677716142665),
        (lambda: chain([1e9, 1e-3]).logpdf(1000), -7.907755278981137),
        (lambda: chain([300, 9000]).logpdf(0.5), -144.2623159736681),
        (lambda: ph.PhaseType([0, 1], np.diag([-1, -1000])).logpdf(10), -9993.092244721018),
        (lambda: chain([1, 1, 3]).logcdf(2), -0.7095347262613584),
        (lambda: ph.erlang(30, 1).logcdf(0.01), -212.82301929904122),
        (lambda: jax.grad(lambda r: chain([r, 2, 2]).logpdf(1))(2.0), 1 / 6),
        (
            lambda: ph.PhaseType([1, 0, 0], [[-0.3, 0.1, 0.2], [0, -1, 0], [0, 0, -2]]).logpdf(1),
            -1.6309499356236978,
        ),
    ],
)
def test_hard_cases(value, expected):
    assert_allclose(value(), expected, rtol=1e-10)


def test_a_point_does_not_feel_its_neighbours():
    among = MODEL.logpdf([1.3, 0, 1e9, inf, nan])
    assert_allclose(among[0], MODEL.logpdf(1.3), rtol=1e-13)
    assert_allclose(among[2], 1e9 * np.linalg.eigvals(T).real.max(), rtol=1e-8)


def test_published_moments():
    """BuTools 2, MomentsFromPH."""
    model = ph.PhaseType([0.1, 0.9, 0], [[-6.2, 2, 0], [2, -9, 1], [1, 0, -3]])
    expected = [0.20938722294654497, 0.10448912014333091, 0.08909150039190729]
    expected += [0.11026674096545433, 0.17953027324720897]
    assert_allclose([model.moment(k) for k in range(1, 6)], expected, rtol=1e-12)
    assert model.moment(0) == 1


def test_published_distribution():
    """The README of PhaseTypeR."""
    model = ph.PhaseType([0.9, 0.1, 0], [[-1.5, 1.5, 0], [0, -1, 1], [0, 0, -0.5]])
    x = [1, 2, 3, 4, 5]
    pdf = [0.1506327, 0.2216989, 0.1991321, 0.1482987, 0.1009037]
    cdf = [0.07030638, 0.26728005, 0.48232823, 0.65658059, 0.78032198]
    assert_allclose([model.mean(), model.var()], [3.6, 5.44], rtol=1e-13)
    assert_allclose([model.pdf(x), model.cdf(x)], [pdf, cdf], atol=5.1e-8, rtol=0)


def test_functions_agree_with_scipy():
    sf, pdf = np.vectorize(survival)(X), np.vectorize(density)(X)
    assert_allclose([MODEL.sf(X), MODEL.pdf(X), MODEL.cdf(X)], [sf, pdf, 1 - sf], rtol=1e-11)
    assert_allclose(MODEL.hazard(X), pdf / sf, rtol=1e-11)
    premiums = [integrate.quad(survival, d, inf, epsabs=0)[0] for d in X]
    assert_allclose(MODEL.stop_loss(X), premiums, rtol=1e-8)
    transform = [
        0.2 + integrate.quad(lambda x, s=s: np.exp(-s * x) * density(x), 0, inf)[0] for s in X
    ]
    assert_allclose(MODEL.laplace(X), transform, rtol=1e-8)


def test_edges():
    decay, mean = -np.linalg.eigvals(T).real.max(), -PI @ np.linalg.inv(T).sum(1)
    assert_allclose(MODEL.pdf(EDGES)[:4], [0, PI @ EXITS, 0, nan])
    assert_allclose(MODEL.sf(EDGES)[:4], [1, 0.8, 0, nan])
    assert_allclose(MODEL.cdf(EDGES)[:4], [0, 0.2, 1, nan])
    assert_allclose(MODEL.logpdf(EDGES)[:4], [-inf, np.log(PI @ EXITS), -inf, nan])
    assert_allclose(MODEL.hazard(EDGES)[:4], [0, PI @ EXITS / 0.8, decay, nan])
    assert_allclose(MODEL.stop_loss(EDGES)[:4], [mean + 1, mean, 0, nan])
    assert_allclose(MODEL.laplace(EDGES)[1:4], [1, 0.2, nan])
    assert_array_equal(MODEL.quantile([0, 0.1, 1, nan, 0.19]), [0, 0, inf, nan, 0])
    assert MODEL.logsf([]).shape == MODEL.quantile([]).shape == (0,)


def test_quantiles_in_both_tails_and_any_unit():
    levels = np.array([1e-200, 1e-6, 0.5, 0.99, 1 - 1e-13])
    for rate in (1e-9, 1.0, 1e9):
        expected = stats.gamma(3, scale=1 / rate).ppf(levels)
        assert_allclose(ph.erlang(3, rate).quantile(levels), expected, rtol=1e-11)
    stiff = ph.hyperexponential([0.5, 0.49, 0.01], [1e8, 1, 1e-8])
    levels = np.array([0.1, 0.4999, 0.5001, 0.99, 0.999])
    assert_allclose(stiff.cdf(stiff.quantile(levels)), levels, rtol=1e-12)


def test_tail_mean():
    levels, gamma = np.array([0, 0.5, 0.999, 1]), stats.gamma(3)
    expected = 3 * stats.gamma(4).sf(gamma.ppf(levels[:3])) / (1 - levels[:3])
    assert_allclose(ph.erlang(3, 1).tail_mean(levels), [*expected, inf], rtol=1e-11)


def test_the_mgf_is_infinite_from_the_pole_of_the_phases_that_are_entered():
    assert_allclose(ph.erlang(3, 2).mgf([1, 1.99, 2, 50, inf]), [8, 200**3, inf, inf, inf])
    skipping = ph.hyperexponential([0, 0, 1], [1, 1, 10])
    assert_allclose(skipping.mgf([0.5, 1, 5, 10, 11]), [20 / 19, 10 / 9, 2, inf, inf])


def test_samples_follow_the_law_and_have_the_pathwise_derivative():
    draws = np.asarray(MODEL.sample(chance.key(), 45_000))
    chance.assert_share(draws == 0, 0.2)
    chance.assert_law(draws[draws > 0][:10_000], np.vectorize(lambda x: 1 - survival(x) / 0.8))

    def mixture(weight):
        law = ph.hyperexponential([weight, 1 - weight], [1, 0.25])
        return law.sample(chance.key(1), 20_000)

    chance.assert_mean(jax.jacfwd(mixture)(0.3), 1 - 4)


def test_derived_laws():
    excess = MODEL.excess([0.0, 2.0, 1e5])
    assert excess.batch_shape == (3,)
    assert_array_equal(excess.atom, 0)
    assert_allclose(excess[1].sf(X), [survival(2 + x) / survival(2) for x in X], rtol=1e-11)
    assert_allclose(excess[2].sf(X), np.exp(X * np.linalg.eigvals(T).real.max()), rtol=1e-10)
    assert_allclose(MODEL.equilibrium().pdf(X), MODEL.sf(X) / MODEL.mean(), rtol=1e-12)
    assert_allclose(MODEL.scale(1e9).sf(1e9 * X), MODEL.sf(X), rtol=1e-12)


def test_families():
    assert_allclose(ph.erlang(3, 2).pdf(X), stats.gamma(3, scale=0.5).pdf(X), rtol=1e-12)
    mixed = ph.hyperexponential([0.2, 0.3, 0.5], [1, 2, 3])
    assert_allclose(mixed.sf(X), np.exp(-np.outer(X, [1, 2, 3])) @ [0.2, 0.3, 0.5], rtol=1e-12)
    assert_allclose(ph.coxian([1, 2, 4], [0.5, 0.25]).mean(), 1 + 0.5 / 2 + 0.125 / 4)
    assert ph.coxian(np.ones((4, 1, 3)), np.full((5, 2), 0.5)).batch_shape == (4, 5)


def test_a_batch_is_every_model_at_every_point():
    rates = np.linspace(0.5, 30, 2 * 700).reshape(2, 700)
    batch, x = ph.exponential(rates), np.linspace(0, 9, 60).reshape(3, 20)
    assert_allclose(batch.sf(x), np.exp(-rates[..., None, None] * x), rtol=1e-12)
    assert_allclose(batch[..., 3].mean(), 1 / rates[:, 3])
    assert [row.batch_shape for row in batch] == [(700,)] * len(batch) == [(700,)] * 2
    paired = jax.vmap(ph.PhaseType.logsf)(batch[0, :4], jnp.array([1.0, 2, 3, 1e4]))
    assert_allclose(paired, -rates[0, :4] * [1, 2, 3, 1e4])
    assert batch[pd.Series([False, True])].batch_shape == (1, 700)
    assert batch[[]].batch_shape == (0, 700)
    with pytest.raises(IndexError):
        batch[2]
    with pytest.raises(TypeError, match="not a batch"):
        len(MODEL)


def test_derivatives_pass_through_what_is_rounded_away():
    def cdf(pi, rate):
        return ph.PhaseType(pi, jnp.array([[-rate, 0.3], [0, -1]])).cdf(jnp.array([0.0, 1.0]))

    by_pi, by_rate = jax.jacfwd(cdf, (0, 1))(jnp.array([0.7, 0.3]), 0.1 + 0.2)
    assert_allclose(by_pi[0], [-1, -1])
    step = cdf(jnp.array([0.7, 0.3]), 0.3 + 1e-7) - cdf(jnp.array([0.7, 0.3]), 0.3)
    assert_close(by_rate, step / 1e-7, 1e-6)


def test_a_bound_method_can_be_compiled():
    assert_allclose(jax.jit(MODEL.mean)(), MODEL.mean())
    assert_allclose(jax.jit(MODEL.scale(2).mean)(), 2 * MODEL.mean())


def test_a_far_quantile_and_a_limited_mean_beside_a_plateau():
    assert_allclose(
        ph.erlang(5, 1.0).isf([1e-17, 1, 0]), [51.83693694738435, 0, np.inf], rtol=1e-12
    )
    assert_allclose(ph.exponential(2.0).isf(1e-300), 150 * np.log(10), rtol=1e-12)
    law = ph.hyperexponential([0.4, 0.6], [1e-17, 0.5])
    limits, expected = [10, 1e-20, -1, np.inf], [5.191914463601097, 1e-20, -1, 4e16]
    assert_allclose(law.limited_mean(limits), expected, rtol=1e-12)


def test_a_public_method_is_a_pytree():
    assert_allclose(jax.jit(lambda sf: sf(X))(ph.exponential(2.0).sf), np.exp(-2 * X), rtol=1e-13)


def test_a_float32_gradient_in_billions():
    slope = jax.grad(lambda mean: ph.erlang(2, 1 / mean).var() / 1e9)(np.float32(5e9))
    assert_allclose(slope, 20, rtol=1e-5)


def test_inputs_and_precision():
    expected = MODEL.sf(np.arange(5.0))
    for x in (list(range(5)), np.arange(5), pd.Series(range(5), dtype="Int64"), range(5)):
        assert_array_equal(MODEL.sf(x), expected)
    single = ph.PhaseType(np.float32([0.1, 0.9]), np.float32([[-0.3, 0.3], [0.1, -0.7]]))
    assert single.sf(1.0).dtype == np.float32
    assert single.cdf(np.float64([0.0])).dtype == np.float64
    assert single.cdf(np.float64([0.0])) == 0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ph.PhaseType([1, 0], [[-1, -0.5], [0, -1]]), r"T\[0, 1\]` is -0.5.*negative"),
        (lambda: ph.PhaseType([1, 0], [[-1, 2], [0, -1]]), r"row sum of T\[0\]` is 1.0.*positive"),
        (lambda: ph.PhaseType([0.7, 0.7], -np.eye(2)), r"sum\(pi\)` is 1.4"),
        (lambda: ph.PhaseType([-0.1, 1], -np.eye(2)), r"pi\[0\]` is -0.1"),
        (lambda: ph.PhaseType([1, 0], [[-1, 1], [1, -1]]), "never exit"),
        (lambda: ph.PhaseType([1, 0], [[-1, nan], [0, -1]]), r"T\[0, 1\]` is nan"),
        (lambda: ph.PhaseType([1, 0], -np.eye(3)), r"shape \(2,\).*shape \(3, 3\)"),
        (lambda: ph.PhaseType(np.ones((2, 1)), -np.ones((3, 1, 1))), "do not broadcast"),
        (lambda: ph.exponential([1, 0]), r"rate\[1\]` is 0.0"),
        (lambda: ph.erlang(2.5, 1), "`k` is 2.5"),
        (lambda: ph.erlang(10**6, 1), "at most 1000"),
        (lambda: ph.coxian([1, 2], [1.5]), r"continuation\[0\]"),
        (lambda: ph.coxian([1, 2], [0.5, 0.5]), "must have length 1"),
        (lambda: ph.hyperexponential([0.7, 0.7], [1, 2]), r"sum\(weights\)"),
        (lambda: MODEL.quantile([0.5, 95]), r"level\[1\]` is 95.0"),
        (lambda: MODEL.scale(-1), "`factor`"),
        (lambda: MODEL.excess(-1), "`d`"),
        (lambda: MODEL.sf(["1.0"]), "must hold numbers"),
    ],
)
def test_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_bad_traced_input_gives_nan():
    def summary(T):
        model = ph.PhaseType([1, 0], T)
        return jnp.stack([*model.sf([-1, 1, inf]), model.mean(), model.quantile(0.5)])

    bad = [[[-1, -0.5], [0, -1]], [[-1, 2], [0, -1]], [[-1, 1], [1, -1]], [[-1, 1], [0, -1]]]
    values = jax.vmap(summary)(jnp.array(bad, float))
    assert np.isnan(values[:3]).all()
    assert np.isfinite(values[3]).all()
