"""What a solver is: a `start` and a `step`. The loop around them is in `driver.py`.

A solver advances several independent runs at once, so that they share the overhead of Python. Every
array of its state therefore has a leading axis of runs, from which the driver drops those that end.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._core.namespaces import EitherArray, namespace
from ..parameters.point import Point


class Maximand(Protocol):
    """What EM and L-BFGS ask of an objective. `Objective` is that of a law, and describes these."""

    @property
    def dtype(self) -> np.dtype: ...

    def normalize(self, point: Point) -> Point: ...

    def evaluate(self, points: Point) -> "Slopes": ...

    def evaluate_with_scales(self, points: Point) -> tuple["Slopes", EitherArray]: ...

    def em_update(self, points: Point) -> tuple[EitherArray, Point]: ...


class Slopes(Protocol):
    """The `values` of an objective at some points, and its `gradient` there."""

    @property
    def values(self) -> EitherArray: ...

    @property
    def gradient(self) -> EitherArray: ...


class SolverState(NamedTuple):
    """Where some runs stand after one evaluation of the objective.

    Attributes:
        point: The current point of each run.
        values: The objective there, of shape (runs,), as are the next three.
        accepted: Whether the evaluation completed an iteration. A line search may need several.
        stuck: Whether no further evaluation can help.
        squared_gradient: The squared norm of the scaled gradient, or infinity if it is not known.
        memory: A pytree of the solver's own, which the driver does not read.
    """

    point: Point
    values: EitherArray
    accepted: EitherArray
    stuck: EitherArray
    squared_gradient: EitherArray
    memory: Any

    @classmethod
    def at(cls, point: Point, values: EitherArray, memory: Any) -> "SolverState":
        """The state of runs that have all just accepted a point, with unknown gradients."""
        xp = namespace(values)
        runs = len(values)
        return cls(
            point,
            values,
            accepted=xp.ones(runs, bool),
            stuck=xp.zeros(runs, bool),
            squared_gradient=xp.full_like(values, xp.inf),
            memory=memory,
        )


class Solver(NamedTuple):
    """A method of local maximisation.

    Attributes:
        start: From an objective, gives the state at some starting points.
        step: Gives the state after one more evaluation of the objective.
    """

    start: Callable[[Any, Point], SolverState]
    step: Callable[[Any, SolverState], SolverState]
