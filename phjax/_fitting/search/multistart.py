"""Stages 1 to 4 of the search, which work on the coarse summary. `search.py` describes them."""

from ..optimize.driver import LawDriver, Progress, Run
from ..optimize.lbfgs import LBFGS
from ..optimize.problem import Problem
from .auxiliary_starts import AuxiliaryStarts
from .plan import plan_for
from .population import COARSE_TOLERANCE, FINAL_ITERATIONS, Population, continue_runs
from .starts import Start, Starts

# Each change of unit lets the power of a clock grow about tenfold, and that stops near 1e7.
_MAX_UNIT_CHANGES = 6


class Multistart(Population):
    """A population of runs on the coarse summary of a law's problem.

    Attributes:
        driver: The driver of the runs. It is replaced, with its `problem`, if the unit changes.
    """

    driver: LawDriver

    def __init__(self, problem: Problem, starts: Starts, structure: str, progress: Progress):
        self._starts = starts
        self._structure = structure
        self._progress = progress
        self._plan = plan_for(problem, starts.phases)
        self._max_rate = problem.max_rate(starts.phases)
        super().__init__(self._driver_for(problem), self._plan, starts.rng)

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

    def _random_run(self) -> Run:
        return self._run_from(self._starts.draw(self._structure))

    def _varied(self, run: Run) -> Run:
        table = self.driver.objective.table(run.point)
        parent = Start(table, run.structure, auxiliary=run.point.auxiliary)
        return self._run_from(self._starts.vary(parent, self._structure))

    def _run_from(self, start: Start) -> Run:
        return Run(self._problem.point(start.table, start.ties, start.auxiliary), start.structure)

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
            self._population = continue_runs(self.driver, [run], LBFGS, FINAL_ITERATIONS)
        return self._problem is not original

    def _driver_for(self, problem: Problem) -> LawDriver:
        objective = problem.objective(problem.coarse_rows, self._max_rate)
        return LawDriver(
            objective, COARSE_TOLERANCE, self._progress, self._plan.window, problem=problem
        )

    @property
    def _problem(self) -> Problem:
        return self.driver.problem
