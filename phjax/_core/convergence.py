"""The warning that goes with a NaN which the input does not explain: a method did not converge."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .batching import Batched
from .inputs import is_traced, numpy_if_concrete
from .programs import program
from .sharding import runs_at_once
from .transforms.tracing import known_value
from .warnings import warn

Result = TypeVar("Result")

_USE_FLOAT64 = (
    "Float32 has too few digits for many results that float64 can give: run "
    'jax.config.update("jax_enable_x64", True) first, and pass float64 numbers. If that does not '
    "help:"
)


def warn_if_unconverged(
    result: Result,
    model: Batched,
    points: tuple[Array, ...],
    remedy: str,
    defined: Array | bool = True,
) -> Result:
    """`result`, with a warning if it has a NaN that the model and the points do not explain.

    Args:
        result: An array of shape `batch_shape` + that of the points, or a law of that batch shape.
        model: The batch of models that gave it.
        points: The arguments of the method.
        remedy: What may have gone wrong, and what to do.
        defined: For each member of the batch, whether it has such a result at all.
    """
    values = getattr(result, "pi", result)
    if is_traced(result):
        if not runs_at_once(values, model, points, defined):
            return result
        values, model, points, defined = jax.tree.map(known_value, (values, model, points, defined))
    values = numpy_if_concrete(values)
    values = values[..., 0] if hasattr(result, "pi") else values
    failed = values != values
    if failed.any() and (failures := int(_unexplained(failed, model, points, defined))):
        remedy = f"{_USE_FLOAT64} {remedy}" if values.dtype == np.float32 else remedy
        warn(
            f"{type(model).__name__} did not converge for {failures} of {failed.size} values, "
            f"which are NaN. {remedy}",
            RuntimeWarning,
        )
    return result


@program
def _unexplained(failed: Array, model: Batched, points: tuple[Array, ...], defined: Array) -> Array:
    """How many values `failed` although their point and their member are free of NaN."""
    for x in points:
        failed &= jnp.broadcast_to(~jnp.isnan(x), failed.shape)
    rank = len(model.batch_shape)
    counts = jnp.where(defined, failed.sum(tuple(range(rank, failed.ndim))), 0)
    for leaf in jax.tree.leaves(model):
        counts = jnp.where(jnp.isnan(leaf).any(tuple(range(rank, leaf.ndim))), 0, counts)
    return counts.sum()
