import logging

import chance
import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import scipy_expm
from scipy import stats

import phjax as ph

inf = np.inf
SAMPLE = np.random.default_rng(0).lognormal(-0.32, 0.8**0.5, 250)


def scipy_log_likelihood(law, x):
    pi, T = np.asarray(law.pi), np.asarray(law.T)
    return np.log(pi @ scipy_expm(T * x[:, None, None]) @ -T.sum(1)).sum()


def test_open_ended_groups():
    groups = ph.Observations([0, 2, 4], upper=[2, 4, inf], weights=[5, 3, 2])
    for fit in (
        ph.fit(groups, 1),
        ph.fit_em(groups, ph.exponential(9)),
        ph.fit_mle(groups, ph.exponential(9)),
    ):
        assert fit.converged
        assert_allclose(fit.distribution.exit_rates, np.log(15 / 7) / 2, rtol=1e-6)


def test_constant_data():
    fit = ph.fit([2.0] * 50, 3)
    assert_allclose(fit.log_likelihood, 50 * (np.log(6.75) - 3), atol=1e-4)
    assert_allclose([fit.distribution.mean(), fit.distribution.var()], [2, 4 / 3], rtol=1e-4)


def test_fewer_points_than_parameters():
    x = [30, 45, 200, 610]
    fit = ph.fit(x, 3, structure="coxian")
    assert 4 * (-np.log(np.mean(x)) - 1) <= fit.log_likelihood < inf


@pytest.mark.parametrize("x", [[0, 0, 0], [3.0], [0, 5], [1e-30, 1, 1e30]])
def test_degenerate_data_ends_with_a_finite_result(x):
    fit = ph.fit(x, 2)
    assert np.isfinite(fit.log_likelihood)
    assert_allclose(fit.distribution.atom, np.mean(np.array(x) == 0))
    assert_allclose(fit.distribution.mean(), np.mean(x), rtol=1e-5)


def test_an_outlier_whose_density_underflows():
    data = ph.Observations([1.0, 1e4], weights=[1e4, 1])
    assert_allclose(ph.fit(data, 1).distribution.mean(), 2e4 / 10001, rtol=1e-7)


def test_the_fit_is_reproducible_and_follows_the_unit():
    fit = ph.fit(SAMPLE, 3)
    assert_array_equal(ph.fit(SAMPLE, 3).distribution.T, fit.distribution.T)
    for unit in (1e-9, 1e9):
        other = ph.fit(SAMPLE * unit, 3)
        assert_allclose(other.log_likelihood + 250 * np.log(unit), fit.log_likelihood, atol=1e-6)
        assert_allclose(other.distribution.T * unit, fit.distribution.T, atol=1e-3)


@pytest.mark.parametrize(
    "structure", ["general", "coxian", "canonical", "hyperexponential", "hyper_erlang"]
)
def test_structures(structure):
    fit = ph.fit(SAMPLE, 4, structure=structure)
    law, T = fit.distribution, np.asarray(fit.distribution.T)
    assert fit.converged
    assert fit.structure == structure
    assert fit.history[-1] == fit.log_likelihood
    assert_allclose(fit.log_likelihood, scipy_log_likelihood(law, SAMPLE), rtol=1e-10)
    assert fit.log_likelihood <= ph.fit(SAMPLE, 4).log_likelihood + 1e-4
    if structure != "general":
        assert_array_equal(T, np.triu(np.tril(T, 0 if structure == "hyperexponential" else 1)))
    if structure == "coxian":
        assert_array_equal(law.pi, [1, 0, 0, 0])
        assert_allclose(fit.log_likelihood, ph.fit(SAMPLE, 4, structure="canonical").log_likelihood)
    if structure == "canonical":
        assert_array_equal(law.exit_rates[:3], 0)
    if structure == "hyper_erlang":
        linked = np.diag(T, 1) > 0
        assert_allclose(np.diag(T)[1:][linked], -np.diag(T, 1)[linked])
        assert fit.parameters == 2 * (4 - linked.sum()) - 1


def test_several_orders_are_compared():
    x = stats.gamma(3).ppf((np.arange(600) + 0.5) / 600)
    fit = ph.fit(x, range(1, 5))
    assert fit.distribution.phases == 3
    assert [row[0] for row in fit.comparison] == [1, 2, 3, 4]
    assert_allclose(fit.aic, 2 * 5 - 2 * fit.log_likelihood)
    assert_allclose(fit.bic, 5 * np.log(600) - 2 * fit.log_likelihood)
    assert_allclose(jax.jit(lambda fit: fit.bic)(fit), fit.bic)
    assert "<- chosen" in str(fit)


@pytest.mark.slow
def test_thirty_phases_do_no_worse_than_ten():
    assert ph.fit(SAMPLE, 30).log_likelihood >= ph.fit(SAMPLE, 10).log_likelihood


def test_a_bootstrap_compiles_nothing(caplog):
    rng = np.random.default_rng(0)
    ph.fit(SAMPLE, 2)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        for size in (250, 250, 231, 300):
            ph.fit(rng.choice(SAMPLE, size), 2)
    assert not [record.message[:80] for record in caplog.records if "ompil" in record.message]


def test_every_optimiser_reaches_the_same_optimum_and_keeps_zeros():
    start = ph.coxian([2.0, 1.0], [0.5])
    x = np.random.default_rng(2).exponential(np.repeat([0.3, 4.0], 150))
    fits = [ph.fit_em(x, start), ph.fit_mle(x, start), ph.fit_mle(x, start, optax.adam(0.05))]
    for fit in fits:
        assert fit.converged
        assert fit.distribution.T[1, 0] == fit.distribution.pi[1] == 0
        assert_allclose(fit.log_likelihood, fits[1].log_likelihood, atol=1e-4)
        assert_allclose(fit.log_likelihood, scipy_log_likelihood(fit.distribution, x), rtol=1e-10)
        assert_allclose(fit.history[0], scipy_log_likelihood(start, x), rtol=1e-10)
    assert (np.diff(fits[0].history) > -1e-9).all()


def test_stopping_early_is_said():
    with pytest.warns(UserWarning, match="not converged after 3 steps"):
        fit = ph.fit_em(SAMPLE, ph.coxian([1.0, 3.0], [0.5]), max_steps=3)
    assert not fit.converged
    assert "NOT converged" in repr(fit)


def test_em_at_a_standstill_has_not_converged():
    """Under the start, all but e^-30 of the paths are unseen, and they hold the rate in place."""
    data = ph.Observations(10 + SAMPLE, left_truncation=10)
    with pytest.warns(UserWarning, match="not converged"):
        assert not ph.fit_em(data, ph.exponential(3)).converged
    fit = ph.fit_mle(data, ph.exponential(3))
    assert_allclose(fit.distribution.mean(), SAMPLE.mean())
    assert "extrapolation" in str(fit)
    with pytest.warns(UserWarning, match="do not cover"):
        assert_allclose(fit.standard_error(mean), SAMPLE.mean() / 250**0.5, rtol=1e-6)


def test_truncation_on_both_sides_recovers_the_law():
    rng = chance.rng()
    x, left = rng.gamma(2, 1, 40_000), rng.choice([0, 1, 2], 40_000)
    seen = (x > left) & (x < 5)
    fit = ph.fit(ph.Observations(x[seen], left_truncation=left[seen], right_truncation=5), 2)
    chance.assert_within_error(fit.distribution.mean(), 2, error=0.013)


def mean(law):
    return law.mean()


def test_standard_errors():
    assert_allclose(ph.fit(SAMPLE, 1).standard_error(mean), SAMPLE.mean() / 250**0.5, rtol=1e-6)
    # The fitted mean is the sample's however many phases are spare, and so is its error.
    x = np.random.default_rng(4).exponential(size=400)
    assert_allclose(ph.fit(x, 5).standard_error(mean), x.std() / 20, rtol=0.05)
    zeros = ph.fit(np.append(SAMPLE, np.zeros(50)), 2)
    assert_allclose(zeros.standard_error(lambda law: law.atom), (5 / 36 / 300) ** 0.5, rtol=1e-5)


def test_a_parameter_that_the_data_cannot_determine_has_infinite_error():
    x = np.random.default_rng(2).exponential(np.repeat([0.3, 4.0], 150))
    fit = ph.fit_mle(x, ph.PhaseType([0.5, 0.5], [[-3.0, 0.5], [0.1, -0.4]]))
    canonical = ph.fit(x, 2, structure="canonical")
    assert fit.standard_error(lambda law: law.pi[0]) == inf
    assert_allclose(fit.standard_error(mean), canonical.standard_error(mean), rtol=1e-3)


def test_counts():
    counts = np.random.default_rng(5).negative_binomial(2, 0.25, 3000)
    values, weights = np.unique(counts, return_counts=True)
    fit = ph.fit_discrete(ph.Observations(values, weights=weights), 2)
    assert fit.log_likelihood >= stats.nbinom(2, 0.25).logpmf(counts).sum()
    assert_allclose(fit.distribution.atom, np.mean(counts == 0))
    assert_allclose(fit.distribution.mean(), counts.mean(), rtol=1e-5)
    assert_allclose(fit.log_likelihood, ph.fit_discrete(counts, 2).log_likelihood)


def test_pairs_with_zeros_and_ties():
    T = [[-3, 1.5, 0.5, 0.5], [0, -1, 0.2, 0.4], [0, 0, -0.7, 0], [0, 0, 0, -2]]
    truth = ph.MultivariatePhaseType([0.6, 0.1, 0.1, 0.1], T, [[1, 1, 1, 0], [1, 1, 0, 1]])
    pairs = truth.sample(chance.key(), 23_000)
    start = ph.MultivariatePhaseType(
        np.full(4, 0.25),
        np.triu(np.ones((4, 4)), 1) * [[1], [1], [0], [0]] - np.diag([6, 3, 1, 1]),
        truth.sets,
    )
    grid = np.stack(np.meshgrid([0, 0.3, 1, 3], [0, 0.3, 1, 3]), -1)
    # A fit is at least as precise as a plain share of the sample.
    sf = np.asarray(truth.sf(grid))
    errors = np.sqrt(sf * (1 - sf) / len(pairs))
    by_em = ph.fit_em(pairs, start, tolerance=1e-6)
    assert (np.diff(by_em.history) > -1e-8).all()
    for fit in (by_em, ph.fit_mle(pairs, start), ph.fit_bivariate(pairs, (2, 1, 1))):
        chance.assert_within_error(fit.distribution.sf(grid), sf, errors)
        assert fit.log_likelihood > ph.log_likelihood(truth, pairs)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ph.fit(ph.Observations([1, 2], censored=True), 2), "right-censored"),
        (lambda: ph.fit([1, np.nan], 2), "NaN"),
        (lambda: ph.fit(np.ones((5, 1)), 2), "flat array"),
        (lambda: ph.fit(SAMPLE, 0), "`phases` is 0"),
        (lambda: ph.fit(SAMPLE, 5000), "at most 1000"),
        (lambda: ph.fit(SAMPLE, 2, structure="acyclic"), "`structure`"),
        (lambda: ph.fit(SAMPLE, [1, 2], criterion="hqc"), "`criterion`"),
        (lambda: ph.fit(SAMPLE, 2, key=7), "`key`"),
        (lambda: ph.fit_em(SAMPLE, 3), "`initial` is a int"),
        (lambda: ph.fit_mle(SAMPLE, ph.exponential([1, 2])), "batch shape"),
        (lambda: ph.fit_mle(SAMPLE, ph.exponential(1), "adam"), "optax"),
        (lambda: ph.fit_discrete([1, 2.5], 2), "whole"),
        (
            lambda: ph.fit_bivariate([[1, 2], [3, 0]], (1, 0, 1)),
            r"0 = x\[1\] < x\[0\].*only the first",
        ),
        (lambda: ph.fit_bivariate([[1, 2]], 3), "three numbers"),
        (lambda: jax.jit(lambda x: ph.fit(x, 2))(SAMPLE), "concrete"),
    ],
)
def test_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
