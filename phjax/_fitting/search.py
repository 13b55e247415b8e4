"""Find the best of many local optima: race random starts, vary the leaders, and finish the best."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._data import Rows
from .driver import MAX_STEPS, TOLERANCE, Driver, Outcome, Run
from .problem import Problem
from .result import Fit, fit_of
from .solvers import EM, LBFGS, Solver
from .starts import PairStarts, Start, Starts, as_coxian

_GENERATION = 8  # variations tried at a time
_FINALISTS = 3
_TOLERANCE = 1e-8


class Candidate(NamedTuple):
    run: Run
    structure: str


def best_fit(
    problem: Problem,
    summaries: tuple[Rows, Rows],
    starts: Starts | PairStarts,
    structure: str | None,
    effort: int,
    advance: Callable[[int], Any],
) -> Fit:
    """Search on a summary, and take the finalists to convergence on all rows."""
    (summary, fine), rows, fastest = summaries, problem.rows, problem.fastest_rate(starts.phases)
    # Coxian and canonical chains describe the same laws, and the search knows the canonical.
    searched = {None: "general", "coxian": "canonical"}.get(structure, structure)
    scout = Driver(problem.objective(summary, fastest), _TOLERANCE, advance)
    finalists = _search(problem, scout, starts, str(searched), effort)
    # The long crawl along a ridge is over before every step has to pay for all rows.
    stages = [fine, rows] if len(rows) > 4 * len(fine) else [rows]
    drivers = [Driver(problem.objective(stage, fastest), TOLERANCE, advance) for stage in stages]

    def finished(candidate: Candidate) -> Candidate:
        point = candidate.run.point
        if structure == "coxian":
            point = problem.point(as_coxian(scout.objective.table(point)))
        for driver in drivers:
            run = driver.converge(LBFGS, driver.converge(EM, Run(point), 1), MAX_STEPS)
            point = run.point
        return candidate._replace(run=run)

    # The summary may misjudge a small lead. On large data it is not worth three ascents to see.
    margin = 1e-3 if len(summary) < len(rows) < 10**4 else 0
    close = [one for one in finalists if one.run.value >= finalists[0].run.value - margin]
    best = _leaders([finished(candidate) for candidate in close], 1)[0]
    table = scout.objective.table(best.run.point)
    return fit_of(problem, best.run, table, table > 0, structure or best.structure)


def _search(
    problem: Problem, driver: Driver, starts: Starts | PairStarts, structure: str, effort: int
) -> list[Candidate]:
    """The few best optima, best first, from `effort` starts and their variations.

    Losers are dropped after a few dozen steps. The variations go on while they find better optima.
    """
    # L-BFGS keeps dozens of tables for each climb, so large models go a few at a time.
    together = max(2**16 // starts.phases**2, 1)

    def race(field: list[Candidate], solver: Solver, steps: int) -> list[Candidate]:
        done = [one for one in field if one.run.outcome is Outcome.CONVERGED]
        going = [one for one in field if one.run.outcome is not Outcome.CONVERGED]
        for first in range(0, len(going), together):
            group = going[first : first + together]
            runs = driver.climb(solver, [one.run for one in group], steps)
            done += [one._replace(run=run) for one, run in zip(group, runs, strict=True)]
        return done

    def heat(fresh: list[Start]) -> list[Candidate]:
        field = [Candidate(Run(problem.point(s.table, s.ties)), s.structure) for s in fresh]
        return race(_leaders(race(race(field, EM, 5), LBFGS, 35), len(field) // 4), LBFGS, 80)

    def variation(field: list[Candidate]) -> Start:
        parent = field[min(starts.rng.geometric(0.6), len(field)) - 1]
        return starts.vary(
            Start(driver.objective.table(parent.run.point), parent.structure), structure
        )

    fresh = [starts.draw(structure) for _ in range(effort)]
    field = _leaders(heat(fresh), _GENERATION)
    if field[0].run.outcome is Outcome.UNDERFLOWED:
        driver = driver.carefully()
        field = _leaders(field + heat(fresh), _GENERATION)
    tried = fruitless = 0
    while starts.phases > 1 and fruitless < effort and tried < 4 * effort:
        best = field[0].run.value
        field = _leaders(field + heat([variation(field) for _ in range(_GENERATION)]), _GENERATION)
        tried += _GENERATION
        fruitless = 0 if field[0].run.value > best + 3e-5 else fruitless + _GENERATION
    return _leaders(race(field[: _FINALISTS + 1], LBFGS, 300), _FINALISTS)


def _leaders(field: list[Candidate], count: int) -> list[Candidate]:
    """The best so many, taking one of each value. Among equals the plainer structure wins."""
    kept: list[Candidate] = []
    for candidate in sorted(field, key=_merit, reverse=True):
        if not kept or kept[-1].run.value - candidate.run.value > 1e-6:
            kept.append(candidate)
    return kept[: max(count, 1)]


def _merit(candidate: Candidate) -> float:
    return candidate.run.value - 1e-9 * (candidate.structure == "general")
