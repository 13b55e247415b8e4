"""The checks of a prior's arguments, alone and together."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.inputs import (
    Numbers,
    as_float,
    is_traced,
    nan_unless,
    require,
    require_nonnegative,
    require_positive,
)
from ..._core.linear import dot
from ..._distributions.clocks.clock_types import CLOCKS


def checked_argument(value: Numbers, name: str) -> Array:
    """The argument `name` of a prior as an array, with a valid shape and valid entries."""
    array = as_float(value, name)
    if name in ("unit", "power"):
        if array.shape != (2,):
            raise ValueError(
                f"`{name}` has shape {array.shape}, but it must be a pair: the median, and the "
                "standard deviation of the logarithm."
            )
        return require_positive(array, name)
    rank = {"atom": 0, "nu": 2}.get(name, 1)
    if array.ndim not in (0, rank) or len(set(array.shape)) > 1:
        wanted = ("a scalar", "a scalar or a vector", "a scalar or a square matrix")[rank]
        raise ValueError(f"`{name}` has shape {array.shape}, but it must be {wanted}.")
    if name in ("beta", "nu", "atom"):
        return require_nonnegative(array, name)
    return require_positive(array, name)


def require_sizes(arrays: Mapping[str, Array], phases: int) -> None:
    """Raise unless each of these arguments is a scalar, or has an entry for each phase."""
    for name, array in arrays.items():
        if array.ndim and len(array) != phases:
            raise ValueError(
                f"`{name}` has shape {array.shape}, but the model has {phases} phases. "
                "Give a scalar, or an entry for each phase."
            )


def checked_tail(
    tail: object, remembered: str | None, has_unit: bool, has_power: bool
) -> str | None:
    """The `tail` that is asked for, or else the `remembered` one of a complete prior.

    It must suit a prior that `has_unit` or `has_power` among its arguments.
    """
    if tail is not None and (not isinstance(tail, str) or tail not in CLOCKS):
        raise ValueError(
            f"`tail` is {tail!r}, but the sampler takes None or one of {tuple(CLOCKS)}. To choose "
            'among them, use `fit(data, phases, tail="auto").tail`.'
        )
    if None not in (tail, remembered) and tail != remembered:
        raise ValueError(
            f"The tail is {tail!r}, but the prior was completed for {remembered!r}. Pass it as it "
            "was before `complete`."
        )
    tail = tail or remembered
    if tail is None and (has_unit or has_power):
        raise ValueError(
            "The prior has a `unit` or a `power`, but there is no clock. Pass a `tail`, such as "
            f'"{next(iter(CLOCKS))}", to `gibbs` or to `prior.complete`.'
        )
    if tail is not None and has_power and not CLOCKS[tail].has_power:
        raise ValueError(f"The prior has a `power`, but the tail {tail!r} has none. Leave it out.")
    return tail


def require_proper(
    beta: Float[Array, " p"], nu: Float[Array, "p p"], scale: Float[Array, ""], scale_names: str
) -> Float[Array, "p p"]:
    """`nu`, if the prior has a positive `scale`, and its chains start and are absorbed.

    Otherwise it raises, or under tracing gives NaN. The arguments `scale_names` set the scale.
    """
    can_exit = _can_exit(nu)
    if is_traced(beta, nu, scale):
        return nan_unless(nu, (scale > 0) & (beta.sum() > 0) & can_exit.all())
    demand = f"the default prior takes its scale from values above zero. Give {scale_names}"
    require(scale > 0, scale, "max(data)", demand)
    demand = "some phase must start. Make an entry positive"
    require(beta.sum() > 0, beta.sum(), "sum(beta)", demand)
    demand = "no free rates lead from that phase to an exit. Make a diagonal entry positive"
    require(can_exit, np.diagonal(nu), "diagonal of nu", demand)
    return nu


def _can_exit(nu: Float[Array, "p p"]) -> Bool[Array, " p"]:
    """Whether free rates lead from each phase to an exit. Each squaring doubles the reach."""
    xp = jnp if is_traced(nu) else np
    product = dot if is_traced(nu) else np.matmul
    reaches = ((nu > 0) | np.eye(len(nu), dtype=bool)).astype(nu.dtype)
    for _ in range(len(nu).bit_length()):
        reaches = xp.minimum(product(reaches, reaches), 1)
    return ((reaches > 0) & (xp.diagonal(nu) > 0)[None]).any(1)
