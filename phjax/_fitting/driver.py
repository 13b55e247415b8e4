"""The one loop that climbs an objective, whatever the solver, with a bound on its work."""

import enum
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from .objective import Objective, Point
from .solvers import LBFGS, Solver, State

MAX_STEPS = 10_000
TOLERANCE = 1e-9
WINDOW = 20  # steps over which progress is judged
_ROUND = 400  # steps of L-BFGS, after which it starts afresh with new scales


class Outcome(enum.Enum):
    """Why a climb ended."""

    UNFINISHED = "its steps are used up"
    CONVERGED = "it gains nothing more, and the gradient vanishes"
    STALLED = "it gains nothing more, but may not be at an optimum"
    UNDERFLOWED = "the way on needs the careful kernel"
    IMPOSSIBLE = "the model cannot produce the data"


@dataclass(frozen=True)
class Run:
    """Where a climb stands. `history` has the value at its start and after each step."""

    point: Point
    history: list[float] = field(default_factory=list)
    outcome: Outcome = Outcome.UNFINISHED
    trials: int = 0

    @property
    def value(self) -> float:
        """The last value, and minus infinity if there is none."""
        return self.history[-1] if self.history else -np.inf


@dataclass(frozen=True)
class Driver:
    """Climbs until a `window` of steps gains less than `tolerance`. `advance` hears of each."""

    objective: Objective
    tolerance: float
    advance: Callable[[int], Any]
    window: int = WINDOW

    def carefully(self) -> "Driver":
        """The same, with the kernel that does not underflow."""
        program = replace(self.objective.program, careful=True)
        return replace(self, objective=replace(self.objective, program=program))

    def converge(self, solver: Solver, run: Run, steps: int) -> Run:
        """Take one run to its end. It has converged if a fresh start of L-BFGS finds no more."""
        most_steps, most_trials = max(len(run.history), 1) + steps, run.trials + _trials(steps)
        while True:
            known = max(len(run.history), 1)
            length = min(most_steps - known, _ROUND if solver is LBFGS else steps)
            [run] = self.climb(solver, [run], length)
            if run.outcome is Outcome.UNDERFLOWED and not self.objective.program.careful:
                self = self.carefully()
            elif solver is not LBFGS or not run.history:
                break
            elif len(run.history) >= most_steps or run.trials >= most_trials:
                return replace(run, outcome=Outcome.UNFINISHED)
            elif run.value - run.history[known - 1] < self._least:
                return run
        if run.outcome is Outcome.STALLED:
            # EM also stands still where unseen paths outweigh the data. L-BFGS can tell.
            probe = self.converge(LBFGS, Run(run.point), WINDOW)
            if probe.history and probe.value - run.value < 1e3 * self._least:
                return replace(run, outcome=Outcome.CONVERGED)
        return run

    @np.errstate(all="ignore")  # A trial may go anywhere. Its value then says so.
    def climb(self, solver: Solver, runs: list[Run], steps: int) -> list[Run]:
        """Up to so many steps of several runs, in lockstep. Each keeps its best point."""
        points = Point(*map(np.stack, zip(*(run.point for run in runs), strict=True)))
        state = solver.start(self.objective, self.objective.settled(points))
        climbers = going = [_Climber(run, self.window) for run in runs]
        for trial in range(_trials(steps), -1, -1):
            limit = steps if trial else 0
            goes_on = [one.follow(state, i, limit, self._least) for i, one in enumerate(going)]
            going = [one for one, goes in zip(going, goes_on, strict=True) if goes]
            if not going:
                break
            if not all(goes_on):
                state = jax.tree.map(itemgetter(np.array(goes_on)), state)
            state = solver.step(self.objective, state)
            self.advance(len(going))
        return [one.result() for one in climbers]

    @property
    def _least(self) -> float:
        return max(self.tolerance, 20 * float(np.finfo(self.objective.program.dtype).eps))


def _trials(steps: int) -> int:
    """The most passes over the data that so many steps may take."""
    return 6 * steps + 60


class _Climber:
    """The record of one run within a climb."""

    def __init__(self, run: Run, window: int):
        self.window = window
        self.run, self.point, self.outcome, self.trials = run, run.point, run.outcome, run.trials
        self.values: list[float] = []
        self.kept = 0  # The values up to the best.

    def follow(self, state: State, place: int, steps: int, tolerance: float) -> bool:
        """Take note of a trial, and say whether to go on."""
        values, value = self.values, float(state.values[place])
        self.trials += 1
        if state.moved[place] and value > -np.inf:
            values.append(value)
            if not self.kept or value >= values[self.kept - 1]:
                self.point = Point(state.point.vector[place], self.point.ties)
                self.kept = len(values)
        last = values[-self.window - 1 :]
        level = len(last) > self.window and max(last) - min(last) < tolerance
        if not (level or value == -np.inf or state.stuck[place]):
            # A solver that circles around an optimum never comes to rest.
            circles = len(values) - self.kept >= self.window
            self.outcome = Outcome.STALLED if circles else Outcome.UNFINISHED
            return len(values) <= steps
        if state.underflowed[place]:
            self.outcome = Outcome.UNDERFLOWED
        elif not values:
            self.outcome = Outcome.IMPOSSIBLE
        else:
            flat = state.steepness[place] < 1e3 * tolerance
            self.outcome = Outcome.CONVERGED if flat else Outcome.STALLED
        return False

    def result(self) -> Run:
        before = self.run.history[:-1] if self.kept else self.run.history
        return Run(self.point, before + self.values[: self.kept], self.outcome, self.trials)
