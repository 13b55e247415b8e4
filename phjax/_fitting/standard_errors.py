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

from .._warnings import warn
from .family import free_table
from .objective import Objective, Point
from .problem import Parameters, Problem
from .program import Part

Functional = Callable[[Parameters], Any]

_TIED = 0.01  # the relative gap below which two rates of decay count as one
_TIE = (
    "The slowest rates of the chain tie. The tail index is the lesser of them, so it has no "
    "standard error."
)


def standard_error(
    functional: Functional, problem: Problem, point: Point, robust: bool
) -> np.ndarray:
    """sqrt(g I^-1 g) for the gradient g of the functional and the information I, both in roots.

    A rate at zero has no slope in its root, so the boundary needs no special case.
    """
    # A clock at its limit must have room to move, or the bound would pass for a curvature.
    problem = replace(problem, move=problem.move._replace(log_reach=problem.move.log_reach + 1))
    objective, eps = problem.objective(problem.rows, np.inf), float(np.finfo(problem.dtype).eps)
    here = Point(point.vector[None], point.ties[None])
    if (seen := objective.evaluate(here, Part.SEEN)).underflowed[0]:
        objective = replace(objective, program=replace(objective.program, careful=True))
        seen = objective.evaluate(here, Part.SEEN)
    free = np.flatnonzero(np.append(point.roots != 0, problem.move.free(len(point.extras))))
    step, scales = eps ** (1 / 3), objective.scales(seen)[0, free]

    def around(direction: np.ndarray) -> Point:
        """The points one step forward and one back, along a direction in the scaled roots."""
        vectors = np.tile(point.vector, (2, 1))
        vectors[:, free] += np.outer([step, -step], direction * scales)
        return Point(vectors, np.tile(point.ties, (2, 1)))

    def parameters(points: Point) -> list[Parameters]:
        return list(map(problem.parameters, objective.table(points), points.extras))

    axes = np.eye(len(free))
    changes = [np.diff(objective.evaluate(around(axis)).gradient[:, free], axis=0) for axis in axes]
    information = np.vstack(changes) * scales / (2 * step)
    curvatures, principal = np.linalg.eigh((information + information.T) / 2)
    [centre], pairs = parameters(here), [parameters(around(axis)) for axis in axes]
    value = np.asarray(functional(centre))
    if value.dtype.kind != "f":
        raise ValueError(f"`functional` must return real numbers, but it returned {value.dtype}.")
    kinked = _has_kink(functional, centre, value) if problem.move.tail else np.False_
    if kinked.any():
        warn(_TIE)
    hopeless = kinked | np.isinf(value)
    slopes = _differences(functional, centre, value, pairs, hopeless) / (2 * step) @ principal

    # Where the law does not change, curvature and slope are both zero but for the last digits of
    # the optimum, and the squared slope is the smaller. A slope that is not marks a functional
    # that the data cannot determine.
    noise = max(np.abs(objective.evaluate(here).gradient[0, free] * scales).max(), eps**0.5)
    flat, curvatures = np.abs(curvatures) < 10 * noise, np.maximum(np.abs(curvatures), noise)
    size = np.abs(slopes).max(-1, keepdims=True, initial=np.finfo(float).tiny)
    slopes = slopes / size  # or their squares may underflow
    undetermined = (slopes[..., flat] ** 2).sum(-1) > 1e-2 * (slopes**2).sum(-1)
    variances = np.array((slopes**2 / curvatures).sum(-1))
    undetermined |= variances > 1e4 * (slopes**2 / curvatures)[..., ~flat].sum(-1)
    if robust:
        influences = np.where(flat, 0, slopes / curvatures) @ principal.T
        for index in np.ndindex(variances.shape):
            if (length := np.linalg.norm(influences[index])) > 0:
                spread = _spread(problem, objective, around(influences[index] / length))
                variances[index] = spread * (length / (2 * step)) ** 2
    errors = size[..., 0] * np.sqrt(variances / problem.data.size)
    return np.where(undetermined | hopeless, np.inf, errors).astype(problem.dtype)


def of_tie(law: Any) -> str:
    """A caution, if the tail index of a law is finite and belongs to two rates at once."""
    if getattr(law, "tail", None) not in ("pareto", "burr"):
        return ""
    return _TIE * _is_tied(free_table(law.base))


def _decays(table: np.ndarray) -> np.ndarray:
    """The rates at which the chain's modes decay, from the slowest on."""
    rates = table[1:].astype(float)
    return np.sort(np.linalg.eigvals(np.diag(rates.sum(-1)) - rates[:, :-1]).real)


def _is_tied(table: np.ndarray) -> bool:
    decays = _decays(table)
    return len(decays) > 1 and bool(decays[1] < (1 + _TIED) * decays[0])


def _has_kink(functional: Functional, centre: Parameters, value: np.ndarray) -> Any:
    """Where the functional follows the lesser of two tied rates.

    Its second difference then grows in proportion to the step, and not to the step's square.
    """
    if not _is_tied(centre.table):
        return np.False_

    def hastened(row: int, step: float) -> list[Parameters]:
        is_row = (np.arange(len(centre.table)) == row)[:, None]
        return [centre._replace(table=centre.table * (1 + s * is_row)) for s in (step, -step)]

    step = 5 * _TIED
    row = min(
        range(1, len(centre.table)),
        key=lambda row: sum(_decays(end.table)[0] for end in hastened(row, step)),
    )
    with np.errstate(invalid="ignore"):
        near, far = (
            np.abs(sum(np.asarray(functional(end)) for end in hastened(row, s)) - 2 * value)
            for s in (step, 2 * step)
        )
        return (near > 0.375 * far) & (near > 0.02 * step * np.abs(value))


def _spread(problem: Problem, objective: Objective, pair: Point) -> float:
    """The middle of the sandwich: the squared weight times the squared change of each row."""
    rows = problem.rows
    forward, back = (
        objective.log_rows(Point(*end))[: len(rows)] for end in zip(*pair, strict=True)
    )
    return float((rows.weights * rows.mean_weights) @ (forward - back).astype(float) ** 2)


def _differences(
    functional: Functional, centre: Parameters, value: np.ndarray, pairs: Any, ignored: Any
) -> np.ndarray:
    """The change of the functional across each pair of parameters, along a new last axis.

    Where differences show a jump, or nothing at all, JAX has the last word on the derivative.
    """
    values = [[np.asarray(functional(end), float) for end in pair] for pair in pairs]
    forward, back = np.moveaxis(np.array(values), (0, 1), (-1, 0))
    with np.errstate(invalid="ignore"):
        changes, bends = forward - back, forward + back - 2 * value[..., None]
    error = np.abs(bends).max(-1) + np.finfo(value.dtype).eps * np.abs(value)
    if not ((error < 1e-2 * np.abs(changes).max(-1)) | ignored).all():
        jacobian = jax.jacrev(lambda at: jnp.asarray(functional(at)))(centre)
        slopes = np.concatenate([np.reshape(part, (*value.shape, -1)) for part in jacobian], -1)
        steps = np.array([np.concatenate(a, None) - np.concatenate(b, None) for a, b in pairs])
        changes = np.where(steps.any(0), slopes, 0) @ steps.T
    return np.where(np.asarray(ignored)[..., None], 0, changes)
