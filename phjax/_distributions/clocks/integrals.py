"""Integrals of the survival function of one law on a clock: its moments, in whole or in part.

A range of sizes is given by offsets u from an `origin`, as in `panels.py`.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._core.inputs import nan_unless
from ..._core.linear import clip, occupation_times, rounding_error, safe_log, subgenerator
from ..._expm import ABSORBED, Chain, expectation_at
from ..chains.events import reward_vectors
from ..chains.formulas import decay_rate, has_finite_integral, reachable_phases
from .clock import Clock
from .panels import Nodes, Panels

TOO_HEAVY = (
    "The tail is so heavy that the integral of `sf` goes on beyond the range of floating point. "
    "With a limit, as in `limited_mean`, it does not."
)

# Shares of a time, as edges of panels that lead up to it: the cdf may rise as a high power of it.
_LEADING_UP = np.exp(-(2.0 ** np.arange(5, -3, -1)))
# Shares of a range of log times, counted from its end, for an integrand that grows exponentially.
_TOWARDS_END = 0.5 ** np.arange(2, 13, 2)
# An integral to infinity is unknown if its last panel holds more than this share of it. That is a
# tenth of the promised error.
_LAST_PANEL_SHARE = 1e-9
# Where a moment is finite only because the size grows more slowly than its bound, the chain is
# tilted by all but a thousandth of its decay.
_MOST_TILT = 0.999


def tail_index(chain: Chain, clock: Clock) -> Float[Array, ""]:
    """The order from which moments are infinite."""
    factor = clock.type.tail_index_factor(clock.power)
    is_finite = (factor < jnp.inf) & (chain.pi.sum() != 0)
    index = jnp.where(is_finite, factor, 1) * _slowest_rate(chain)
    infinite = nan_unless(jnp.full_like(index, jnp.inf), ~jnp.isnan(index))
    return jnp.where(is_finite, index, infinite)


def variance(
    chain: Chain, clock: Clock, origin: Array | float = 0.0, width: Array | None = None
) -> Float[Array, ""]:
    """The variance of Y = min((X - `origin`)+, `width`), where a `width` of None is infinite.

    The second moment less the squared mean would cancel where Y hardly varies. So this integrates
    the cdf below the mean, and the survival function above it.
    """
    zero = jnp.zeros(1, chain.exits.dtype)
    upper = None if width is None else width[None]
    mean = SurvivalIntegral.of(chain, clock).between(zero, upper, origin)[0]
    center = jnp.where(mean == jnp.inf, 0, mean)
    is_nearly_full = jnp.zeros((), bool)
    if width is not None:
        # So near the width, the rounding of the mean could outweigh the variance.
        margin = 16 * float(jnp.finfo(zero.dtype).eps) ** 0.5
        is_nearly_full = (mean >= width * (1 - margin)) & (width < jnp.inf)
        center = jnp.where(is_nearly_full, width, center)
        upper = (width - center)[None]
    integral = SurvivalIntegral.of(chain, clock, order=2)
    above = integral.between(zero, upper, origin + center)[0]
    shortfall, below = _lower_moments(chain, integral.panels, center, origin)
    return above + below - jnp.where(is_nearly_full, shortfall, 0) ** 2


@dataclass(frozen=True)
class SurvivalIntegral:
    """Integrals of sf(x) against a weight that grows like x^(order - 1).

    Where the tail index is barely above the order, the integrand lives on long after sf has
    underflowed. So the chain is tilted by the weight's growth: at the time t,
    sf = e^(-`tilt` t) * `mass` * the density of the `tilted` chain.

    Attributes:
        at_zero: The value of sf before the first panel.
        is_finite: Whether the integral to infinity is.
    """

    panels: Panels
    order: int
    tilted: Chain
    tilt: Float[Array, ""]
    mass: Float[Array, ""]
    at_zero: Float[Array, ""]
    is_finite: Bool[Array, ""]

    @classmethod
    def of(cls, chain: Chain, clock: Clock, order: int = 1) -> Self:
        """For the law of a chain on this clock."""
        fixed, power = lax.stop_gradient((chain, clock.power))
        slowest = _slowest_rate(fixed)
        growth = order * clock.type.size_growth_rate(power)
        margin = 1 + rounding_error(16, power.dtype)
        index = clock.type.tail_index_factor(power) * slowest
        is_finite = (index > order * margin) | (fixed.pi.sum() == 0)
        tilt = jnp.where(
            slowest > growth * margin, growth, jnp.where(is_finite, _MOST_TILT * slowest, 0)
        )
        tilted, mass = _tilted(chain, tilt)

        decay = jnp.where(is_finite, slowest - tilt, jnp.maximum(slowest, growth))
        # A weight that is a power of the time puts off the decay as so many more phases would.
        decay /= 1 + order / power / 200
        fastest = jnp.maximum(jnp.abs(fixed.jumps).max(), growth)
        panels = Panels.of(clock, fastest, decay, len(chain.exits))
        return cls(panels, order, tilted, tilt, mass, chain.pi.sum(), is_finite)

    def between(self, lower: Array, upper: Array | None, origin: Array | float = 0.0) -> Array:
        """The integrals of sf(`origin` + u) d u^order, for flat 0 <= `lower` <= `upper`.

        An `upper` of None is infinity, at half the cost.
        """
        is_bounded = upper is not None
        upper = jnp.full_like(lower, jnp.inf) if upper is None else upper
        is_narrow = jnp.zeros(len(lower), bool)
        if is_bounded:
            is_narrow = self.panels.is_narrow(lower, upper, origin)
        total, of_panels = self._over_panels(lower, upper, origin, is_narrow, is_bounded)

        # Before the first panel the integral has a closed form.
        first = self.panels.clock.size(self.panels.edges[0]) - origin
        starts_before = (lower < first) & ~is_narrow
        low = jnp.where(starts_before, lower, 0)
        high = jnp.where(starts_before, jnp.where(upper < first, upper, first), 0)
        total += self.at_zero * (high**self.order - low**self.order)

        is_open = (upper == jnp.inf) & (lower < jnp.inf)
        is_unknown = (
            is_open & self.is_finite & (of_panels[-1] > _LAST_PANEL_SHARE * of_panels.sum())
        )
        # A node that was held at the highest value has a weight of a thousandth at least.
        overflows = total >= 1e-3 * _highest_value(total)
        is_infinite = overflows | (is_open & ~self.is_finite)
        total = jnp.where(is_infinite, jnp.inf, nan_unless(total, ~is_unknown))
        return nan_unless(total, ~jnp.isnan(lower + self.mass + first) & ~jnp.isnan(upper))

    def rule(self, width: Array, origin: Array) -> tuple[Array, Array]:
        """Offsets u and log weights, to integrate sf(`origin` + u) g(u) up to u = `width`.

        The function g must be smooth. It may grow towards the end, where the panels are finer.
        """
        panels = self.panels
        start = panels.time_within(origin)
        end = panels.time_within(origin + width)
        finer = lax.stop_gradient(end * (start / end) ** _TOWARDS_END.astype(end.dtype))
        inner = jnp.sort(jnp.concatenate([finer, panels.edges[1:-1]]))
        edges = jnp.concatenate([start[None], clip(inner, start, end), end[None]])
        nodes = panels.nodes_of_range(edges, width, origin)
        log_weights = self._log_sf(nodes.times) + nodes.log_jacobians + safe_log(nodes.weights)
        # One more node stands for the stretch before the first panel.
        before = clip(panels.clock.size(panels.edges[0]) - origin, 0, width)
        before = jnp.where(panels.is_narrow(0 * origin, width, origin), 0, before)
        offsets = jnp.append(jnp.exp(nodes.log_offsets), before / 2)
        return offsets, jnp.append(log_weights, safe_log(before * self.at_zero))

    def _over_panels(
        self, lower: Array, upper: Array, origin: Array | float, is_narrow: Array, is_bounded: bool
    ) -> tuple[Array, Array]:
        """The integral over each range within the panels, and that over each panel.

        A range is a part of a panel, some whole panels, and if it `is_bounded` another part. The
        whole panels are shared, and the kernel is called once for them and all the parts.
        """
        panels = self.panels
        edges = panels.edges
        start = panels.time_within(origin + lower)
        end = jnp.where(is_narrow, start, panels.time_within(origin + upper))
        is_passed = (edges[None] > start[:, None]) & (edges[None] <= end[:, None])
        passes_any = is_passed.any(1)
        first = jnp.where(passes_any, jnp.where(is_passed, edges[None], jnp.inf).min(1), end)
        last = jnp.where(passes_any, jnp.where(is_passed, edges[None], 0).max(1), end)

        parts = [(start, first), (last, end)] if is_bounded else [(start, first)]
        starts, ends = map(jnp.concatenate, zip(*parts, (edges[:-1], edges[1:]), strict=True))
        nodes = panels.nodes_in_time(starts, ends, origin)
        if is_bounded:
            padded = partial(jnp.pad, pad_width=(0, len(starts) - len(lower)))
            nodes = panels.nodes_in_size(
                padded(is_narrow), padded(lower), padded(upper), origin, nodes
            )
        of_parts, of_panels = jnp.split(self._integrals(nodes), [len(parts) * len(lower)])
        is_covered = is_passed[:, :-1] & is_passed[:, 1:]
        total = of_parts.reshape(len(parts), len(lower)).sum(0)
        return total + jnp.where(is_covered, of_panels[None], 0).sum(1), of_panels

    def _integrals(self, nodes: Nodes) -> Array:
        """The integral of sf d u^order over each panel."""
        logs = self._log_sf(nodes.times) + nodes.log_jacobians
        if self.order > 1:
            logs += math.log(self.order) + (self.order - 1) * nodes.log_offsets
        return (jnp.exp(jnp.minimum(logs, math.log(_highest_value(logs)))) * nodes.weights).sum(1)

    def _log_sf(self, times: Array) -> Array:
        exits = jnp.pad(self.tilted.exits, (0, 1))[None]
        density = expectation_at(self.tilted, exits, times.ravel(), only_phases=True)
        density = density.reshape(times.shape)
        return safe_log(self.mass * density) - self.tilt * times


def _tilted(chain: Chain, tilt: Array) -> tuple[Chain, Array]:
    """A chain whose density, times the mass that comes with it, is e^(tilt t) sf(t).

    This is Doob's transform by the expected remaining integral of e^(tilt t). A slow phase that is
    never entered could make that infinite, and is then not tilted.
    """
    fixed = lax.stop_gradient(chain)
    tilts = jnp.where(reachable_phases(fixed) | has_finite_integral(fixed, tilt), tilt, 0)
    remaining = occupation_times(chain.jumps, chain.exits - tilts)[0].sum(-1)
    weights = chain.pi * remaining
    mass = jnp.where(weights.sum() == 0, 1, weights.sum())
    exits = 1 / remaining
    jumps = subgenerator(chain.jumps * (remaining[None] / remaining[:, None]), exits)
    return Chain(jnp.pad(weights / mass, (0, 1)), jumps, exits), mass


def _lower_moments(
    chain: Chain, panels: Panels, center: Array, origin: Array | float
) -> tuple[Array, Array]:
    """The first two moments of (`center` - (X - `origin`)+)+, as integrals of the cdf."""
    earliest = float(jnp.finfo(center.dtype).tiny) ** 0.6  # Its reciprocal stays finite.
    start = clip(panels.clock.time(origin + 0 * center), earliest, panels.edges[-1])
    end = clip(panels.clock.time(origin + center), earliest, panels.edges[-1])
    leading_up = lax.stop_gradient(end) * _LEADING_UP.astype(end.dtype)
    inner = jnp.sort(jnp.concatenate([leading_up, panels.edges]))
    start = clip(start, inner[0], end)
    edges = jnp.concatenate([start[None], clip(inner, start, end), end[None]])
    nodes = panels.nodes_of_range(edges, center, origin)
    # The atom adds a constant to the cdf, which needs no nodes.
    continuous = chain._replace(starts=jnp.pad(chain.pi, (0, 1)))
    absorbed = reward_vectors(chain.exits)[ABSORBED, None]
    cdf = expectation_at(continuous, absorbed, nodes.times.ravel())
    masses = cdf * (jnp.exp(nodes.log_jacobians) * nodes.weights).ravel()
    gaps = center - jnp.exp(nodes.log_offsets).ravel()
    first = chain.atom * center + masses.sum()
    second = chain.atom * center**2 + 2 * (masses * jnp.where(gaps < 0, 0, gaps)).sum()
    return first, second


def _slowest_rate(chain: Chain) -> Array:
    """The rate of decay, or for a law that is all atom, that of its phases."""
    is_all_atom = chain.pi.sum() == 0
    return decay_rate(chain._replace(starts=jnp.where(is_all_atom, 1, chain.starts)))


def _highest_value(like: Array) -> float:
    """Where an integrand is held, a little below overflow, so that sums of it stay finite."""
    return float(jnp.finfo(like.dtype).max) ** 0.99
