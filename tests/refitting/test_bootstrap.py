"""The bootstrap, residuals, and what a saved fit can still do."""

import chance
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from released.record import FORMATS, HERE
from scipy import stats

import phjax as ph

pytestmark = [pytest.mark.compile_bound, pytest.mark.filterwarnings("error::RuntimeWarning")]
X = np.random.default_rng(0).lognormal(size=100)


def test_whole_weights_are_ties():
    """With the values 1 and 2, a resample's mean tells how many twos it has."""
    fit = ph.fit(ph.Observations([1.0, 2.0], weights=[30, 10]), 1)
    laws = fit.bootstrap(chance.key(), 400)
    twos = 40 * (np.asarray(laws.mean()) - 1)
    assert laws.batch_shape == (400,)
    assert_allclose(twos, twos.round(), atol=1e-5)
    chance.assert_mean(twos, 10)
    chance.assert_mean((twos - 10) ** 2, 7.5)
    untied = ph.fit([1.0] * 30 + [2.0] * 10, 1).bootstrap(chance.key(), 400)
    assert_allclose(untied.T, laws.T, rtol=1e-7)


def test_other_weights_stay_with_their_rows():
    fit = ph.fit(ph.Observations([1.0, 2.0], weights=[1.5, 0.5]), 1)
    means = np.asarray(fit.bootstrap(chance.key(), 60).mean())
    assert set(means.round(6)) == {1.0, 1.25, 2.0}
    with pytest.warns(UserWarning, match="shares of a table"):
        ph.fit(ph.Observations([1.0, 2.0], weights=[0.75, 0.25]), 1).bootstrap(chance.key(), 2)


def test_a_key_gives_the_same_first_replicates_however_many_follow():
    fit = ph.fit(X, 1)
    few, many = (fit.bootstrap(jax.random.key(1), count).T for count in (3, 21))
    assert_array_equal(few, many[:3])
    assert not np.isin(fit.bootstrap(jax.random.key(2), 3).T, few).any()


def test_a_resample_with_no_maximum_is_nan_and_warns():
    fit = ph.fit(ph.Observations([1.0, 2.0, 2.0], censored=[0, 1, 1]), 1)
    with pytest.warns(RuntimeWarning, match="of 200 replicates"):
        means = np.asarray(fit.bootstrap(chance.key()).mean())
    chance.assert_mean(np.isnan(means), (2 / 3) ** 3)
    assert set(means[~np.isnan(means)].round(6)) == {1.0, 2.0, 5.0}


def test_bad_arguments():
    fit = ph.fit(X, 1)
    for arguments, message in [
        ({"key": 0}, "`key` is 0"),
        ({"key": chance.key(), "replicates": 0}, "`replicates` is 0"),
        ({"key": chance.key(), "devices": "cpu"}, "`devices` is 'cpu'"),
    ]:
        for method in (fit.bootstrap, fit.goodness_of_fit):
            with pytest.raises(ValueError, match=message):
                method(**arguments)
    with pytest.raises(ValueError, match="real numbers"):
        fit.influence(lambda law: law.phases)
    pairs = ph.load(HERE / "format_2/fit_of_pairs.npz")
    for method in (pairs.goodness_of_fit, pairs.residuals):
        with pytest.raises(ValueError, match="multivariate"):
            method(chance.key())


def test_residuals_of_exact_values_keep_their_digits_in_both_tails():
    x = np.append(X, [1e-30, 1e4])
    fit = ph.fit(ph.Observations(x, weights=np.append(np.ones(100), [0, 0])), 1)
    logs = -x / X.mean()
    found = np.asarray(fit.residuals())
    assert_allclose(stats.norm.logsf(found), logs, rtol=1e-6)
    assert_allclose(stats.norm.logcdf(found[-2]), np.log(-logs[-2]), rtol=1e-6)


@pytest.mark.parametrize("is_count", [False, True])
def test_residuals_of_a_true_law_are_normal_and_lie_within_their_rows(is_count):
    rng = np.random.default_rng(chance.SEED)
    size = 4000
    x = rng.geometric(0.3, size) if is_count else rng.exponential(3, size)
    x = x * (rng.random(size) < 0.9)
    left, limit = rng.choice([0, 2], size), rng.choice([3, 8], size)
    is_seen = x >= left
    x, left, limit = x[is_seen], left[is_seen], limit[is_seen]
    data = ph.Observations(np.minimum(x, limit), censored=x > limit, left_truncation=left)
    fit = ph.fit_discrete(data, 1) if is_count else ph.fit(data, 1)
    found = np.asarray(fit.residuals(chance.key()))
    assert stats.kstest(found, "norm").pvalue > 1e-4
    sf = fit.distribution.sf
    least = 1 - np.asarray(sf(limit) / sf(np.where(left > 0, left - is_count, -1)))
    assert (stats.norm.cdf(found) > least)[x > limit].all()
    assert_array_equal(fit.residuals(), fit.residuals())


def test_a_new_fit_has_all_its_methods_after_loading(tmp_path):
    fit = ph.fit(ph.Observations(X.round(1), weights=np.arange(100) % 3), 1)
    ph.save(tmp_path / "fit", fit)

    def results(fit):
        test = fit.goodness_of_fit(chance.key(), 5)
        return fit.residuals(), fit.influence(ph.Loss.mean), fit.bootstrap(chance.key(), 5), test

    jax.tree.map(assert_array_equal, results(ph.load(tmp_path / "fit")), results(fit))


@pytest.mark.parametrize("folder", FORMATS)
def test_a_fit_of_a_release_lacks_only_the_order_of_its_rows(folder):
    fit = ph.load(HERE / folder / "fit_of_orders.npz")
    for method, arguments in ((fit.influence, [ph.Loss.mean]), (fit.residuals, [])):
        with pytest.raises(ValueError, match="lacks the order of its rows"):
            method(*arguments)
    again = ph.fit([0.3, 0.0, 0.7, 1.1, 2.5, 0.9, 0.9], [1, 2])
    old, new = (each.bootstrap(chance.key(), 9).mean() for each in (fit, again))
    assert_allclose(old, new, rtol=1e-6)
    assert_allclose(*(each.goodness_of_fit(chance.key(), 9).ks for each in (fit, again)), rtol=1e-4)
    assert_allclose(ph.refit(fit, X).mean(), X.mean())
