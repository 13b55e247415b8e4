"""The host's loop that maximises an objective, whatever the solver, with a bound on its work.

An evaluation is one pass over the data. An iteration is an evaluation that the solver accepts as
its new point. A run is the sequence of iterations from one starting point.
"""

import enum
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from operator import itemgetter

import jax
import numpy as np

from ..._core.platform import on_cpu
from ..diagnostics.no_maximum import is_futile
from ..parameters.point import Point
from .lbfgs import LBFGS
from .loops import Bursts
from .objective import Objective
from .problem import Problem
from .solver import Maximand, Solver, SolverState
from .stopping import FLATNESS, RESTART_AFTER, WINDOW, least_gain

# The evaluations between tests of whether to give up. A test costs as much as a few of them.
_FUTILITY_INTERVAL = 50

# It is told how many evaluations have just been made, for a progress bar.
Progress = Callable[[int], object]
# From a state, and which of its runs continue, the next state of those.
Stepper = Callable[[SolverState, list[bool]], SolverState]


class Status(enum.Enum):
    """Why a run ended."""

    UNFINISHED = "its iterations are used up, or it was given up"
    CONVERGED = "it gains nothing more, and the gradient vanishes"
    STALLED = "it gains nothing more, but may not be at a maximum"
    IMPOSSIBLE = "the starting model cannot produce the data"


@dataclass(frozen=True)
class Run:
    """A local optimisation, so far. `Run(point)` is one that has not begun.

    Attributes:
        point: The best point that it has reached.
        structure: The structure of its starting point. The driver only passes it on.
        history: The objective at the start and after each iteration, up to `point`. It stays empty
            if the objective is not finite at the start.
        status: Why it last ended.
        evaluations: The number of passes over the data that it has cost.
    """

    point: Point
    structure: str = "given"
    history: list[float] = field(default_factory=list)
    status: Status = Status.UNFINISHED
    evaluations: int = 0

    @property
    def value(self) -> float:
        """The objective at `point`, or minus infinity if there is none."""
        return self.history[-1] if self.history else -np.inf

    @property
    def iterations(self) -> int:
        """The number of iterations up to `point`."""
        return max(len(self.history) - 1, 0)


@dataclass(frozen=True)
class Driver:
    """Runs solvers on an objective.

    Attributes:
        objective: What is maximised, on all the data or on a summary of them.
        tolerance: A run ends once `window` iterations together gain less than this.
        progress: Is told of all evaluations.
        window: See `tolerance`.
    """

    objective: Maximand
    tolerance: float
    progress: Progress
    window: int = WINDOW

    def converge(self, solver: Solver, run: Run, max_iterations: int) -> Run:
        """One run, continued until it ends, and with a status that L-BFGS has confirmed."""
        if solver is LBFGS:
            return self._converge_with_restarts(run, max_iterations)
        [run] = self.iterate(solver, [run], max_iterations)
        if self.gives_up(run):
            return replace(run, status=Status.UNFINISHED)
        if run.status is Status.STALLED and self._is_maximum(run):
            return replace(run, status=Status.CONVERGED)
        return run

    @np.errstate(all="ignore")  # A trial point may lie anywhere. Its value then says so.
    def iterate(self, solver: Solver, runs: list[Run], max_iterations: int) -> list[Run]:
        """Runs of one size, each continued by up to so many iterations, in the order given."""
        points = Point.stack([run.point for run in runs])
        state = solver.start(self.objective, self.objective.normalize(points))
        monitors = [_Monitor(run, self.window, self._least_gain, max_iterations) for run in runs]
        active = monitors
        advance = self._stepper(solver)
        budget = _evaluation_budget(max_iterations)
        for evaluation in range(budget + 1):
            continues = [monitor.record(state, index) for index, monitor in enumerate(active)]
            active = [monitor for monitor, kept in zip(active, continues, strict=True) if kept]
            if not active or evaluation == budget:
                break
            if evaluation > 0 and evaluation % _FUTILITY_INTERVAL == 0:
                best = max((monitor.result() for monitor in active), key=lambda run: run.value)
                if self.gives_up(best):
                    break
            state = advance(state, continues)
            self.progress(len(active))
        return [monitor.result() for monitor in monitors]

    def gives_up(self, run: Run) -> bool:
        """Whether it is futile to go on with a run."""
        return False

    def _stepper(self, solver: Solver) -> Stepper:
        return partial(self._step, solver)

    def _step(self, solver: Solver, state: SolverState, continues: list[bool]) -> SolverState:
        """The next state of the runs that continue."""
        if not all(continues):
            state = jax.tree.map(itemgetter(np.array(continues)), state)
        return solver.step(self.objective, state)

    def _converge_with_restarts(self, run: Run, max_iterations: int) -> Run:
        """L-BFGS, restarted with new scales until a restart gains nothing."""
        iteration_limit = run.iterations + max_iterations
        evaluation_limit = run.evaluations + _evaluation_budget(max_iterations)
        while True:
            before = run.iterations
            [run] = self.iterate(LBFGS, [run], min(iteration_limit - before, RESTART_AFTER))
            if not run.history:
                return run
            used_up = run.iterations >= iteration_limit or run.evaluations >= evaluation_limit
            if used_up or self.gives_up(run):
                return replace(run, status=Status.UNFINISHED)
            if run.value - run.history[before] < self._least_gain:
                return run

    def _is_maximum(self, run: Run) -> bool:
        """Whether a few iterations of L-BFGS from the end of a run gain next to nothing.

        EM also stands still far from a maximum, where truncation hides most of the paths.
        """
        probe = self._converge_with_restarts(Run(run.point), WINDOW)
        return bool(probe.history) and probe.value - run.value < FLATNESS * self._least_gain

    @property
    def _least_gain(self) -> float:
        return least_gain(self.tolerance, self.objective.dtype)


@dataclass(frozen=True)
class LawDriver(Driver):
    """The driver of a law's `problem`. It knows of clocks, and of bursts on an accelerator."""

    objective: Objective
    problem: Problem = field(kw_only=True)

    def gives_up(self, run: Run) -> bool:
        """Whether a run has not converged, and going on would only make its clock steeper."""
        if not run.history or run.status is Status.CONVERGED:
            return False
        if not self.problem.specification.has_free_clock:
            return False
        table = self.objective.table(run.point)
        return is_futile(self.problem.fitted_law(table, run.point.auxiliary))

    def _stepper(self, solver: Solver) -> Stepper:
        in_bursts = solver is LBFGS and not on_cpu()
        return Bursts(self.objective) if in_bursts else super()._stepper(solver)


def _evaluation_budget(iterations: int) -> int:
    """The most evaluations that so many iterations may take.

    A line search seldom needs more than 6, but one may have to halve its step some 60 times.
    """
    return 6 * iterations + 60


class _Monitor:
    """Follows one run through a call of `Driver.iterate`: keeps its best point, and stops it."""

    def __init__(self, run: Run, window: int, tolerance: float, max_iterations: int):
        self._run = run
        self._window = window
        self._tolerance = tolerance
        self._max_iterations = max_iterations
        self._best_point = run.point
        self._status = run.status
        self._evaluations = run.evaluations
        self._values: list[float] = []  # at the start, and after each iteration
        self._until_best = 0  # the number of those values up to the best one

    def record(self, state: SolverState, index: int) -> bool:
        """Take note of an evaluation, at `index` of the state. Returns whether the run goes on."""
        values = self._values
        value = float(state.values[index])
        self._evaluations += 1
        if state.accepted[index] and value > -np.inf:
            values.append(value)
            if not self._until_best or value >= values[self._until_best - 1]:
                self._best_point = Point(state.point.vector[index], self._best_point.ties)
                self._until_best = len(values)

        if value == -np.inf or state.stuck[index] or self._has_levelled_off():
            self._status = self._final_status(state.squared_gradient[index])
            return False
        # An optimiser with a fixed step size circles around a maximum, and never levels off.
        circles = len(values) - self._until_best >= self._window
        self._status = Status.STALLED if circles else Status.UNFINISHED
        return len(values) <= self._max_iterations

    def result(self) -> Run:
        """The run, continued up to its best point."""
        # The first new value is that of the point at which the old history ends.
        earlier = self._run.history[:-1] if self._until_best else self._run.history
        history = earlier + self._values[: self._until_best]
        return Run(self._best_point, self._run.structure, history, self._status, self._evaluations)

    def _has_levelled_off(self) -> bool:
        recent = self._values[-self._window - 1 :]
        return len(recent) > self._window and max(recent) - min(recent) < self._tolerance

    def _final_status(self, squared_gradient: float) -> Status:
        if not self._values:
            return Status.IMPOSSIBLE
        is_flat = squared_gradient < FLATNESS * self._tolerance
        return Status.CONVERGED if is_flat else Status.STALLED
