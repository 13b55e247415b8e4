"""Plain simulation of the reserve, one arrival or switch of regime at a time.

It is a check on the formulas of this package, so it uses none of them: even a claim is drawn by
running through its phases.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._core.batching import Batched, over_batch
from .._core.convergence import warn_if_unconverged
from .._core.inputs import Numbers, as_shape, numpy_if_concrete, require, without_derivative
from .._core.linear import dot, off_diagonal
from .._core.programs import program
from .._distributions import Loss
from .._distributions.arguments import with_points
from .._distributions.chains.simulation import choose

# The reserves after some waits, from those before them and the states of the arrivals.
Earn = Callable[[Array, Array, Array], Array]


class Arrivals(NamedTuple):
    """The Markov chain of n states that brings claims, and the premium that is earned meanwhile.

    Attributes:
        start: The law of the first state.
        mean_stays: The mean time in each state.
        quiet_rates: The relative weights of the transitions that bring no claim.
        claim_rates: Those of the transitions that bring one.
        event_rate: About how many transitions a unit of time holds.
    """

    start: Float[Array, " n"]
    mean_stays: Float[Array, " n"]
    quiet_rates: Float[Array, "n n"]
    claim_rates: Float[Array, "n n"]
    event_rate: Float[Array, ""]
    earn: Earn


class SimulatedModel(Protocol):
    """One member of a risk model, as the simulation sees it."""

    claims: Loss

    def _arrivals(self, *shared: PyTree) -> Arrivals: ...


class _Paths(NamedTuple):
    key: PRNGKeyArray
    time: Float[Array, " paths"]
    reserve: Float[Array, " paths"]
    state: Int[Array, " paths"]
    running: Bool[Array, " paths"]


def poisson_arrivals(rate: Float[Array, ""], earn: Earn) -> Arrivals:
    """The arrivals of a Poisson process."""
    one = jnp.ones((1, 1), rate.dtype)
    return Arrivals(one[0], 1 / rate[None], 0 * one, one, rate, earn)


def markovian_arrivals(
    start: Array, shares: Array, premiums: Array, quiet: Array, arriving: Array
) -> Arrivals:
    """Those of a chain with these `shares` of time, whose `arriving` transitions bring a claim."""
    switches = off_diagonal(quiet)
    events = switches.sum(-1) + arriving.sum(-1)
    earn = constant_earnings(premiums)
    return Arrivals(start, 1 / events, switches, arriving, dot(shares, events), earn)


def constant_earnings(premiums: Float[Array, " n"]) -> Earn:
    """Earning at a constant rate in each state of the arrivals."""
    return lambda reserve, wait, state: reserve + premiums[state] * wait


def simulate(
    model: Batched,
    key: PRNGKeyArray,
    capital: Numbers,
    horizon: Numbers,
    shape: int | tuple[int, ...],
    *shared: PyTree,
) -> Array:
    """Times of ruin, for any model with `claims` and `_arrivals(*shared)`."""
    model, capital, horizon = with_points(model, capital=capital, horizon=horizon)
    demand = (
        f"a simulated path must end, within {_most_events(horizon.dtype):.0e} claims. "
        "Shorten it, or use `ruin_probability`"
    )
    require(_is_feasible(model, shared, horizon), horizon, "horizon", demand)
    shape = as_shape(shape)
    times = _simulate(model, shared, key, capital, horizon, shape)
    if not shared:  # Only a premium function needs a solver.
        return times
    points = tuple(
        numpy_if_concrete(x).reshape(x.shape + (1,) * len(shape)) for x in (capital, horizon)
    )
    remedy = "`premium` must not be negative, and must be smooth between the `breakpoints`."
    return warn_if_unconverged(times, model, points, remedy)


def _most_events(dtype: DTypeLike) -> float:
    """Beyond this a path takes hours, or in float32 its time stops advancing."""
    return 1e9 if dtype == jnp.float64 else 1e6


@program
def _is_feasible(model: Batched, shared: tuple[PyTree, ...], horizon: Array) -> Array:
    event_rates = over_batch(
        lambda member: member._arrivals(*shared).event_rate, model.batch_shape, model
    )
    event_rate = jnp.where(jnp.isnan(event_rates), 0, event_rates).max(initial=0)
    return ~((event_rate * horizon > _most_events(horizon.dtype)) | (horizon == jnp.inf))


@partial(program, static="shape")
def _simulate(
    model: Batched,
    shared: tuple[PyTree, ...],
    key: PRNGKeyArray,
    capital: Array,
    horizon: Array,
    shape: tuple[int, ...],
) -> Array:
    arguments = model, shared, capital, horizon
    model, shared, capital, horizon = without_derivative(arguments, "`simulate`")
    horizon = jnp.where(_is_feasible(model, shared, horizon), horizon, jnp.nan)
    capital, horizon = jnp.broadcast_arrays(capital, horizon)
    capitals, horizons = (jnp.repeat(x.ravel(), math.prod(shape)) for x in (capital, horizon))

    def run(member: SimulatedModel, key: PRNGKeyArray) -> Array:
        is_nan = jnp.array([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(member)]).any()
        start = jnp.where(is_nan, jnp.nan, capitals)
        times = _times_of_ruin(key, member.claims, member._arrivals(*shared), start, horizons)
        return times.reshape(capital.shape + shape)

    keys = jax.random.split(key, model.batch_shape)
    return over_batch(run, model.batch_shape, model, keys, points=len(capitals))


def _times_of_ruin(
    key: PRNGKeyArray, claims: Loss, arrivals: Arrivals, capital: Array, horizon: Array
) -> Array:
    count = len(capital)
    states = len(arrivals.start)
    transitions = jnp.hstack([arrivals.quiet_rates, arrivals.claim_rates])

    def is_running(time: Array, reserve: Array) -> Array:
        return (reserve >= 0) & (reserve < jnp.inf) & (time <= horizon)

    def step(paths: _Paths) -> _Paths:
        key, arrival_key, claim_key = jax.random.split(paths.key, 3)
        for_wait, for_transition = jax.random.uniform(arrival_key, (2, count), capital.dtype)
        stays = -jnp.log1p(-for_wait)
        wait = jnp.where(paths.running & (stays > 0), stays * arrivals.mean_stays[paths.state], 0)
        time = paths.time + wait
        reserve = arrivals.earn(paths.reserve, jnp.where(time <= horizon, wait, 0), paths.state)
        # A premium function may have closed over what is being differentiated.
        reserve = without_derivative(reserve, "`simulate`")

        transition = choose(for_transition, transitions, paths.state)
        has_claim = paths.running & (transition >= states)
        reserve -= jnp.where(has_claim, claims._simulate(claim_key, count), 0)
        return _Paths(key, time, reserve, transition % states, is_running(time, reserve))

    key, start_key = jax.random.split(key)
    time = jnp.zeros_like(capital)
    for_start = jax.random.uniform(start_key, (count,), capital.dtype)
    state = choose(for_start, arrivals.start[None], jnp.zeros(count, jnp.int32))
    paths = _Paths(key, time, capital, state, is_running(time, capital))
    paths = lax.while_loop(lambda paths: paths.running.any(), step, paths)
    times = jnp.where((paths.reserve < 0) & (paths.time <= horizon), paths.time, jnp.inf)
    return jnp.where(jnp.isnan(paths.reserve) | jnp.isnan(horizon), jnp.nan, times)
