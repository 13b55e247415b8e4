"""What every model here does with its arguments on the way in, and its results on the way out."""

import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._distributions import PhaseType
from .._distributions.arguments import require_distribution
from .._inputs import (
    Numbers,
    as_float,
    is_traced,
    nonnegative,
    on_host,
    poisoned,
    require,
)


def law(value: Any, name: str) -> PhaseType:
    """`value`, required to be a `PhaseType`."""
    return require_distribution(value, name, PhaseType)


def waits(value: Any, name: str) -> PhaseType:
    """`value`, required to be a `PhaseType` that lets time pass."""
    value = law(value, name)
    pi = value.pi
    demand = "waits that are always zero let no time pass. Give some phase a chance to start"
    mass = require(pi.sum(-1) != 0, pi.sum(-1), f"sum({name}.pi)", demand)
    return eqx.tree_at(lambda law: law.pi, value, poisoned(pi, mass[..., None] > 0))


def rates(value: Numbers, name: str, like: Any) -> Array:
    """`value` as an array at least as precise as a law, required to be finite and not negative."""
    return nonnegative(as_float(value, name, jax.tree.leaves(like)[0].dtype), name)


def solvent(capital: Array) -> Array:
    """Capitals at which there can be a deficit at ruin."""
    demand = "the deficit is phase-type only from a capital of zero or more"
    return require(~(capital < 0), capital, "capital", demand)


def if_proper(result: PhaseType, valid: Array, values: Array, name: str, demand: str) -> PhaseType:
    """`result` where its model is `valid`. A lone model is refused, and a batch's member is NaN."""
    if not valid.shape:
        require(valid, values, name, demand)
        return jax.tree.map(lambda leaf: poisoned(leaf, valid), result)
    # Unlike `poisoned`, this keeps NaN out of the derivatives that the other members share.
    return jax.tree.map(
        lambda leaf: jnp.where(jnp.expand_dims(valid, range(valid.ndim, leaf.ndim)), leaf, jnp.nan),
        result,
    )


def converged(result: Array, model: Any, points: tuple[Array, ...], remedy: str) -> Array:
    """`result`, with a warning if it has a NaN that the model and the points do not explain."""
    if is_traced(result) or not (on_host(result) != on_host(result)).any():
        return result
    if failures := int(_unexplained(result, model, points)):
        warnings.warn(
            f"{type(model).__name__} did not converge for {failures} of {result.size} values, "
            f"which are NaN. {remedy}",
            RuntimeWarning,
            stacklevel=4,
        )
    return result


@jax.jit
def _unexplained(result: Array, model: Any, points: tuple[Array, ...]) -> Array:
    failed = jnp.isnan(result)
    for x in points:
        failed &= jnp.broadcast_to(~jnp.isnan(x), failed.shape)
    rank = len(model.batch_shape)
    counts = failed.sum(tuple(range(rank, failed.ndim)))
    for leaf in jax.tree.leaves(model):
        counts = jnp.where(jnp.isnan(leaf).any(tuple(range(rank, leaf.ndim))), 0, counts)
    return counts.sum()
