"""Seeds and assertions for the tests whose outcome depends on random draws.

No test may need a lucky seed, since the same seed gives other draws on another processor. So such
a test takes its draws from `key` and `rng`, and judges them by the assertions here. To run the
suite on other draws:

    TEST_SEED=7 make test

Each comparison, which is each entry of an array, fails by chance with a probability of at most
`LEVEL`. The suite makes about 700 of them, so it fails by chance in at most 700 * 2e-7 = 1.4e-4 of
its runs. It may grow to 5000 comparisons before that is one run in a thousand.

To make a test sharper, give it a larger sample. Leave the level as it is.
"""

import os

import jax
import numpy as np
from scipy import stats

import phjax as ph

SEED = int(os.environ.get("TEST_SEED", "0"))
LEVEL = 2e-7
# A normal estimate is 5.2 standard errors off with the probability LEVEL, and 6 with a hundredth of
# that. The margin is for errors that are themselves estimated, from skewed or correlated draws. It
# is enough for 100 effective draws that are symmetric, and 300 * skewness^2 that are not.
ERRORS = 6


def key(n=0):
    """The n-th JAX key of this run."""
    return jax.random.key(_seed(n))


def rng(n=0):
    """The n-th NumPy generator of this run."""
    return np.random.default_rng(_seed(n))


def _seed(n):
    assert 0 <= n < 1000, "This seed belongs to another run."
    return 1000 * SEED + n


def assert_p_value(p_values):
    """No p-value is below the level. They must be right that far into the tail."""
    assert np.all(np.asarray(p_values) > LEVEL), f"p = {p_values} with TEST_SEED={SEED}"


def assert_within_error(estimate, expected, error):
    """Estimates that are nearly normal agree with what is expected, given their standard errors."""
    scores = (np.asarray(estimate) - np.asarray(expected)) / np.asarray(error)
    assert np.all(np.abs(scores) < ERRORS), f"z = {scores} with TEST_SEED={SEED}"


def assert_law(draws, law):
    """Independent draws have a continuous law: a cdf, or that of a second sample."""
    assert_p_value(stats.kstest(np.ravel(draws), law).pvalue)


def assert_share(hits, probability):
    """Independent events, along the last axis, have this probability. The test is exact."""
    hits = np.asarray(hits)
    count = hits.sum(-1)
    law = stats.binom(hits.shape[-1], np.asarray(probability))
    assert_p_value(2 * np.minimum(law.cdf(count), law.sf(count - 1)))


def assert_mean(draws, expected):
    """Independent draws, along the first axis, have this mean."""
    draws = np.asarray(draws)
    assert_within_error(draws.mean(0), expected, stats.sem(draws))


def assert_chain_mean(draws, expected, error=0.0):
    """Draws of shape (chains, draws) have this mean, which may have a standard error of its own."""
    summary = ph.summarize(draws, levels=())
    assert_within_error(summary.mean, expected, np.hypot(summary.mean_error, error))
