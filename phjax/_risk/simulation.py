"""Plain simulation of the reserve, one jump of a Markov chain at a time.

It is a check on the formulas of this package, so it uses none of them: even a claim is drawn by
running through its phases.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._batching import over_batch
from .._distributions.arguments import with_points
from .._distributions.jumps import choose, jump
from .._inputs import Numbers, as_shape, require, without_derivative
from .severity import Severity

# The reserves after some waits, from those before them and the states of the clock.
Earn = Callable[[Array, Array, Array], Array]


class Clock(NamedTuple):
    """The Markov chain that brings claims. Row i of both kinds of move holds relative weights."""

    start: Float[Array, " n"]
    mean_stays: Float[Array, " n"]
    quiet_moves: Float[Array, "n n"]
    claim_moves: Float[Array, "n n"]
    pace: Float[Array, ""]  # About how many claims and switches a unit of time holds.
    earn: Earn


class _Paths(NamedTuple):
    key: PRNGKeyArray
    time: Float[Array, " paths"]
    reserve: Float[Array, " paths"]
    state: Int[Array, " paths"]
    phase: Int[Array, " paths"]  # Of the claim being drawn, and p between claims.
    spent: Float[Array, " paths"]  # The time that its chain has run.
    running: Bool[Array, " paths"]


def poisson_clock(rate: Float[Array, ""], earn: Earn) -> Clock:
    """The clock of a Poisson process."""
    one = jnp.ones((1, 1), rate.dtype)
    return Clock(one[0], 1 / rate[None], 0 * one, one, rate, earn)


def steadily(premiums: Float[Array, " n"]) -> Earn:
    """Earning at a constant rate in each state of the clock."""
    return lambda reserve, wait, state: reserve + premiums[state] * wait


def simulate(
    model: Any, key: PRNGKeyArray, capital: Numbers, horizon: Numbers, shape: Any, *shared: Any
) -> Array:
    """Times of ruin, for any model with `claims` and `_clock(*shared)`."""
    model, capital, horizon = with_points(model, capital=capital, horizon=horizon)
    demand = (
        f"a simulated path must end, within {_most_events(horizon.dtype):.0e} claims. "
        "Shorten it, or use `ruin_probability`"
    )
    require(_is_feasible(model, shared, horizon), horizon, "horizon", demand)
    return _simulate(model, shared, key, capital, horizon, as_shape(shape))


def _most_events(dtype: Any) -> float:
    """Beyond this a path takes hours, or in float32 its time stops advancing."""
    return 1e9 if dtype == jnp.float64 else 1e6


@jax.jit
def _is_feasible(model: Any, shared: tuple[Any, ...], horizon: Array) -> Array:
    paces = over_batch(lambda member: member._clock(*shared).pace, model.batch_shape, model)
    pace = jnp.where(jnp.isnan(paces), 0, paces).max(initial=0)
    return ~((pace * horizon > _most_events(horizon.dtype)) | (horizon == jnp.inf))


@partial(jax.jit, static_argnames="shape")
def _simulate(
    model: Any,
    shared: tuple[Any, ...],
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

    def run(member: Any, key: PRNGKeyArray) -> Array:
        is_nan = jnp.array([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(member)]).any()
        start = jnp.where(is_nan, jnp.nan, capitals)
        times = _times_of_ruin(
            key, Severity.of(member.claims), member._clock(*shared), start, horizons
        )
        return times.reshape(capital.shape + shape)

    keys = jax.random.split(key, model.batch_shape)
    return over_batch(run, model.batch_shape, model, keys, points=len(capitals))


def _times_of_ruin(
    key: PRNGKeyArray, claims: Severity, clock: Clock, capital: Array, horizon: Array
) -> Array:
    states, phases, chain = len(clock.start), len(claims.chain.exits), claims.chain
    clock_moves = jnp.hstack([clock.quiet_moves, clock.claim_moves])

    def is_running(time: Array, reserve: Array) -> Array:
        return (reserve >= 0) & (reserve < jnp.inf) & (time <= horizon)

    def step(paths: _Paths) -> _Paths:
        key, subkey = jax.random.split(paths.key)
        uniforms = jax.random.uniform(subkey, (3, len(capital)), capital.dtype)
        # A path either waits or pays a part of a claim, so the two can share a number.
        length, for_clock = -jnp.log1p(-uniforms[0]), uniforms[2]
        part, following = jump(uniforms[:2], chain, paths.phase, discrete=False)
        waiting = paths.running & (paths.phase == phases)
        paying = paths.running & ~waiting

        wait = jnp.where(waiting & (length > 0), length * clock.mean_stays[paths.state], 0)
        time = paths.time + wait
        reserve = clock.earn(paths.reserve, jnp.where(time <= horizon, wait, 0), paths.state)
        # A premium function may have closed over what is being differentiated.
        reserve = without_derivative(reserve, "`simulate`")
        spent, complete = jnp.where(paying, paths.spent + part, 0), paying & (following == phases)
        reserve -= jnp.where(complete, claims.claim(claims.timing.size(spent)), 0)

        move = choose(for_clock, clock_moves, paths.state)
        state = jnp.where(waiting, move % states, paths.state)
        advances = paying | (waiting & (move >= states))
        phase = jnp.where(advances, following, paths.phase)
        return _Paths(key, time, reserve, state, phase, spent, is_running(time, reserve))

    key, subkey = jax.random.split(key)
    time, first = jnp.zeros_like(capital), jnp.zeros(len(capital), jnp.int32)
    state = choose(jax.random.uniform(subkey, time.shape, time.dtype), clock.start[None], first)
    paths = _Paths(key, time, capital, state, first + phases, time, is_running(time, capital))
    paths = lax.while_loop(lambda paths: paths.running.any(), step, paths)
    times = jnp.where((paths.reserve < 0) & (paths.time <= horizon), paths.time, jnp.inf)
    return jnp.where(jnp.isnan(paths.reserve) | jnp.isnan(horizon), jnp.nan, times)
