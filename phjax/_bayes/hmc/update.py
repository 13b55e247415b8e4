"""One update by Hamiltonian Monte Carlo: its random draws, its step size, and its stages."""

from functools import partial
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._likelihood import Model
from ..data import SweepData
from ..priors import CompletePrior
from ..variates import RawKey, normals, uniforms
from .acceptance import accept_or_reject
from .integrator import initial_state, leapfrog
from .target import evaluate
from .variables import Parametrisation, Vector

Size = TypeVar("Size", Array, np.floating)

# Leapfrog is stable for steps below 2 where the curvature is 1. The random scales need a margin.
_LARGEST_STEP = 1.1
# The step is the largest one times a uniform number to this power. Most steps are long, and now
# and then one is much shorter, so that no model is a trap.
_STEP_EXPONENT = 0.6
# The errors of the energy add up over the variables. Beyond so many, the step shrinks with the
# fourth root of their number, as in Beskos, Pillai, Roberts, Sanz-Serna and Stuart (2013),
# "Optimal tuning of the hybrid Monte Carlo algorithm". Entries that a prior fixes at zero count
# too, since the shapes alone are known while tracing.
_MOST_AT_FULL_STEP = 128
# The root of a count has as far to go as the root of the number of observations. A clock adds a
# long ridge, along which the phases make up for it. Both factors are empirical.
_STEPS_PER_ROOT_SIZE = 0.55
_CLOCK_FACTOR = 1.5
# Bounds on the mean number of steps. Fewer would not repay the exact likelihood, and more would
# gather too large an error.
_FEWEST_STEPS = 8
_MOST_STEPS = 64


class _RandomDraws(NamedTuple):
    """All the random numbers of one update. Those named `u_` are uniform, and the rest normal."""

    momentum: Vector
    scale_noise: Float[Array, " scales"]
    total_noise: Float[Array, ""]
    u_below_floor: Float[Array, " chain"]
    u_step_size: Float[Array, ""]
    u_step_count: Float[Array, ""]
    u_accept: Float[Array, ""]


def hmc_update(
    key: RawKey,
    model: Model,
    zeta: Float[Array, " p"],
    prior: CompletePrior,
    data: SweepData,
    inverse_temperature: Float[Array, ""] | float,
) -> Model:
    """The next model, by an update that leaves its posterior given `zeta` invariant.

    That is the posterior with the likelihood to the power `inverse_temperature`.
    """
    rows = data.surrogate_rows
    weights = inverse_temperature * rows.weights
    size = weights.sum()
    parametrisation = Parametrisation.of(prior, zeta, rows, size)
    draws = _random_draws(key, parametrisation)

    variables = parametrisation.encode(model, draws.total_noise, draws.u_below_floor)
    step_count = mean_step_count(size, prior.clock is not None) * (0.5 + draws.u_step_count)
    trajectory = leapfrog(
        evaluate=partial(evaluate, parametrisation, rows, weights),
        start=initial_state(variables, draws.momentum, prior.phases, parametrisation.clock_size),
        scale_noise=draws.scale_noise,
        is_free=parametrisation.is_free,
        step_size=_step_size(draws.u_step_size, len(variables)),
        step_count=jnp.ceil(step_count).astype(jnp.int32),
    )
    return accept_or_reject(
        draws.u_accept, model, trajectory, parametrisation, data, inverse_temperature
    )


def mean_step_count(size: Size, has_clock: bool) -> Size:
    """The mean number of leapfrog steps for `size` observations, before it is rounded up."""
    factor = _STEPS_PER_ROOT_SIZE * (_CLOCK_FACTOR if has_clock else 1)
    return (factor * size**0.5).clip(_FEWEST_STEPS, _MOST_STEPS)


def _step_size(u: Float[Array, ""], variable_count: int) -> Float[Array, ""]:
    """A random step size, from the uniform number `u`."""
    shrinkage = min(1, (_MOST_AT_FULL_STEP / variable_count) ** 0.25)
    return _LARGEST_STEP * u**_STEP_EXPONENT * shrinkage


def _random_draws(key: RawKey, parametrisation: Parametrisation) -> _RandomDraws:
    """The random numbers of an update, from one call of the generator."""
    chain_size = parametrisation.chain_size
    variable_count = chain_size + parametrisation.clock_size
    scale_count = parametrisation.prior.phases + parametrisation.clock_size
    normal_count = variable_count + scale_count + 1
    _, u = uniforms(key, (2 * normal_count + chain_size + 3,), parametrisation.zeta.dtype)
    for_normals, u_below_floor, scalars = jnp.split(u, np.cumsum([2 * normal_count, chain_size]))
    momentum, scale_noise, (total_noise,) = jnp.split(
        normals(for_normals.reshape(2, -1)), np.cumsum([variable_count, scale_count])
    )
    u_step_size, u_step_count, u_accept = scalars
    return _RandomDraws(
        momentum, scale_noise, total_noise, u_below_floor, u_step_size, u_step_count, u_accept
    )
