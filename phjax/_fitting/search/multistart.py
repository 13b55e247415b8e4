"""Stages 1 to 4 of the search, which work on the coarse summary. `search.py` describes them."""

from ..optimize.driver import Driver, Progress, Run
from ..optimize.lbfgs import LBFGS
from ..optimize.problem import Problem
from .auxiliary_starts import AuxiliaryStarts
from .plan import plan_for
from .population import best_runs, continue_runs
from .starts import Start, Starts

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
_FINAL_ITERATIONS = 300
# Each change of unit lets the power of a clock grow about tenfold, and that stops near 1e7.
_MAX_UNIT_CHANGES = 6


class Multistart:
    """A population of runs on the coarse summary of a problem, and the stages that improve it.

    Attributes:
        driver: The driver of the runs. It is replaced, with its `problem`, if the unit changes.
    """

    def __init__(self, problem: Problem, starts: Starts, structure: str, progress: Progress):
        self._starts = starts
        self._structure = structure
        self._progress = progress
        self._plan = plan_for(problem, starts.phases)
        self._max_rate = problem.max_rate(starts.phases)
        self._population: list[Run] = []  # best first
        self.driver = self._driver_for(problem)

    def find_finalists(self) -> list[Run]:
        """The few best runs, best first, in the unit of `driver.problem` as it then is."""
        self._screen_random_starts()
        if self._change_unit():
            # In the old unit, no start had a fair chance.
            self._starts = AuxiliaryStarts(self._starts.rng, self._starts.phases, self._problem)
            self._screen_random_starts()
        self._screen_variations()
        self._select_finalists()
        self._change_unit()
        return self._population

    def _screen_random_starts(self) -> None:
        self._screen([self._starts.draw(self._structure) for _ in range(self._plan.starts)])

    def _screen_variations(self) -> None:
        """Screen variations of the population, until they have long found nothing better."""
        tried = 0
        since_last_gain = 0
        limit = _VARIATIONS_PER_START * self._plan.starts
        while since_last_gain < self._plan.patience and tried < limit:
            if self.driver.gives_up(self._best):
                break
            before = self._best.value
            self._screen([self._draw_variation() for _ in range(_POPULATION)])
            tried += _POPULATION
            has_gained = self._best.value > before + NOTABLE_GAIN
            since_last_gain = 0 if has_gained else since_last_gain + _POPULATION

    def _draw_variation(self) -> Start:
        """A variation of a random run of the population. Better runs are likelier."""
        rank = min(self._starts.rng.geometric(_PARENT_CHANCE), len(self._population))
        run = self._population[rank - 1]
        table = self.driver.objective.table(run.point)
        parent = Start(table, run.structure, auxiliary=run.point.auxiliary)
        return self._starts.vary(parent, self._structure)

    def _screen(self, starts: list[Start]) -> None:
        """Take some starts through the rounds of the plan, and admit the best to the population."""
        runs = [
            Run(self._problem.point(start.table, start.ties, start.auxiliary), start.structure)
            for start in starts
        ]
        for solver, iterations, one_in in self._plan.rounds:
            if one_in > 1:
                runs = best_runs(runs, len(starts) // one_in)
            runs = continue_runs(self.driver, runs, solver, iterations)
        self._population = best_runs(self._population + runs, _POPULATION)

    def _select_finalists(self) -> None:
        # One more than is needed, since two of them often turn out to be the same maximum.
        runs = self._population[: _FINALISTS + 1]
        runs = continue_runs(self.driver, runs, LBFGS, _FINAL_ITERATIONS)
        self._population = best_runs(runs, _FINALISTS)

    def _change_unit(self) -> bool:
        """Follow the best run into new units while it needs one. Returns whether it did.

        Values in different units cannot be compared, so the other runs are then dropped.
        """
        original = self._problem
        if not original.specification.has_clock:
            return False
        for _ in range(_MAX_UNIT_CHANGES):
            best = self._best
            if not best.history:
                break
            table = self.driver.objective.table(best.point)
            fitted = self._problem.fitted_law(table, best.point.auxiliary)
            centered = self._problem.centered(fitted)
            if centered is self._problem:
                break
            coefficients = self._problem.parameters(table, best.point.auxiliary).coefficients
            table, auxiliary = centered.coordinates(fitted.law, coefficients)
            if not centered.specification.clock_type.fits_unit:
                auxiliary[0] = 0  # A unit that the rates can stand for follows that of the problem.
            self.driver = self._driver_for(centered)
            run = Run(centered.point(table, best.point.ties, auxiliary), best.structure)
            self._population = continue_runs(self.driver, [run], LBFGS, _FINAL_ITERATIONS)
        return self._problem is not original

    def _driver_for(self, problem: Problem) -> Driver:
        objective = problem.objective(problem.coarse_rows, self._max_rate)
        return Driver(problem, objective, COARSE_TOLERANCE, self._progress, self._plan.window)

    @property
    def _problem(self) -> Problem:
        return self.driver.problem

    @property
    def _best(self) -> Run:
        return self._population[0]
