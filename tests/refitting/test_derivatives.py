"""Derivatives through a fit, against closed forms and differences of independent fits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import phjax as ph

pytestmark = [pytest.mark.compile_bound, pytest.mark.filterwarnings("error::RuntimeWarning")]
slow = pytest.mark.slow
X = np.random.default_rng(0).lognormal(size=100)


def mean(law):
    return law.mean()


@pytest.mark.parametrize("phases", [1, pytest.param(3, marks=slow), pytest.param(7, marks=slow)])
def test_the_fitted_mean_moves_as_the_samples_does_however_many_phases_are_spare(phases):
    rng = np.random.default_rng(phases)
    for x in (X, rng.exponential(1e6, 100), rng.gamma(2, size=100), rng.pareto(1.2, 100)):
        fit = ph.fit(x, phases, structure="coxian")
        slopes = jax.grad(lambda x, fit=fit: ph.refit(fit, x).mean())(x)
        assert_allclose(slopes, 1 / 100, rtol=1e-5)
        expected = (x - x.mean()) / 100
        assert_allclose(fit.influence(mean), expected, atol=1e-5 * np.abs(expected).max())


def test_a_censored_mean_moves_by_one_over_the_number_of_events():
    def fitted_mean(x):
        return ph.refit(ph.exponential(1.0), ph.Observations(x, censored=X > 2)).mean()

    assert_allclose(jax.grad(fitted_mean)(X.clip(max=2)), 1 / (X <= 2).sum(), rtol=1e-9)


def test_influence_keeps_the_order_the_ties_and_the_rows_of_no_weight():
    x, weights = np.array([4, 0, 1, 4, 9, 2, 0.0]), np.array([1, 2, 3, 0.5, 0, 1, 0])
    fit = ph.fit(ph.Observations(x, weights=weights), 1)
    found = fit.influence(lambda law: jnp.stack([law.mean(), law.atom]))
    values = np.column_stack([x, x == 0])
    expected = (values - np.average(values, 0, weights)) / weights.sum()
    assert_allclose(found, expected, atol=1e-10)


def test_a_zero_of_no_weight_has_no_derivative_where_there_is_no_atom():
    found = ph.fit(ph.Observations([1, 3, 0], weights=[1, 1, 0]), 1).influence(mean)
    assert_allclose(found, [-0.5, 0.5, np.nan])


@slow
def test_second_derivatives_in_the_values_and_the_weights():
    def rate(both):
        return -ph.refit(ph.exponential(1.0), ph.Observations(both[0], weights=both[1])).T[0, 0]

    both = np.array([[0.5, 1.0, 4.0], [1.0, 2.0, 0.0]])
    expected = jax.hessian(lambda both: both[1].sum() / (both[0] @ both[1]))(both)
    assert_allclose(jax.jit(jax.hessian(rate))(both), expected, atol=1e-9)


def scipy_fit(law_of, start, columns):
    """A root of the differences of the log-likelihood, in the logarithms of the parameters."""
    lower, upper, weights, left, right = columns

    def log_likelihood(logs):
        pdf, sf = law_of(*np.exp(logs))
        events = np.where(lower == upper, pdf(lower), sf(lower) - sf(upper))
        return np.average(np.log(events / (sf(left) - sf(right))), weights=weights)

    def gradient(logs):
        def change(step):
            return log_likelihood(logs + step) - log_likelihood(logs - step)

        return [8 * change(step) - change(2 * step) for step in 1e-3 * np.eye(len(logs))]

    near = optimize.minimize(lambda logs: -log_likelihood(logs), np.log(start)).x
    return np.exp(optimize.root(gradient, near, tol=1e-12).x)


def lomax(rate, unit):
    law = stats.lomax(rate, scale=unit)
    return law.pdf, law.sf


def burr(rate, unit, power):
    law = stats.burr12(power, rate, scale=unit)
    return law.pdf, law.sf


def two_exponentials(odds, first, second):
    shares, rates = np.array([odds, 1]) / (1 + odds), np.array([first, second])
    return (
        lambda x: np.exp(-np.multiply.outer(x, rates)) @ (shares * rates),
        lambda x: np.exp(-np.multiply.outer(x, rates)) @ shares,
    )


def on_clock(tail):
    return lambda rate, *clock: ph.InhomogeneousPhaseType(ph.exponential(rate), tail, *clock)


def as_coxian(odds, first, second):
    """Two exponentials, as a chain with a rate that is not identified."""
    onward = (first - second) / (1 + odds)
    return ph.PhaseType([1.0, 0.0], [[-first, onward], [0.0, -second]])


MODELS = {
    "pareto": (lomax, on_clock("pareto"), [2.5, 2.0]),
    "burr": (burr, on_clock("burr"), [2.5, 2.0, 1.0]),
    "plain": (two_exponentials, as_coxian, [3.0, 2.0, 0.4]),
}


def far_values(law):
    claims = ph.Layer(law, limit=50.0)
    return jnp.stack([law.sf(30.0), ph.Layer(law, 5.0, 10.0).mean(), claims.mean()])


def ruin(law):
    return ph.CramerLundberg(law, 0.4).ruin_probability(20.0)[None]


@slow
@pytest.mark.parametrize("model", ["pareto", "burr"])
def test_the_largest_claim_moves_the_tail_as_it_moves_scipys_fit(model):
    law_of, our_law, start = MODELS[model]
    x = np.sort(2 * np.random.default_rng(3).pareto(2.5, 200))
    fit = ph.fit(x, 1, tail=model)

    def results(law):
        return jnp.concatenate([far_values(law), ruin(law)])

    def of_scipy(step):
        moved = np.append(x[:-1], x[-1] + step)
        columns = moved, moved, np.ones(200), 0.0, np.inf
        return np.asarray(results(our_law(*scipy_fit(law_of, start, columns))))

    _, found = jax.jvp(lambda x: results(ph.refit(fit, x)), (x,), (np.eye(200)[-1],))
    step = 2e-3 * x[-1]
    assert_allclose(found, (of_scipy(step) - of_scipy(-step)) / (2 * step), rtol=1e-4)


@slow
@pytest.mark.parametrize("model", MODELS)
def test_every_column_of_censored_and_truncated_data_moves_the_fit_as_it_moves_scipys(model):
    law_of, our_law, start = MODELS[model]
    rng = np.random.default_rng(1)
    x = 2 * rng.pareto(2.5, 900)
    x = x[(x > 0.11) & (x < 39)][:500]
    kind = np.arange(500) % 5
    upper = np.select([kind == 0, (kind == 1) & (x > 1)], [1.3 * x, np.inf], x)
    left, right = np.where(kind < 3, 0.1, 0), np.where(kind == 4, 40, np.inf)
    columns = np.stack([x, upper, rng.uniform(0.5, 2, 500), left, right])
    direction = np.nan_to_num(columns, posinf=0) * rng.uniform(0, 1, columns.shape)
    direction[1] = np.where(upper == x, direction[0], direction[1])

    def ours(columns):
        lower, *options = columns
        names = "upper", "weights", "left_truncation", "right_truncation"
        data = ph.Observations(lower, **dict(zip(names, options, strict=True)))
        return ph.refit(our_law(*start), data).sf(8.0)

    def of_scipy(step):
        return law_of(*scipy_fit(law_of, start, columns + step * direction))[1](8.0)

    value, gradient = jax.value_and_grad(ours)(columns)
    assert_allclose(value, of_scipy(0), rtol=1e-7)
    expected = (of_scipy(1e-3) - of_scipy(-1e-3)) / 2e-3
    assert_allclose(np.vdot(gradient, direction), expected, rtol=1e-4)


@slow
def test_jit_of_vmap_of_grad_of_ruin():
    """Ruin from a capital of zero is the load, which the sample's mean fixes."""
    samples = np.random.default_rng(2).lognormal(size=(3, 100))
    fit = ph.fit(X, 2)

    def ruin_at(capital, x):
        return ph.CramerLundberg(ph.refit(fit, x), 0.3).ruin_probability(capital)

    both = jax.jit(jax.vmap(jax.value_and_grad(ruin_at, 1), (None, 0)))
    assert_allclose(both(0.0, samples)[1], 0.3 / 100, rtol=1e-6)

    def of_fit_mle(x):
        law = ph.fit_mle(x, fit.distribution, tolerance=1e-15).distribution
        return ph.CramerLundberg(law, 0.3).ruin_probability(10.0)

    for x, gradient in zip(samples, both(10.0, samples)[1], strict=True):
        direction = np.sqrt(x) * 2e-3
        near, far = (of_fit_mle(x + k * direction) - of_fit_mle(x - k * direction) for k in (1, 2))
        assert_allclose(gradient @ direction, (8 * near - far) / 12, rtol=1e-4)


def test_a_held_clock_passes_on_its_derivative():
    start = ph.InhomogeneousPhaseType(ph.exponential(1.0), "pareto", 2.0)
    fit = ph.fit_em(X, start)

    def rate(unit):
        moved = jax.tree.map(lambda x: unit if x is fit.distribution.unit else x, fit)
        return -ph.refit(moved, X).base.T[0, 0]

    expected = jax.value_and_grad(lambda unit: 1 / jnp.log1p(X / unit).mean())(3.0)
    assert_allclose(jax.value_and_grad(rate)(np.float64(3.0)), expected, rtol=1e-9)


@slow
def test_what_the_data_do_not_determine_has_no_influence():
    start = ph.PhaseType([0.5, 0.5], [[-2.0, 0.5], [0.2, -0.5]])
    fit = ph.fit_mle(X, start)
    with pytest.warns(UserWarning, match="do not determine"):
        found = fit.influence(lambda law: jnp.stack([law.T[0, 1], law.mean()]))
    assert np.isnan(found[:, 0]).all()
    assert_allclose(found[:, 1], (X - X.mean()) / 100, atol=1e-8)
