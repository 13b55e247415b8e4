"""From the sizes in the data to the times of the chain, by a model's clock and covariates."""

from collections.abc import Callable
from itertools import compress

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.linear import dot, occupation_times
from .._core.transforms.operations import substituted
from .._data import Rows
from .model import Coefficients, Model

# By Markov's inequality, applied again and again, no float holds the chance to outlast so many of
# the longest mean time to absorption.
_LIFETIMES = 1e4
# Of the four `bounds` of some rows, those that are upper ends.
_IS_UPPER = np.array([False, True, False, True])


def in_chain_time(model: Model, rows: Rows) -> tuple[Rows, Float[Array, " rows"] | float]:
    """The rows with every bound as a time of the chain, and the log Jacobian of that change.

    With the factor c of its covariates, a positive, finite bound x becomes clock(x / c) under the
    effect "time", and c clock(x) under "intensity". The log Jacobian is what the log density of an
    exact value gains, and is zero for the other rows.
    """
    coefficients = model.coefficients or Coefficients()
    if model.clock is None and coefficients.slopes is None:
        return rows, 0.0
    kinds = rows.kinds
    # Without intervals, an upper bound is the lower one or infinity.
    is_read = [True, kinds.intervals, kinds.left_truncation, kinds.right_truncation]
    sizes = jnp.stack(list(compress(rows.bounds, is_read)))
    read = _reader(model, rows, coefficients)
    if kinds.intervals or kinds.right_truncation:
        # An upper end that no path reaches is not read, since the clock may overflow there.
        lifetime = _longest_lifetime(model)
        is_far = _IS_UPPER[is_read, None] & _is_beyond(lifetime, sizes, read(sizes)[0])
        sizes = jnp.where(is_far, jnp.inf, sizes)
    times, log_rates = read(sizes)

    # No positive value may turn into an observation of the atom, nor an interval into a value.
    limits = jnp.finfo(times.dtype)
    times = jnp.where(_is_inside(sizes), jnp.maximum(times, limits.tiny), sizes)
    lower, upper, left, right = substituted(rows.bounds, is_read, list(times))
    if kinds.intervals:
        # The interval stays one, in which the path ends. The kernel is spared the rest of it, whose
        # binary digits on a steep clock run into the hundreds.
        upper = jnp.where(is_far[1], lax.stop_gradient(jnp.maximum(lower, 0)) + lifetime, upper)
        upper = jnp.maximum(upper, lower * (1 + limits.eps))
        upper = jnp.where((rows.upper > 0) & (upper <= 2 * limits.tiny), jnp.nan, upper)
    is_exact = rows.lower == rows.upper
    bounds = lower, jnp.where(is_exact, lower, upper), left, right
    return rows.with_bounds(bounds), jnp.where(is_exact, log_rates[0], 0)


def _reader(
    model: Model, rows: Rows, coefficients: Coefficients
) -> Callable[[Array], tuple[Array, Array]]:
    """From sizes of shape (bounds, rows), their times and log rates where they are `_is_inside`."""
    on_time = coefficients.acts_on_time
    predictor = _linear_predictor(rows, coefficients.slopes)
    log_speed = jnp.where(on_time, -predictor, predictor)
    speed = jnp.exp(log_speed)
    harmless = 1.0 if model.clock is None else lax.stop_gradient(model.clock.unit)

    def read(sizes: Array) -> tuple[Array, Array]:
        is_inside = _is_inside(sizes)
        x = jnp.where(is_inside, sizes, 1) * jnp.where(on_time, speed, 1)
        x = jnp.where(is_inside, x, jnp.broadcast_to(harmless, x.shape))
        times, log_rates = (x, jnp.zeros_like(x)) if model.clock is None else model.clock.read(x)
        return times * jnp.where(on_time, 1, speed), log_rates + log_speed

    return read


def _linear_predictor(rows: Rows, coefficients: Array | None) -> Float[Array, "1 #rows"]:
    if coefficients is None:
        return jnp.zeros((1, 1), rows.weights.dtype)
    if rows.offset is None:
        return dot(rows.covariates, coefficients)[None]
    return (dot(rows.covariates, coefficients[:-1]) + rows.offset * coefficients[-1])[None]


def _is_inside(sizes: Array) -> Array:
    """The bounds that a clock changes. Zero, infinity and what is below zero stay as they are."""
    return (sizes > 0) & (sizes < jnp.inf)


def _longest_lifetime(model: Model) -> Float[Array, ""]:
    """A time that no path outlasts, from any phase. It is infinite if some phase cannot exit."""
    chain = lax.stop_gradient(model.chain)
    mean_times = occupation_times(chain.jumps, chain.exits)[0].sum(-1)
    return jnp.where((mean_times > 0).all(), _LIFETIMES * mean_times.max(), jnp.inf)


def _is_beyond(lifetime: Array, sizes: Array, times: Array) -> Array:
    """The bounds that come more than a `lifetime` after their row's lower one, or overflow."""
    times = lax.stop_gradient(jnp.where(_is_inside(sizes), times, 0))
    # Beyond this, a time leaves no room for the rates that it is multiplied by.
    overflows = times > jnp.finfo(times.dtype).max ** 0.9
    return overflows | (times - times[:1] > lifetime)
