"""The EM algorithm as a solver. It changes the chain, and leaves the auxiliary parameters alone.

Asmussen, Nerman and Olsson (1996), "Fitting phase-type distributions via the EM algorithm".
Olsson (1996), "Estimation of phase-type distributions from censored data".
"""

from ..parameters.point import Point
from .solver import Maximand, Solver, SolverState


def _start(objective: Maximand, point: Point) -> SolverState:
    """One pass over the data gives both the value at a point and the next point, which is kept."""
    values, next_point = objective.em_update(point)
    return SolverState.at(point, values, memory=next_point)


def _step(objective: Maximand, state: SolverState) -> SolverState:
    next_point = state.memory
    return _start(objective, next_point)


EM = Solver(_start, _step)
