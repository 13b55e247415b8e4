"""A population of runs: continuing them together, choosing the best, and varying those."""

import abc

import numpy as np

from ..optimize.driver import Driver, Run, Status
from ..optimize.lbfgs import LBFGS
from ..optimize.solver import Solver
from .plan import SearchPlan

# The tolerance of runs on the coarse summary, which only have to be told apart.
COARSE_TOLERANCE = 1e-8
# Screened runs have not converged, so a smaller gain than this may be the same maximum again.
NOTABLE_GAIN = 3e-5
# The runs that are kept, and the variations that are screened at a time.
_POPULATION = 8
# The chance that the best run is the one to be varied. Failing that the second has it, and so on.
_PARENT_CHANCE = 0.6
# However often they gain, there are at most so many variations for each random start.
_VARIATIONS_PER_START = 4
# Each finalist may cost a convergence on all the data, so they are few.
_FINALISTS = 3
# Iterations of L-BFGS that bring a screened run near enough to its maximum to be ranked.
FINAL_ITERATIONS = 300
# Runs whose values are closer than this count as the same maximum.
_SAME_VALUE = 1e-6
# This breaks exact ties in favour of a structure with fewer rates, and can cost no maximum.
_GENERAL_PENALTY = 1e-9
# L-BFGS keeps dozens of tables for each run. This bounds the runs in a group times their phases^2.
_GROUP_ENTRIES = 2**16


class Population(abc.ABC):
    """The best runs so far, and the stages that improve them. A subclass supplies the starts."""

    def __init__(self, driver: Driver, plan: SearchPlan, rng: np.random.Generator):
        self.driver = driver
        self._plan = plan
        self._rng = rng
        self._population: list[Run] = []  # best first

    @abc.abstractmethod
    def _random_run(self) -> Run:
        """A run from a new random start."""

    @abc.abstractmethod
    def _varied(self, run: Run) -> Run:
        """A run from a random variation of where this one stands."""

    def _best_of(self, runs: list[Run], count: int) -> list[Run]:
        return best_runs(runs, count)

    def _screen_random_starts(self) -> None:
        self._screen([self._random_run() for _ in range(self._plan.starts)])

    def _screen_variations(self) -> None:
        """Screen variations of the population, until they have long found nothing better."""
        tried = 0
        since_last_gain = 0
        limit = _VARIATIONS_PER_START * self._plan.starts
        while since_last_gain < self._plan.patience and tried < limit:
            if self.driver.gives_up(self._best):
                break
            before = self._best.value
            self._screen([self._varied(self._draw_parent()) for _ in range(_POPULATION)])
            tried += _POPULATION
            has_gained = self._best.value > before + NOTABLE_GAIN
            since_last_gain = 0 if has_gained else since_last_gain + _POPULATION

    def _draw_parent(self) -> Run:
        """A random run of the population. Better runs are likelier."""
        rank = min(self._rng.geometric(_PARENT_CHANCE), len(self._population))
        return self._population[rank - 1]

    def _screen(self, starts: list[Run]) -> None:
        """Take some starts through the rounds of the plan, and admit the best to the population."""
        runs = starts
        for solver, iterations, one_in in self._plan.rounds:
            if one_in > 1:
                runs = self._best_of(runs, len(starts) // one_in)
            runs = continue_runs(self.driver, runs, solver, iterations)
        self._population = self._best_of(self._population + runs, _POPULATION)

    def _select_finalists(self) -> None:
        # One more than is needed, since two of them often turn out to be the same maximum.
        runs = self._population[: _FINALISTS + 1]
        runs = continue_runs(self.driver, runs, LBFGS, FINAL_ITERATIONS)
        self._population = self._best_of(runs, _FINALISTS)

    @property
    def _best(self) -> Run:
        return self._population[0]


def continue_runs(driver: Driver, runs: list[Run], solver: Solver, iterations: int) -> list[Run]:
    """The runs, in any order, after up to so many more iterations of those not yet converged."""
    results = [run for run in runs if run.status is Status.CONVERGED]
    unfinished = [run for run in runs if run.status is not Status.CONVERGED]
    group_size = max(_GROUP_ENTRIES // runs[0].point.phases ** 2, 1)
    for first in range(0, len(unfinished), group_size):
        results += driver.iterate(solver, unfinished[first : first + group_size], iterations)
    return results


def best_runs(runs: list[Run], count: int) -> list[Run]:
    """The best runs with distinct values, best first: up to `count` of them, and at least one."""
    distinct: list[Run] = []
    for run in sorted(runs, key=merit, reverse=True):
        if not distinct or distinct[-1].value - run.value > _SAME_VALUE:
            distinct.append(run)
    return distinct[: max(count, 1)]


def merit(run: Run) -> float:
    """The key by which runs are ranked: their value, and among equals the simpler structure."""
    return run.value - (_GENERAL_PENALTY if run.structure == "general" else 0)
