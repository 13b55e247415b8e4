"""Ruin at every capital when the premium depends on the reserve, in one ascent from zero.

Let h(x) be the probability of ruin from reserve x, and h(x) - z_i(x) the same while a claim in
phase i is carrying the reserve down past x. With r = arrival rate / premium,

    z' = (T + r e pi) z,    h' = r pi z,    z(0) = (h(0) - 1) e,    h(infinity) = 0.

Below any x the solution is z = -F (1 - h(x)), where F_i is the probability of ruin from phase i at
x before the reserve is back at x. The ascent carries F, which unlike z cannot overflow, and then h
follows from the top down. With one column of F for each phase at ruin, h gives the deficit too.

The equations are those of Asmussen and Bladt (1996), "Phase-type distributions and risk processes
with state-dependent premiums".
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._core.inputs import nan_unless
from ..._core.linear import dot, rounding_error, straight_through
from ..._core.manual_axes import max_over_shards
from ..._core.transforms.loops import overall_max
from ..._expm import Chain
from .collocation import NODES, STAGES, collocate, series_at

# A step gains several decades of ruin, so these reach underflow with room for rejected steps.
_MOST_STEPS = 1000

# The premium is sampled at these multiples of the mean claim. The highest decide how it ends up.
_SAMPLED_RESERVES = 2 ** np.arange(-4, 40, 0.25)
_HIGHEST_SAMPLES = 40


class RuinEquation(eqx.Module):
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


class RuinCurve(eqx.Module):
    """h as a polynomial on each step. Steps that were rejected or not needed have no width."""

    edges: Float[Array, " steps+1"]
    ruin: Float[Array, "steps+1 k"]
    remainders: Float[Array, "steps terms k"]

    def __call__(self, capital: Float[Array, "..."]) -> Float[Array, "... k"]:
        """h at non-negative capitals, and zero above the top of the ascent."""
        inside = capital < self.edges[-1]
        capital = jnp.where(inside, capital, 0)
        step = jnp.searchsorted(self.edges, capital, side="right") - 1
        left = self.edges[step]
        right = self.edges[step + 1]
        fraction = (capital - left) / jnp.where(right > left, right - left, 1)
        rest = series_at(self.remainders[step], fraction)
        ruin = self.ruin[step + 1] + rest - rest.sum(-1, keepdims=True) * self.ruin[step]
        ruin = jnp.where(inside[..., None], straight_through(jnp.clip(ruin, 0, 1), ruin), 0)
        return nan_unless(ruin, ~jnp.isnan(self.ruin[-1]))


class _Ascent(NamedTuple):
    """The `level` that the ascent has reached, the `width` of its next step, and F there."""

    level: Float[Array, ""]
    width: Float[Array, ""]
    F: Float[Array, "p k"]
    ruined: Float[Array, ""]  # The chance of ruin from the given capital before reaching `level`.
    arrived: Bool[Array, ""]


def is_ruin_certain(equation: RuinEquation) -> Bool[Array, ""]:
    """Whether the premium fails to cover the expected claims at all the highest reserves."""
    _, margins = _sampled_margins(equation)
    return (margins[-_HIGHEST_SAMPLES:] <= 0).all()


def solve_ruin_equation(
    equation: RuinEquation,
    outcomes: Float[Array, "p k"],
    capital: Float[Array, ""] | float,
    negligible: Float[Array, ""] | float = 0.0,
    skip: Bool[Array, ""] | bool = False,
) -> RuinCurve:
    """The probability of ruin with each outcome, which `outcomes` assigns to the phases at ruin.

    The ascent goes on until whatever lies higher is lost in the value at `capital`, or is below
    `negligible`. The curve is NaN if that takes too many steps, and zero if told to `skip`.
    """
    info = jnp.finfo(equation.times.dtype)
    # The error of a step: the promised one in float64, and above the rounding of one in float32.
    tolerance = 1e-8 if info.bits == 64 else 3e-5
    negligible = jnp.maximum(negligible * tolerance / 100, info.tiny / info.eps)
    sampled = _sampled_margins(equation)

    def step_up(state: _Ascent) -> tuple[_Ascent, Array]:
        left = state.level
        right = _next_edge(left, state.width, equation.breakpoints)
        r = equation.arrival_rate / _premiums_within(equation, left, right)
        step = collocate(
            state.F, right - left, r, equation.claims.pi, equation.claims.jumps, equation.times
        )
        accepted = (step.error <= tolerance) & ~state.arrived
        remainder = jnp.where(accepted, step.remainder, 0)
        ruin = _ruin_below(0, remainder)
        F = jnp.where(accepted, step.z - step.z.sum(-1, keepdims=True) * ruin[None], state.F)
        level = jnp.where(accepted, right, left)

        # The usual control of a step's size, with a safety factor and limits on its change.
        growth = jnp.clip(0.85 * (tolerance / step.error) ** (1 / (STAGES - 1)), 0.2, 3)
        width = jnp.where(accepted & (growth > 1), state.width, right - left) * growth
        ruined = state.ruined + jnp.where(left >= capital, (1 - state.ruined) * ruin.sum(), 0)
        bound = _ruin_at_worst(equation, sampled, level, F).sum()
        arrived = (1 - ruined) * bound <= tolerance / 100 * ruined + negligible
        width, ruined = lax.stop_gradient((jnp.where(arrived, state.width, width), ruined))
        return _Ascent(level, width, F, ruined, state.arrived | arrived), remainder

    def rest(state: _Ascent) -> tuple[_Ascent, Array]:
        return state, jnp.zeros((STAGES + 1, outcomes.shape[1]), info.dtype)

    @jax.checkpoint
    def step_if_needed(state: _Ascent, _: None) -> tuple[_Ascent, tuple[Array, Array]]:
        needed = (
            max_over_shards(overall_max(~state.arrived & (state.width > 0)), equation.premium) > 0
        )
        after, remainder = lax.cond(needed, step_up, rest, state)
        return after, (after.level, remainder)

    zero = jnp.zeros((), info.dtype)
    width = lax.stop_gradient(1 / jnp.max(-equation.claims.jumps))
    start = _Ascent(zero, width, outcomes, zero, jnp.asarray(skip))
    top, (levels, remainders) = lax.scan(step_if_needed, start, length=_MOST_STEPS)

    def descend(above: Array, remainder: Array) -> tuple[Array, Array]:
        below = _ruin_below(above, remainder)
        return below, below

    at_top = jnp.where(top.arrived, _ruin_at_worst(equation, sampled, top.level, top.F), jnp.nan)
    _, ruin = lax.scan(descend, at_top, remainders, reverse=True)
    return RuinCurve(jnp.pad(levels, (1, 0)), jnp.vstack([ruin, at_top]), remainders)


def _ruin_below(above: Array | float, remainder: Array) -> Array:
    """h at the foot of a step, from h at its head. Chebyshev polynomials alternate at the foot."""
    integral = remainder[::2].sum(0) - remainder[1::2].sum(0)
    return (above + integral) / (1 + integral.sum())


def _next_edge(left: Array, width: Array, breakpoints: Array) -> Array:
    """The end of a step: a breakpoint, which it then moves with, if one is within or just past."""
    ahead = jnp.where(breakpoints > left, breakpoints, jnp.inf).min(initial=jnp.inf)
    return jnp.where(ahead <= left + 1.1 * width, ahead, lax.stop_gradient(left) + width)


def _premiums_within(equation: RuinEquation, left: Array, right: Array) -> Array:
    """The premium at a step's nodes, from the inner side of both ends. NaN unless positive."""
    nodes = left + (right - left) * NODES.astype(left.dtype)
    info = jnp.finfo(left.dtype)
    inner = jnp.clip(nodes, left * (1 + 4 * info.eps) + info.tiny, right * (1 - 4 * info.eps))
    premiums = equation.premiums(straight_through(inner, nodes))
    return jnp.where(premiums > 0, premiums, jnp.nan)


def _sampled_margins(equation: RuinEquation) -> tuple[Array, Array]:
    """Reserves up to 1e12 mean claims, and by how much the premium there exceeds the claims."""
    dtype = equation.times.dtype
    points = jnp.maximum(equation.breakpoints, 0)
    points = jnp.where(points < jnp.inf, points, 0)
    nudge = 4 * jnp.finfo(dtype).eps
    spread = equation.scale * _SAMPLED_RESERVES.astype(dtype)
    near = [points * (1 - nudge), points * (1 + nudge)]
    reserves = lax.stop_gradient(jnp.concatenate([spread, *near, points.max(initial=0) + spread]))
    return reserves, _margins(equation, reserves)


def _margins(equation: RuinEquation, reserves: Array) -> Array:
    outgo = equation.arrival_rate * equation.times.sum()
    margins = equation.premiums(reserves) - outgo
    is_rounding = jnp.abs(margins) < rounding_error(16, outgo.dtype) * outgo
    return lax.stop_gradient(jnp.where(is_rounding, 0, margins))


def _ruin_at_worst(
    equation: RuinEquation, sampled: tuple[Array, Array], level: Array, F: Array
) -> Array:
    """h at `level` if the premium stayed, from there on, at the lowest that it is seen to reach."""
    reserves, margins = sampled
    higher = jnp.where(reserves > level, margins, jnp.inf)
    lowest = jnp.nanmin(jnp.append(higher, _margins(equation, level[None])))
    ruin = equation.arrival_rate * dot(equation.times, F)
    return lax.stop_gradient(ruin / (jnp.maximum(lowest, 0) + ruin.sum()))
