"""The state of one Markov chain, and one sweep of the sampler on checked input."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.linear import diagonal
from .._data import Rows
from .._likelihood import Model, in_chain_time
from .data import SweepData
from .hmc import hmc_update
from .laws import Law, clock_of, law_of
from .paths import PathStatistics, StoredPaths, empty_paths, exact_statistics, metropolis_statistics
from .priors import CompletePrior
from .priors.conjugate import conjugate_update
from .start import random_start
from .variates import RawKey


class GibbsState(eqx.Module):
    """Where one Markov chain of the sampler stands.

    Attributes:
        distribution: The current draw.
        zeta: The current rates of the gamma priors, which change only under a `HyperPrior`.
        acceptance_rate: The share of proposed paths that the last sweep accepted.
    """

    distribution: Law
    zeta: Float[Array, " p"]
    acceptance_rate: Float[Array, ""]
    _paths: StoredPaths | None = eqx.field(repr=False)


class PathStorage(NamedTuple):
    """How many `paths` the Metropolis sampler stores, and its `steps` for each a sweep."""

    paths: int
    steps: int


def initial_state(
    u: Float[Array, "p+3 p+1"],
    prior: CompletePrior,
    rows: Rows,
    initial: Law | None,
    storage: PathStorage | None,
) -> GibbsState:
    """The state at the law `initial`, or else at a random law made from the uniform numbers `u`.

    The `rows` need only give the scales of the data.
    """
    if initial is None:
        law = random_start(u, prior, rows)
    elif prior.clock is None:
        law = initial
    else:
        law, _ = prior.clock.in_own_unit(initial)
    zeta = prior.zeta.initial(prior.nu.sum(1), -diagonal(law._base.T))
    paths = None
    if storage is not None:
        paths = empty_paths(storage.paths, prior.phases, storage.steps, zeta.dtype)
    return GibbsState(law, zeta, jnp.ones((), zeta.dtype), paths)


def sweep(
    key: RawKey,
    state: GibbsState,
    data: SweepData,
    prior: CompletePrior,
    use_hmc: bool = False,
    inverse_temperature: Float[Array, ""] | float = 1.0,
    skip_paths: Bool[Array, ""] | bool = False,
) -> GibbsState:
    """The state after one sweep, which leaves the posterior invariant.

    1. Draw the hidden paths given the model, unless the data have none or `skip_paths` is set.
    2. Draw zeta given the chain, and then the chain given zeta and those paths.
    3. Update the whole model by HMC, with the likelihood to the power `inverse_temperature`. This
       is done if `use_hmc` is set, if the data have no paths, or if there is a clock, which step 2
       does not change.

    `skip_paths` may be traced. It sets the row count to zero, and discards the chain of step 2.
    """
    model = Model.of(state.distribution)
    statistics = None
    if data.draws_paths:
        in_use = replace(data, row_count=jnp.where(skip_paths, 0, data.row_count))
        key, statistics, state = _draw_paths(key, state, model, in_use)

    key, chain, zeta = conjugate_update(key, prior, model.chain, state.zeta, statistics)
    chain = jax.tree.map(partial(jnp.where, skip_paths), model.chain, chain)
    model = replace(model, chain=chain)

    paths = state._paths
    if use_hmc or not data.draws_paths or prior.clock is not None:
        model = hmc_update(key, model, zeta, prior, data, inverse_temperature)
        if paths is not None:  # After an accepted update they belong to the old model.
            paths = paths.outdated_if((model.chain.exits != chain.exits).any())
    return GibbsState(law_of(model.chain, clock_of(model)), zeta, state.acceptance_rate, paths)


def _draw_paths(
    key: RawKey, state: GibbsState, model: Model, data: SweepData
) -> tuple[RawKey, PathStatistics, GibbsState]:
    """The next key, the statistics of new paths, and the state with them if it stores any."""
    rows, _ = in_chain_time(model, data.rows)
    if state._paths is None:
        key, statistics = exact_statistics(key, model.chain, replace(data, rows=rows))
    else:
        key, statistics, paths, rate = metropolis_statistics(key, model.chain, rows, state._paths)
        state = replace(state, acceptance_rate=rate, _paths=paths)
    return key, statistics.with_zeros(data.rows.zeros), state


def require_finished(state: GibbsState) -> None:
    """Raise, with the reason, if the last sweep of any chain in a concrete `state` gave NaN."""
    if not np.isnan(state.distribution._base.pi).any():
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
