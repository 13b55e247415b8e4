"""L-BFGS as a solver, for many runs at once.

It maximises, in variables that are divided by `Objective.scales` at the start. Each `step` is one
trial of the line search, so that runs whose line searches differ in length still share every pass
over the data. The same code runs in NumPy, for `driver.py`, and in the loops of `loops.py`.

Liu and Nocedal (1989), "On the limited memory BFGS method for large scale optimization".
Byrd, Nocedal and Schnabel (1994), "Representations of quasi-Newton matrices and their use in
limited memory methods", for the compact form.
Lewis and Overton (2013), "Nonsmooth optimization via quasi-Newton methods", for the line search.
Hager and Zhang (2005), "A new conjugate gradient method with guaranteed descent and an efficient
line search", for the approximate Wolfe conditions.
"""

from typing import NamedTuple

import numpy as np

from ..._core.namespaces import EitherArray, assigned, namespace
from ..parameters.point import Point
from .solver import Maximand, Slopes, Solver, SolverState

# The pairs that are kept. It is more than the usual 10, since these likelihoods have long, flat
# ridges and a pair costs little beside a pass over the data.
HISTORY = 28
# The constants c1 and c2 of the Wolfe conditions, at their usual values for quasi-Newton methods.
_SUFFICIENT_INCREASE = 1e-4
_CURVATURE = 0.9
# A bracket whose ends are within this ratio ends the line search, even without the curvature
# condition. At a bound of the parameters, no step may meet that.
_NARROW_BRACKET = 1.1
# A pair is skipped if s . y is below the least float to this power, since the reciprocal must not
# overflow in products.
_LEAST_PRODUCT = 0.65
# A mean over many rows is uncertain by about so many units in the last place.
ROUNDING_UNITS = 20
# Where rounding hides the gain, a step may overshoot until the slope is minus this share of what it
# was. On a parabola that still gains.
_OVERSHOOT = 0.8


class _LineSearch(NamedTuple):
    """The next trial is `length` times `direction`. A good length lies from `lower` to `upper`."""

    direction: EitherArray
    length: EitherArray
    lower: EitherArray
    upper: EitherArray


class _InverseHessian(NamedTuple):
    """The approximate inverse Hessian H of the negative objective, in compact form.

    It is built from the last m pairs of a step s and the decrease y of the gradient over that step.
    They lie in ring buffers, and a pair is removed by setting its entries to zero.

    Attributes:
        steps: The matrix S of the s_i, of shape (runs, m, variables).
        gradient_diffs: The matrix Y of the y_i, of the same shape.
        inverse_triangle: R^-1, where R has s_i . y_j if pair i is no later than j. (runs, m, m).
        products: The diagonal D of R, of shape (runs, m).
        gamma: The multiple of the identity that the pairs correct, of shape (runs,).
        updates: The number of calls of `update`, which is the same for all runs.
    """

    steps: EitherArray
    gradient_diffs: EitherArray
    inverse_triangle: EitherArray
    products: EitherArray
    gamma: EitherArray
    updates: EitherArray

    @classmethod
    def scaled_identity(cls, gamma: EitherArray, variables: int, history: int) -> "_InverseHessian":
        """H = `gamma` I for each run, with no pairs yet."""
        xp = namespace(gamma)
        runs = len(gamma)
        return cls(
            steps=xp.zeros((runs, history, variables)),
            gradient_diffs=xp.zeros((runs, history, variables)),
            inverse_triangle=xp.zeros((runs, history, history)),
            products=xp.zeros((runs, history)),
            gamma=gamma,
            updates=xp.zeros(runs, int),
        )

    def update(
        self, step: EitherArray, gradient_diff: EitherArray, accepted: EitherArray
    ) -> "_InverseHessian":
        """Overwrite the oldest pair: with this one if `accepted` and s . y > 0, else with zeros."""
        xp = namespace(step)
        slot = self.updates[0] % self.products.shape[1]
        pair = np.s_[:, slot]
        product = xp.vecdot(step, gradient_diff)
        usable = accepted & (product > np.finfo(step.dtype).tiny ** _LEAST_PRODUCT)
        steps = assigned(self.steps, pair, xp.where(usable[:, None], step, 0))
        y = xp.where(usable[:, None], gradient_diff, 0)
        gradient_diffs = assigned(self.gradient_diffs, pair, y)
        products = assigned(self.products, pair, xp.where(usable, product, 0))

        # R loses its first row and column, and gains the last column S y. So does its inverse.
        inverse = assigned(self.inverse_triangle, pair, 0)
        inverse = assigned(inverse, np.s_[:, :, slot], 0)
        reciprocal = xp.where(usable, 1 / product, 0)
        column = inverse @ (steps @ y[..., None])
        inverse = assigned(inverse, np.s_[:, :, slot], -column[..., 0] * reciprocal[:, None])
        inverse = assigned(inverse, np.s_[:, slot, slot], reciprocal)

        gamma = xp.where(usable, product / xp.vecdot(y, y), self.gamma)
        return _InverseHessian(steps, gradient_diffs, inverse, products, gamma, self.updates + 1)

    def times(self, gradient: EitherArray) -> EitherArray:
        """H g = r + S' R^-T (D a - Y r), where a = R^-1 S g and r = gamma (g - Y' a)."""
        S = self.steps
        Y = self.gradient_diffs
        g = gradient[..., None]
        a = self.inverse_triangle @ (S @ g)
        r = self.gamma[:, None, None] * (g - Y.mT @ a)
        correction = self.inverse_triangle.mT @ (self.products[..., None] * a - Y @ r)
        return (r + S.mT @ correction)[..., 0]


class _LBFGSMemory(NamedTuple):
    """The `scales` of the variables, and in the scaled variables all the rest."""

    scales: EitherArray
    gradient: EitherArray
    inverse_hessian: _InverseHessian
    line_search: _LineSearch


def state_at(
    point: Point,
    values: EitherArray,
    gradient: EitherArray,
    scales: EitherArray,
    history: int = HISTORY,
) -> SolverState:
    """The state of runs that set out from a point, where the objective has been evaluated."""
    xp = namespace(values)
    gradient = gradient * scales
    squared_gradient = xp.vecdot(gradient, gradient)
    gamma = 1 / xp.sqrt(squared_gradient).clip(1)  # The first trial is no longer than 1.
    inverse_hessian = _InverseHessian.scaled_identity(gamma, scales.shape[-1], history)
    line_search = _LineSearch(
        direction=gamma[:, None] * gradient,
        length=xp.ones_like(values),
        lower=xp.zeros_like(values),
        upper=xp.full_like(values, np.inf),
    )
    memory = _LBFGSMemory(scales, gradient, inverse_hessian, line_search)
    state = SolverState.at(point, values, memory)
    return state._replace(squared_gradient=squared_gradient)


def trial_point(state: SolverState) -> Point:
    """The point that each run wants evaluated next."""
    scales, _, _, line = state.memory
    step = line.length[:, None] * line.direction
    return Point(state.point.vector + step * scales, state.point.ties)


def after_trial(
    state: SolverState, point: Point, trial: Slopes, dtype: np.dtype, polishes: bool = False
) -> SolverState:
    """One trial of a bisection for the weak Wolfe conditions, and a new line where they hold.

    The values, computed in `dtype`, place a maximum to half of their digits. A run that `polishes`
    goes on from there by the slopes alone.
    """
    xp = namespace(trial.values)
    scales, gradient, inverse_hessian, line = state.memory
    trial_gradient = trial.gradient * scales
    eps = float(np.finfo(dtype).eps)
    rounding_error = eps * (1 + xp.abs(state.values))

    slope = xp.vecdot(gradient, line.direction)
    trial_slope = xp.vecdot(trial_gradient, line.direction)
    increases = trial.values >= state.values + _SUFFICIENT_INCREASE * line.length * slope
    if polishes:
        is_level = xp.abs(trial.values - state.values) < ROUNDING_UNITS * rounding_error
        increases = xp.where(is_level, trial_slope > -_OVERSHOOT * slope, increases)
    increases &= slope > 0
    flattens = trial_slope < _CURVATURE * slope
    lower = xp.where(increases, line.length, line.lower)
    upper = xp.where(increases, line.upper, line.length)
    accepted = increases & (flattens | (upper < _NARROW_BRACKET * lower))

    next_length = xp.where(upper < np.inf, (lower + upper) / 2, 2 * lower)
    can_gain = next_length * slope > (eps**2 if polishes else rounding_error)

    step = line.length[:, None] * line.direction
    inverse_hessian = inverse_hessian.update(step, gradient - trial_gradient, accepted)
    gradient = xp.where(accepted[:, None], trial_gradient, gradient)
    line = _LineSearch(
        direction=xp.where(accepted[:, None], inverse_hessian.times(gradient), line.direction),
        length=xp.where(accepted, 1, next_length),
        lower=xp.where(accepted, 0, lower),
        upper=xp.where(accepted, np.inf, upper),
    )
    vector = xp.where(accepted[:, None], point.vector, state.point.vector)
    return SolverState(
        Point(vector, state.point.ties),
        values=xp.where(accepted, trial.values, state.values),
        accepted=accepted,
        stuck=~(accepted | can_gain),
        squared_gradient=xp.vecdot(gradient, gradient),
        memory=_LBFGSMemory(scales, gradient, inverse_hessian, line),
    )


def _start(objective: Maximand, point: Point) -> SolverState:
    evaluation, scales = objective.evaluate_with_scales(point)
    return state_at(point, evaluation.values, evaluation.gradient, scales)


def _step(objective: Maximand, state: SolverState) -> SolverState:
    point = trial_point(state)
    return after_trial(state, point, objective.evaluate(point), objective.dtype)


LBFGS = Solver(_start, _step)
