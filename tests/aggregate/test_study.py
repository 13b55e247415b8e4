"""A part of `experiments/sums_study.py`. One clock is enough to try every step of the method."""

import pytest

from experiments import sums_study

pytestmark = [pytest.mark.compile_bound, pytest.mark.slow, pytest.mark.filterwarnings("error")]
ORDINARY = range(4, 100, len(sums_study.CLOCKS))
# Stop-loss premiums beside an atom, and in the bulk; then claims that nearly all reach their limit.
HARD = (172, 508, 892, 226, 274, 388, 466, 790)


def assert_within_the_promise(found):
    assert all(error <= 1 and doubt <= 1 for error, doubt in found.values()), found


@pytest.mark.parametrize("number", [*ORDINARY, *HARD])
def test_a_total(number):
    assert_within_the_promise(sums_study.check_total(sums_study.Case.draw(number)))


@pytest.mark.parametrize("check", [sums_study.check_ruin, sums_study.check_horizon])
@pytest.mark.parametrize("number", ORDINARY)
def test_ruin(check, number):
    assert_within_the_promise(check(sums_study.Case.draw(number)))
