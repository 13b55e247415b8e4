"""A law of the wrong class is refused with a remedy that applies to it."""

import pytest

import phjax as ph

PLAIN = ph.exponential(1.0)
LOMAX = ph.InhomogeneousPhaseType(PLAIN, "pareto")
PAIRS = ph.MultivariatePhaseType([1.0], [[-1.0]], [[1], [1]])


@pytest.mark.parametrize(
    ("call", "true", "false"),
    [
        (lambda: ph.convolve(ph.Portfolio([LOMAX]), PLAIN), "`sample`", "tail=None"),
        (lambda: ph.convolve(ph.AggregateLoss(PLAIN, 3), PLAIN), "`random_sum`", "tail=None"),
        (lambda: ph.SparreAndersen(ph.AggregateLoss(LOMAX, 3), PLAIN), "`sample`", "random_sum"),
        (lambda: ph.SparreAndersen(ph.Layer(PLAIN, 1), PLAIN), "`CramerLundberg`", "tail=None"),
        (lambda: ph.log_likelihood(ph.Layer(PLAIN, 1), [1.0]), "a layer has none", "tail=None"),
        (lambda: ph.convolve(LOMAX, PLAIN), "tail=None", "layer"),
        (lambda: ph.random_sum(LOMAX, PLAIN), "discrete law", "tail=None"),
        (lambda: ph.random_sum(PAIRS, PLAIN), "discrete law", "marginal"),
        (lambda: ph.Layer(PAIRS), "`marginal`", "tail=None"),
        (lambda: ph.AggregateLoss(PLAIN, 1e10).sample(None), "`mean` and `var`", "quantile"),
    ],
)
def test_the_remedy_applies(call, true, false):
    with pytest.raises(ValueError, match=true) as refused:
        call()
    assert false not in str(refused.value)
