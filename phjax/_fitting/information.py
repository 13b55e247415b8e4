"""Standard errors from the observed information, which is singular for most phase-type models."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._distributions.absorbing import Absorbing
from .objective import (
    GRADIENT,
    SEEN,
    Evaluation,
    Objective,
    distribution_of,
    point_of,
    without_padding,
)
from .observations import Observations
from .rows import Rows


def standard_error(
    functional: Callable[[Any], Any], model: Absorbing, data: Observations, ties: tuple[int, ...]
) -> Array:
    """sqrt(g I^-1 g) for the gradient g of the functional and the information I, both in roots.

    A rate at zero has no slope in its root, so the boundary needs no special case.
    """
    rows = Rows.of(data, model._discrete)
    objective, (table, labels) = Objective.of(rows, model, np.inf), point_of(model, rows, ties)
    roots = np.sqrt(table)
    seen, _ = _bend(objective, roots, labels, SEEN, roots)
    if np.isnan(seen.value):
        objective = replace(objective, careful=True)
        seen, _ = _bend(objective, roots, labels, SEEN, roots)

    free = np.flatnonzero(table)
    scales = np.asarray(seen.scales, float).ravel()[free]

    def column(entry: int) -> np.ndarray:
        direction = np.zeros_like(roots)
        direction.flat[entry] = 1
        return np.ravel(_bend(objective, roots, labels, GRADIENT, direction)[1])[free]

    information = -np.outer(scales, scales) * np.array([column(entry) for entry in free.tolist()])
    curvatures, axes = np.linalg.eigh((information + information.T) / 2)

    def at(roots: Array) -> Array:
        table = without_padding(_table(objective, roots, labels), model.phases)
        value = jnp.asarray(functional(distribution_of(table, model, rows.unit)))
        if not jnp.issubdtype(value.dtype, jnp.floating):
            raise ValueError(
                f"`functional` must return real numbers, but it returned {value.dtype}."
            )
        return value

    jacobian = np.asarray(jax.jacrev(at)(jnp.asarray(roots)), float)
    slopes = (jacobian.reshape(*jacobian.shape[:-2], -1)[..., free] * scales) @ axes

    # Where the law does not change, curvature and slope are both zero but for the last digits of
    # the optimum, and the squared slope is the smaller. A slope that is not marks a functional
    # that the data cannot determine.
    residual = np.ravel(_bend(objective, roots, labels, GRADIENT, roots)[0].gradient)[free]
    noise = max(np.abs(residual * scales).max(), np.finfo(table.dtype).eps ** 0.5)
    curvatures = np.abs(curvatures)
    variances = slopes**2 / np.maximum(curvatures, noise)
    flat = curvatures < 10 * noise
    undetermined = (slopes[..., flat] ** 2).sum(-1) > 1e-2 * (slopes**2).sum(-1)
    errors = np.where(undetermined, np.inf, np.sqrt(variances.sum(-1) / rows.size))
    return jnp.asarray(errors.astype(table.dtype))


_table = jax.jit(Objective.table)


@jax.jit
def _bend(
    objective: Objective, roots: Array, ties: Array, part: Array, direction: Array
) -> tuple[Evaluation, Array]:
    """An evaluation, and the change of its gradient along a direction."""
    result, change = jax.jvp(lambda r: objective.evaluate(r, ties, part), (roots,), (direction,))
    return result, change.gradient
