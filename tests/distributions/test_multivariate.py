import itertools

import chance
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import phjax as ph

pytestmark = [pytest.mark.compile_bound, pytest.mark.slow]
inf, nan = np.inf, np.nan
POINTS = np.array([[0.3, 1.1], [1.1, 0.3], [0.7, 0.7], [0.0, 0.5], [2.0, 900.0]])


def eiseles_example(a, b):
    """(Z1, max(Z1, Z2)) for exponentials of rates a and b."""
    return ph.MultivariatePhaseType(
        [1, 0, 0], [[-a - b, b, a], [0, -a, 0], [0, 0, -b]], [[1, 1, 0], [1, 1, 1]]
    )


def test_eiseles_example():
    a, b = 1.0, 2.0
    law, (s, t) = eiseles_example(a, b), POINTS.T
    crossed = np.exp(-a * t) + np.exp(-b * t) * (np.exp(-a * s) - np.exp(-a * t))
    assert_allclose(law.sf(POINTS), np.where(s < t, crossed, np.exp(-a * s)), rtol=1e-12)
    assert_allclose(law.cdf(POINTS), np.expm1(-a * np.minimum(s, t)) * np.expm1(-b * t), rtol=1e-12)
    interior, tie = np.log(a * b) - a * s - b * t, np.log(a * -np.expm1(-b * t)) - a * t
    assert_allclose(law.logpdf(POINTS), [interior[0], -inf, tie[2], -inf, interior[4]], rtol=1e-12)
    assert_allclose(law.tie_probability(), b / (a + b))


def test_eiseles_copula():
    u = np.array(list(itertools.product([0, 0.1, 0.5, 0.9, 1], repeat=2)))
    expected = np.minimum(u[:, 0] * np.sqrt(u[:, 1]), u[:, 1])
    assert_allclose(eiseles_example(1.5, 1.5).copula(u), expected, atol=1e-13)
    # A copula has uniform margins, also across atoms.
    edge = u[u.max(-1) == 1]
    with_atoms = ph.MultivariatePhaseType(
        [0.3, 0.2, 0.2], eiseles_example(1, 2).T, [[1, 1, 0], [1, 0, 1]]
    )
    assert_allclose(with_atoms.copula(u)[u.max(-1) == 1], edge.min(-1), atol=1e-13)


def marshall_olkin(a, b, c):
    T = jnp.array([[-a - b - c, b, a], [0, -a - c, 0], [0, 0, -b - c]])
    return ph.MultivariatePhaseType([1, 0, 0], T, [[1, 1, 0], [1, 0, 1]])


def test_marshall_olkin():
    a, b, c = 0.5, 0.2, 0.3
    law, (s, t) = marshall_olkin(a, b, c), POINTS.T
    survival = np.exp(-a * s - b * t - c * np.maximum(s, t))
    assert_allclose(law.sf(POINTS), survival, rtol=1e-11)
    hazards = [a * (b + c), b * (a + c), c, 0, a * (b + c)]
    assert_allclose(law.pdf(POINTS), survival * hazards, rtol=1e-11)
    cov = law.cov()
    assert_allclose(cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1]), c / (a + b + c))
    assert_allclose(law.minimum().mean(), 1 / (a + b + c))
    slope = jax.jacfwd(lambda c: marshall_olkin(a, b, c).sf(POINTS))(c)
    assert_allclose(slope, -np.maximum(s, t) * survival, rtol=1e-10)


def test_edges_and_batches():
    law = marshall_olkin(0.5, 0.2, 0.3)
    x = [[-1, 2], [inf, 2], [nan, 2], [-1, -1], [inf, inf]]
    assert_allclose(law.sf(x), [np.exp(-1), 0, nan, 1, 0])
    assert_allclose(law.cdf(x), [0, 1 - np.exp(-1), nan, 0, 1])
    assert_allclose(law.pdf(x), [0, 0, nan, 0, 0])
    batch = ph.MultivariatePhaseType(law.pi, np.multiply.outer([1, 2], law.T), law.sets)
    assert_allclose(batch.sf(POINTS[:4]), [law.sf(POINTS)[:4], law.sf(2 * POINTS)[:4]], rtol=1e-12)
    assert batch.sample(jax.random.key(0), 3).shape == (2, 3, 2)
    assert batch[1].total().batch_shape == ()


def random_law(components, discrete):
    """A phase for each set of running components, and one for none. Every piece has mass."""
    rng = np.random.default_rng(components)
    sets = np.array(list(itertools.product([True, False], repeat=components))).T
    allowed = (sets[:, :, None] >= sets[:, None, :]).all(0)
    moves = np.column_stack(
        [(0.5 + rng.random(allowed.shape)) * allowed, 0.5 + rng.random(len(allowed))]
    )
    P = moves[:, :-1] / moves.sum(-1, keepdims=True)
    pi = rng.dirichlet(np.full(len(P) + 1, 5))[:-1]
    if discrete:
        return ph.DiscreteMultivariatePhaseType(pi, P, sets)
    return ph.MultivariatePhaseType(pi, 3 * (P - np.eye(len(P))), sets)


def pieces(components):
    """Points and weights of a quadrature on every piece: each ranking, with rank 0 at zero."""
    nodes, weights = np.polynomial.laguerre.laggauss(10)
    nodes, weights = nodes / 2, weights * np.exp(nodes) / 2
    for ranks in itertools.product(range(components + 1), repeat=components):
        if set(ranks) | {0} == set(range(max(ranks) + 1)):
            for index in itertools.product(range(10), repeat=max(ranks)):
                times = np.cumsum([0, *nodes[list(index)]])
                yield times[list(ranks)], weights[list(index)].prod()


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("components", [2, 3])
def test_masses_add_to_one_and_samples_agree(components, discrete):
    law = random_law(components, discrete)
    if discrete:
        points = np.array(list(itertools.product(range(28), repeat=components)))
        masses = np.asarray(law.pmf(points))
    else:
        points, weights = map(np.array, zip(*pieces(components), strict=True))
        masses = np.asarray(law.pdf(points)) * weights
    assert_allclose(masses.sum(), 1, atol=1e-6)
    assert_allclose(masses @ points, law.mean(), atol=1e-5)
    assert_allclose(np.cov(points.T, aweights=masses, ddof=0), law.cov(), atol=2e-4)

    draws = np.asarray(law.sample(chance.key(), 250_000))
    x = np.random.default_rng(0).integers(0, 3, (8, components)) * (1 if discrete else 0.2)
    chance.assert_share((draws > x[:, None]).all(-1), law.sf(x))
    chance.assert_share((draws <= x[:, None]).all(-1), law.cdf(x))
    derived = [
        (law.marginal(1), draws[:, 1]),
        (law.minimum(), draws.min(-1)),
        (law.maximum(), draws.max(-1)),
    ]
    if not discrete:
        derived.append((law.total(), draws.sum(-1)))
        ties = (np.ptp(draws, axis=-1) == 0) & (draws[:, 0] > 0)
        chance.assert_share(ties, law.tie_probability())
    for one, values in derived:
        chance.assert_share(values == 0, one.atom)
        chance.assert_mean(values, one.mean())


def test_components_that_never_run_together_have_minimum_zero():
    law = ph.MultivariatePhaseType([0.5, 0.5], -np.eye(2), np.eye(2))
    assert law.minimum().atom == 1
    assert law.tie_probability() == 0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: ph.MultivariatePhaseType([1, 0], [[-2, 1], [1, -2]], [[1, 1], [1, 0]]),
            r"T\[1, 0\].*enters `sets\[1\]`",
        ),
        (
            lambda: ph.DiscreteMultivariatePhaseType([1, 0], [[0, 0.5], [0, 0]], [[0, 1]]),
            r"enters `sets\[0\]`",
        ),
        (lambda: ph.MultivariatePhaseType([1, 0], -np.eye(2), [[1, 1, 0]]), "`sets` has shape"),
        (lambda: ph.MultivariatePhaseType([1, 0], -np.eye(2), [[0, 2]]), "true or false"),
        (lambda: eiseles_example(1, 1).sf([1, 2, 3]), "last axis"),
        (lambda: eiseles_example(1, 1).marginal(2), "`k` is 2"),
    ],
)
def test_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_traced_way_back_into_a_set_gives_nan():
    def mean(T):
        return ph.MultivariatePhaseType([1, 0], T, [[1, 1], [1, 0]]).mean()

    assert np.isnan(jax.jit(mean)(jnp.array([[-2.0, 1], [1, -2]]))).all()
