import arviz
import chance
import jax
import numpy as np
import pytest
from scipy import signal, stats

import phjax as ph


def autoregressive(rng, shape, rho):
    """Standard normal chains along axis 1, with correlation rho^lag."""
    noise = rng.normal(size=(shape[0], shape[1] + 200, *shape[2:]))
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise, axis=1)[:, 200:]


def test_estimates_and_shapes():
    values = autoregressive(chance.rng(0), (3, 101, 2, 4), 0.5)
    summary = ph.summarize(values, levels=[0.0, 0.1, 1.0])
    np.testing.assert_allclose(summary.mean, values.mean((0, 1)))
    np.testing.assert_allclose(summary.sd, values.std((0, 1), ddof=1))
    np.testing.assert_allclose(summary.quantiles, np.quantile(values, [0, 0.1, 1], axis=(0, 1)))
    assert summary.quantile_errors.shape == (3, 2, 4)
    assert summary.ess.shape == summary.rhat.shape == summary.mean_error.shape == (2, 4)
    assert ph.summarize(values[..., :0]).quantiles.shape == (5, 2, 0)


@pytest.mark.parametrize("rho", [-0.3, 0.0, 0.9])
def test_errors_match_the_scatter_of_repeated_runs(rho):
    # Each tolerance covers the estimator's bias and six standard errors of the ratio.
    runs = autoregressive(chance.rng(1), (4, 1000, 4000), rho)
    summary = ph.summarize(runs[..., :700])
    means = runs.mean((0, 1))
    quantiles = np.quantile(runs, summary.levels, axis=(0, 1))
    np.testing.assert_allclose(summary.mean_error.mean(), means.std(), rtol=0.12)
    np.testing.assert_allclose(summary.quantile_errors.mean(1), quantiles.std(1), rtol=0.15)
    np.testing.assert_allclose(summary.ess.mean(), 4000 * (1 - rho) / (1 + rho), rtol=0.06)


def test_quantile_errors_of_independent_draws_follow_formula_6_of_the_paper():
    summary = ph.summarize(autoregressive(chance.rng(2), (4, 2000, 400), 0))
    p = np.array([0.025, 0.25, 0.5])
    expected = np.sqrt(p * (1 - p) / 8000) / stats.norm.pdf(stats.norm.ppf(p))
    np.testing.assert_allclose(summary.quantile_errors.mean(1)[:3], expected, rtol=0.06)


@pytest.mark.parametrize("shift, stretch", [(0, 1), (0.7, 1), (0, 3)])
def test_diagnostics_agree_with_arviz(shift, stretch):
    values = np.exp(autoregressive(np.random.default_rng(3), (4, 500), 0.7))
    values[0] = (values[0] - 1) * stretch + 1 + shift
    summary = ph.summarize(values)
    np.testing.assert_allclose(summary.rhat, arviz.rhat(values), rtol=1e-10)
    np.testing.assert_allclose(summary.ess, arviz.ess(values), rtol=0.02)
    tail = arviz.ess(values, method="tail", prob=(0.05, 0.95))
    np.testing.assert_allclose(summary.tail_ess, tail, rtol=0.05)
    assert (summary.rhat > 1.05) == ((shift, stretch) != (0, 1))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("constant", [0.0, 0.1, np.inf])
def test_a_constant_has_no_error(constant):
    summary = ph.summarize(np.full((2, 50), constant))
    assert (summary.mean, summary.sd, summary.mean_error) == (constant, 0, 0)
    assert (summary.ess, summary.rhat) == (100, 1)
    assert (summary.quantiles == constant).all() and (summary.quantile_errors == 0).all()


@pytest.mark.filterwarnings("error")
def test_stuck_chains_disagree():
    summary = ph.summarize(np.repeat([[0.1], [0.3]], 50, axis=1))
    assert summary.rhat == np.inf and summary.ess < 5


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("threshold", [1.0, -0.3])
def test_infinite_draws_leave_lower_quantiles_and_diagnostics(threshold):
    values = autoregressive(chance.rng(4), (4, 4000), 0.3)
    plain, summary = (
        ph.summarize(values),
        ph.summarize(np.where(values > threshold, np.inf, values)),
    )
    assert summary.mean == summary.quantiles[-1] == np.inf
    np.testing.assert_allclose(summary.quantiles[:2], plain.quantiles[:2])
    np.testing.assert_allclose(summary.quantile_errors[:2], plain.quantile_errors[:2])
    assert summary.rhat < 1.01 and 4000 < summary.ess < 16_000
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(summary))


def test_nan_spoils_only_its_own_quantity_and_scale_spoils_none():
    values = autoregressive(chance.rng(5), (2, 100, 1), 0.3) * [1, 1e-250, 1e250, 1]
    values[0, 0, 3] = np.nan
    summary = ph.summarize(values)
    np.testing.assert_allclose(
        summary.mean_error[:3] / np.array([1, 1e-250, 1e250]), summary.mean_error[0]
    )
    assert all(np.isnan(leaf[..., 3]).all() for leaf in jax.tree.leaves(summary))


def test_prints_as_a_table():
    lines = str(ph.summarize(autoregressive(chance.rng(6), (2, 20, 40), 0), [0.5])).splitlines()
    assert lines[0].split() == ["mean", "sd", "50%", "ess", "rhat"]
    assert lines[1].split()[0] == "[0]" and "10 more" in lines[-1]


def test_refusals():
    with pytest.raises(ValueError, match=r"values\[None\]"):
        ph.summarize(np.ones(100))
    with pytest.raises(ValueError, match=r"levels\[1\]` is 95"):
        ph.summarize(np.ones((2, 10)), [0.5, 95])
    with pytest.raises(ValueError, match="concrete"):
        jax.jit(ph.summarize)(np.ones((2, 10)))
