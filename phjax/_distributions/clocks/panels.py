"""Panels of Gauss's rule along a clock, for integrals of a smooth function of a chain's time.

The nodes lie evenly in the logarithm of the time, where the survival function is smooth whatever
the clock, on panels that reach from the fastest rate to beyond the slowest.

A range of sizes is given by offsets u from an `origin`, such as the attachment of a layer. The
times at the ends of a narrow, remote range have lost the digits of its width, so there the nodes
lie evenly in u itself.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._core.linear import clip, safe_log
from ..._core.quadrature import gauss
from .clock import Clock

_NODES = 32  # in a panel
# The edges of the last panels, in mean times of the slowest decay. Each is as steep as the rule
# allows, and after the last the survival function has underflowed.
_FAR_EDGES = np.array([40, 80, 160, 280, 400, 520, 640, 760])
# The middle panels end at so many of those mean times.
_MIDDLE_END = 20
# A row of many phases puts off the decay. So many of them double those times.
_PHASES_TO_DOUBLE = 200
# A narrow range spans at most these shares of the size and of the time at its start. Before the
# survival function underflows it then falls by e^-15 at most, which one panel integrates exactly.
_NARROW_IN_SIZE = 0.25
_NARROW_IN_TIME = 0.02


class Nodes(NamedTuple):
    """Gauss's nodes, a row for each panel. There du is exp(`log_jacobians`) times the `weights`."""

    times: Float[Array, "panels nodes"]
    log_offsets: Float[Array, "panels nodes"]
    log_jacobians: Float[Array, "panels nodes"]
    weights: Float[Array, "panels nodes"]


@dataclass(frozen=True)
class Panels:
    """The times that bound the panels. Before the first, the survival function is constant."""

    clock: Clock
    edges: Float[Array, " panels+1"]

    @classmethod
    def of(cls, clock: Clock, fastest: Array, decay: Array, phases: int) -> Self:
        """For a chain with this `fastest` rate, and an integrand with this rate of `decay`."""
        dtype = decay.dtype
        delay = 1 + phases / _PHASES_TO_DOUBLE
        # A time of eps^0.75 of the shortest stay leaves the survival function at 1, within 1e-12.
        first = np.finfo(dtype).eps ** 0.75
        near = np.geomspace(first, 1, 3, endpoint=False, dtype=dtype) / fastest
        # A chain of p phases can be fixed in time to within 1 / sqrt(p), and needs as many panels.
        count = 16 * math.ceil((phases / 8) ** 0.5)
        log_span = jnp.log(_MIDDLE_END * delay * fastest / decay)
        middle = jnp.exp(log_span * np.linspace(0, 1, count + 1, dtype=dtype)) / fastest
        far = (_FAR_EDGES * delay).astype(dtype) / decay
        return cls(clock, lax.stop_gradient(jnp.concatenate([near, middle, far])))

    def time_within(self, x: Array) -> Array:
        """The time at the size x, held to the range of the panels."""
        return clip(self.clock.time(x), self.edges[0], self.edges[-1])

    def is_narrow(self, lower: Array, upper: Array, origin: Array | float) -> Array:
        """Whether the range between these offsets must be integrated in the offset itself."""
        start, end = lax.stop_gradient((origin + lower, origin + upper))
        first, last = lax.stop_gradient(self.clock.time(jnp.stack([start, end])))
        return (end < start * (1 + _NARROW_IN_SIZE)) & (last < first * (1 + _NARROW_IN_TIME))

    def nodes_of_range(self, edges: Array, width: Array, origin: Array | float) -> Nodes:
        """Nodes from u = 0 to `width`: between these times, or if it is narrow in equal panels."""
        is_narrow = self.is_narrow(jnp.zeros_like(width), width, origin)
        offsets = jnp.where(is_narrow, width, 0) * np.linspace(0, 1, len(edges), dtype=edges.dtype)
        in_time = self.nodes_in_time(edges[:-1], edges[1:], origin)
        is_narrow = jnp.broadcast_to(is_narrow, len(edges) - 1)
        return self.nodes_in_size(is_narrow, offsets[:-1], offsets[1:], origin, in_time)

    def nodes_in_time(self, starts: Array, ends: Array, origin: Array | float) -> Nodes:
        """Nodes in the logarithm of time, on panels between these times."""
        nodes, weights = gauss(_NODES, starts.dtype)
        log_widths = jnp.log1p((ends - starts) / starts)[:, None]
        log_times = jnp.log(starts)[:, None] + log_widths * nodes[None]
        times = starts[:, None] * jnp.exp(log_widths * nodes[None])
        log_sizes, log_growths = self.clock.log_size(times)

        # Far from the origin a size may overflow. Near it, its logarithm has too few digits.
        whole_origin = origin + (0 if self.clock.origin is None else self.clock.origin)
        lowest = 0.5 * math.log(jnp.finfo(starts.dtype).tiny)
        share_of_origin = whole_origin * jnp.exp(-jnp.maximum(log_sizes, lowest))
        is_near = share_of_origin > 0.5
        offsets = self.clock.size(jnp.where(is_near, times, self.edges[0])) - origin
        log_offsets = jnp.where(
            is_near,
            safe_log(jnp.where(offsets < 0, 0, offsets)),
            log_sizes + jnp.log1p(-jnp.where(is_near, 0, share_of_origin)),
        )
        return Nodes(times, log_offsets, log_growths + log_times, log_widths * weights[None])

    def nodes_in_size(
        self, is_narrow: Array, lower: Array, upper: Array, origin: Array | float, otherwise: Nodes
    ) -> Nodes:
        """Nodes in the offset itself for the narrow panels, and `otherwise` those given."""
        nodes, weights = gauss(_NODES, lower.dtype)
        is_narrow = is_narrow[:, None]
        starts = jnp.where(is_narrow, lower[:, None], 0)
        widths = jnp.where(is_narrow, upper[:, None], 0) - starts
        offsets = starts + widths * nodes[None]
        times = self.clock.time(jnp.where(is_narrow, origin + offsets, self.clock.unit))
        own = Nodes(times, safe_log(offsets), jnp.zeros_like(times), widths * weights[None])
        return jax.tree.map(partial(jnp.where, is_narrow), own, otherwise)
