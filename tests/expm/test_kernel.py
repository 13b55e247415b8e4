import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from reference import assert_close, exact_chain, exact_logs, random_model
from scipy import stats

import phjax as ph
from phjax._distributions.chains.events import reward_vectors
from phjax._expm import expectation_at
from phjax._expm.plain import Table


@pytest.fixture(autouse=True)
def _many_digits():
    with mp.workdps(70):
        yield


@jax.jit
def logs(pi, T, x):
    """The log density, log survival and log cdf at each point, from one compilation."""
    model = ph.PhaseType(pi, T)
    kind = jnp.tile(jnp.arange(3), len(x))
    values = expectation_at(
        model._chain, reward_vectors(model.exit_rates), jnp.repeat(x, 3), kind, log=True
    )
    return values.reshape(-1, 3)


@pytest.mark.parametrize("seed", range(24))
def test_random_models_agree_with_mpmath(seed):
    rng = np.random.default_rng(seed)
    pi, T = random_model(
        rng,
        5,
        decades=rng.choice([0, 4, 12, 24]),
        density=rng.choice([0, 0.3, 1]),
        atom=rng.choice([0, 0.2]),
    )
    fastest, slowest = np.max(-np.diag(T)), np.min(-np.diag(T))
    x = np.array([1e-90 / fastest, 1e-3 / fastest, 0.1 / slowest, 1e4 / slowest, 1e12 / slowest])
    x = np.append(x, 10 ** rng.uniform(-np.log10(fastest), 2 - np.log10(slowest), 3))
    start, Q = exact_chain(pi, T)
    assert_close(logs(pi, T, x), [exact_logs(start, Q, point) for point in x])


@pytest.mark.parametrize("largest", [1.0, 50.0, 1e4, 1e7, 1e15])
def test_many_points_agree_with_the_gamma_law(largest):
    """Large arrays take the table alone, or the table and the ladder, or also the wide numbers."""
    x, model = np.geomspace(1e-4, largest, 700), ph.erlang(6, 2.0)
    values = logs(model.pi, model.T, x)
    assert_close(values[:, 0], stats.gamma(6, scale=0.5).logpdf(x))
    assert_close(values[:, 2], stats.gamma(6, scale=0.5).logcdf(x))


def test_a_long_chain_whose_entries_span_more_than_floating_point():
    x = np.array([1e-300, 1e-9, 0.5, 100.0, 1e9, 1e300])
    assert_close(ph.erlang(100, 1.0).logpdf(x), stats.gamma(100).logpdf(x))


def test_plain_values_at_any_stiffness():
    x = np.array([1e99, 1e100, 3e101, 1e300])
    model = ph.hypoexponential([1e100, 1e-100])
    np.testing.assert_allclose(model.sf(x), np.exp(-1e-100 * x), rtol=1e-12)


def test_a_tiny_exit_rate_among_huge_jump_rates():
    T = np.array([[-(1e6 + 0.3e6 + 1e-3), 1e6, 0.3e6], [1e6, -1e6, 0], [7e5, 0, -7e5]])
    pi = np.array([1.0, 0, 0, 0, 0])
    T = np.block([[T, np.zeros((3, 2))], [np.zeros((2, 3)), -np.eye(2)]])
    x = np.geomspace(1, 1e5, 8)
    assert_close(logs(pi, T, x), [exact_logs(*exact_chain(pi, T), point) for point in x])


# Both equal rates and zero entries, at points near zero, ordinary, and far in the tail.
PI = np.array([1.0, 0.0, 0.0])
RATES = np.array([[-2.0, 2.0, 0.0], [0.0, -2.0, 1.5], [0.0, 0.0, -2.0]])
POINTS = np.array([1e-3, 0.7, 30.0, 900.0])


def directions(seed):
    """A change of pi, T and x. It keeps pi's sum, and scales with x."""
    rng = np.random.default_rng(seed)
    d_pi = rng.random(3)
    return d_pi - d_pi.mean(), 1e-3 * rng.random((3, 3)), POINTS * rng.random(4) / 100


def along(s):
    """The log density on a plane through the model."""
    moves = zip((PI, RATES, POINTS), directions(0), directions(1), strict=True)
    pi, T, x = (base + s[0] * first + s[1] * second for base, first, second in moves)
    return ph.PhaseType(pi, T).logpdf(x)


def exact_along(point):
    def function(a, b):
        start, Q = exact_chain(PI, RATES)
        x = mp.mpf(POINTS[point])
        for step, (d_pi, d_T, d_x) in ((a, directions(0)), (b, directions(1))):
            x += step * d_x[point]
            for i in range(3):
                start[i] += step * d_pi[i]
                for j in range(3):
                    Q[i, j] += step * d_T[i, j]
                    Q[i, 3] -= step * d_T[i, j]
        return exact_logs(start, Q, x)[0]

    return function


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.compile_bound
def test_first_derivatives(mode):
    orders = [(1, 0), (0, 1)]
    expected = [[mp.diff(exact_along(i), (0, 0), n, h=1e-20) for n in orders] for i in range(4)]
    assert_close(jax.jit(mode(along))(jnp.zeros(2)), expected)


@pytest.mark.parametrize(
    ("outer", "inner"),
    [(jax.jacfwd, jax.jacfwd), (jax.jacfwd, jax.jacrev), (jax.jacrev, jax.jacrev)],
)
@pytest.mark.compile_bound
def test_second_derivatives(outer, inner):
    orders = [[(2, 0), (1, 1)], [(1, 1), (0, 2)]]
    expected = [
        [[mp.diff(exact_along(i), (0, 0), n, h=1e-20) for n in row] for row in orders]
        for i in range(4)
    ]
    assert_close(jax.jit(outer(inner(along)))(jnp.zeros(2)), expected, 1e-9)


@pytest.mark.compile_bound
def test_derivatives_through_the_table(monkeypatch):
    """At the higher rate most points lie beyond the table, and go on by the ladder."""
    x, near, looked_up = np.linspace(0, 30, 2500), Table.near, []
    monkeypatch.setattr(Table, "near", lambda *given: looked_up.append(1) or near(*given))

    def survival(rate, x):
        return ph.erlang(2, rate).sf(x).sum()

    for rate in (1.5, 150.0):
        by_rate, by_x = jax.grad(survival, (0, 1))(rate, x)
        assert_close(by_rate, np.sum(-rate * x**2 * np.exp(-rate * x)))
        assert_close(by_x, -(rate**2) * x * np.exp(-rate * x))
        curvature = jax.hessian(survival)(rate, x)
        assert_close(curvature, np.sum((rate * x - 1) * x**2 * np.exp(-rate * x)))
    assert looked_up


@pytest.mark.compile_bound
def test_reverse_mode_through_closed_exits():
    def values(rate):
        law, joined = ph.erlang(20, rate), ph.convolve(ph.erlang(12, rate), ph.erlang(8, rate))
        return jnp.stack([law.logpdf(1.0), joined.logcdf(1.0), jnp.log(law.quantile(1e-30))])

    peer = stats.gamma(20)
    assert_close(jax.jit(jax.jacrev(values))(1.0), [19, peer.pdf(1) / peer.cdf(1), -1])


def test_the_slope_of_a_stiff_model_keeps_its_digits():
    slope = jax.grad(ph.hypoexponential([1e9, 1e-3]).sf)(1000.0)
    np.testing.assert_allclose(slope, -1e-3 * np.exp(-1), rtol=1e-10)


gradient = jax.jit(jax.grad(lambda model, x: model.logpdf(x)))


def test_an_overflowing_derivative_leaves_the_others_alone():
    slopes = gradient(ph.PhaseType([0, 1], [[-1, 0], [0, -1000]]), 10.0)
    assert_close(slopes.T[1, 1], 10 - 1e-3)
    assert_close(slopes.pi[1], 1.0)
    assert slopes.pi[0] > 1e200


@pytest.mark.parametrize("x", [1e3, 1e9, 1e14, 1e20, 1e200])
def test_the_gradient_far_in_the_tail_is_that_of_the_decay_rate(x):
    T = np.array([[-3, 1], [0.5, -4]])
    values, right = np.linalg.eig(T)
    top = values.argmax()
    expected = np.outer(np.linalg.inv(right)[top], right[:, top])
    slopes = gradient(ph.PhaseType([1, 0], T), x)
    np.testing.assert_allclose(slopes.T / x, expected, atol=1e-10 + 3 / x)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-4)])
@pytest.mark.compile_bound
def test_derivatives_hold_at_every_size_of_the_result(dtype, tolerance):
    """The square of a probability underflows long before the probability needs rescuing."""
    x = np.linspace(0.01, -1.2 * np.log(np.finfo(dtype).tiny), 40, dtype=dtype)

    def total(rate):
        return ph.erlang(2, rate).logpdf(x).sum()

    slope, curvature = jax.jit(lambda rate: jax.jvp(jax.grad(total), (rate,), (rate,)))(dtype(1))
    np.testing.assert_allclose(slope, np.sum(2 - x), rtol=tolerance)
    np.testing.assert_allclose(curvature, -2 * len(x), rtol=tolerance * x.max())


def test_float32_keeps_about_five_digits():
    for seed, decades in enumerate([0, 0, 6, 6]):
        pi, T = (
            a.astype(np.float32)
            for a in random_model(np.random.default_rng(seed), 5, decades=decades)
        )
        x = (np.geomspace(1e-9, 1e4, 8) / np.min(-np.diag(T))).astype(np.float32)
        values = logs(pi, T, x)
        assert values.dtype == np.float32
        start, Q = exact_chain(pi.astype(float), T.astype(float))
        start[5] = 0
        assert_close(values, [exact_logs(start, Q, float(point)) for point in x], 2e-5)
