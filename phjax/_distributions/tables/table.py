"""A whole survival function, sampled once, and then evaluated and integrated without its loss."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from ..._core.inputs import nan_unless
from ..._core.linear import binary_exponent, clip, power_of_two, rounding_error, safe_log
from ..._core.transforms.derivatives import with_derivative_of
from ..._core.transforms.loops import mapped
from .branch import Branch, chebyshev_series, interpolation_nodes
from .pieces import Pieces
from .refinement import ABOVE_NOISE, Demands, Mesh, refine

# A piece that extends is tabulated up to so many times the corner that ends it.
EXTENSION = 16
# The part of an integral that lies beyond the table may be unknown by this share of the whole.
_UNSETTLED_SHARE = 1e-9


class Tabulated(Protocol):
    """One member of a batch of losses."""

    def _pieces(self, start: Array | float, end: Array | float) -> Pieces: ...

    def _rough_excess(self, origin: Array | float, decays: Array | float) -> Array: ...


class Remainder(NamedTuple):
    """The part of an integral to infinity that lies beyond a table. It may be infinite."""

    value: Float[Array, ""]
    is_settled: Bool[Array, ""]


class SurvivalTable(eqx.Module):
    """The survival function of (X - origin)+, as a `Branch` for each piece that may be positive.

    Attributes:
        unit: The unit of the `bounds`, and of the offsets in the `branches`.
        bounds: Zero, the corners in their order, and infinity unless the last corner is a cap.
        branches: They lead with an axis of pieces.
        samples: The values of sf from which each panel's polynomial was made.
        areas: The integral of sf over each panel.
        floor: Values below this were lost in the noise of sf. It is zero if there is none.
    """

    unit: Float[Array, ""]
    bounds: Float[Array, " bounds"]
    branches: Branch
    samples: Float[Array, "pieces panels nodes"]
    areas: Float[Array, "pieces panels"]
    floor: Float[Array, ""]
    corner_count: int = eqx.field(static=True)

    @property
    def corners(self) -> Float[Array, " corners"]:
        """The sizes at which sf may jump or have a kink, in their order."""
        bounds = self.bounds[1 : 1 + self.corner_count]
        return jnp.where(bounds < jnp.inf, _finite(bounds) * self.unit, jnp.inf)

    @property
    def starts(self) -> Float[Array, " pieces"]:
        """Where each piece starts, in the `unit`. One that is never reached starts at zero."""
        return _finite(self.bounds[:-1])

    @property
    def widths(self) -> Float[Array, " pieces"]:
        """How long each piece is, in the `unit`. It may be infinite."""
        return _widths(self.bounds)

    @property
    def top(self) -> Float[Array, ""]:
        """The size up to which sf is tabulated."""
        tops = self.starts + jnp.minimum(self.branches.edges[:, -1], self.widths)
        return tops.max() * self.unit

    @property
    def is_open(self) -> Bool[Array, ""]:
        """Whether sf goes on beyond the `top`."""
        return (self.widths == jnp.inf).any()

    @property
    def paid(self) -> Float[Array, ""]:
        """The probability of a positive loss, sf(0)."""
        is_first = (self.bounds[:-1] <= 0) & (self.bounds[1:] > 0)
        return jnp.where(is_first, self.samples[:, 0, 0], 0).sum() + 0 * self.unit

    @property
    def area(self) -> Float[Array, ""]:
        """The `integral` over the whole table."""
        if self.corner_count == 0:
            return self.areas.sum() * self.unit
        zero = jnp.zeros(1, self.unit.dtype)
        return self.integral(zero, zero + jnp.inf)[0]

    def is_trusted(self, x: Array) -> Array:
        """Whether the table is accurate up to each of these sizes."""
        trusted = self.branches.trusted
        least = jnp.where(trusted < self.widths, self.starts + trusted, jnp.inf).min()
        return x <= least * self.unit

    def sf(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """The survival function at finite sizes >= 0. A size beside a corner counts as on it."""
        x = x / self.unit
        is_passed = x[None] * (1 + rounding_error(1, x.dtype)) >= self.bounds[:, None]
        is_inside = is_passed[:-1] & ~is_passed[1:]
        offsets = jnp.where(is_inside, clip(x[None] - self.starts[:, None], 0, jnp.inf), 0)
        return jnp.where(is_inside, mapped(Branch.sf)(self.branches, offsets), 0).sum(0)

    def drops(self, shares: np.ndarray) -> tuple[Array, Array]:
        """How far the piece after each corner lies below the piece before it; and the latter.

        There is a column for each of the `shares` by which a size passes the corner. At a share of
        zero the drop is the atom. A corner at zero or infinity has none.
        """
        count = self.corner_count
        places = self.bounds[1 : count + 1]
        is_real = ((places > 0) & (places < jnp.inf))[:, None]
        offsets = _finite(places)[:, None] * shares.astype(places.dtype)[None]
        earlier = jax.tree.map(lambda x: x[:count], self.branches)
        later = jax.tree.map(lambda x: x[1:], self.branches)
        before = mapped(Branch.sf)(earlier, _finite(self.widths[:count])[:, None] + offsets)
        after = mapped(Branch.sf)(later, offsets[: len(self.starts) - 1])
        after = jnp.pad(after, ((0, count - len(after)), (0, 0)))
        return jnp.where(is_real, before - after, 0), before

    def rough_isf(self, probability: Float[Array, " n"]) -> Float[Array, " n"]:
        """The first node at which sf has fallen to each probability, as a constant."""
        table = lax.stop_gradient(self)
        edges = table.branches.edges
        offsets = interpolation_nodes(edges[:, :-1], edges[:, 1:]).reshape(len(edges), -1)
        is_above = table.samples.reshape(*offsets.shape, 1) > probability[None, None]
        is_above &= (offsets < edges[:, -1:])[..., None]  # Unused panels lie on the last edge.
        sizes = table.starts[:, None] + jnp.minimum(offsets, table.widths[:, None])
        is_above &= (offsets <= table.widths[:, None])[..., None]
        following = jnp.concatenate([sizes[:, 1:], sizes[:, -1:]], axis=1)
        return jnp.where(is_above, following[..., None], 0).max((0, 1)) * table.unit

    def rule(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Flat sizes, and weights that integrate sf against a smooth function between the ends."""
        return self.cut_rule(lower, upper, jnp.zeros(0, lower.dtype))

    def cut_rule(self, lower: Array, upper: Array, cuts: Array) -> tuple[Array, Array]:
        """The `rule` for a function that is smooth between the `cuts`."""
        upper = jnp.where(upper < jnp.inf, upper, lax.stop_gradient(2 * self.top))

        def of_piece(branch: Branch, start: Array, width: Array) -> tuple[Array, Array]:
            low, high = (clip(x / self.unit - start, 0, width) for x in (lower, upper))
            high = jnp.where(width == jnp.inf, clip(high, 0, branch.edges[-1]), high)
            rule = branch.rule(clip(low, 0, high), high, cuts / self.unit - start, None)
            return start + rule.nodes, rule.weights

        nodes, weights = mapped(of_piece)(self.branches, self.starts, self.widths)
        return nodes.ravel() * self.unit, weights.ravel() * self.unit

    def integral(self, lower: Float[Array, " n"], upper: Float[Array, " n"]) -> Float[Array, " n"]:
        """The integrals of sf between these ends, as far as the table goes."""

        def of_piece(branch: Branch, areas: Array, start: Array, width: Array) -> Array:
            last = jnp.where(width < branch.edges[-1], width, branch.edges[-1])
            last = jnp.where(branch.end < jnp.inf, last, jnp.where(width < jnp.inf, width, last))

            def within(x: Array) -> Array:
                offsets = clip(_finite(x) / self.unit - start, 0, last)
                return jnp.where(x < jnp.inf, offsets, last)

            return branch.integral(areas, within(lower), within(upper))

        parts = mapped(of_piece)(self.branches, self.areas, self.starts, self.widths)
        return parts.sum(0) * self.unit

    def remainder(self, order: int, within: Array) -> Remainder:
        """The integral of sf d x^order beyond the `top`, if sf goes on as the power that it shows.

        It is judged beside the integral `within` the table.
        """
        top = lax.stop_gradient(jnp.where(self.is_open, self.top, self.unit))
        # Just inside the top, and then two steps back by a factor of e^2 each.
        top *= 1 - rounding_error(64, top.dtype)
        values = self.sf(top * jnp.exp(-2 * lax.iota(top.dtype, 3)))
        has_tail = self.is_open & (values > 0).all()
        logs = safe_log(jnp.where(has_tail, values, 1))
        index, earlier = jnp.diff(logs) / 2
        drift = lax.stop_gradient(jnp.abs(index - earlier))
        margin = index - order
        # A logarithmic factor moves the index by about log(top) times its last drift.
        slack = float(jnp.finfo(top.dtype).eps) ** 0.5
        is_infinite = has_tail & (margin + drift * jnp.abs(jnp.log(top / self.unit)) <= slack)
        is_finite = has_tail & (margin > slack)
        margin = jnp.where(is_finite, margin, 1)
        value = jnp.exp(jnp.where(is_finite, logs[0] + order * jnp.log(top), -jnp.inf))
        value *= order / margin
        doubt = value * jnp.minimum(2 * drift / margin**2, 1)
        allowed = max(_UNSETTLED_SHARE, slack / 16) * (within + value)
        is_settled = ~has_tail | is_infinite | (is_finite & (doubt <= allowed))
        # What the noise hides weighs about as much as a rectangle under its last visible value.
        hidden = self.floor * self.rough_isf(self.floor[None])[0] ** order
        is_settled &= ~self.is_open | (self.floor == 0) | (hidden <= allowed)
        return Remainder(jnp.where(is_infinite, jnp.inf, value), is_settled)


def tolerance_of_tables(dtype: DTypeLike, is_inverted: bool = False) -> float:
    """The relative error of a table: 1e-12 in float64, and 4e-8 for the noisier sf of a sum."""
    return float(jnp.finfo(dtype).eps) ** (0.47 if is_inverted else 0.77)


def tabulate(
    loss: Tabulated,
    origin: Array | float = 0.0,
    reach: Array | float = math.inf,
    depth: float = 1e-100,
) -> SurvivalTable:
    """The table of (X - `origin`)+, up to `reach` or until sf has fallen by the factor `depth`."""
    size = lax.stop_gradient(loss._rough_excess(origin, 1.0))
    dtype = size.dtype
    origin = jnp.asarray(origin, dtype)
    reach = lax.stop_gradient(jnp.asarray(reach, dtype))
    size = jnp.where((reach > 0) & (reach < size), reach, size)
    unit = power_of_two(binary_exponent(jnp.where((size > 0) & (size < jnp.inf), size, 1)))
    pieces, bounds, _ = _layout(loss, origin, reach, unit)

    sample = _sampler(*lax.stop_gradient((loss, origin, reach, unit)))
    widths, starts = lax.stop_gradient((_widths(bounds), _finite(bounds[:-1])))
    lengths = widths + (EXTENSION - 1) * (starts + widths) if pieces.extends else widths
    lengths = jnp.clip(reach / unit - starts, 0, lengths)
    tolerance = tolerance_of_tables(dtype, pieces.is_inverted)
    noise = lax.stop_gradient(pieces.noise)
    depth = max(depth, float(jnp.finfo(dtype).tiny))

    def of_piece(number: Array, length: Array) -> Mesh:
        return refine(partial(sample, number), Demands(length, tolerance, noise, depth))

    mesh = mapped(of_piece)(lax.iota(jnp.int32, len(starts)), lengths)
    values = with_derivative_of(_resample, mesh.values, loss, origin, reach, unit, mesh.edges)
    is_logarithm = mesh.is_logarithm[..., None]
    series = jnp.where(is_logarithm, safe_log(jnp.where(is_logarithm, values, 1)), values)
    branches = Branch(mesh.edges, chebyshev_series(series), *mesh[2:])
    unit = nan_unless(unit, ~jnp.isnan(bounds).any())
    rules = mapped(Branch.stretches)(branches, mesh.edges[:, :-1], mesh.edges[:, 1:])
    return SurvivalTable(
        unit=unit,
        bounds=bounds,
        branches=branches,
        samples=values,
        areas=rules.weights.sum(-1),
        floor=ABOVE_NOISE * noise,
        corner_count=len(pieces.corners),
    )


def _layout(
    loss: Tabulated, origin: Array, reach: Array, unit: Array
) -> tuple[Pieces, Array, Array]:
    """The pieces above the origin, their bounds, and the rank of each corner."""
    pieces = loss._pieces(origin, origin + reach).above(origin)
    order = jnp.argsort(lax.stop_gradient(pieces.corners), stable=True)
    ends = [] if pieces.is_capped else [jnp.full(1, jnp.inf, unit.dtype)]
    bounds = jnp.concatenate([jnp.zeros(1, unit.dtype), pieces.corners[order] / unit, *ends])
    return pieces, bounds, jnp.argsort(order).astype(jnp.int32)


def _sampler(
    loss: Tabulated, origin: Array, reach: Array, unit: Array
) -> Callable[[Array, Array], Array]:
    """From the number of a piece and flat offsets from its start, its values."""
    pieces, bounds, ranks = _layout(loss, origin, reach, unit)

    def sample(number: Array, offsets: Array) -> Array:
        x = (_finite(bounds[number]) + offsets) * unit
        if not pieces.extends and len(ranks):  # The last node must not slip beyond its corner.
            end = bounds[number + 1] * unit
            margin = 8 * rounding_error(1, x.dtype) * (origin + _finite(end))
            x -= lax.stop_gradient(clip(x - (end - margin), 0, x))
        return pieces.sf(x, jnp.broadcast_to(ranks < number, (len(x), len(ranks))))

    return sample


def _resample(loss: Tabulated, origin: Array, reach: Array, unit: Array, edges: Array) -> Array:
    nodes = interpolation_nodes(edges[:, :-1], edges[:, 1:])
    sample = mapped(_sampler(loss, origin, reach, unit))
    values = sample(lax.iota(jnp.int32, len(edges)), nodes.reshape(len(edges), -1))
    return values.reshape(nodes.shape)


def _widths(bounds: Array) -> Array:
    widths = jnp.where(bounds[1:] < jnp.inf, _finite(bounds[1:]) - _finite(bounds[:-1]), jnp.inf)
    return jnp.where(bounds[:-1] < jnp.inf, widths, 0)


def _finite(x: Array) -> Array:
    return jnp.where(x == jnp.inf, 0, x)
