import jax
import numpy as np


def assert_same(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)
