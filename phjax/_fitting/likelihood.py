"""The log-likelihood of every class, and the EM algorithm that its gradient gives.

Let the start, the jumps, the exits and the diagonal of T be independent inputs. The likelihood of
a whole path is then a product of their powers, so each input times its derivative is the number of
times it is expected to have been used, and the derivative in T_ii is the expected time in phase i.
"""

from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._batching import over_batch
from .._distributions.absorbing import Absorbing, require_distribution
from .._distributions.events import log_between
from .._distributions.joint import Joint, log_density
from .._inputs import Numbers, as_float, is_traced, poisoned, require
from .._linear import diagonal, off_diagonal
from .observations import Observations

Law = TypeVar("Law", bound=Absorbing)


class Statistics(eqx.Module):
    """What the hidden paths are expected to have done, given the data, summed over all rows.

    Attributes:
        starts: The number of paths that start in each phase.
        times: The time spent in each phase, or the number of steps.
        jumps: The number of moves from phase i to phase j. Only a discrete chain has a diagonal.
        exits: The number of absorptions from each phase.
    """

    starts: Float[Array, "*batch p"]
    times: Float[Array, "*batch p"]
    jumps: Float[Array, "*batch p p"]
    exits: Float[Array, "*batch p"]


def log_likelihood(distribution: Absorbing, data: Observations | Numbers) -> Float[Array, "*batch"]:
    """The weighted sum of the log densities, or log probabilities, of the rows of `data`.

    Truncated rows are conditional on their window. It is differentiable, and has the batch shape
    of `distribution`, which may be of any of the four classes.

    Example:
        >>> print(f"{ph.log_likelihood(ph.exponential(1.0), [0.5, 2.0]):.1f}")
        -2.5
    """
    return _for_each(_log_likelihood, *matched(distribution, data))


def expected_statistics(distribution: Absorbing, data: Observations | Numbers) -> Statistics:
    """The E-step: `starts`, `times`, `jumps` and `exits`.

    A right-censored path counts up to its censoring. Truncation adds the paths never seen.
    """
    return _for_each(_statistics, *matched(distribution, data))


def em_step(distribution: Law, data: Observations | Numbers) -> Law:
    """The distribution after one step of EM. Its likelihood is no lower, and zeros stay zero.

    The atom is set from the data, whatever it was.
    """
    return _for_each(_em_step, *matched(distribution, data))


def matched(distribution: Any, data: Any) -> tuple[Any, Observations]:
    """A distribution and data that it could have produced, in one precision."""
    model = require_distribution(distribution, "distribution")
    if not isinstance(data, Observations):
        data = Observations(as_float(data, "data", model.pi.dtype))
    event = (model.components,) if isinstance(model, Joint) else ()
    if data.x.shape[1:] != event:
        wanted = f"(rows, {event[0]})" if event else "(rows,)"
        raise ValueError(
            f"`data` has shape {data.x.shape}, but a {type(model).__name__} needs {wanted}."
        )
    if model._discrete and not is_traced(data.x):
        require(data.x == jnp.floor(data.x), data.x, "data", "counts must be whole numbers")
    dtype = jnp.result_type(model.pi, data.x)
    if data.x.dtype != dtype:
        data = jax.tree.map(lambda column: column.astype(dtype), data)
    return model._as(dtype), data


@partial(jax.jit, static_argnames="function")
def _for_each(function: Any, model: Absorbing, data: Observations) -> Any:
    return over_batch(lambda one: function(one, data), model.batch_shape, model, points=len(data))


def _log_likelihood(model: Absorbing, data: Observations) -> Array:
    return score(*model._chain(), data, model)[0]


def _statistics(model: Absorbing, data: Observations) -> Statistics:
    starts, times, moves = expectations(model, data)
    return Statistics(starts[:-1], times, moves[:, :-1], moves[:, -1])


def _em_step(model: Absorbing, data: Observations) -> Absorbing:
    starts, times, moves = expectations(model, data)
    rates = maximised(times, moves, model._chain()[1][:-1])
    return model._from_parts(starts, rates[:, :-1], rates[:, -1])


def expectations(model: Absorbing, data: Observations) -> tuple[Array, Array, Array]:
    """The E-step: starts (the atom last), times, and moves (the exits last)."""
    start, moves = model._chain()

    def complete(start: Array, moves: Array) -> tuple[Array, Array]:
        _, seen, unseen = score(start, moves, data, model)
        return seen + unseen, seen

    slopes, seen = jax.grad(complete, (0, 1), has_aux=True)(start, moves)
    # If the model cannot produce a row, there is nothing to expect of that row's path.
    return jax.tree.map(
        partial(poisoned, valid=jnp.isfinite(seen)), counts(start, moves, *slopes, data, model)
    )


def counts(
    start: Array, moves: Array, d_start: Array, d_moves: Array, data: Observations, like: Absorbing
) -> tuple[Array, Array, Array]:
    """The expectations, from the gradient of the `seen` and `unseen` parts of the score."""
    starts = (start * d_start).at[-1].add(zero_weight(data))
    if like._discrete:
        used = (moves * d_moves)[:-1]
        return starts, used.sum(-1), used
    return starts, diagonal(d_moves)[:-1], off_diagonal(moves * d_moves)[:-1]


def maximised(times: Array, moves: Array, previous: Array) -> Array:
    """The M-step: moves over time. A phase that no path was seen to leave keeps its row."""
    left = moves.sum(-1, keepdims=True) != 0
    return jnp.where(left, moves / jnp.where(left, times[:, None], 1), previous)


def zero_weight(data: Observations) -> Array:
    """The weight of the rows that are exactly zero."""
    return jnp.where(_is_zero(data), data.weights, 0).sum()


def _is_zero(data: Observations) -> Array:
    return (data.upper == 0).reshape(len(data), -1).all(-1)


def score(
    start: Array, moves: Array, data: Observations, like: Absorbing, careful: bool = True
) -> tuple[Array, Array, Array]:
    """The log-likelihood, and two sums whose gradients count the paths `seen` and `unseen`.

    Zeros are left out of `seen`, so that EM can give an atom to a model that has none.
    """
    weights, zeros = jnp.where(_is_zero(data), 0, data.weights), zero_weight(data)
    if isinstance(like, Joint):
        options = {"sets": like._sets, "discrete": like._discrete, "careful": careful}
        logs = log_density(start, moves, data.x, **options)[None]
    else:
        lower, upper = (
            jnp.stack(ends) for ends in zip(*_events(data, like._discrete), strict=True)
        )
        options = {"discrete": like._discrete, "intervals": data._intervals, "careful": careful}
        logs = log_between(start, moves, lower.ravel(), upper.ravel(), **options)
        logs = logs.reshape(lower.shape)

    seen = _weighted(logs[0], weights)
    total = seen + zeros * jnp.log(jnp.where(zeros == 0, 1, start[-1]))
    if len(logs) == 1:
        return total, seen, jnp.zeros_like(seen)
    # Each recorded path stands for P(outside) / P(window) others that were never seen.
    odds = jnp.exp(logs[2:] - lax.stop_gradient(logs[1])).sum(0)
    return total - _weighted(logs[1], data.weights), seen, _weighted(odds, data.weights)


def _weighted(values: Array, weights: Array) -> Array:
    return (weights * jnp.where(jnp.isfinite(values) | (weights != 0), values, 0)).sum()


def _events(data: Observations, discrete: bool) -> list[tuple[Array, Array]]:
    """The bounds of each row's event; then, if truncated, of its window and of what lies outside.

    A lower bound of -1 takes in the atom.
    """
    below_zero, infinite = jnp.full_like(data.x, -1), jnp.full_like(data.x, jnp.inf)
    lower, upper = data.x, data.upper
    if discrete:
        lower, upper = jnp.where(lower == upper, lower - 1, lower), jnp.floor(upper)
    lower = jnp.where((data.x == 0) & (upper < jnp.inf), -1, lower)
    if data.left_truncation is None and data.right_truncation is None:
        return [(lower, upper)]

    left, right = below_zero, infinite
    if data.left_truncation is not None:
        edge = jnp.ceil(data.left_truncation) - 1 if discrete else data.left_truncation
        left = jnp.where(data.left_truncation > 0, edge, -1)
    if data.right_truncation is not None:
        right = jnp.floor(data.right_truncation) if discrete else data.right_truncation
    # Where a side is not truncated, the whole line stands in for it: a constant with no gradient.
    events = [(jnp.maximum(lower, left), jnp.minimum(upper, right)), (left, right)]
    if data.left_truncation is not None:
        events.append((below_zero, jnp.where(left < 0, jnp.inf, left)))
    if data.right_truncation is not None:
        events.append((jnp.where(right < jnp.inf, right, -1), infinite))
    return events
