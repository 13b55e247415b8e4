"""L-BFGS in compiled loops: to convergence for `refit`, and in bursts for `fit` on an accelerator.

Both take the steps of `lbfgs.py`. On a CPU, `fit` takes them in NumPy instead. There a call of the
likelihood costs microseconds, and one small program then serves every order, clock and solver.
"""

from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._core.namespaces import EitherArray, numpy_rules
from ..._core.padding import padded_length
from ..._core.programs import program
from ..._data.rows import Rows, padded
from ..._likelihood import Family
from ..parameters.point import Point, join_vector
from ..parameters.specification import Specification
from .lbfgs import HISTORY, LBFGS, after_trial, state_at, trial_point
from .objective import Evaluation, Objective
from .solver import SolverState
from .stopping import FLATNESS, MAX_STEPS, RESTART_AFTER, TOLERANCE, WINDOW, least_gain
from .traced_likelihood import Terms, TracedLikelihood

# The tolerance of a maximum that is differentiated. Along a direction in which the law does not
# change, the curvature is of the size of the gradient, and must be told from all true curvatures.
FINE_TOLERANCE = 1e-13
# Rounding leaves a scaled gradient of less than eps to this power.
_LEAST_GRADIENT = 0.8
# A run restarts once so many evaluations have neither gained nor halved the squared gradient.
_PATIENCE = 60
# The last digits need the curvature in every direction, so a pair is kept for each variable, up to
# so many.
_LONGEST_HISTORY = 100
# A start is moved by up to this, in scaled variables. A rate that has run to zero, or two that have
# become equal, have no gradient on any data, though they may no longer be at a maximum.
_NUDGE = 1e-3
# The evaluations in a burst, and the numbers of runs and of rows for which bursts are compiled.
_BURST = 10
_SHARED_RUNS = (1, 8, 48)
_SHARED_ROWS = (512, 4096)
# What a trip of the loop evaluates: the scales, the point from which a round sets out, or a trial.
_SCALES, _START, _TRIAL = range(3)


class PackedObjective(eqx.Module):
    """An `Objective` as a pytree, which can be passed to compiled code and differentiated."""

    rows: Rows
    max_rate: EitherArray
    log_largest: EitherArray
    family: Family = eqx.field(static=True)
    specification: Specification = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        rows: Rows,
        max_rate: EitherArray,
        family: Family,
        specification: Specification,
        dtype: np.dtype,
    ) -> "PackedObjective":
        """The objective on rows in standard units, whose likelihood is computed in `dtype`."""
        static = specification._replace(log_largest=0.0)
        return cls(rows, max_rate, specification.log_largest, family, static, dtype)

    def unpacked(self) -> Objective:
        """The objective, for use within `numpy_rules`."""
        specification = self.specification._replace(log_largest=self.log_largest)
        likelihood = TracedLikelihood(self.rows, self.family, specification, self.dtype)
        return Objective(likelihood, self.max_rate)


class Summit(NamedTuple):
    """Where `maximize` ended.

    Attributes:
        vector: That of the point.
        scales: Of the variables, there.
        gradient_norm: The length of the scaled gradient, or NaN if the run has not converged.
    """

    vector: Array
    scales: Array
    gradient_norm: Array


class _Carry(NamedTuple):
    """The state of a single run between two evaluations. A round lasts from a start to the next.

    Attributes:
        stage: What is evaluated next.
        evaluations: How many there have been.
        round_value: The objective at the start of this round.
        round_start: The number of evaluations then.
        marked_value: The objective when the run last made progress.
        marked_gradient: The least squared gradient since it last gained.
        marked_at: The number of evaluations when it last made progress.
    """

    state: SolverState
    scales: Array
    stage: EitherArray = _SCALES
    evaluations: EitherArray = 0
    round_value: EitherArray = -np.inf
    round_start: EitherArray = 0
    marked_value: EitherArray = -np.inf
    marked_gradient: EitherArray = np.inf
    marked_at: EitherArray = 0
    has_ended: EitherArray = False
    converged: EitherArray = False


def free_variables(point: Point, specification: Specification) -> Array:
    """For each variable of a point, whether a solver can change it."""
    is_free = specification.is_free(point.auxiliary.shape[-1])
    return join_vector(point.roots != 0, jnp.broadcast_to(is_free, point.auxiliary.shape))


@numpy_rules()
def maximize(packed: PackedObjective, start: Point, tolerance: float) -> Summit:
    """The maximum nearest to a single point, by L-BFGS with restarts.

    The run ends when its scaled gradient, or its gain over a `WINDOW`, is below `tolerance`. It has
    converged if it meets the test of `fit`. The likelihood stands in the loop once, whatever it is
    wanted for, so it is compiled once.
    """
    objective = packed.unpacked()
    polished = max(tolerance, float(np.finfo(packed.dtype).eps) ** _LEAST_GRADIENT) ** 2
    tolerance = least_gain(tolerance, packed.dtype)
    tolerance_of_fit = least_gain(TOLERANCE, packed.dtype)
    history = int(np.clip(len(start.vector), HISTORY, _LONGEST_HISTORY))
    # Multiples of an irrational number, less their whole parts, are all different.
    shares = 1 - np.arange(len(start.vector)) * np.sqrt(2) % 1 / 2
    nudge = _NUDGE * shares * free_variables(start, packed.specification)

    def after_scales(carry: _Carry, point: Point, observed: Evaluation) -> _Carry:
        scales = objective.scales(point, observed)
        vector = point.vector + jnp.where(carry.evaluations == 1, nudge * scales, 0)
        state = carry.state._replace(point=Point(vector, point.ties))
        return carry._replace(state=state, scales=scales, stage=_START)

    def after_start(carry: _Carry, point: Point, evaluation: Evaluation) -> _Carry:
        state = state_at(point, evaluation.values, evaluation.gradient, carry.scales, history)
        value = state.values[0]
        now = carry.evaluations
        gain = (value - carry.round_value) / jnp.maximum((now - carry.round_start) / WINDOW, 1)
        # New scales change the gradient a little, which must not start another round.
        gain = jnp.where(state.squared_gradient[0] < 100 * polished, 0, gain)
        is_flat = state.squared_gradient[0] < FLATNESS * tolerance_of_fit
        return _Carry(
            state,
            carry.scales,
            stage=_TRIAL,
            evaluations=now,
            round_value=value,
            round_start=now,
            marked_value=value,
            marked_at=now,
            has_ended=~(gain >= tolerance) | (now > MAX_STEPS),
            converged=(gain < tolerance_of_fit) & is_flat & jnp.isfinite(value),
        )

    def after_step(carry: _Carry, point: Point, trial: Evaluation) -> _Carry:
        state = after_trial(carry.state, point, trial, packed.dtype, polishes=True)
        value = state.values[0]
        squared_gradient = state.squared_gradient[0]
        has_gained = value > carry.marked_value + tolerance
        progresses = has_gained | (squared_gradient < carry.marked_gradient / 2)
        marked_at = jnp.where(progresses, carry.evaluations, carry.marked_at)
        restarts = state.stuck[0] | (squared_gradient < polished)
        restarts |= carry.evaluations - marked_at > _PATIENCE
        restarts |= carry.evaluations - carry.round_start > RESTART_AFTER
        return carry._replace(
            state=state,
            stage=jnp.where(restarts, _SCALES, _TRIAL),
            marked_value=jnp.where(has_gained, value, carry.marked_value),
            marked_gradient=jnp.where(progresses, squared_gradient, carry.marked_gradient),
            marked_at=marked_at,
        )

    def trip(carry: _Carry) -> _Carry:
        restart = objective.normalize(carry.state.point)
        vector = jnp.where(carry.stage == _TRIAL, trial_point(carry.state).vector, restart.vector)
        point = Point(vector, restart.ties)
        masks = np.array([Terms.OBSERVED.value, Terms.TOTAL.value])
        evaluation = objective.evaluate(point, jnp.where(carry.stage == _SCALES, *masks))
        carry = carry._replace(evaluations=carry.evaluations + 1)
        stages = after_scales, after_start, after_step
        return lax.switch(carry.stage, stages, carry, point, evaluation)

    point = jax.tree.map(lambda part: jnp.asarray(part)[None], start)
    ones = jnp.ones_like(point.vector)
    unevaluated = state_at(point, ones[:, 0], ones, ones, history)
    end = lax.while_loop(lambda carry: ~carry.has_ended, trip, _Carry(unevaluated, ones))
    point = _clear_of_bound(objective, Point(end.state.point.vector[0], start.ties))
    gradient_norm = jnp.where(end.converged, jnp.sqrt(end.state.squared_gradient[0]), jnp.nan)
    return Summit(point.vector, end.scales[0], gradient_norm)


def _clear_of_bound(objective: Objective, point: Point) -> Point:
    """The same model, with rates that `max_rate` holds well beyond it, and so off its corner."""
    is_held = objective.is_at_bound((point.roots**2).sum(-1)).at[0].set(False)
    roots = jnp.where(is_held[:, None], 2 * point.roots, point.roots)
    return Point(join_vector(roots, point.auxiliary), point.ties)


class Bursts:
    """The steps of L-BFGS for a driver, taken on the device: several at a time, and for all runs.

    A run that has ended goes on within the batch, and its later states are dropped.
    """

    def __init__(self, objective: Objective):
        self._objective = objective
        self._state: SolverState | None = None
        self._active = np.zeros(0, int)
        self._ahead: list[SolverState] = []

    def __call__(self, state: SolverState, continues: list[bool]) -> SolverState:
        """The next state, without its memory, of the runs that continue."""
        if self._state is None:
            runs = len(continues)
            self._active = np.arange(runs)
            members = np.resize(self._active, padded_length(runs, _SHARED_RUNS))
            self._state = jax.device_put(jax.tree.map(itemgetter(members), state))
            self._packed = jax.device_put(_packed(self._objective))
        self._active = self._active[np.array(continues)]
        if not self._ahead:
            self._state, states = _burst(self._packed, self._state)
            states = jax.tree.map(_in_float64, jax.device_get(states))
            self._ahead = [jax.tree.map(itemgetter(step), states) for step in range(_BURST)]
        return jax.tree.map(itemgetter(self._active), self._ahead.pop(0))


def _packed(objective: Objective) -> PackedObjective:
    likelihood = objective.likelihood
    rows = replace(likelihood.rows, mean_weights=None)
    rows = padded(rows, padded_length(len(rows), _SHARED_ROWS))
    max_rate = np.float64(objective.max_rate)
    return PackedObjective.of(
        rows, max_rate, likelihood.family, likelihood.specification, likelihood.dtype
    )


def _in_float64(array: np.ndarray) -> np.ndarray:
    return array.astype(float) if array.dtype.kind == "f" else array


@program
def _burst(packed: PackedObjective, state: SolverState) -> tuple[SolverState, SolverState]:
    """The state after a burst, and those along it without their memory."""

    def step(state: SolverState, _: None) -> tuple[SolverState, SolverState]:
        state = LBFGS.step(packed.unpacked(), state)
        return state, state._replace(memory=None)

    with numpy_rules():
        return lax.scan(step, state, length=_BURST)
