"""Algorithm 3.1 of Bladt, Gonzalez and Lauritzen: Metropolis-Hastings on each hidden path.

A proposal is the first path of the unconditioned process that outlives x. It replaces the current
path with probability t[its last phase] / t[the current last phase]. For a censored value the
proposal is the first path that agrees with it, which is an exact draw.

The paths carry over from sweep to sweep: starting afresh would bias the chain. The current path
then always ends in a phase with an exit, and the ratio is never 0/0.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._data import Rows
from .._expm import Chain
from .._inputs import poisoned
from .._linear import diagonal, with_diagonal
from .paths import Statistics
from .variates import Key, pick, uniforms

# The jumps that one step of all paths may take, about two seconds' worth, and more for each path.
_PATIENCE = 2**25
_ALLOWANCE = 2**8


class Paths(eqx.Module):
    """The statistics of the current path of each observation, and the `x` it was drawn for.

    Until the first sweep there are no paths, and `x` is NaN.
    """

    x: Float[Array, " n"]
    first: Int[Array, " n"]
    last: Int[Array, " n"]
    times: Float[Array, "n p"]
    jumps: Int[Array, "n p p"]
    steps: int = eqx.field(static=True)


class _Tries(NamedTuple):
    """Paths of the unconditioned process, one a lane. Phase p is absorption."""

    key: Key
    effort: Float[Array, ""]
    running: Bool[Array, " lanes"]
    clock: Float[Array, " lanes"]
    first: Int[Array, " lanes"]
    last: Int[Array, " lanes"]
    times: Float[Array, "lanes p"]
    jumps: Int[Array, "lanes p p"]


def no_paths(count: int, phases: int, steps: int, dtype: jnp.dtype) -> Paths:
    """Room for the paths of `count` observations, which get `steps` proposals a sweep."""
    phase, jumps = jnp.zeros(count, jnp.int32), jnp.zeros((count, phases, phases), jnp.int32)
    x, times = jnp.full(count, jnp.nan, dtype), jnp.zeros((count, phases), dtype)
    return Paths(x, phase, phase, times, jumps, steps)


def metropolis_statistics(
    key: Key, model: Chain, rows: Rows, paths: Paths
) -> tuple[Key, Statistics, Paths, Float[Array, ""]]:
    """Move every path. Returns their statistics, themselves and the share of accepted proposals.

    The times are NaN if the proposals took too long.
    """
    count, phases = paths.times.shape
    lanes = min(max(count, 64), 2048)
    weights = jnp.where(rows.is_zero, 0, rows.weights)
    index = jnp.repeat(jnp.arange(len(rows)), weights.astype(jnp.int32), total_repeat_length=count)
    live = jnp.arange(count, dtype=weights.dtype) < weights.sum()
    lower, upper = rows.lower[index], rows.upper[index]
    x, exact = jnp.maximum(lower, 0), lower == upper
    width = jnp.where(upper < jnp.inf, upper - x, 0)
    exits = jnp.append(model.exits, 0)
    patience = float(paths.steps * (_PATIENCE + _ALLOWANCE * count))

    def one_round(state: tuple) -> tuple:
        key, effort, paths, remaining, accepted = state
        # The lanes are shared out among the observations that still wait, so a hard one gets many.
        waiting = jnp.nonzero(remaining > 0, size=lanes)[0]
        owner = waiting[jnp.arange(lanes) % jnp.minimum((remaining > 0).sum(), lanes)]
        key, u = uniforms(key, (2, lanes), x.dtype)
        tries = _simulate(key, u[0], model, (x + width)[owner], effort, patience)
        absorbed = tries.last == phases
        in_interval = absorbed & ((tries.clock > x[owner]) | (lower[owner] < 0))
        fits = ~tries.running & jnp.where(width[owner] > 0, in_interval, ~absorbed)
        lane = jnp.arange(lanes)
        proposed = lane == jnp.full(count, lanes).at[owner].min(jnp.where(fits, lane, lanes))[owner]

        # Any path with an exit will do as the first. Where the data have changed since the last
        # sweep, rejection against the largest exit rate draws the path exactly.
        current = (paths.x == x)[owner]
        bar = jnp.where(jnp.isnan(paths.x[owner]), 0, exits.max())
        bar = jnp.where(current, exits[paths.last[owner]], bar)
        accept = proposed & (~exact[owner] | (u[1] * bar < exits[tries.last]))
        counted = proposed & (current | ~exact[owner])
        paths = _replace(paths, jnp.where(accept, owner, count), x[owner], tries)
        remaining = remaining.at[owner].add(-counted.astype(jnp.int32))
        return (
            tries.key,
            tries.effort,
            paths,
            remaining,
            accepted + (accept & counted).sum(dtype=x.dtype),
        )

    proposals = jnp.where(live, jnp.where(exact, paths.steps, 1), 0).astype(jnp.int32)
    valid = jnp.isfinite(model.pi.sum() + model.jumps.sum() + x.sum() + weights.sum()) & (
        weights.sum() <= count
    )
    zero = jnp.zeros((), x.dtype)
    key, effort, paths, _, accepted = lax.while_loop(
        lambda state: valid & (state[1] < patience) & (state[3] > 0).any(),
        one_round,
        (key, zero, paths, proposals, zero),
    )
    finished = valid & (effort < patience)
    ends = jnp.zeros(phases, jnp.int32).at[paths.last].add((live & exact).astype(jnp.int32))
    statistics = Statistics(
        starts=jnp.zeros(phases + 1, jnp.int32).at[paths.first].add(live.astype(jnp.int32)),
        times=poisoned(paths.times.sum(0, where=live[:, None]), finished),
        jumps=paths.jumps.sum(0, jnp.int32, where=live[:, None, None]) + jnp.diag(ends),
    )
    return key, statistics, paths, accepted / jnp.maximum(proposals.sum(dtype=x.dtype), 1)


def _simulate(
    key: Key, u: Array, model: Chain, horizon: Array, effort: Array, patience: float
) -> _Tries:
    """Run the process in each lane until it is absorbed or reaches its horizon."""
    lanes, phases = len(horizon), len(model.exits)
    leaving, rates = -diagonal(model.jumps), with_diagonal(model.jumps, model.exits)

    def jump(tries: _Tries) -> _Tries:
        key, u = uniforms(tries.key, (2, lanes), horizon.dtype)
        here = jnp.minimum(tries.last, phases - 1)
        wait, left = -jnp.log(u[0]) / leaving[here], horizon - tries.clock
        moves = tries.running & (wait < left)
        spent = jnp.where(tries.running, jnp.minimum(wait, left), 0)
        there = pick(u[1], rates[here])
        return _Tries(
            key=key,
            effort=tries.effort + lanes,
            running=moves & (there != here),
            clock=tries.clock + spent,
            first=tries.first,
            last=jnp.where(moves, jnp.where(there == here, phases, there), tries.last),
            times=tries.times.at[jnp.arange(lanes), here].add(spent),
            jumps=tries.jumps.at[jnp.arange(lanes), here, there].add(moves.astype(jnp.int32)),
        )

    first = pick(u, jnp.broadcast_to(model.starts, (lanes, phases + 1)))
    empty = no_paths(lanes, phases, 0, horizon.dtype)
    clock = jnp.zeros_like(horizon)
    start = _Tries(
        key, effort + lanes, first < phases, clock, first, first, empty.times, empty.jumps
    )
    return lax.while_loop(
        lambda tries: tries.running.any() & (tries.effort < patience), jump, start
    )


def _replace(paths: Paths, where: Array, x: Array, tries: _Tries) -> Paths:
    """Put the tries in the places `where`. Those past the end are dropped."""
    old = paths.x, paths.first, paths.last, paths.times, paths.jumps
    new = x, tries.first, tries.last, tries.times, tries.jumps
    x, first, last, times, jumps = (
        column.at[where].set(values, mode="drop") for column, values in zip(old, new, strict=True)
    )
    return Paths(x, first, last, times, jumps, paths.steps)
