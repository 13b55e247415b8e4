"""Metropolis-Hastings on each hidden path.

A proposal is the first path of the unconditioned chain that outlives the observation x. With t the
exit rates, it replaces the current path with probability t[its last phase] / t[the current last
phase]. For a censored value the proposal is the first path that agrees with it, which is an exact
draw.

The paths carry over from sweep to sweep, since starting afresh would bias the sampler. The current
path then always ends in a phase with an exit, and the ratio is never 0/0.

Algorithm 3.1 of Bladt, Gonzalez and Lauritzen (2001), "The estimation of phase-type related
functionals using Markov chain Monte Carlo methods".
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from ..._core.inputs import nan_unless
from ..._core.linear import diagonal, with_diagonal
from ..._data import Rows
from ..._expm import Chain
from ..variates import RawKey, categorical, uniforms
from .statistics import PathStatistics

# The simulated jumps that one proposal for all paths may take: about two seconds' worth, and more
# for each path.
_JUMP_BUDGET = 2**25
_JUMP_BUDGET_PER_PATH = 2**8
# The trial paths that are simulated side by side. With fewer the loop's own cost would dominate,
# and more would mostly wait for the longest.
_FEWEST_TRIALS = 64
_MOST_TRIALS = 2048


class StoredPaths(eqx.Module):
    """The statistics of the current path of each of n observations.

    Attributes:
        x: The value or lower bound that each path was drawn for. NaN before the first sweep.
        first: The state in which it starts.
        last: The state in which it ends, where p is the absorbing one.
        times: Its time in each phase.
        jumps: Its jumps from phase i to j, with an exit within an interval on the diagonal.
        steps: The proposals for each path in a sweep.
    """

    x: Float[Array, " n"]
    first: Int[Array, " n"]
    last: Int[Array, " n"]
    times: Float[Array, "n p"]
    jumps: Int[Array, "n p p"]
    steps: int = eqx.field(static=True)

    def outdated_if(self, condition: Bool[Array, ""]) -> "StoredPaths":
        """These paths, marked to be drawn anew by the next sweep if `condition` holds."""
        # No observation is negative, so none has a path any more.
        return replace(self, x=jnp.where(condition, -1, self.x))


def empty_paths(count: int, phases: int, steps: int, dtype: DTypeLike) -> StoredPaths:
    """Room for the paths of `count` observations, which get `steps` proposals a sweep."""
    return StoredPaths(
        x=jnp.full(count, jnp.nan, dtype),
        first=jnp.zeros(count, jnp.int32),
        last=jnp.zeros(count, jnp.int32),
        times=jnp.zeros((count, phases), dtype),
        jumps=jnp.zeros((count, phases, phases), jnp.int32),
        steps=steps,
    )


class _Progress(NamedTuple):
    """A sweep over the stored paths, part of the way through.

    Attributes:
        work: The jumps simulated so far.
        remaining: The proposals that each observation still waits for.
        accepted: The proposals accepted so far.
    """

    key: RawKey
    work: Float[Array, ""]
    paths: StoredPaths
    remaining: Int[Array, " n"]
    accepted: Float[Array, ""]


class _Trials(NamedTuple):
    """Paths of the unconditioned chain, with fields as in `StoredPaths` and `_Progress`.

    Attributes:
        is_running: Whether a path has neither been absorbed nor reached its horizon.
        duration: The time for which it has run.
    """

    key: RawKey
    work: Float[Array, ""]
    is_running: Bool[Array, " trials"]
    duration: Float[Array, " trials"]
    first: Int[Array, " trials"]
    last: Int[Array, " trials"]
    times: Float[Array, "trials p"]
    jumps: Int[Array, "trials p p"]


def metropolis_statistics(
    key: RawKey, chain: Chain, rows: Rows, paths: StoredPaths
) -> tuple[RawKey, PathStatistics, StoredPaths, Float[Array, ""]]:
    """Update the path of every observation. The `rows` are in the time of the chain.

    Returns the next key, the statistics of the new paths, those paths, and the share of accepted
    proposals. The times are NaN if the proposals took too long.
    """
    count, phases = paths.times.shape
    weights = jnp.where(rows.is_zero, 0, rows.weights)
    index = jnp.repeat(jnp.arange(len(rows)), weights.astype(jnp.int32), total_repeat_length=count)
    observations = rows[index]
    in_use = jnp.arange(count, dtype=weights.dtype) < weights.sum()
    is_value = observations.lower == observations.upper
    proposals = jnp.where(in_use, jnp.where(is_value, paths.steps, 1), 0).astype(jnp.int32)

    budget = float(paths.steps * (_JUMP_BUDGET + _JUMP_BUDGET_PER_PATH * count))
    inputs = chain.pi.sum() + chain.jumps.sum() + observations.lower.sum() + weights.sum()
    is_valid = jnp.isfinite(inputs) & (weights.sum() <= count)

    def goes_on(progress: _Progress) -> Array:
        return is_valid & (progress.work < budget) & (progress.remaining > 0).any()

    def one_round(progress: _Progress) -> _Progress:
        return _propose(progress, chain, observations, budget)

    zero = jnp.zeros((), weights.dtype)
    start = _Progress(key, work=zero, paths=paths, remaining=proposals, accepted=zero)
    key, work, paths, _, accepted = lax.while_loop(goes_on, one_round, start)

    exits = jnp.zeros(phases, jnp.int32).at[paths.last].add((in_use & is_value).astype(jnp.int32))
    statistics = PathStatistics(
        starts=jnp.zeros(phases + 1, jnp.int32).at[paths.first].add(in_use.astype(jnp.int32)),
        times=nan_unless(paths.times.sum(0, where=in_use[:, None]), is_valid & (work < budget)),
        jumps=paths.jumps.sum(0, jnp.int32, where=in_use[:, None, None]) + jnp.diag(exits),
    )
    acceptance_rate = accepted / jnp.maximum(proposals.sum(dtype=accepted.dtype), 1)
    return key, statistics, paths, acceptance_rate


def _propose(progress: _Progress, chain: Chain, observations: Rows, budget: float) -> _Progress:
    """Simulate one round of trials, which gives each waiting observation at most one proposal."""
    paths = progress.paths
    count, phases = paths.times.shape
    trial_count = min(max(count, _FEWEST_TRIALS), _MOST_TRIALS)
    numbers = jnp.arange(trial_count)

    # The trials are shared out among the observations that still wait, so a hard one gets many.
    is_waiting = progress.remaining > 0
    (waiting,) = jnp.nonzero(is_waiting, size=trial_count)
    owner = waiting[numbers % jnp.minimum(is_waiting.sum(), trial_count)]
    lower = observations.lower[owner]
    upper = observations.upper[owner]
    x = jnp.maximum(lower, 0)
    width = jnp.where(upper < jnp.inf, upper - x, 0)
    key, (u_start, u_accept) = uniforms(progress.key, (2, trial_count), x.dtype)
    trials = _simulate(key, u_start, chain, x + width, progress.work, budget)

    # The proposal for an observation is the first of its trials that agrees with it.
    is_absorbed = trials.last == phases
    ends_in_interval = is_absorbed & ((trials.duration > x) | (lower < 0))
    agrees = ~trials.is_running & jnp.where(width > 0, ends_in_interval, ~is_absorbed)
    earliest = jnp.full(count, trial_count).at[owner].min(jnp.where(agrees, numbers, trial_count))
    is_proposal = numbers == earliest[owner]

    # Any path with an exit will do as the first. Where the data have changed since the last sweep,
    # rejection against the largest exit rate draws the path exactly. Neither counts as a proposal.
    exits = jnp.append(chain.exits, 0)
    has_path = paths.x[owner] == x
    rate_without_path = jnp.where(jnp.isnan(paths.x[owner]), 0, exits.max())
    current_rate = jnp.where(has_path, exits[paths.last[owner]], rate_without_path)
    is_censored = lower != upper
    is_accepted = is_proposal & (is_censored | (u_accept * current_rate < exits[trials.last]))
    is_counted = is_proposal & (has_path | is_censored)
    return _Progress(
        key=trials.key,
        work=trials.work,
        paths=_stored(paths, jnp.where(is_accepted, owner, count), x, trials),
        remaining=progress.remaining.at[owner].add(-is_counted.astype(jnp.int32)),
        accepted=progress.accepted + (is_accepted & is_counted).sum(dtype=x.dtype),
    )


def _simulate(
    key: RawKey,
    u_start: Float[Array, " trials"],
    chain: Chain,
    horizons: Float[Array, " trials"],
    work: Float[Array, ""],
    budget: float,
) -> _Trials:
    """Run each trial until it is absorbed or at its horizon, or `work` reaches the `budget`."""
    count = len(horizons)
    phases = len(chain.exits)
    numbers = jnp.arange(count)
    total_rates = -diagonal(chain.jumps)
    rates = with_diagonal(chain.jumps, chain.exits)

    def goes_on(trials: _Trials) -> Array:
        return trials.is_running.any() & (trials.work < budget)

    def jump(trials: _Trials) -> _Trials:
        key, (u_wait, u_jump) = uniforms(trials.key, (2, count), horizons.dtype)
        here = jnp.minimum(trials.last, phases - 1)
        wait = -jnp.log(u_wait) / total_rates[here]
        time_left = horizons - trials.duration
        has_jump = trials.is_running & (wait < time_left)
        spent = jnp.where(trials.is_running, jnp.minimum(wait, time_left), 0)
        there = categorical(u_jump, rates[here])
        is_exit = there == here
        return _Trials(
            key=key,
            work=trials.work + count,
            is_running=has_jump & ~is_exit,
            duration=trials.duration + spent,
            first=trials.first,
            last=jnp.where(has_jump, jnp.where(is_exit, phases, there), trials.last),
            times=trials.times.at[numbers, here].add(spent),
            jumps=trials.jumps.at[numbers, here, there].add(has_jump.astype(jnp.int32)),
        )

    first = categorical(u_start, jnp.broadcast_to(chain.starts, (count, phases + 1)))
    start = _Trials(
        key=key,
        work=work + count,
        is_running=first < phases,
        duration=jnp.zeros_like(horizons),
        first=first,
        last=first,
        times=jnp.zeros((count, phases), horizons.dtype),
        jumps=jnp.zeros((count, phases, phases), jnp.int32),
    )
    return lax.while_loop(goes_on, jump, start)


def _stored(
    paths: StoredPaths, index: Int[Array, " trials"], x: Float[Array, " trials"], trials: _Trials
) -> StoredPaths:
    """`paths` with each trial stored at its `index`. One past the end drops the trial."""

    def store(column: Array, values: Array) -> Array:
        return column.at[index].set(values, mode="drop")

    return StoredPaths(
        x=store(paths.x, x),
        first=store(paths.first, trials.first),
        last=store(paths.last, trials.last),
        times=store(paths.times, trials.times),
        jumps=store(paths.jumps, trials.jumps),
        steps=paths.steps,
    )
