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
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._batching import over_batch
from .._distributions.absorbing import Absorbing
from .._distributions.arguments import promoted, require_distribution
from .._distributions.events import log_between
from .._distributions.joint import Joint, log_density
from .._expm import Chain
from .._inputs import Numbers, is_traced, on_host, poisoned, require
from .._linear import diagonal, off_diagonal
from .._sharding import leading_sharding, per_device
from .observations import Observations, as_observations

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
    data = as_observations(data, like=model.pi.dtype)
    require_suited(model, data, "data")
    dtype = np.promote_types(model.pi.dtype, data.x.dtype)
    return (model, data) if model.pi.dtype == data.x.dtype else promoted((model, data), dtype)


def require_suited(like: Absorbing, data: Observations, name: str) -> None:
    """Data must have the components of its class, and counts must be whole."""
    event = (like.components,) if isinstance(like, Joint) else ()
    if data.x.shape[1:] != event:
        wanted = f"(rows, {event[0]})" if event else "(rows,): a flat array"
        raise ValueError(
            f"`{name}` has shape {data.x.shape}, but a {type(like).__name__} needs shape {wanted}."
        )
    if like._discrete and not is_traced(data.x):
        for values, label in ((data.x, name), (data.upper, "upper")):
            whole = on_host(values) == on_host(values).round()
            require(whole, values, label, "counts must be whole numbers")


def _for_each(function: Any, model: Absorbing, data: Observations) -> Any:
    """A bare call can see whether a row underflowed, so it compiles the remedy only then."""
    compiled = partial(_compiled, function, leading_sharding(data), model, data)
    if not is_traced(model, data):
        result = compiled(careful=False)
        if not is_traced(result) and not _has_nan(result):
            return result
    result = compiled(careful=True)
    # The likelihood of an impossible row is zero, but it has no statistics.
    if not model.batch_shape and not is_traced(result) and _has_nan(result):
        require_possible(model, data)
    return result


@partial(jax.jit, static_argnames=("function", "sharding", "careful"))
def _compiled(
    function: Any, sharding: Any, model: Absorbing, data: Observations, careful: bool
) -> Any:
    def summed(term: Any, one: Absorbing) -> Any:
        """A sum over the rows, to which each device adds its own."""

        def of_share(rows: Observations, one: Absorbing) -> Any:
            return jax.tree.map(lambda leaf: leaf[None], term(one, rows, careful))

        return jax.tree.map(lambda leaf: leaf.sum(0), per_device(of_share, sharding, data, one))

    return over_batch(partial(function, summed), model.batch_shape, model, points=len(data))


def _parts(model: Absorbing) -> tuple[Array, Array]:
    return model._chain.starts, model._chain.matrix(model._discrete)


def _has_nan(result: Any) -> bool:
    return any((leaf != leaf).any() for leaf in on_host(jax.tree.leaves(result)))


def require_possible(model: Absorbing, data: Observations) -> None:
    """Name the first row, other than a zero, that a concrete model cannot produce."""
    logs = np.asarray(_logs_of_rows(model, data))
    impossible = np.flatnonzero((logs == -np.inf) & (data.weights > 0) & ~_is_zero(data))
    if len(impossible):
        row = np.asarray(data.x[impossible[0]])
        pattern = f", with the pattern {describe(row)}" if row.ndim else ""
        raise ValueError(
            f"Row {impossible[0]} of `data` is {row}{pattern}, and the distribution cannot produce "
            "it. Fitting keeps zeros at zero, so start from one with the phases and moves for it."
        )


def describe(point: np.ndarray) -> str:
    """The zeros, ties and order of a point, such as "0 = x[1] < x[0]"."""
    order = np.argsort(point, kind="stable")
    signs = np.where(np.diff(point[order], prepend=0) > 0, "<", "=")
    return "0" + "".join(f" {sign} x[{k}]" for sign, k in zip(signs, order, strict=True))


@jax.jit
def _logs_of_rows(model: Absorbing, data: Observations) -> Array:
    return _logs(*_parts(model), data, model, careful=True)[0]


def _log_likelihood(summed: Any, model: Absorbing) -> Array:
    def term(model: Absorbing, data: Observations, careful: bool) -> Array:
        return score(*_parts(model), data, model, careful)[0]

    return summed(term, model)


def _statistics(summed: Any, model: Absorbing) -> Statistics:
    starts, times, moves = summed(_expectations, model)
    return Statistics(starts[:-1], times, moves[:, :-1], moves[:, -1])


def _em_step(summed: Any, model: Absorbing) -> Absorbing:
    starts, times, moves = summed(_expectations, model)
    rates = maximised(times, moves, _parts(model)[1][:-1])
    return model._with(Chain.of(starts, rates[:, :-1], rates[:, -1], model._discrete))


def _expectations(
    model: Absorbing, data: Observations, careful: bool
) -> tuple[Array, Array, Array]:
    """The E-step: starts (the atom last), times, and moves (the exits last)."""
    start, moves = _parts(model)

    def complete(start: Array, moves: Array) -> tuple[Array, Array]:
        _, seen, unseen = score(start, moves, data, model, careful)
        return seen + unseen, seen

    slopes, seen = jax.grad(complete, (0, 1), has_aux=True)(start, moves)
    # If the model cannot produce a row, there is nothing to expect of that row's path.
    return jax.tree.map(
        partial(poisoned, valid=jnp.isfinite(seen)), counts(start, moves, slopes, data, model)
    )


def counts(
    start: Array, moves: Array, slopes: tuple[Array, Array], data: Observations, like: Absorbing
) -> tuple[Array, Array, Array]:
    """The expectations, from the gradient of the `seen` and `unseen` parts of the score."""
    d_start, d_moves = slopes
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
    start: Array, moves: Array, data: Observations, like: Absorbing, careful: bool
) -> tuple[Array, Array, Array]:
    """The log-likelihood, and two sums whose gradients count the paths `seen` and `unseen`.

    Zeros are left out of `seen`, so that EM can give an atom to a model that has none.
    """
    weights, zeros = jnp.where(_is_zero(data), 0, data.weights), zero_weight(data)
    logs = _logs(start, moves, data, like, careful)
    seen = _weighted(logs[0], weights)
    total = seen + zeros * jnp.log(jnp.where(zeros == 0, 1, start[-1]))
    if len(logs) == 1:
        return total, seen, jnp.zeros_like(seen)
    # Each recorded path stands for P(outside) / P(window) others that were never seen.
    most = 0.5 * jnp.log(jnp.finfo(logs.dtype).max)  # and EM is at a standstill long before
    odds = jnp.exp(logs[2:] + jnp.minimum(-lax.stop_gradient(logs[1]), most)).sum(0)
    return total - _weighted(logs[1], data.weights), seen, _weighted(odds, data.weights)


def _logs(start: Array, moves: Array, data: Observations, like: Absorbing, careful: bool) -> Array:
    """The log density or probability of each of the `_events` of each row."""
    discrete, chain = like._discrete, Chain(start, moves[:-1, :-1], moves[:-1, -1])
    if isinstance(like, Joint):
        return log_density(chain, data.x, sets=like._sets, discrete=discrete, careful=careful)[None]
    lower, upper = (jnp.concatenate(ends) for ends in zip(*_events(data, discrete), strict=True))
    kinds = 3 if data.left_truncation is not None else 2 if data._tails else 1
    options: dict[str, Any] = {"discrete": discrete, "intervals": data._intervals, "kinds": kinds}
    logs = log_between(chain, lower, upper, careful=careful, **options)
    return logs.reshape(-1, len(data))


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
