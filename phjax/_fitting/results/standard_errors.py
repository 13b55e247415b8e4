"""Standard errors by the delta method, from an observed information that is mostly singular.

Many chains describe one law, so the likelihood is flat in some directions. They are found as
eigenvectors of the information, and left out. A functional that changes along them has no error.

All derivatives are central differences, of the exact gradient and of the functional, so that they
run in the programs that the fit and the law's methods have already compiled.

The robust errors are White's (1982), "Maximum likelihood estimation of misspecified models".
"""

import abc
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ..._core.warnings import warn
from ..diagnostics.tied_decay import TIE_NOTE, TIE_TOLERANCE, has_tied_decay
from ..optimize.objective import Objective
from ..optimize.problem import Parameters, Problem
from ..optimize.solver import Maximand
from ..parameters.functionals import FLAT_SHARE, as_real
from ..parameters.point import Point
from ..parameters.tables import decay_rates

Functional = Callable[[Parameters], ArrayLike]
# The parameters one step forward and one step back.
_Pair = list[Parameters]

# A curvature within so many times the noise of the gradient counts as zero.
_FLAT_CURVATURE = 10
# Along a flat direction, a determined functional has a derivative of the size of the noise. It is
# undetermined beyond `FLAT_SHARE`, or if those directions outweigh the others in its variance by
# this factor.
_FLAT_VARIANCE = 1e4
# Differences of a functional are trusted if their error is below this share of the largest.
_DIFFERENCE_ERROR = 1e-2


def standard_error(
    functional: Functional, problem: Problem, point: Point, robust: bool
) -> np.ndarray:
    """sqrt(g' I^-1 g / n) for each entry of `functional`, at a maximum `point` of the problem.

    Here g is the gradient of the entry and I the information of one observation, both in the roots
    of the rates. The derivative in a root vanishes at zero, so the boundary needs no special case.
    If `robust`, I^-1 becomes I^-1 J I^-1, where J is the mean square of the rows' gradients.
    The result has the shape of the functional, and is infinite where that is not determined.
    """
    local = _LawNeighbourhood(problem, point)
    may_have_kink = problem.specification.has_clock and has_tied_decay(local.center().table)
    errors = delta_method(
        functional, local, may_have_kink, local.mean_square_derivative if robust else None
    )
    return (errors / np.sqrt(problem.data.size)).astype(problem.dtype)


def delta_method(
    functional: Callable[[Any], ArrayLike],
    local: "Neighbourhood",
    may_have_kink: bool = False,
    mean_square: Callable[[np.ndarray], float] | None = None,
) -> np.ndarray:
    """The errors for a single observation. They are robust if `mean_square` gives d' J d."""
    information = local.information()
    center = local.center()
    value = as_real(functional(center))
    if not np.isfinite(information).all():  # The likelihood ends within a step of the point.
        return np.full(value.shape, np.inf)

    has_no_error = np.isinf(value)
    if may_have_kink:
        has_kink = _has_kink(functional, center, value)
        if has_kink.any():
            warn(TIE_NOTE)
        has_no_error = has_no_error | has_kink

    # From here on, the last axis runs over the eigenvectors of the information.
    eigenvalues, eigenvectors = np.linalg.eigh(information)
    changes = _differences(functional, center, value, local.pairs(), has_no_error)
    gradient = changes / (2 * local.step) @ eigenvectors
    magnitude = np.abs(gradient).max(-1, initial=np.finfo(float).tiny)
    gradient = gradient / magnitude[..., None]  # Or else its square may underflow.

    noise = local.gradient_noise()
    is_flat = np.abs(eigenvalues) < _FLAT_CURVATURE * noise
    curvatures = np.maximum(np.abs(eigenvalues), noise)
    squares = gradient**2
    variance = (squares / curvatures).sum(-1)
    is_undetermined = squares[..., is_flat].sum(-1) > FLAT_SHARE * squares.sum(-1)
    is_undetermined |= variance > _FLAT_VARIANCE * (squares / curvatures)[..., ~is_flat].sum(-1)

    if mean_square is not None:
        directions = np.where(is_flat, 0, gradient / curvatures) @ eigenvectors.T
        variance = np.array(variance)
        for index in np.ndindex(variance.shape):
            if np.linalg.norm(directions[index]) > 0:
                variance[index] = mean_square(directions[index])
    return np.where(is_undetermined | has_no_error, np.inf, magnitude * np.sqrt(variance))


class Neighbourhood(abc.ABC):
    """Central differences around a point, in its free variables divided by their scales."""

    def __init__(self, objective: Maximand, point: Point, is_free: np.ndarray):
        self._objective = objective
        self._point = point
        self._free = np.flatnonzero(is_free)
        evaluation, scales = objective.evaluate_with_scales(Point.stack([point]))
        self._scales = scales[0, self._free]
        self._gradient = evaluation.gradient[0, self._free] * self._scales
        self._eps = float(np.finfo(objective.dtype).eps)
        # This step balances the error of a central difference, step^2, with rounding, eps / step.
        self.step = self._eps ** (1 / 3)

    @abc.abstractmethod
    def _parameters(self, points: Point) -> list[Any]:
        """For each of some points, the tuple of arrays that a functional takes."""

    def center(self) -> Any:
        """The parameters at the point."""
        [parameters] = self._parameters(Point.stack([self._point]))
        return parameters

    def pairs(self) -> list[_Pair]:
        """For each free variable, the parameters one step forward and one step back."""
        return [self._parameters(self._around(axis)) for axis in np.eye(len(self._free))]

    def information(self) -> np.ndarray:
        """Minus the Hessian of the mean log-likelihood, of shape (free, free)."""
        changes = []
        for axis in np.eye(len(self._free)):
            forward, back = self._objective.evaluate(self._around(axis)).gradient[:, self._free]
            changes.append(back - forward)
        matrix = np.array(changes) * self._scales / (2 * self.step)
        return (matrix + matrix.T) / 2

    def gradient_noise(self) -> float:
        """What is left of the gradient at the maximum. Flat directions show that much curvature."""
        return max(np.abs(self._gradient).max(), self._eps**0.5)

    def _around(self, direction: np.ndarray) -> Point:
        """The two points one step forward and one step back along a direction."""
        points = Point.stack([self._point, self._point])
        points.vector[:, self._free] += np.outer([self.step, -self.step], direction * self._scales)
        return points


class _LawNeighbourhood(Neighbourhood):
    """That of the maximum of a law's problem."""

    _objective: Objective

    def __init__(self, problem: Problem, point: Point):
        # A clock at its limit must have room to move, or the bound would pass for a curvature.
        specification = problem.specification
        widened = specification._replace(log_largest=specification.log_largest + 1)
        self._problem = replace(problem, specification=widened)
        is_free = np.append(point.roots != 0, specification.is_free(len(point.auxiliary)))
        super().__init__(self._problem.objective(problem.rows, max_rate=np.inf), point, is_free)

    def mean_square_derivative(self, direction: np.ndarray) -> float:
        """d' J d: the mean over the rows of (weight times derivative along `direction`)^2."""
        rows = self._problem.rows
        length = np.linalg.norm(direction)
        vectors, ties = self._around(direction / length)
        forward = self._objective.row_values(Point(vectors[0], ties[0]))
        back = self._objective.row_values(Point(vectors[1], ties[1]))
        squared_weights = rows.weights * rows.mean_weights
        mean_square = float(squared_weights @ (forward - back).astype(float) ** 2)
        return mean_square * (length / (2 * self.step)) ** 2

    def _parameters(self, points: Point) -> list[Parameters]:
        tables = self._objective.table(points)
        return list(map(self._problem.parameters, tables, points.auxiliary))


def _differences(
    functional: Functional,
    center: Parameters,
    value: np.ndarray,
    pairs: list[_Pair],
    ignored: np.ndarray,
) -> np.ndarray:
    """The change of the functional across each pair, along a new last axis. Zero where `ignored`.

    Where differences show a jump, or nothing but rounding, automatic differentiation decides.
    """
    forward = np.stack([np.asarray(functional(pair[0]), float) for pair in pairs], axis=-1)
    back = np.stack([np.asarray(functional(pair[1]), float) for pair in pairs], axis=-1)
    with np.errstate(invalid="ignore"):
        changes = forward - back
        second_differences = forward + back - 2 * value[..., None]
    error = np.abs(second_differences).max(-1) + np.finfo(value.dtype).eps * np.abs(value)
    is_smooth = error < _DIFFERENCE_ERROR * np.abs(changes).max(-1)
    if not (is_smooth | ignored).all():
        parts = jax.jacrev(lambda parameters: jnp.asarray(functional(parameters)))(center)
        jacobian = np.concatenate([np.reshape(part, (*value.shape, -1)) for part in parts], -1)
        steps = np.array([np.concatenate(a, None) - np.concatenate(b, None) for a, b in pairs])
        # The derivative in a parameter that is held may be NaN.
        changes = np.where(steps.any(0), jacobian, 0) @ steps.T
    return np.where(np.asarray(ignored)[..., None], 0, changes)


def _has_kink(functional: Functional, center: Parameters, value: np.ndarray) -> np.ndarray:
    """For each entry of the functional, whether it follows the lesser of two tied rates of decay.

    Twice the step then gives twice the second difference, where a smooth function has four times.
    """
    step = 5 * TIE_TOLERANCE  # It must reach well across the gap between the two rates.

    def rescale_row(row: int, step: float) -> _Pair:
        is_row = (np.arange(len(center.table)) == row)[:, None]
        return [center._replace(table=center.table * (1 + s * is_row)) for s in (step, -step)]

    def slowest_rates(row: int) -> float:
        return sum(decay_rates(end.table)[0] for end in rescale_row(row, step))

    # The phase whose rates bend the slowest rate of decay most.
    row = min(range(1, len(center.table)), key=slowest_rates)

    @np.errstate(invalid="ignore")
    def second_difference(step: float) -> np.ndarray:
        forward, back = (np.asarray(functional(end)) for end in rescale_row(row, step))
        return np.abs(forward + back - 2 * value)

    near = second_difference(step)
    far = second_difference(2 * step)
    is_linear_in_step = near > 0.375 * far  # halfway between the ratios 1/2 and 1/4
    is_visible = near > 0.02 * step * np.abs(value)  # For the tail index itself the factor is 1.
    return is_linear_in_step & is_visible
