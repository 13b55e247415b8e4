"""Where a chain starts."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _inputs
from .._data import Rows
from .._distributions import InhomogeneousPhaseType, PhaseType
from .._distributions.arguments import promoted
from .._expm import Chain
from .._fitting import fit
from .clock import Clock, Law, base_of, clock_prior, law_of, moved, parts_of, require_law, tail_of
from .conjugate import chain_of
from .likelihood import average
from .priors import free_entries


def first_law(u: Float[Array, "p+3 p+1"], prior: Any, rows: Rows) -> Law:
    """A model near the canonical form whose phases span the data's scales, from uniform numbers.

    The paper starts from the prior, but a chain then takes thousands of sweeps to find a slow
    phase for the tail, or to line its phases up.
    """
    phases, clock = (
        len(prior.beta),
        None if prior.tail is None else _first_clock(u[-3], prior, rows),
    )
    slowest, fastest = _scales(moved(rows, clock), phases)
    # A chain with one entrance must have its fast phases first, and one with a single exit last.
    place = np.linspace(0, 1, phases, dtype=u.dtype)
    order = jnp.where((prior.beta > 0).sum() > 1, place, 1 - place)
    lasts = slowest ** (1 - order) * fastest**order * 2 ** (2 * u[-1, :-1] - 1)
    along, free = np.eye(phases, k=1, dtype=u.dtype), (prior.nu > 0).astype(u.dtype)
    along[-1, -1] = 1
    ways = free * (along + u[:phases, :phases] / free.sum(1, keepdims=True) / 4)
    weights = jnp.where(jnp.append(prior.beta, prior.atom) > 0, u[-2] + 0.1, 0)
    return law_of(chain_of(weights, ways / (ways.sum(1) * lasts)[:, None]), clock)


def _first_clock(u: Array, prior: Any, rows: Rows) -> Clock:
    """Near the medians of the prior. An exponential clock must not race through the data."""
    medians, deviations, free = clock_prior(prior)
    offsets = jnp.minimum(deviations, np.array([1, 0.3], u.dtype)) * (2 * u[:2] - 1)
    if prior.tail == "gompertz":
        offsets = offsets.at[0].max(jnp.log(rows.reach.max() / medians[0] / 4))
    return Clock.at(jnp.where(free, offsets, 0), prior)


def _scales(rows: Rows, phases: int) -> Array:
    """How long the slowest and the fastest phase last: variance / mean, and geometric mean / p.

    For Erlang data both are the length of one stage. A value counts from its truncation point.
    """
    sizes = rows.typical - jnp.maximum(rows.left, 0)
    mean = average(rows, sizes)
    mean = jnp.where(mean > 0, mean, 1)
    spread = jnp.maximum(average(rows, (sizes / mean - 1) ** 2), 1 / phases)
    centre = jnp.exp(average(rows, jnp.log(jnp.where(sizes > 0, sizes / mean, 1))))
    return mean * jnp.stack([spread, centre / phases])


def near_fit(u: np.ndarray, prior: Any, data: Any, size: float, progress: bool) -> Law | None:
    """For each chain the best fit, with about one observation's worth on each free entry.

    The local maxima of a large sample are hundreds of units apart, and no chain crosses between
    them. It is `None` where there is no fit, as for a prior with a pattern of its own.
    """
    prior, phases = jax.device_get(prior), len(prior.beta)
    starts, free = free_entries(prior.structure, phases)
    if (starts != (prior.beta > 0)).any() or (free != (prior.nu > 0)).any():
        return None
    structure = None if prior.structure == "general" else prior.structure
    try:
        with warnings.catch_warnings(action="ignore"):
            found = fit(data, phases, tail=prior.tail, structure=structure, progress=progress)
    except ValueError:  # The likelihood has no maximum.
        return None
    law = jax.device_get(found.distribution)
    base = base_of(law)
    # Phases that the fit dropped come back unvisited, at the end of the chain that allows it.
    room = (phases - law.phases, 0) if structure == "canonical" else (0, phases - law.phases)
    leaving = np.pad(-np.diagonal(base.T), room, "maximum")
    rates = np.pad(np.where(np.eye(law.phases, dtype=bool), np.diag(base.exit_rates), base.T), room)
    rates = rates / leaving[:, None] + free * u[:, :phases, :phases] / size
    rates *= leaving[:, None] / rates.sum(-1, keepdims=True)
    weights = np.append(np.pad(base.pi, room), base.atom) + u[:, -2] / size
    weights *= np.append(starts, prior.atom > 0)
    T = np.where(np.eye(phases, dtype=bool), -leaving[:, None], rates)
    base = PhaseType(weights[:, :-1] / weights.sum(1, keepdims=True), T)
    return (
        base
        if prior.tail is None
        else InhomogeneousPhaseType(base, prior.tail, law.unit, law.power)
    )


def checked_start(initial: Any, prior: Any, chains: tuple[int, ...]) -> Law:
    """`initial`, which must be one model or one for each chain, and possible under the prior."""
    initial, phases = require_law(initial, "initial"), len(prior.beta)
    if (tail := tail_of(initial)) != prior.tail:
        raise ValueError(
            f"`initial` has the tail {tail!r}, but the sampler has {prior.tail!r}. Pass "
            f"`tail={tail!r}`, or start from a fit with the sampler's tail."
        )
    if initial.phases != phases or initial.batch_shape not in ((), chains):
        raise ValueError(
            f"`initial` has {initial.phases} phases and batch shape {initial.batch_shape}, "
            f"but it must have {phases} phases, and be one model or one for each chain."
        )
    initial = promoted(initial, prior.beta.dtype)
    (starts, T, exits), prior = _inputs.on_host((base_of(initial)._chain, prior))
    xp, rank = starts.__array_namespace__(), (None,) * len(initial.batch_shape)
    demand = "the prior fixes it at zero. Start from a model with the structure of the prior"
    pi, rates = starts[..., :-1], xp.where(np.eye(phases, dtype=bool)[rank], exits[..., None], T)
    pi = _inputs.require((pi == 0) | (prior.beta[rank] > 0), pi, "initial.pi", demand)
    name = "initial.T, with exit rates on the diagonal"
    rates = _inputs.require((rates == 0) | (prior.nu[rank] > 0), rates, name, demand)
    return law_of(Chain(starts + 0 * pi.sum(), T + 0 * rates, exits), parts_of(initial)[1])
