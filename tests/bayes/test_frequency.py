import warnings

import chance
import jax
import numpy as np
import pytest
from scipy import stats

import phjax as ph

pytestmark = pytest.mark.compile_bound


def test_the_draws_have_their_gamma_law():
    draws = ph.sample_rate(chance.key(), [[3, 0, 5], [0, 0, 0]], [1.0, 0.5, 2.0], (100, 200))
    assert draws.shape == (2, 100, 200)
    for own, count in zip(draws, (8, 0), strict=True):
        chance.assert_law(own, stats.gamma(count + 0.5, scale=1 / 3.5).cdf)


def test_counts_that_vary_too_much_get_a_warning_unless_the_exposure_explains_it():
    counts = [100, 150, 200]
    with pytest.warns(UserWarning, match=r"vary 16\.7 times as much") as caught:
        ph.sample_rate(chance.key(), counts)
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        ph.sample_rate(chance.key(), counts, [1.0, 1.5, 2.0])
        for few in ([0, 0, 0], [0, 1, 0], [0, 2, 0], 7):
            ph.sample_rate(chance.key(), few)


@pytest.mark.parametrize(
    ("counts", "exposure", "message"),
    [
        ([2, -1], 1, r"`counts\[1\]` is -1"),
        (26.5, 1, "whole number"),
        ([2, 3], [1, 0], r"`exposure\[1\]` is 0"),
        ([], 1, "at least one"),
        (5, [1, 1], "one entry for each period"),
        ([1, 2, 3], [1, 1], "do not broadcast"),
    ],
)
def test_bad_input_is_refused(counts, exposure, message):
    with pytest.raises(ValueError, match=message):
        ph.sample_rate(chance.key(), counts, exposure)


def test_bad_traced_input_gives_nan():
    assert np.isnan(jax.jit(ph.sample_rate)(chance.key(), np.array([2.0, -1.0])))
