"""Find the best of many local optima: race random starts, vary the leaders, and finish the best."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .driver import MAX_STEPS, TOLERANCE, WINDOW, Driver, Outcome, Run
from .problem import Problem
from .solvers import EM, LBFGS, Solver
from .starts import AnyStarts, Start, as_coxian, bypassed, reordered

_GENERATION = 8  # variations tried at a time
_FINALISTS = 3
_TOLERANCE = 1e-8
_IDLE = 1e-3  # A phase that adds less log-likelihood than this adds none.


class Contender(NamedTuple):
    """A climb, and the structure that it started in."""

    run: Run
    structure: str


class _Plan(NamedTuple):
    """How hard to search.

    Attributes:
        starts: The number of random starts.
        patience: The number of variations in a row that may find nothing better.
        heat: Rounds of a solver and its steps, and one in how many of the entrants take part.
        window: The steps over which a climb must gain something to go on.
    """

    starts: int
    patience: int
    heat: tuple[tuple[Solver, int, int], ...] = ((EM, 5, 1), (LBFGS, 35, 1), (LBFGS, 80, 4))
    window: int = WINDOW


def _plan(problem: Problem, phases: int) -> _Plan:
    if problem.family.sets is not None:
        return _Plan(16, 16)
    if phases == 1:
        return _Plan(2 if problem.move.tail in (None, "weibull") else 8, 0)
    effort = min(8 + 4 * phases, 48)
    if not problem.move.moves or phases > 2:
        return _Plan(effort, effort)
    # Two phases climb in few steps, once a clock or covariates have taken up the data's spread.
    return _Plan(12, 8, ((EM, 3, 1), (LBFGS, 15, 1), (LBFGS, 60, 4)), 5)


def best_run(
    problem: Problem,
    starts: AnyStarts,
    structure: str | None,
    advance: Callable[[int], Any],
) -> tuple[Run, np.ndarray, str]:
    """Search on a summary, and converge on all rows: the best run, its table and its structure."""
    (summary, fine), rows = problem.summaries, problem.rows
    fastest = problem.fastest_rate(starts.phases)
    # Coxian and canonical chains describe the same laws, and the search knows the canonical.
    searched = {None: "general", "coxian": "canonical"}.get(structure, structure)
    plan = _plan(problem, starts.phases)
    scout = Driver(problem.objective(summary, fastest), _TOLERANCE, advance, plan.window)
    finalists = _search(problem, scout, starts, str(searched), plan)
    # The long crawl along a ridge is over before every step has to pay for all rows.
    stages = [fine, rows] if len(rows) > 4 * len(fine) else [rows]
    drivers = [Driver(problem.objective(stage, fastest), TOLERANCE, advance) for stage in stages]

    def finished(contender: Contender) -> Run:
        point = contender.run.point
        if structure == "coxian":
            point = problem.point(as_coxian(scout.objective.table(point)), None, point.extras)
        for driver in drivers:
            run = driver.converge(LBFGS, driver.converge(EM, Run(point), 1), MAX_STEPS)
            point = run.point
        return run

    # The summary may misjudge a small lead. On large data it is not worth three ascents to see,
    # unless the summary is a mere sample.
    margin = 1e-3 if len(summary) < len(rows) < 10**4 else 0
    if rows.covariates is not None and len(summary) < len(rows):
        margin = 3e-3
    close = [one for one in finalists if one.run.value >= finalists[0].run.value - margin]
    best, origin = max(
        ((one._replace(run=finished(one)), one) for one in close), key=lambda pair: _merit(pair[0])
    )
    # On a clock the slowest phase sets the tail, however little the data visit it.
    drops = problem.move.tail is not None and problem.move.effect != "start"
    floor = best.run.value - np.clip(_IDLE / problem.data.size, _TOLERANCE, 1e-5)
    while drops and len(origin.run.point.ties) > 1:
        smaller = _without_a_phase(problem, scout, origin)
        if smaller.run.value < origin.run.value - 3e-5 or (run := finished(smaller)).value < floor:
            break
        best, origin = smaller._replace(run=run), smaller
    return best.run, scout.objective.table(best.run.point), structure or best.structure


def _without_a_phase(problem: Problem, driver: Driver, contender: Contender) -> Contender:
    """The best model that is left when one phase is taken out."""
    point, field = contender.run.point, []
    table, phases = driver.objective.table(point), np.arange(len(point.ties))
    for phase in phases:
        kept = np.delete(phases, phase)
        smaller = reordered(bypassed(table, int(phase)), kept)
        if contender.structure != "general":  # Only the end of a row of phases has an exit.
            smaller[1:, -1] *= ~smaller[1:, :-1].any(-1)
        run = Run(problem.point(smaller, point.ties[kept], point.extras))
        field.append(contender._replace(run=run))
    return _leaders(_race(driver, _leaders(_race(driver, field, EM, 3), 3), LBFGS, 60), 1)[0]


def _search(
    problem: Problem, driver: Driver, starts: AnyStarts, structure: str, plan: _Plan
) -> list[Contender]:
    """The few best optima, best first, from many starts and their variations.

    Losers are dropped after a few dozen steps. The variations go on while they find better optima.
    """

    def heat(fresh: list[Start]) -> list[Contender]:
        points = [problem.point(start.table, start.ties, start.extras) for start in fresh]
        field = [Contender(Run(p), s.structure) for p, s in zip(points, fresh, strict=True)]
        for solver, steps, share in plan.heat:
            field = field if share == 1 else _leaders(field, len(fresh) // share)
            field = _race(driver, field, solver, steps)
        return field

    def variation(field: list[Contender]) -> Start:
        run, its_structure = field[min(starts.rng.geometric(0.6), len(field)) - 1]
        parent = Start(driver.objective.table(run.point), its_structure, None, run.point.extras)
        return starts.vary(parent, structure)

    fresh = [starts.draw(structure) for _ in range(plan.starts)]
    field = _leaders(heat(fresh), _GENERATION)
    if field[0].run.outcome is Outcome.UNDERFLOWED:
        driver = driver.carefully()
        field = _leaders(field + heat(fresh), _GENERATION)
    tried = fruitless = 0
    while fruitless < plan.patience and tried < 4 * plan.starts:
        best = field[0].run.value
        field = _leaders(field + heat([variation(field) for _ in range(_GENERATION)]), _GENERATION)
        tried += _GENERATION
        fruitless = 0 if field[0].run.value > best + 3e-5 else fruitless + _GENERATION
    return _leaders(_race(driver, field[: _FINALISTS + 1], LBFGS, 300), _FINALISTS)


def _race(driver: Driver, field: list[Contender], solver: Solver, steps: int) -> list[Contender]:
    """So many more steps for those that have not converged."""
    # L-BFGS keeps dozens of tables for each climb, so large models go a few at a time.
    together = max(2**16 // len(field[0].run.point.ties) ** 2, 1)
    done = [one for one in field if one.run.outcome is Outcome.CONVERGED]
    going = [one for one in field if one.run.outcome is not Outcome.CONVERGED]
    for first in range(0, len(going), together):
        group = going[first : first + together]
        runs = driver.climb(solver, [one.run for one in group], steps)
        done += [one._replace(run=run) for one, run in zip(group, runs, strict=True)]
    return done


def _leaders(field: list[Contender], count: int) -> list[Contender]:
    """The best so many, taking one of each value. Among equals the plainer structure wins."""
    kept: list[Contender] = []
    for contender in sorted(field, key=_merit, reverse=True):
        if not kept or kept[-1].run.value - contender.run.value > 1e-6:
            kept.append(contender)
    return kept[: max(count, 1)]


def _merit(contender: Contender) -> float:
    return contender.run.value - 1e-9 * (contender.structure == "general")
