"""How a method reaches its formula: compiled, over a batch, and with few programs.

A bare call, outside any transformation, can see its arguments and its results. So it pads the
points to one of a few lengths, and compiles the remedy for underflow only once a point needs it.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, Bool

from ._batching import Batched, over_batch
from ._inputs import is_traced
from ._sharding import alike, is_spread, over_mesh

_FEW_LENGTHS = (64, 1000, 4000)
_STEPS = (1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10)

with jax.core.eval_context():
    _NO_TRANSFORMATION = get_opaque_trace_state()


class Outcome(NamedTuple):
    """Values at some points, and which are void because they need a `careful` evaluation."""

    values: Any
    lost: Bool[Array, " n"]


def is_bare(*arguments: Any) -> bool:
    """Whether a call with these arguments runs at once, on one device."""
    untransformed = get_opaque_trace_state() == _NO_TRANSFORMATION
    return untransformed and not is_traced(arguments) and not is_spread(arguments)


def each(
    function: Callable[..., Any],
    model: Batched,
    *points: Array,
    shared: tuple[Any, ...] = (),
    event_rank: int = 0,
    work: int = 0,
    **static: Any,
) -> Any:
    """Every model at every point: leaves of shape batch_shape + the points' shape + their own.

    `function(one_model, *flat_points, *shared, **static)` must be defined at module level, or it
    compiles every time. The `points` have one shape, whose last `event_rank` axes belong to a
    single point. A model costs as much as `work` points more, which sets the size of a block.
    """
    model = model._mended()
    run = partial(_compiled, function, tuple(static.items()), event_rank, work, model, shared)
    if not points or not is_bare(model, points, shared):
        return run(points)
    shape, rank = points[0].shape[: points[0].ndim - event_rank], len(model.batch_shape)
    count = math.prod(shape)
    length = padded_length(count, model)
    if shape == (length,) or count == 0:
        return run(points)

    def lengthened(x: Any) -> np.ndarray:
        x = np.reshape(np.asarray(x), (count, *x.shape[len(shape) :]))
        return np.concatenate([x, np.repeat(x[-1:], length - count, axis=0)])

    def shortened(leaf: Array) -> Array:
        values = np.asarray(leaf)[(slice(None),) * rank + (slice(count),)]
        values = values.reshape(model.batch_shape + shape + values.shape[rank + 1 :])
        return placed_like(values, leaf)

    return jax.tree.map(shortened, run(tuple(placed_like(lengthened(x), x) for x in points)))


def carefully(
    function: Callable[..., Outcome], model: Batched, *points: Array, **options: Any
) -> Any:
    """The values of `each`, for a function that takes `careful` and returns an `Outcome`."""
    if is_bare(model, points, options.get("shared")):
        values, lost = each(function, model, *points, careful=False, **options)
        if not np.asarray(lost).any():
            return values
    return each(function, model, *points, careful=True, **options).values


def placed_like(values: np.ndarray, original: Any) -> Array:
    """Values from the host, on the device of the array that they were made from."""
    return jax.device_put(values, original.sharding if original.committed else None)


def padded_length(count: int, model: Batched) -> int:
    """The length at which so many points are evaluated. Costly points are padded by little."""
    members = math.prod(model.batch_shape)
    largest = max(leaf.size for leaf in jax.tree.leaves(model))
    for length in _FEW_LENGTHS:
        if count <= length and members * length <= 4096 and largest <= 32**2 * members:
            return length
    decade = 10 ** (len(str(count)) - 1)
    return next(int(step * decade) for step in _STEPS if int(step * decade) >= count)


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _compiled(
    function: Callable[..., Any],
    static: tuple[tuple[str, Any], ...],
    event_rank: int,
    work: int,
    model: Batched,
    shared: tuple[Any, ...],
    points: tuple[Array, ...],
) -> Any:
    def on_device(model: Batched, points: tuple[Array, ...], shared: tuple[Any, ...]) -> Any:
        model, points, shared = alike((model, points, shared))
        shape = points[0].shape[: points[0].ndim - event_rank] if points else ()
        count = math.prod(shape)
        flat = [x.reshape((count, *x.shape[len(shape) :])) for x in points]

        def of_member(member: Batched) -> Any:
            results = function(member, *flat, *shared, **dict(static))
            if not points:
                return results
            return jax.tree.map(lambda leaf: leaf.reshape((*shape, *leaf.shape[1:])), results)

        return over_batch(of_member, model.batch_shape, model, points=count + work)

    ranks = len(model.batch_shape), points[0].ndim - event_rank if points else 0
    return over_mesh(on_device, model, points, shared, ranks)
