"""The search for the highest of the many local maxima of a phase-type likelihood.

It is a multistart method: short local optimisations, or runs, from many starting points, of which
only the best are continued. `search` goes through these stages. `plan.py` sets the effort of
screening, and the other limits stand in `multistart.py` and here.

On the coarse summary of the data, a few hundred bins or, with covariates, two thousand sampled rows
(`multistart.py`):

1. Screen random starts. `starts.py` draws them to suit the data. Each gets a few iterations of EM,
   which is safe far from a maximum, and a few dozen of L-BFGS. The best quarter get more. The best
   runs with distinct values form the population.
2. Change the unit, if need be. A heavy-tailed law has a clock, which turns sizes into the times of
   its chain. The search divides sizes by `Problem.unit`, and each clock by its time at that size.
   If a steep clock puts the events far from that time, all rates must move by powers of ten with
   each change of the clock, and progress is slow. The best run is then carried over to a unit amid
   the events, and stage 1 is repeated there.
3. Vary the population. Local maxima differ mostly in how many phases serve the body and how many
   the tail, and no gradient takes a phase from one to the other. So `variations.py` does, to good
   runs. The variations are screened as in stage 1 and join the population, until many in a row have
   found nothing better. Only general and canonical laws can be varied so. The other structures get
   fresh starts instead.
4. Continue the best few runs for some hundred iterations. The best three are the finalists. The
   unit is checked once more, as in stage 2. If it changes, only the best finalist goes on.

On all the data (this file):

5. Converge each finalist that may be the best, and keep the best. Large data are approached
   through the fine summary, a few thousand bins or a larger sample. From 10,000 rows without
   covariates, only the leading finalist is worth that cost.
6. On a clock, drop phases one by one for as long as that loses no likelihood. Otherwise a slow
   phase that the data never visit would set the tail.

All values are mean log-likelihoods per observation, so that thresholds hold for data of any size.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from ..optimize.driver import LawDriver, Progress, Run
from ..optimize.em import EM
from ..optimize.lbfgs import LBFGS
from ..optimize.problem import Problem
from ..optimize.stopping import MAX_STEPS, TOLERANCE
from ..optimize.units import typical_values
from ..parameters.tables import bypass_phase, canonical_to_coxian, select_phases
from .auxiliary_starts import AuxiliaryStarts
from .multistart import Multistart
from .population import COARSE_TOLERANCE, NOTABLE_GAIN, best_runs, continue_runs, merit
from .starts import ContinuousStarts, DiscreteStarts, Starts, random_generator

# The fine summary is worth a stage of its own if the data have more than so many times its rows.
_FINE_STAGE_RATIO = 4
# By how much a summary may misjudge the lead of one finalist over another. A sample of the rows, as
# a regression has, is less exact than bins.
_BINNING_ERROR = 1e-3
_SAMPLING_ERROR = 3e-3
# From so many rows on, a lead within the error of binning is not worth the time to settle.
_MANY_ROWS = 10**4
# A phase is idle if it adds less than this to the log-likelihood of all the data: it could change
# no likelihood ratio or criterion. Where the weights sum to little, the second bound holds instead.
_IDLE_TOTAL = 1e-3
_IDLE_PER_OBSERVATION = 1e-5


class Maximum(NamedTuple):
    """The end of a fit.

    Attributes:
        problem: What was fitted, in the unit that the fit ended in.
        run: The best run, on all the data.
        table: The table of the chain at the point of that run.
    """

    problem: Problem
    run: Run
    table: np.ndarray


def univariate_starts(problem: Problem, phases: int, key: PRNGKeyArray | None) -> Starts:
    """The source of starts with so many phases for a problem of one variable."""
    rng = random_generator(key)
    if problem.specification.has_auxiliary:
        return AuxiliaryStarts(rng, phases, problem)
    discrete = problem.family.discrete
    values, weights = typical_values(problem.coarse_rows, discrete)
    if discrete:
        return DiscreteStarts(rng, phases, values, weights)
    return ContinuousStarts(rng, phases, values, weights)


def search(problem: Problem, starts: Starts, structure: str | None, progress: Progress) -> Maximum:
    """The best maximum that is found within a structure, or within any if that is `None`."""
    # Coxian and canonical chains describe the same laws. `_Finish` converts to the former.
    searched = "canonical" if structure == "coxian" else structure or "general"
    multistart = Multistart(problem, starts, searched, progress)
    finalists = multistart.find_finalists()
    coarse = multistart.driver
    problem = coarse.problem

    finish = _Finish(coarse, as_coxian=structure == "coxian")
    threshold = finalists[0].value - _summary_error(problem)
    pairs = [(run, finish(run)) for run in finalists if run.value >= threshold]
    finalist, best = max(pairs, key=lambda pair: merit(pair[1]))

    # Under the effect "start" each phase has coefficients, so the user's number of phases is kept.
    if problem.specification.has_clock and problem.specification.effect != "start":
        best = _drop_idle_phases(coarse, finish, finalist, best)
    best = replace(best, structure=structure or best.structure)
    return Maximum(problem, best, coarse.objective.table(best.point))


class _Finish:
    """Takes a run from the coarse summary to convergence on all the data."""

    def __init__(self, coarse: LawDriver, as_coxian: bool):
        self._coarse = coarse
        self._as_coxian = as_coxian
        problem = coarse.problem
        stages = [problem.rows]
        if len(problem.rows) > _FINE_STAGE_RATIO * len(problem.fine_rows):
            # The many iterations along a ridge are then over before each has to pay for all rows.
            stages.insert(0, problem.fine_rows)
        objectives = [problem.objective(rows, coarse.objective.max_rate) for rows in stages]
        self._drivers = [
            LawDriver(each, TOLERANCE, coarse.progress, problem=problem) for each in objectives
        ]

    def __call__(self, run: Run) -> Run:
        """The converged run. Its history begins where it reached all the data."""
        point = run.point
        if self._as_coxian:
            table = canonical_to_coxian(self._coarse.objective.table(point))
            point = self._coarse.problem.point(table, auxiliary=point.auxiliary)
        for driver in self._drivers:
            # One iteration of EM safely takes up most of the change to the new rows.
            run = driver.converge(EM, Run(point, run.structure), 1)
            run = driver.converge(LBFGS, run, MAX_STEPS)
            point = run.point
        return run


def _summary_error(problem: Problem) -> float:
    """How far a finalist may lie behind on the coarse summary, and still be worth finishing."""
    if len(problem.coarse_rows) >= len(problem.rows):
        return 0.0
    if problem.rows.covariates is not None:
        return _SAMPLING_ERROR
    return _BINNING_ERROR if len(problem.rows) < _MANY_ROWS else 0.0


def _drop_idle_phases(coarse: LawDriver, finish: _Finish, finalist: Run, best: Run) -> Run:
    """`best`, less one phase after another for as long as the converged run stays as good.

    `finalist` is the run on the coarse summary from which `best` was finished.
    """
    observations = coarse.problem.data.size
    allowed_loss = np.clip(_IDLE_TOTAL / observations, COARSE_TOLERANCE, _IDLE_PER_OBSERVATION)
    least_value = best.value - allowed_loss
    while finalist.point.phases > 1:
        smaller = _without_one_phase(coarse, finalist)
        if smaller.value < finalist.value - NOTABLE_GAIN:
            break
        finished = finish(smaller)
        if finished.value < least_value:
            break
        finalist = smaller
        best = finished
    return best


def _without_one_phase(coarse: LawDriver, run: Run) -> Run:
    """The best run on the coarse summary that starts from `run` with one of its phases removed."""
    point = run.point
    table = coarse.objective.table(point)
    runs = []
    for phase in range(point.phases):
        kept = np.delete(np.arange(point.phases), phase)
        smaller = select_phases(bypass_phase(table, phase), kept)
        if run.structure != "general":
            # In the other structures only the last phase of a series has an exit.
            is_last = ~smaller[1:, :-1].any(-1)
            smaller[1:, -1] *= is_last
        start = coarse.problem.point(smaller, point.ties[kept], point.auxiliary)
        runs.append(Run(start, run.structure))
    # Without an idle phase a run is at its maximum at once, so a short screening shows it.
    runs = best_runs(continue_runs(coarse, runs, EM, iterations=3), count=3)
    [best] = best_runs(continue_runs(coarse, runs, LBFGS, iterations=60), count=1)
    return best
