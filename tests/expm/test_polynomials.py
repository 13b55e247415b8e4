import jax
import mpmath
import numpy as np
import pytest

from phjax._expm.polynomials import decay


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_decay_within_a_step_is_right_to_rounding(dtype):
    r = np.linspace(0, 1, 1001, dtype=dtype)
    exact = np.array([float(mpmath.exp(-mpmath.mpf(float(each)))) for each in r])
    tolerance = 3 * np.finfo(dtype).eps
    np.testing.assert_allclose(decay(r), exact, tolerance)
    np.testing.assert_allclose(jax.vmap(jax.grad(jax.grad(decay)))(r), exact, tolerance)
    assert decay(r)[0] == 1
