"""Integrals of the survival function of one law on a clock: its moments, in whole or in part.

They are taken in the logarithm of the chain's time, where the integrand is smooth whatever the
clock, by Gauss's rule on panels that reach from the fastest rate to beyond the slowest.
"""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._expm import Chain, flow
from .._inputs import poisoned
from .._linear import logarithm, occupation, rounding, subgenerator
from .._quadrature import gauss
from .formulas import converges, decay_rate, entered
from .timing import Timing

_NODES = 32
# Edges of the last panels, in mean times of the slowest decay: each is as steep as the rule allows.
_FAR = np.array([40, 80, 160, 280, 400, 520, 640, 760])


def tail_index(chain: Chain, timing: Timing) -> Float[Array, ""]:
    """The order from which moments are infinite."""
    pace, possible = timing.clock.pace(timing.power), chain.pi.sum() != 0
    finite = (pace < jnp.inf) & possible
    index = jnp.where(finite, pace, 1) * _slowest(chain)
    return jnp.where(finite, index, poisoned(jnp.full_like(index, jnp.inf), ~jnp.isnan(index)))


@dataclass(frozen=True)
class Quadrature:
    """For integrals of sf(x) against a weight that grows like x^(order - 1).

    Where the tail index is barely above the order, the integrand lives on long after sf has
    underflowed. So the chain is tilted by the weight's growth: sf = e^(-tilt t) `mass` density(t).

    Attributes:
        edges: The times that bound the panels. Before the first, sf is taken as constant.
        finite: Whether the integral to infinity is.
    """

    timing: Timing
    order: int
    tilted: Chain
    tilt: Float[Array, ""]
    mass: Float[Array, ""]
    at_zero: Float[Array, ""]
    edges: Float[Array, " panels+1"]
    finite: Bool[Array, ""]

    @classmethod
    def of(cls, chain: Chain, timing: Timing, order: int = 1) -> "Quadrature":
        """For the law of a chain on this clock."""
        fixed, power = lax.stop_gradient((chain, timing.power))
        slowest, growth = _slowest(fixed), order * timing.clock.growth(power)
        margin, pace = 1 + rounding(16, power.dtype), timing.clock.pace(power)
        finite = (pace * slowest > order * margin) | (fixed.pi.sum() == 0)
        ample = slowest > growth * margin
        tilt = jnp.where(ample, growth, jnp.where(finite, 0.999 * slowest, 0))
        decay = jnp.where(finite, slowest - tilt, jnp.maximum(slowest, growth))

        tilts = jnp.where(entered(fixed) | converges(fixed, tilt), tilt, 0)
        lives = occupation(chain.jumps, chain.exits - tilts)[0].sum(-1)
        starts, exits = chain.pi * lives, 1 / lives
        mass = jnp.where(starts.sum() == 0, 1, starts.sum())
        jumps = subgenerator(chain.jumps * (lives[None] / lives[:, None]), exits)
        tilted = Chain(jnp.pad(starts / mass, (0, 1)), jumps, exits)
        fastest = jnp.maximum(jnp.abs(fixed.jumps).max(), growth)
        edges = _edges(fastest, decay / (1 + order / power / 200), len(exits))
        return cls(timing, order, tilted, tilt, mass, chain.pi.sum(), edges, finite)

    def between(self, lower: Array, upper: Array | None, origin: Array | float = 0.0) -> Array:
        """The integrals of sf d(x - origin)^order, for flat origin <= lower <= upper.

        An `upper` of None is infinity, at half the cost.
        """
        count, edges, bounded = len(lower), self.edges, upper is not None
        upper = jnp.full_like(lower, jnp.inf) if upper is None else upper
        a, b = self._within(lower), self._within(upper)
        passed = (edges[None] > a[:, None]) & (edges[None] <= b[:, None])
        first = jnp.where(passed.any(1), jnp.where(passed, edges[None], jnp.inf).min(1), b)
        last = jnp.where(passed.any(1), jnp.where(passed, edges[None], 0).max(1), b)
        panels = [(a, first), *[(last, b)] * bounded, (edges[:-1], edges[1:])]
        starts, stops = map(jnp.concatenate, zip(*panels, strict=True))
        partial, whole = jnp.split(self._parts(starts, stops, origin), [(1 + bounded) * count])
        total = partial.reshape(1 + bounded, count).sum(0)
        total += jnp.where(passed[:, :-1] & passed[:, 1:], whole[None], 0).sum(1)

        flat = self.timing.size(edges[0])
        ends = [jnp.where(x < flat, x, flat) - origin for x in (lower, upper)]
        total += self.at_zero * (ends[1] ** self.order - ends[0] ** self.order)
        # Should the panels end before the integrand does, its integral is not known.
        endless = (upper == jnp.inf) & (lower < jnp.inf)
        unknown = endless & self.finite & (whole[-1] > 1e-9 * whole.sum())
        overflows = total >= 1e-3 * jnp.finfo(total.dtype).max ** 0.99
        total = jnp.where(overflows | (endless & ~self.finite), jnp.inf, poisoned(total, ~unknown))
        return poisoned(total, ~jnp.isnan(lower + self.mass + flat) & ~jnp.isnan(upper))

    def rule(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """For one range: sizes, and log weights that take in sf, to integrate a smooth function."""
        a, b = self._within(lower), self._within(upper)
        # The panels are laid anew, so that the last ends at the upper bound and none is wasted.
        place = jnp.interp(jnp.log(jnp.stack([a, b])), jnp.log(self.edges), self._places)
        place = lax.stop_gradient(place)
        share = self._places[1:-1] / self._places[-1]
        place = place[0] + (place[1] - place[0]) * jnp.sqrt(share * (2 - share))
        inner = jnp.exp(jnp.interp(place, self._places, jnp.log(self.edges)))
        edges = jnp.concatenate([a[None], inner, b[None]])
        log_sizes, logs, widths = self._nodes(edges[:-1], edges[1:])
        origin = 0 if self.timing.origin is None else self.timing.origin
        return jnp.exp(log_sizes).ravel() - origin, (logs + logarithm(widths)).ravel()

    @property
    def _places(self) -> Array:
        return jnp.arange(len(self.edges), dtype=self.edges.dtype)

    def _within(self, x: Array) -> Array:
        t, low, high = self.timing.time(x), self.edges[0], self.edges[-1]
        return jnp.where(t < low, low, jnp.where(t > high, high, t))

    def _nodes(self, a: Array, b: Array) -> tuple[Array, Array, Array]:
        """For each panel: its log sizes, the logarithms of sf dx / d log t, and the weights."""
        nodes, weights = (part.astype(a.dtype)[None] for part in gauss(_NODES))
        width = jnp.log1p((b - a) / a)[:, None]
        log_t = jnp.log(a)[:, None] + width * nodes
        t = a[:, None] * jnp.exp(width * nodes)
        end = jnp.pad(self.tilted.exits, (0, 1))[None]
        density = flow(self.tilted, end, t.ravel(), log=False).values.reshape(t.shape)
        log_sizes, log_slopes = self.timing.log_size(t)
        logs = (log_slopes - self.tilt * t) + logarithm(self.mass * density) + log_t
        return log_sizes, logs, width * weights

    def _parts(self, a: Array, b: Array, origin: Array | float) -> Array:
        log_sizes, logs, weights = self._nodes(a, b)
        if self.order > 1:
            origin += 0 if self.timing.origin is None else self.timing.origin
            lowest = 0.5 * math.log(jnp.finfo(a.dtype).tiny)
            share = 1 - origin * jnp.exp(-jnp.maximum(log_sizes, lowest))
            log_x = log_sizes + logarithm(jnp.maximum(share, 0))
            logs += math.log(self.order) + (self.order - 1) * log_x
        highest = 0.99 * math.log(jnp.finfo(a.dtype).max)
        return (jnp.exp(jnp.minimum(logs, highest)) * weights).sum(1)


def _slowest(chain: Chain) -> Array:
    """The rate of decay, or for a law that is all atom, that of its phases."""
    idle = chain.pi.sum() == 0
    return decay_rate(chain._replace(starts=jnp.where(idle, 1, chain.starts)))


def _edges(fastest: Array, decay: Array, phases: int) -> Array:
    """A chain of many phases can be nearly fixed in time, so it gets more panels."""
    dtype, count = decay.dtype, 16 * math.ceil((phases / 8) ** 0.5)
    near = np.geomspace(np.finfo(dtype).eps ** 0.75, 1, 3, endpoint=False, dtype=dtype) / fastest
    span = jnp.log(20 * (1 + phases / 200) * fastest / decay)
    middle = jnp.exp(span * np.linspace(0, 1, count + 1, dtype=dtype)) / fastest
    far = (_FAR * (1 + phases / 200)).astype(dtype) / decay
    return jax.lax.stop_gradient(jnp.concatenate([near, middle, far]))
