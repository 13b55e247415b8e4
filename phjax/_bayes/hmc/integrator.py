"""The leapfrog integrator, with unit mass, in the coordinates that it draws at the first point."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .coordinates import Coordinates
from .target import SurrogateEvaluation
from .variables import Vector


class IntegratorState(NamedTuple):
    """A point of a trajectory.

    Attributes:
        variables: v, which gives the model.
        position: y, the coordinates of v.
        momentum: m, the velocity of y.
        gradient: That of the surrogate log density of y.
        log_prior: The log prior density of v.
        ideal_coordinates: Those whose scales are ideal at v.
    """

    variables: Vector
    position: Vector
    momentum: Vector
    gradient: Vector
    log_prior: Float[Array, ""]
    ideal_coordinates: Coordinates


class Trajectory(NamedTuple):
    """The `first` and the `last` point of a trajectory, and the `coordinates` that it ran in."""

    coordinates: Coordinates
    first: IntegratorState
    last: IntegratorState


def leapfrog(
    evaluate: Callable[[Vector], SurrogateEvaluation],
    start: IntegratorState,
    scale_noise: Float[Array, " scales"],
    is_free: Bool[Array, " variables"],
    step_size: Float[Array, ""],
    step_count: Int[Array, ""],
) -> Trajectory:
    """The trajectory of `step_count` leapfrog steps from `start`, which comes from `initial_state`.

    With h the step size and g the gradient, a step is

        m += h / 2 * g(y);    y += h * m;    m += h / 2 * g(y).

    The first point needs an evaluation too, for its gradient and for the coordinates. XLA compiles
    each call of `evaluate` anew, so that is done by trip 0 of the same loop, which takes no step.
    Variables that are not free stay at zero.
    """

    def trip(number: Array, trajectory: Trajectory) -> Trajectory:
        coordinates, first, previous = trajectory
        is_first = number == 0
        if_first = partial(jax.tree.map, partial(jnp.where, is_first))
        h = jnp.where(is_first, 0, step_size)

        momentum = previous.momentum + h / 2 * previous.gradient
        position = previous.position + h * momentum
        variables = jnp.where(is_free, coordinates.variables(position), 0)
        variables = if_first(start.variables, variables)
        log_prior, gradient, ideal = evaluate(variables)

        coordinates = if_first(ideal.perturbed(scale_noise), coordinates)
        position = if_first(coordinates.position(variables), position)
        gradient = jnp.where(is_free, coordinates.pull_back(gradient, position, variables), 0)
        momentum += h / 2 * gradient

        current = IntegratorState(variables, position, momentum, gradient, log_prior, ideal)
        return Trajectory(coordinates, if_first(current, first), current)

    before = Trajectory(start.ideal_coordinates, start, start)
    return lax.fori_loop(np.int32(0), step_count + 1, trip, before)


def initial_state(variables: Vector, momentum: Vector, phases: int, clock: int) -> IntegratorState:
    """The start of a trajectory, for so many `phases` and variables of a `clock`.

    The fields that need an evaluation are zero, and `leapfrog` fills them in.
    """
    zeros = partial(jnp.zeros, dtype=variables.dtype)
    return IntegratorState(
        variables=variables,
        position=zeros(len(variables)),
        momentum=momentum,
        gradient=zeros(len(variables)),
        log_prior=zeros(()),
        ideal_coordinates=Coordinates(zeros(phases), zeros(clock)),
    )
