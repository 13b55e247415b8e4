"""Lists of runs: continuing them together, and choosing the best."""

from ..optimize.driver import Driver, Run, Status
from ..optimize.solver import Solver

# Runs whose values are closer than this count as the same maximum.
_SAME_VALUE = 1e-6
# This breaks exact ties in favour of a structure with fewer rates, and can cost no maximum.
_GENERAL_PENALTY = 1e-9
# L-BFGS keeps dozens of tables for each run. This bounds the runs in a group times their phases^2.
_GROUP_ENTRIES = 2**16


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
