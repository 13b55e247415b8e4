"""The panels of a `Branch`, found by halving those whose polynomial is not yet accurate."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .branch import NODES, chebyshev_series, interpolation_nodes, least_size

# An ordinary law needs 20 to 30 panels, and a mixture of sharp peaks twice as many.
PANELS = 64
# The logarithms of the inner edges of the first panels. So many panels are halved in each round.
_FIRST_EDGES = np.array([-37.0, -13.0, -5.0, -1.0, 3.0, 11.0, 43.0])
_AT_ONCE = len(_FIRST_EDGES) + 1
# Enough to close in on a kink that no corner announced.
_MOST_ROUNDS = 40
# Gauss's rule is exact to rounding on a panel so wide in log u, over which log sf falls so far.
_WIDEST = 16.5
_STEEPEST = 30
# A panel that cannot reach the tolerance, for want of room, will do with so many times the error.
_LENIENCE = 1e3
# A value counts only if it is so many times the noise of its function.
ABOVE_NOISE = 16


class Mesh(NamedTuple):
    """The fields of a `Branch`, with sf at the `interpolation_nodes` in place of its series."""

    edges: Float[Array, " edges"]
    values: Float[Array, "panels nodes"]
    is_logarithm: Bool[Array, " panels"]
    end: Float[Array, ""]
    trusted: Float[Array, ""]


class Demands(NamedTuple):
    """What a mesh must achieve.

    Attributes:
        reach: How far it goes. Infinity stands for as far as floating point allows.
        tolerance: The relative error of its polynomials.
        noise: An absolute error that the function has itself.
        depth: The share of its first value below which the function is negligible.
    """

    reach: Float[Array, ""]
    tolerance: float
    noise: Float[Array, ""]
    depth: float


class _Panels(NamedTuple):
    """Panels in any order. A slot that is free has a `low` of infinity."""

    low: Float[Array, " panels"]
    high: Float[Array, " panels"]
    values: Float[Array, "panels nodes"]
    is_logarithm: Bool[Array, " panels"]
    error: Float[Array, " panels"]


class _State(NamedTuple):
    panels: _Panels
    floor: Float[Array, ""]
    rounds: Int[Array, ""]


def refine(sf: Callable[[Array], Array], demands: Demands) -> Mesh:
    """The mesh for a function of flat offsets. It has no derivative."""
    dtype = demands.reach.dtype
    farthest = 1e100 if dtype == jnp.float64 else 1e15
    top = jnp.minimum(demands.reach, farthest)
    inner = np.exp(_FIRST_EDGES).astype(dtype) * jnp.clip(top, least_size(dtype) ** 0.5, 1)
    edges = jnp.concatenate([jnp.zeros(1, dtype), jnp.minimum(inner, top), top[None]])
    is_used = (edges[1:] > edges[:-1]) | (np.arange(_AT_ONCE) == 0)
    free = (0, PANELS - _AT_ONCE)
    first = _Panels(
        low=jnp.pad(jnp.where(is_used, edges[:-1], jnp.inf), free, constant_values=jnp.inf),
        high=jnp.pad(edges[1:], free),
        values=jnp.zeros((PANELS, NODES), dtype),
        is_logarithm=jnp.zeros(PANELS, bool),
        error=jnp.pad(jnp.where(is_used, jnp.inf, 0).astype(dtype), free),
    )

    def goes_on(state: _State) -> Array:
        has_room = (state.panels.low == jnp.inf).any()
        is_rough = (state.panels.error > demands.tolerance).any()
        return has_room & is_rough & (state.rounds < _MOST_ROUNDS)

    start = _State(first, jnp.zeros((), dtype), jnp.int32(0))
    panels = lax.while_loop(goes_on, lambda state: _halved(sf, demands, state), start).panels

    order = jnp.argsort(panels.low)
    low, high, values, is_logarithm, error = (part[order] for part in panels)
    last = jnp.where(low < jnp.inf, high, 0).max()
    is_rough = ~(error <= _LENIENCE * demands.tolerance)
    has_ended = last < top
    is_cut_short = ~has_ended & (top < demands.reach)
    trusted = jnp.where(is_rough, low, jnp.where(is_cut_short, top, jnp.inf)).min()
    end = jnp.where(has_ended, last, jnp.inf)
    return Mesh(jnp.append(jnp.minimum(low, last), last), values, is_logarithm, end, trusted)


def _halved(sf: Callable[[Array], Array], demands: Demands, state: _State) -> _State:
    """One round. A lower half takes its parent's slot, and an upper half a free one."""
    panels = state.panels
    least = least_size(panels.low.dtype)
    errors, parents = lax.top_k(panels.error, _AT_ONCE)
    is_free, slots = lax.top_k((panels.low == jnp.inf).astype(errors.dtype), _AT_ONCE)
    is_halved = (errors > demands.tolerance) & (is_free > 0)
    low = jnp.where(is_halved, panels.low[parents], 0)
    high = jnp.where(is_halved, panels.high[parents], 0)
    middle = low + (low + least) * jnp.expm1(jnp.log1p((high - low) / (low + least)) / 2)
    low, high = jnp.concatenate([low, middle]), jnp.concatenate([middle, high])
    values = sf(interpolation_nodes(low, high).ravel()).reshape(-1, NODES)

    # In the first round, the first panel comes first.
    negligible = jnp.maximum(demands.depth * jnp.abs(values[0, 0]), ABOVE_NOISE * demands.noise)
    floor = jnp.where(state.rounds == 0, negligible, state.floor)
    floor = jnp.maximum(floor, float(jnp.finfo(floor.dtype).tiny) ** 0.95)
    is_logarithm, error = _judged(low, high, values, demands)
    is_negligible = (jnp.abs(values).max(1) <= floor) & (low > 0)
    low = jnp.where(is_negligible, jnp.inf, low)
    halves = _Panels(low, high, values, is_logarithm, jnp.where(is_negligible, 0, error))
    places = jnp.where(jnp.tile(is_halved, 2), jnp.concatenate([parents, slots]), PANELS)
    panels = jax.tree.map(lambda old, new: old.at[places].set(new, mode="drop"), panels, halves)
    return _State(panels, floor, state.rounds + 1)


def _judged(low: Array, high: Array, values: Array, demands: Demands) -> tuple[Array, Array]:
    """Whether each panel is better served by its logarithm, and its relative error then."""
    tiny = jnp.finfo(values.dtype).tiny
    largest = jnp.maximum(jnp.abs(values).max(1), tiny)
    smallest = jnp.maximum(values.min(1), tiny)
    logs = jnp.log(jnp.maximum(values, tiny))
    series = chebyshev_series(jnp.stack([logs, values]))
    of_logs, of_values = jnp.abs(series[..., -2:]).sum(-1)
    # The logarithm of a tiny value has rounding in proportion to its size.
    of_logs = (of_logs - demands.noise / smallest) / (1 + jnp.abs(logs).max(1) / 8)
    is_gentle = (smallest > tiny) & (smallest > demands.noise)
    is_gentle &= smallest > math.exp(-_STEEPEST) * largest
    of_values = (of_values - demands.noise) / largest
    is_logarithm = is_gentle & (of_logs <= jnp.maximum(of_values, demands.tolerance))
    width = jnp.log1p((high - low) / (low + least_size(low.dtype)))
    error = jnp.where(is_logarithm, of_logs, of_values) * jnp.minimum(width, 1)
    error = jnp.where(width > _WIDEST, 1, error)
    # A NaN is not mended by halving. It stays in the values, and so reaches the results.
    return is_logarithm, jnp.where(jnp.isnan(values).any(1), 0, error)
