"""Checks on the arguments and results of processes, and of the risk models and queues on them."""

from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core.batching import Batched
from .._core.inputs import (
    Numbers,
    as_float,
    as_phase_count,
    nan_unless,
    require,
    require_nonnegative,
)
from .._core.linear import complement, off_diagonal
from .._distributions import PhaseType
from .._distributions.arguments import require_distribution

Result = TypeVar("Result")


def require_phase_type(value: object, name: str) -> PhaseType:
    """`value`, required to be a `PhaseType`."""
    return require_distribution(value, name, PhaseType)


def require_waits(value: object, name: str) -> PhaseType:
    """`value`, required to be a `PhaseType` that lets time pass."""
    law = require_phase_type(value, name)
    pi = law.pi
    demand = "waits that are always zero let no time pass. Give some phase a chance to start"
    mass = require(pi.sum(-1) != 0, pi.sum(-1), f"sum({name}.pi)", demand)
    return eqx.tree_at(lambda law: law.pi, law, nan_unless(pi, mass[..., None] > 0))


def require_rates(value: Numbers, name: str, like: Batched) -> Array:
    """`value` as an array at least as precise as a law, required to be finite and not negative."""
    return require_nonnegative(as_float(value, name, like._dtype), name)


def checked_generator(generator: Array) -> Array:
    """The argument `generator`: the rates of switching between regimes, in rows that sum to 0."""
    if generator.ndim < 2 or not 0 < generator.shape[-1] == generator.shape[-2]:
        raise ValueError(
            f"`generator` has shape {generator.shape}, but for n regimes it must be (..., n, n)."
        )
    as_phase_count(generator.shape[-1], "generator")
    entries = jnp.isfinite(generator) & (off_diagonal(generator) >= 0)
    demand = "rates must be finite, and those off the diagonal cannot be negative"
    require(entries, generator, "generator", demand)
    sums = -complement(generator)
    demand = "each row must sum to zero. Put minus the sum of the others on the diagonal"
    require(sums == 0, sums, "row sum of generator", demand)
    return nan_unless(generator, (entries.all(-1) & (sums == 0)).all(-1)[..., None, None])


def per_regime(rates: Array, name: str, regimes: int) -> Array:
    """`rates` with a last axis of regimes. A scalar serves all."""
    if rates.shape[-1:] not in [(), (1,), (regimes,)]:
        raise ValueError(
            f"`{name}` has shape {rates.shape}, but its last axis runs over {regimes} regimes. "
            "Pass one rate for each, or a scalar; a batch of scalars needs a last axis of size 1."
        )
    return jnp.broadcast_to(rates, (*rates.shape[:-1], regimes))


def require_solvent(capital: Array) -> Array:
    """`capital`, required to be zero or more, as it must be for a deficit at ruin."""
    demand = "the deficit is phase-type only from a capital of zero or more"
    return require(~(capital < 0), capital, "capital", demand)


def where_defined(result: Result, valid: Array, values: Array, name: str, demand: str) -> Result:
    """`result` where its model is `valid`. A lone model is refused, and a batch's member is NaN."""
    if not valid.shape:
        require(valid, values, name, demand)
        return jax.tree.map(lambda leaf: nan_unless(leaf, valid), result)
    # Unlike `nan_unless`, this keeps NaN out of the derivatives that the other members share.
    return jax.tree.map(
        lambda leaf: jnp.where(jnp.expand_dims(valid, range(valid.ndim, leaf.ndim)), leaf, jnp.nan),
        result,
    )
