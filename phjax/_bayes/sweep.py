"""One sweep of the Gibbs sampler, as a state and two pure functions."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .. import _inputs
from .._data import Observations
from .._distributions import PhaseType
from .._distributions.arguments import require_distribution
from .._linear import diagonal, with_diagonal
from .conjugate import update
from .exact import exact_statistics
from .metropolis import Paths, metropolis_statistics, no_paths
from .priors import HyperPrior, Prior, completed
from .records import Records, records_of, univariate
from .start import first_distribution
from .variates import own_key

# The exact sampler's tables take 25 p^3 bytes, and Algorithm 3.1 keeps 4 p^2 for each observation.
_MOST_PHASES = 300
_MOST_COUNTS = 2**27


class GibbsState(eqx.Module):
    """Where a chain stands.

    Attributes:
        distribution: The current draw.
        zeta: The current rates of the gamma priors, which move only under a `HyperPrior`.
        acceptance_rate: The share of proposed paths that the last sweep accepted.
    """

    distribution: PhaseType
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
    initial: PhaseType | None = None,
) -> GibbsState:
    """The first state of one chain. It is pure, and works under `jit` and `vmap`.

    The arguments are those of `gibbs`, and `state.distribution` is the starting point. With
    `paths="metropolis"` the weights set the size of the state, so they must be concrete or all 1.
    """
    data = univariate(data)
    records_of(data)  # Refuses now what the steps would refuse.
    prior = completed(prior, phases_for_gibbs(phases), data)
    if initial is not None:
        initial = checked_start(initial, prior, ())
    room = room_for_paths(paths, metropolis_steps, data, len(prior.beta))
    return first_state(own_key(key), data, prior, initial, room)


def gibbs_step(
    key: PRNGKeyArray, state: GibbsState, data: Any, prior: Prior | HyperPrior | None = None
) -> GibbsState:
    """One sweep: new paths given the distribution, then a new distribution given the paths.

    It is pure, and works under `jit`, `vmap` and `scan`. There, a sweep that cannot be finished
    gives a distribution of NaN; called bare, it raises.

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
    data = jax.tree.map(lambda leaf: leaf.astype(state.zeta.dtype), univariate(data))
    records = records_of(data)
    room = np.inf if state._paths is None else len(state._paths.x)
    if not _inputs.is_traced(records) and (count := np.sum(np.asarray(records.counts))) > room:
        raise ValueError(
            f"`data` has {count} observations, but `state` has room for {room} paths. "
            "Call `gibbs_init` with these data, outside jit."
        )
    state = sweep(own_key(key), state, records, completed(prior, state.distribution.phases, data))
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


def checked_start(initial: Any, prior: Any, chains: tuple[int, ...]) -> PhaseType:
    """`initial`, which must be one model or one for each chain, and possible under the prior."""
    require_distribution(initial, "initial", PhaseType)
    if initial.phases != len(prior.beta) or initial.batch_shape not in ((), chains):
        raise ValueError(
            f"`initial` has {initial.phases} phases and batch shape {initial.batch_shape}, but it "
            f"must have {len(prior.beta)} phases, and be one model or one for each chain."
        )
    initial = initial._as(prior.beta.dtype)
    demand = "the prior fixes it at zero. Start from a model with the structure of the prior"
    pi = _inputs.require((initial.pi == 0) | (prior.beta > 0), initial.pi, "initial.pi", demand)
    rates = with_diagonal(initial.T, initial.exit_rates)
    name = "initial.T, with exit rates on the diagonal"
    rates = _inputs.require((rates == 0) | (prior.nu > 0), rates, name, demand)
    return eqx.tree_at(
        lambda law: (law.pi, law.T), initial, (pi, _inputs.poisoned(initial.T, ~jnp.isnan(rates)))
    )


def room_for_paths(
    paths: str, steps: int, data: Observations, phases: int
) -> tuple[int, int] | None:
    """How many paths a state keeps, and their proposals a sweep. The exact sampler keeps none."""
    steps = _inputs.whole(steps, "metropolis_steps")
    if paths not in ("exact", "metropolis"):
        raise ValueError(f'`paths` is {paths!r}, but it must be "exact" or "metropolis".')
    if paths == "exact":
        return None
    traced = _inputs.is_traced(data.weights)
    count = len(data) if traced else max(len(data), int(np.sum(np.asarray(data.weights))))
    if count * phases**2 > _MOST_COUNTS:
        raise ValueError(
            f'`paths="metropolis"` would keep {count} paths of {phases} phases in memory. '
            'Use paths="exact", which keeps none.'
        )
    return count, steps


@eqx.filter_jit
def first_state(
    key: PRNGKeyArray,
    data: Observations,
    prior: Any,
    initial: PhaseType | None,
    room: tuple[int, int] | None,
) -> GibbsState:
    """`gibbs_init`, behind the door."""
    model = first_distribution(key, prior, data) if initial is None else initial
    zeta = prior.zeta if hasattr(prior, "zeta") else prior.nu.sum(1) / -diagonal(model.T)
    paths = None if room is None else no_paths(room[0], model.phases, room[1], zeta.dtype)
    return GibbsState(model, zeta, jnp.ones((), zeta.dtype), paths)


@jax.jit
def sweep(key: PRNGKeyArray, state: GibbsState, records: Records, prior: Any) -> GibbsState:
    """`gibbs_step`, behind the door."""
    state, records, prior = _inputs.without_derivative((state, records, prior), "`gibbs_step`")
    model, paths, accepted = state.distribution, state._paths, state.acceptance_rate
    if paths is None:
        key, seen = exact_statistics(key, model, records)
    else:
        key, seen, paths, accepted = metropolis_statistics(key, model, records, paths)
    seen = seen._replace(starts=seen.starts.at[-1].add(records.zeros))
    return GibbsState(*update(key, prior, model, state.zeta, seen), accepted, paths)


def require_finished(state: GibbsState) -> None:
    """Say why a sweep, of any chain in a batch, gave NaN."""
    if not np.isnan(state.distribution.pi).any():
        return
    if state._paths is not None:
        raise ValueError(
            '`paths="metropolis"` gave up: it waits for a path that outlives each observation, or '
            'falls in its interval, and one of those is too unlikely. Use paths="exact".'
        )
    raise ValueError(
        "The hidden paths could not be drawn: under the current distribution the data are "
        "impossible, or need many millions of jumps. Check that `prior` and `initial` are in the "
        "unit of the data (`zeta` and `d` are times), or leave them at their defaults."
    )
