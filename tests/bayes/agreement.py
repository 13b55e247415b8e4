import jax
import numpy as np

import phjax as ph


def assert_same(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)


def assert_mean(values, expected, error=0.0):
    summary = ph.summarize(values)
    assert abs(summary.mean - expected) < 4 * np.hypot(summary.mean_error, error)
