"""EM and L-BFGS. A solver is a `start` and a `step`; the loop is the driver's.

Every array leads with an axis over several independent climbs, which share the cost of Python.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .objective import Objective, Point
from .program import Part

_MEMORY = 28


class State(NamedTuple):
    """Where some climbs stand after a trial, which is one pass over the data.

    Attributes:
        point: The current points.
        values: The objective there.
        moved: Whether the trial was a step, to a new point.
        stuck: Whether no further trial can help.
        underflowed: Whether underflow has barred the way.
        steepness: The squared length of the scaled gradient. Infinite if the solver cannot tell.
        memory: The solver's own.
    """

    point: Point
    values: np.ndarray
    moved: np.ndarray
    stuck: np.ndarray
    underflowed: np.ndarray
    steepness: np.ndarray
    memory: Any

    @classmethod
    def at(cls, point: Point, values: np.ndarray, underflowed: np.ndarray, memory: Any) -> "State":
        """Just arrived at some points."""
        every, unknown = np.ones(len(values), bool), np.full(len(values), np.inf)
        return cls(point, values, every, ~every, underflowed, unknown, memory)


class Solver(NamedTuple):
    """A way to climb."""

    start: Callable[[Objective, Point], State]
    step: Callable[[Objective, State], State]


def _em_at(objective: Objective, point: Point) -> State:
    found = objective.evaluate(point, Part.COMPLETE)
    return State.at(point, found.values, found.underflowed, objective.after_em(found))


EM = Solver(_em_at, lambda objective, state: _em_at(objective, state.memory))


class _Line(NamedTuple):
    """The next trial is `length` along `direction`, bracketed by `short` and `long`."""

    direction: np.ndarray
    length: np.ndarray
    short: np.ndarray
    long: np.ndarray


class _Curvature(NamedTuple):
    """The last steps s and the falls y of the gradient, as rings, in the compact form of L-BFGS.

    `inverse` is that of the matrix of s_i y_j for i no later than j. With it the two loops of the
    usual recursion become six products, and an entry leaves by zeroing its row and column.
    """

    steps: np.ndarray
    falls: np.ndarray
    inverse: np.ndarray
    products: np.ndarray
    scale: np.ndarray
    pairs: np.ndarray

    def learn(self, step: np.ndarray, fall: np.ndarray, wanted: np.ndarray) -> None:
        """Take in a pair, in place, where it is `wanted` and shows a positive curvature."""
        product, slot = np.vecdot(step, fall), self.pairs[0] % _MEMORY
        useful = wanted & (product > 1e-200)
        self.steps[:, slot], self.falls[:, slot] = np.where(useful[:, None], (step, fall), 0)
        reciprocal = np.where(useful, 1 / product, 0)
        self.inverse[:, slot] = self.inverse[:, :, slot] = 0
        column = self.inverse @ (self.steps @ self.falls[:, slot, :, None])
        self.inverse[:, :, slot] = -column[..., 0] * reciprocal[:, None]
        self.inverse[:, slot, slot], self.products[:, slot] = (
            reciprocal,
            np.where(useful, product, 0),
        )
        np.copyto(self.scale, product / np.vecdot(fall, fall), where=useful)
        self.pairs[:] += 1

    def direction(self, gradient: np.ndarray) -> np.ndarray:
        """The gradient, divided by the curvature."""
        first = self.inverse @ (self.steps @ gradient[..., None])
        rest = self.scale[:, None, None] * (gradient[..., None] - self.falls.mT @ first)
        second = self.inverse.mT @ (self.products[..., None] * first - self.falls @ rest)
        return (rest + self.steps.mT @ second)[..., 0]


def _lbfgs_start(objective: Objective, point: Point) -> State:
    seen = objective.evaluate(point, Part.SEEN)
    differs = objective.program.truncated or objective.program.zeros
    found, scales = objective.evaluate(point) if differs else seen, objective.scales(seen)
    gradient, (count, size) = found.gradient * scales, scales.shape
    steepness = np.vecdot(gradient, gradient)
    rings = (np.zeros((count, _MEMORY, *shape)) for shape in ((size,), (size,), (_MEMORY,), ()))
    curvature = _Curvature._make([*rings, 1 / np.sqrt(steepness).clip(1), np.zeros(count, int)])
    line = _Line(curvature.direction(gradient), *np.outer([1, 0, np.inf], np.ones(count)))
    state = State.at(point, found.values, found.underflowed, (scales, gradient, curvature, line))
    return state._replace(steepness=steepness)


def _lbfgs_step(objective: Objective, state: State) -> State:
    """One trial of a bisection to the weak Wolfe conditions, and a new line if it meets them."""
    scales, gradient, curvature, line = state.memory
    step = line.length[:, None] * line.direction
    found = objective.evaluate(Point(state.point.vector + step * scales, state.point.ties))
    reached = found.gradient * scales
    slope = np.vecdot(gradient, line.direction)
    rises = (found.values >= state.values + 1e-4 * line.length * slope) & (slope > 0)
    short, long = np.where(rises, (line.length, line.long), (line.short, line.length))
    moved = rises & ((np.vecdot(reached, line.direction) < 0.9 * slope) | (long < 1.1 * short))
    length = np.where(long < np.inf, (short + long) / 2, 2 * short)
    visible = length * slope > np.finfo(objective.program.dtype).eps * (1 + np.abs(state.values))

    curvature.learn(step, gradient - reached, moved)
    gradient = np.where(moved[:, None], reached, gradient)
    direction = np.where(moved[:, None], curvature.direction(gradient), line.direction)
    vector = np.where(moved[:, None], found.point.vector, state.point.vector)
    bracket = np.where(moved, _FRESH, (length, short, long))
    return State(
        Point(vector, state.point.ties),
        np.where(moved, found.values, state.values),
        moved,
        stuck=~(moved | visible),
        underflowed=found.underflowed | (state.underflowed & ~(moved & (line.length >= 1))),
        steepness=np.vecdot(gradient, gradient),
        memory=(scales, gradient, curvature, _Line(direction, *bracket)),
    )


_FRESH = np.array([[1], [0], [np.inf]])
LBFGS = Solver(_lbfgs_start, _lbfgs_step)
