"""How much effort a search spends. The numbers are empirical: they trade time against misses."""

from typing import NamedTuple

from ..optimize.em import EM
from ..optimize.lbfgs import LBFGS
from ..optimize.problem import Problem
from ..optimize.solver import Solver
from ..optimize.stopping import WINDOW


class Round(NamedTuple):
    """A round of screening: `iterations` of a `solver`, for the best 1 / `one_in` of the starts."""

    solver: Solver
    iterations: int
    one_in: int = 1


_FULL_SCREENING = (Round(EM, 5), Round(LBFGS, 35), Round(LBFGS, 80, one_in=4))
_SHORT_SCREENING = (Round(EM, 3), Round(LBFGS, 15), Round(LBFGS, 60, one_in=4))


class SearchPlan(NamedTuple):
    """The effort of one search.

    Attributes:
        starts: The number of random starts.
        patience: The number of variations in a row that may find nothing better.
        rounds: The rounds in which starts and variations are screened.
        window: The iterations over which a run must gain something to go on.
    """

    starts: int
    patience: int
    rounds: tuple[Round, ...] = _FULL_SCREENING
    window: int = WINDOW


def plan_for(problem: Problem, phases: int) -> SearchPlan:
    """The plan for a problem. More phases have more local maxima, and get more starts."""
    specification = problem.specification
    if problem.family.sets is not None:  # pairs
        return SearchPlan(starts=16, patience=16)
    if phases == 1:
        # There is no phase to vary, and only the unit of a clock brings several maxima.
        return SearchPlan(starts=8 if specification.clock_type.fits_unit else 2, patience=0)
    if phases == 2 and specification.has_auxiliary:
        # Two phases converge quickly, once a clock or covariates have taken up the data's spread.
        return SearchPlan(starts=12, patience=8, rounds=_SHORT_SCREENING, window=5)
    effort = min(8 + 4 * phases, 48)
    return SearchPlan(starts=effort, patience=effort)
