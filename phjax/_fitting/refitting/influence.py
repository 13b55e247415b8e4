"""The derivative of a functional of a fit in the weight of each row.

It is the empirical influence function, over the size of the sample: Hampel (1974), "The influence
curve and its role in robust estimation".
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._core.namespaces import numpy_rules
from ..._core.programs import Effort, program_with_lazy_fallback
from ..._core.sharding import gathered
from ..._core.warnings import warn
from ..._data import Rows
from ..optimize.loops import free_variables
from ..optimize.problem import Parameters
from ..parameters.functionals import FLAT_SHARE, as_real
from .estimate import Estimate, Refit
from .implicit import sensitivity
from .samples import padded_sample


class _Linearised(NamedTuple):
    """A maximum, and how it moves with the weights by way of its scaled variables.

    Attributes:
        parameters: The model.
        slopes: Their derivatives in the variables, along a last axis.
        shifts: The derivatives of the variables in the weights.
        flat: The projection on the directions in which the likelihood is flat.
    """

    parameters: Parameters
    slopes: Parameters
    shifts: Float[Array, "variables rows"]
    flat: Float[Array, "variables variables"]


def influence(
    estimate: Estimate, rows: Rows, functional: Callable[[Parameters], ArrayLike]
) -> Float[Array, "rows ..."]:
    """The derivative of `functional`, at the maximum, in the weight of each of the `rows`."""
    linear = gathered(_linearised(estimate, padded_sample(rows), effort=Effort.ONE_CORE))
    value = as_real(functional(linear.parameters))
    differentiate = jax.jacrev if value.ndim else jax.grad
    parts = differentiate(lambda parameters: jnp.asarray(functional(parameters)))(linear.parameters)
    jacobian = np.concatenate([np.reshape(part, (value.size, -1)) for part in parts], axis=1)
    slopes = np.concatenate([part.reshape(-1, len(linear.flat)) for part in linear.slopes])
    # The derivative in a parameter that is held may be NaN.
    gradient = np.where(slopes.any(1), jacobian, 0) @ slopes

    shares = gradient / np.abs(gradient).max(1, keepdims=True).clip(np.finfo(float).tiny)
    is_determined = np.vecdot(shares @ linear.flat, shares) <= FLAT_SHARE * (shares**2).sum(1)
    is_determined &= np.isfinite(value).ravel()
    if np.isnan(linear.parameters.table).any():
        warn("This fit is at no maximum, so the influence is NaN. Its report says more.")
    elif not is_determined.all():
        warn(
            "The influence is NaN where `functional` is not finite, or where the data do not "
            "determine it, as with a single rate of a model that has spare phases."
        )
    changes = np.where(is_determined[:, None], gradient, np.nan) @ linear.shifts[:, : len(rows)]
    return jax.device_put(changes.T.reshape(len(rows), *value.shape).astype(rows.weights.dtype))


@program_with_lazy_fallback
@numpy_rules()
def _linearised(estimate: Estimate, rows: Rows) -> _Linearised:
    run = Refit.of(estimate, rows)
    summit = run.summit
    weights = run.inputs.objective.rows.weights
    varied = tuple(leaf is weights for leaf in jax.tree.leaves(run.inputs))
    local = sensitivity(run.inputs, run.start, summit, varied)
    scales = summit.scales * free_variables(run.start, run.problem.specification)

    def shifted(shift: Array) -> tuple[Parameters, Parameters]:
        parameters = run.parameters(summit.vector + scales * shift)
        return parameters, parameters

    slopes, parameters = jax.jacfwd(shifted, has_aux=True)(jnp.zeros_like(scales))
    [mixed] = local.mixed
    return _Linearised(parameters, slopes, local.inverse @ mixed / rows.weights.sum(), local.flat)
