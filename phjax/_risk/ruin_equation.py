"""Ruin at every capital when the premium depends on the reserve, in one ascent from zero.

Let h(x) be the probability of ruin from reserve x, and h(x) - z_i(x) the same while a claim in
phase i is carrying the reserve down past x. With r = arrival rate / premium,

    z' = (T + r e pi) z,    h' = r pi z,    z(0) = (h(0) - 1) e,    h(infinity) = 0.

Below any x the solution is z = -F (1 - h(x)), where F_i is the probability of ruin from phase i at
x before the reserve is back at x. The ascent carries F, which unlike z cannot overflow, and then h
follows from the top down. With one column of F for each phase at ruin, h gives the deficit too.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._expm import Chain
from .._inputs import poisoned
from .._linear import dot, in_value, rounding
from .._loops import worst
from .collocation import NODES, STAGES, collocate, series_at

_MOST_STEPS = 1000

# The premium is surveyed at these multiples of the mean claim. The highest decide how it ends up.
_SURVEYED = 2 ** np.arange(-4, 40, 0.25)
_HIGHEST = 40


class Problem(eqx.Module):
    """One model, as arrays. `times` is pi (-T)^-1, whose sum is the mean claim."""

    claims: Chain
    times: Float[Array, " p"]
    arrival_rate: Float[Array, ""]
    premium: Callable[[Array], Array]
    breakpoints: Float[Array, " b"]

    @property
    def scale(self) -> Float[Array, ""]:
        """About the mean claim, and never zero."""
        return self.times.sum() + 1 / jnp.max(-self.claims.jumps)

    def premiums(self, reserves: Float[Array, " n"]) -> Float[Array, " n"]:
        """The premium rate at each reserve."""
        return jax.vmap(lambda x: jnp.asarray(self.premium(x), x.dtype))(reserves)


class Curve(eqx.Module):
    """h as a polynomial on each step. Steps that were rejected or not needed have no width."""

    edges: Float[Array, " steps+1"]
    ruin: Float[Array, "steps+1 k"]
    remainders: Float[Array, "steps terms k"]

    def __call__(self, capital: Float[Array, "..."]) -> Float[Array, "... k"]:
        """h at non-negative capitals, and zero above the top of the ascent."""
        inside = capital < self.edges[-1]
        capital = jnp.where(inside, capital, 0)
        step = jnp.searchsorted(self.edges, capital, side="right") - 1
        left, right = self.edges[step], self.edges[step + 1]
        fraction = (capital - left) / jnp.where(right > left, right - left, 1)
        rest = series_at(self.remainders[step], fraction)
        ruin = self.ruin[step + 1] + rest - rest.sum(-1, keepdims=True) * self.ruin[step]
        ruin = jnp.where(inside[..., None], in_value(jnp.clip(ruin, 0, 1), ruin), 0)
        return poisoned(ruin, ~jnp.isnan(self.ruin[-1]))


class _Climber(NamedTuple):
    level: Float[Array, ""]
    width: Float[Array, ""]
    F: Float[Array, "p k"]
    ruined: Float[Array, ""]  # The chance of ruin from the given capital before reaching `level`.
    arrived: Bool[Array, ""]


def is_ruin_certain(problem: Problem) -> Bool[Array, ""]:
    """Whether the premium fails to cover the expected claims at all the highest reserves."""
    _, margins = _survey(problem)
    return (margins[-_HIGHEST:] <= 0).all()


def ascend(
    problem: Problem,
    outcomes: Float[Array, "p k"],
    capital: Float[Array, ""] | float,
    negligible: Float[Array, ""] | float = 0.0,
    skip: Bool[Array, ""] | bool = False,
) -> Curve:
    """The probability of ruin with each outcome, which `outcomes` assigns to the phases at ruin.

    It climbs until whatever lies higher is lost in the value at `capital`, or is below
    `negligible`. The curve is NaN if that takes too many steps, and zero if told to `skip`.
    """
    info = jnp.finfo(problem.times.dtype)
    tolerance = 1e-8 if info.bits == 64 else 3e-5
    negligible = jnp.maximum(negligible * tolerance / 100, info.tiny / info.eps)
    survey = _survey(problem)

    def climb(climber: _Climber) -> tuple[_Climber, Array]:
        left = climber.level
        right = _next_edge(left, climber.width, problem.breakpoints)
        r = problem.arrival_rate / _premiums_within(problem, left, right)
        step = collocate(
            climber.F, right - left, r, problem.claims.pi, problem.claims.jumps, problem.times
        )
        accepted = (step.error <= tolerance) & ~climber.arrived
        remainder = jnp.where(accepted, step.remainder, 0)
        ruin = _ruin_below(0, remainder)
        F = jnp.where(accepted, step.z - step.z.sum(-1, keepdims=True) * ruin[None], climber.F)
        level = jnp.where(accepted, right, left)

        growth = jnp.clip(0.85 * (tolerance / step.error) ** (1 / (STAGES - 1)), 0.2, 3)
        width = jnp.where(accepted & (growth > 1), climber.width, right - left) * growth
        ruined = climber.ruined + jnp.where(left >= capital, (1 - climber.ruined) * ruin.sum(), 0)
        bound = _ruin_at_worst(problem, survey, level, F).sum()
        arrived = (1 - ruined) * bound <= tolerance / 100 * ruined + negligible
        width, ruined = lax.stop_gradient((jnp.where(arrived, climber.width, width), ruined))
        return _Climber(level, width, F, ruined, climber.arrived | arrived), remainder

    def rest(climber: _Climber) -> tuple[_Climber, Array]:
        return climber, jnp.zeros((STAGES + 1, outcomes.shape[1]), info.dtype)

    @jax.checkpoint
    def climb_if_needed(climber: _Climber, _: None) -> tuple[_Climber, tuple[Array, Array]]:
        needed = worst(~climber.arrived & (climber.width > 0)) > 0
        after, remainder = lax.cond(needed, climb, rest, climber)
        return after, (after.level, remainder)

    zero = jnp.zeros((), info.dtype)
    width = lax.stop_gradient(1 / jnp.max(-problem.claims.jumps))
    start = _Climber(zero, width, outcomes, zero, jnp.asarray(skip))
    top, (levels, remainders) = lax.scan(climb_if_needed, start, length=_MOST_STEPS)

    def descend(above: Array, remainder: Array) -> tuple[Array, Array]:
        below = _ruin_below(above, remainder)
        return below, below

    summit = jnp.where(top.arrived, _ruin_at_worst(problem, survey, top.level, top.F), jnp.nan)
    _, ruin = lax.scan(descend, summit, remainders, reverse=True)
    return Curve(jnp.pad(levels, (1, 0)), jnp.vstack([ruin, summit]), remainders)


def _ruin_below(above: Array | float, remainder: Array) -> Array:
    """h at the foot of a step, from h at its head. Chebyshev polynomials alternate at the foot."""
    integral = remainder[::2].sum(0) - remainder[1::2].sum(0)
    return (above + integral) / (1 + integral.sum())


def _next_edge(left: Array, width: Array, breakpoints: Array) -> Array:
    """The end of a step: a breakpoint, which it then moves with, if one is within or just past."""
    ahead = jnp.where(breakpoints > left, breakpoints, jnp.inf).min(initial=jnp.inf)
    return jnp.where(ahead <= left + 1.1 * width, ahead, lax.stop_gradient(left) + width)


def _premiums_within(problem: Problem, left: Array, right: Array) -> Array:
    """The premium at a step's nodes, from the inner side of both ends. NaN unless positive."""
    nodes = left + (right - left) * NODES.astype(left.dtype)
    info = jnp.finfo(left.dtype)
    inner = jnp.clip(nodes, left * (1 + 4 * info.eps) + info.tiny, right * (1 - 4 * info.eps))
    premiums = problem.premiums(in_value(inner, nodes))
    return jnp.where(premiums > 0, premiums, jnp.nan)


def _survey(problem: Problem) -> tuple[Array, Array]:
    """Reserves up to 1e12 mean claims, and by how much the premium there exceeds the claims."""
    dtype = problem.times.dtype
    points = jnp.maximum(problem.breakpoints, 0)
    points = jnp.where(points < jnp.inf, points, 0)
    nudge = 4 * jnp.finfo(dtype).eps
    spread = problem.scale * _SURVEYED.astype(dtype)
    near = [points * (1 - nudge), points * (1 + nudge)]
    reserves = lax.stop_gradient(jnp.concatenate([spread, *near, points.max(initial=0) + spread]))
    return reserves, _margins(problem, reserves)


def _margins(problem: Problem, reserves: Array) -> Array:
    outgo = problem.arrival_rate * problem.times.sum()
    margins = problem.premiums(reserves) - outgo
    is_rounding = jnp.abs(margins) < rounding(16, outgo.dtype) * outgo
    return lax.stop_gradient(jnp.where(is_rounding, 0, margins))


def _ruin_at_worst(problem: Problem, survey: tuple[Array, Array], level: Array, F: Array) -> Array:
    """h at `level` if the premium stayed, from there on, at the lowest that it is seen to reach."""
    reserves, margins = survey
    higher = jnp.where(reserves > level, margins, jnp.inf)
    lowest = jnp.nanmin(jnp.append(higher, _margins(problem, level[None])))
    ruin = problem.arrival_rate * dot(problem.times, F)
    return lax.stop_gradient(ruin / (jnp.maximum(lowest, 0) + ruin.sum()))
