"""Standard errors from the observed information, which is singular for most phase-type models.

All derivatives are central differences, of the exact gradient and of the functional, so that they
run in the programs that the fit and the law's methods have already compiled.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._data.rows import padded, padded_size
from .._distributions.absorbing import Absorbing
from .family import free_table
from .likelihood import log_rows
from .objective import Objective, Point
from .problem import Problem
from .program import Part


def standard_error(
    functional: Callable[[Any], Any], law: Absorbing, problem: Problem, ties: Any, robust: bool
) -> np.ndarray:
    """sqrt(g I^-1 g) for the gradient g of the functional and the information I, both in roots.

    A rate at zero has no slope in its root, so the boundary needs no special case.
    """
    objective, eps = problem.objective(problem.rows, np.inf), float(np.finfo(law.pi.dtype).eps)
    point = Point.of(problem.in_unit(free_table(law), 1), np.array(ties), np.zeros(0))
    here = Point(point.vector[None], point.ties[None])
    if (seen := objective.evaluate(here, Part.SEEN)).underflowed[0]:
        objective = replace(objective, program=replace(objective.program, careful=True))
        seen = objective.evaluate(here, Part.SEEN)
    free, step = np.flatnonzero(point.vector), eps ** (1 / 3)
    scales = objective.scales(seen)[0, free]

    def around(direction: np.ndarray) -> Point:
        """The points one step forward and one back, along a direction in the scaled roots."""
        vectors = np.tile(point.vector, (2, 1))
        vectors[:, free] += np.outer([step, -step], direction * scales)
        return Point(vectors, np.tile(point.ties, (2, 1)))

    axes = np.eye(len(free))
    changes = [np.diff(objective.evaluate(around(axis)).gradient[:, free], axis=0) for axis in axes]
    information = np.vstack(changes) * scales / (2 * step)
    curvatures, principal = np.linalg.eigh((information + information.T) / 2)
    tables = (objective.table(around(axis)) for axis in axes)
    slopes = _differences(functional, problem, objective.table(point), tables) / (2 * step)
    slopes = slopes @ principal

    # Where the law does not change, curvature and slope are both zero but for the last digits of
    # the optimum, and the squared slope is the smaller. A slope that is not marks a functional
    # that the data cannot determine.
    noise = max(np.abs(objective.evaluate(here).gradient[0, free] * scales).max(), eps**0.5)
    flat, curvatures = np.abs(curvatures) < 10 * noise, np.maximum(np.abs(curvatures), noise)
    size = np.abs(slopes).max(-1, keepdims=True, initial=np.finfo(float).tiny)
    slopes = slopes / size  # or their squares may underflow
    undetermined = (slopes[..., flat] ** 2).sum(-1) > 1e-2 * (slopes**2).sum(-1)
    variances = np.array((slopes**2 / curvatures).sum(-1))
    if robust:
        influences = np.where(flat, 0, slopes / curvatures) @ principal.T
        for index in np.ndindex(variances.shape):
            if (length := np.linalg.norm(influences[index])) > 0:
                spread = _spread(problem, objective, around(influences[index] / length))
                variances[index] = spread * (length / (2 * step)) ** 2
    errors = size[..., 0] * np.sqrt(variances / problem.data.size)
    return np.where(undetermined, np.inf, errors).astype(law.pi.dtype)


def _spread(problem: Problem, objective: Objective, pair: Point) -> float:
    """The middle of the sandwich: the squared weight times the squared change of each row."""
    rows, dtype = problem.rows, objective.program.dtype
    longer = jax.tree.map(lambda c: c.astype(dtype), padded(rows, padded_size(len(rows), 512)))
    laws = (problem.family.law(table.astype(dtype)) for table in objective.table(pair))
    forward, back = (np.asarray(log_rows(law, longer), float)[: len(rows)] for law in laws)
    return float((rows.weights * rows.mean_weights) @ (forward - back) ** 2)


def _differences(functional: Any, problem: Problem, table: np.ndarray, pairs: Any) -> np.ndarray:
    """The change of the functional across each pair of tables, along a new last axis.

    Where differences show a jump, or nothing at all, JAX has the last word on the derivative.
    """
    centre = np.asarray(functional(problem.law(table)))
    if centre.dtype.kind != "f":
        raise ValueError(f"`functional` must return real numbers, but it returned {centre.dtype}.")
    pairs = list(pairs)
    values = [[np.asarray(functional(problem.law(end)), float) for end in pair] for pair in pairs]
    forward, back = np.moveaxis(np.array(values), (0, 1), (-1, 0))
    with np.errstate(invalid="ignore"):
        changes, bends = forward - back, forward + back - 2 * centre[..., None]
    error = np.abs(bends).max(-1) + np.finfo(centre.dtype).eps * np.abs(centre)
    if (error < 1e-2 * np.abs(changes).max(-1)).all():
        return changes
    start = problem.in_unit(table, -1).astype(problem.data.weights.dtype)
    jacobian = jax.jacrev(lambda table: jnp.asarray(functional(problem.family.law(table))))(start)
    steps = np.array([problem.in_unit(forward - back, -1) for forward, back in pairs])
    return np.tensordot(np.where(steps.any(0), jacobian, 0), steps, ((-2, -1), (1, 2)))
