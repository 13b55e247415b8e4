"""One sweep of the Gibbs sampler, as a state and two pure functions."""

from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .. import _inputs
from .._data import Rows
from .._linear import diagonal
from . import hamiltonian
from .clock import Law, base_of, in_unit_of, law_of, moved, parts_of
from .conjugate import update
from .likelihood import Sample, read, sample_of
from .metropolis import Paths, metropolis_statistics, no_paths
from .paths import exact_statistics
from .priors import HyperPrior, Prior, completed, completed_for
from .start import checked_start, first_law
from .variates import Key, own_keys, uniforms

# The exact sampler's tables take 50 p^3 bytes, and Algorithm 3.1 keeps 4 p^2 for each observation.
_MOST_PHASES = 300
_MOST_COUNTS = 2**27


class GibbsState(eqx.Module):
    """Where a chain stands.

    Attributes:
        distribution: The current draw.
        zeta: The current rates of the gamma priors, which move only under a `HyperPrior`.
        acceptance_rate: The share of proposed paths that the last sweep accepted.
    """

    distribution: Law
    zeta: Float[Array, " p"]
    acceptance_rate: Float[Array, ""]
    _paths: Paths | None = eqx.field(repr=False)


def gibbs_init(
    key: PRNGKeyArray,
    data: Any,
    phases: int,
    prior: Prior | HyperPrior | None = None,
    *,
    paths: str = "exact",
    metropolis_steps: int = 5,
    initial: Law | None = None,
    tail: str | None = None,
) -> GibbsState:
    """The first state of one chain. It is pure, and works under `jit` and `vmap`.

    The arguments are those of `gibbs`, and `state.distribution` is the starting point. With
    `paths="metropolis"` the weights set the size of the state, so they must be concrete or all 1.
    """
    rows = read(data, counts=True)
    prior = completed(prior, phases_for_gibbs(phases), rows, tail)
    phases = len(prior.beta)
    initial = None if initial is None else checked_start(initial, prior, ())
    room = room_for_paths(paths, metropolis_steps, rows, phases)
    return _first_state(key, prior, sample_of(rows, room is not None).few, initial, room)


def gibbs_step(
    key: PRNGKeyArray, state: GibbsState, data: Any, prior: Prior | HyperPrior | None = None
) -> GibbsState:
    """One sweep: new paths given the distribution, then a new distribution given the paths.

    For truncated data, and for more than 4096 concrete observations, it is instead a Hamiltonian
    move with the paths integrated out. On a clock it is both. It is pure, and works under `jit`,
    `vmap` and `scan`. There, a sweep that cannot be finished gives NaN; called bare, it raises.

    Args:
        key: A fresh key.
        state: From `gibbs_init` or the last step.
        data: The observations. Their values may change between steps.
        prior: The prior.

    Example:
        >>> data, key = [0.3, 0.7, 1.1, 2.5, 0.9], jax.random.key(0)
        >>> state = ph.gibbs_init(key, data, 2, ph.Prior())
        >>> ph.gibbs_step(jax.random.key(1), state, data, ph.Prior()).distribution.phases
        2
    """
    if not isinstance(state, GibbsState) or state.distribution.batch_shape:
        raise ValueError(
            "`state` must be the state of one chain, from `gibbs_init`. For several, use jax.vmap."
        )
    rows = read(data, state.zeta.dtype, counts=True)
    room = np.inf if state._paths is None else len(state._paths.x)
    if not _inputs.is_traced(rows) and (count := rows.size - rows.zeros) > room:
        raise ValueError(
            f"`data` has {count:.0f} observations, but `state` has room for {room} paths. "
            "Call `gibbs_init` with these data, outside jit."
        )
    prior = completed_for(state.distribution, prior, rows)
    state = _step(key, state, sample_of(rows, state._paths is not None), prior)
    if not _inputs.is_traced(state):
        require_finished(state)
    return state


def phases_for_gibbs(phases: int) -> int:
    """The number of phases, refused before the samplers' tables are allocated."""
    if (phases := _inputs.phase_count(phases)) > _MOST_PHASES:
        raise ValueError(
            f"`phases` is {phases}, but the Gibbs sampler takes at most {_MOST_PHASES}. "
            "Use a smaller model."
        )
    return phases


def room_for_paths(paths: str, steps: int, rows: Rows, phases: int) -> tuple[int, int] | None:
    """How many paths a state keeps, and their proposals a sweep. The exact sampler keeps none."""
    steps = _inputs.whole(steps, "metropolis_steps")
    if paths not in ("exact", "metropolis"):
        raise ValueError(f'`paths` is {paths!r}, but it must be "exact" or "metropolis".')
    if paths == "exact":
        return None
    count = len(rows) if _inputs.is_traced(rows) else int(rows.size)
    if count * phases**2 > _MOST_COUNTS:
        raise ValueError(
            f'`paths="metropolis"` would keep {count} paths of {phases} phases in memory. '
            'Use paths="exact", which keeps none.'
        )
    return count, steps


def first_state(
    u: Array, prior: Any, rows: Rows, initial: Law | None, room: tuple[int, int] | None
) -> GibbsState:
    """`gibbs_init` behind the door, from uniform numbers and the `few` rows of a sample."""
    law = first_law(u, prior, rows) if initial is None else in_unit_of(prior, initial)[0]
    zeta = prior.zeta if hasattr(prior, "zeta") else prior.nu.sum(1) / -diagonal(base_of(law).T)
    paths = None if room is None else no_paths(room[0], len(zeta), room[1], zeta.dtype)
    return GibbsState(law, zeta, jnp.ones((), zeta.dtype), paths)


@partial(jax.jit, static_argnames="room")
def _first_state(key: PRNGKeyArray, prior: Any, rows: Rows, initial: Any, room: Any) -> Any:
    _, u = uniforms(own_keys(key), (len(prior.nu) + 3, len(prior.nu) + 1), prior.nu.dtype)
    return first_state(u, prior, rows, initial, room)


@jax.jit
def _step(key: PRNGKeyArray, state: GibbsState, sample: Sample, prior: Any) -> GibbsState:
    state, sample, prior = _inputs.without_derivative((state, sample, prior), "`gibbs_step`")
    return sweep(own_keys(key), state, sample, prior)


def sweep(
    key: Key,
    state: GibbsState,
    sample: Sample,
    prior: Any,
    moves: bool = False,
    heat: Any = 1.0,
    rests: Any = False,
) -> GibbsState:
    """`gibbs_step` behind the door.

    The Hamiltonian move comes if it must, or if it `moves`. While it `rests`, it draws no paths.
    """
    (chain, clock), paths = parts_of(state.distribution), state._paths
    timed = replace(sample, rows=moved(sample.rows, clock), used=jnp.where(rests, 0, sample.used))
    seen, accepted = None, state.acceptance_rate
    if paths is not None:
        key, seen, paths, accepted = metropolis_statistics(key, chain, timed.rows, paths)
    elif sample.paths:
        key, seen = exact_statistics(key, chain, timed)
    if seen is not None:
        seen = seen._replace(starts=seen.starts.at[-1].add(sample.rows.zeros.astype(jnp.int32)))
    key, updated, zeta = update(key, prior, chain, state.zeta, seen)
    chain = jax.tree.map(partial(jnp.where, rests), chain, updated)
    if moves or seen is None or clock is not None:
        before = chain.exits
        chain, clock = hamiltonian.move(key, (chain, clock), zeta, prior, sample, heat)
        if paths is not None:  # They belong to the old model, so the next sweep draws them anew.
            paths = replace(paths, x=jnp.where((chain.exits == before).all(), paths.x, -1))
    return GibbsState(law_of(chain, clock), zeta, accepted, paths)


def require_finished(state: GibbsState) -> None:
    """Say why a sweep, of any chain in a batch, gave NaN."""
    if not np.isnan(base_of(state.distribution).pi).any():
        return
    if state._paths is not None:
        raise ValueError(
            '`paths="metropolis"` gave up: it waits for a path that outlives each observation, or '
            'falls in its interval, and one of those is too unlikely. Use paths="exact".'
        )
    raise ValueError(
        "The sampler could not go on: under the current distribution the data are impossible, or "
        "need many millions of jumps. Check that `prior` and `initial` are in the unit of the data "
        "(`zeta` and `d` are times), or leave them at their defaults."
    )
