"""One smooth piece of a survival function, as a polynomial on each of a few panels.

Sizes are offsets u from the start of the piece, in a unit of the order of a claim. A panel's
polynomial is in log u, and mostly gives log sf. A power law is then a straight line, and the far
tail keeps its relative accuracy.

What several later steps read is `materialized`, or each of them would compute it again.
"""

import operator
from functools import cache, partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import erfc
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, PyTree
from numpy.polynomial import chebyshev

from ..._core.linear import clip, dot
from ..._core.quadrature import gauss
from ..._core.transforms.primitives import materialized

# The nodes of a panel, for its polynomial and for its integrals alike.
NODES = 16
# With edges at these shares of a length, Gauss's rule in log u suits a factor that is smooth in u.
OCTAVES = 0.5 ** np.array([0, 1, 2, 4, 8, 16])


def least_size(dtype: DTypeLike) -> float:
    """What is added to u before its logarithm is taken. Below it, a panel is linear in u."""
    return 1e-30 if jnp.finfo(dtype).bits == 64 else 1e-10


class Rule(NamedTuple):
    """A rule for the integral of sf against a smooth function, with a row for each stretch.

    Attributes:
        starts: Where each stretch begins.
        rises: How far beyond that its nodes lie.
        weights: Their weights, which include sf.
    """

    starts: Float[Array, " stretches"]
    rises: Float[Array, "stretches nodes"]
    weights: Float[Array, "stretches nodes"]

    @property
    def nodes(self) -> Float[Array, "stretches nodes"]:
        """Where the nodes lie."""
        return self.starts[:, None] + self.rises


class Fade(NamedTuple):
    """From the offset `start` on, a branch returns smoothly to the `level` that it had there.

    That takes about ten times the `width`. With a width of zero it keeps that level at once.
    """

    start: Float[Array, ""]
    level: Float[Array, ""]
    width: Float[Array, ""]

    def share_kept(self, u: Array) -> Array:
        """How much of the branch itself is left at each offset. The rest is the `level`."""
        has_width = self.width > 0
        widths = (u - self.start) / jnp.where(has_width, self.width, 1)
        return jnp.where(u <= self.start, 1, jnp.where(has_width, erfc(widths - 5) / 2, 0))


class Branch(NamedTuple):
    """A piece of sf.

    Attributes:
        edges: Those of the panels, from zero up. Unused panels have no width, and come last.
            Beyond the last edge, sf keeps the value that it has there.
        coefficients: Each panel's Chebyshev series.
        is_logarithm: Whether that series is of log sf. Otherwise it is of sf, which may be zero.
        end: From here on sf is negligible, and counts as zero. It may be infinite.
        trusted: Up to here the polynomials are accurate. It may be infinite.
        fade: How it is tamed beyond its corner, if it is.
    """

    edges: Float[Array, " edges"]
    coefficients: Float[Array, "panels nodes"]
    is_logarithm: Bool[Array, " panels"]
    end: Float[Array, ""]
    trusted: Float[Array, ""]
    fade: Fade | None = None

    def sf(self, u: Float[Array, " n"]) -> Float[Array, " n"]:
        """The values at finite offsets >= 0."""
        values = self._values(u, u, jnp.zeros_like(u)[:, None], 0.0)[:, 0]
        return self._faded(jnp.where(u > self.end, 0, values), u, 0.0)

    def rule(self, lower: Array, upper: Array, cuts: Array, exponent: "Exponent | None") -> Rule:
        """The rule from `lower` to a finite `upper`. No stretch goes across one of the `cuts`."""
        upper = jnp.where(upper > self.end, self.end, upper)
        upper = jnp.where(upper < lower, lower, upper)
        towards_end = lax.stop_gradient(upper) * OCTAVES[1:].astype(upper.dtype)
        corner = [] if self.fade is None else [self.fade.start[None]]
        inner = jnp.concatenate([self.edges[1:], towards_end, cuts, *corner])
        edges = jnp.concatenate([lower[None], clip(jnp.sort(inner), lower, upper), upper[None]])
        edges = materialized(edges)
        return self.stretches(edges[:-1], edges[1:], exponent)

    def stretches(self, starts: Array, ends: Array, exponent: "Exponent | None" = None) -> Rule:
        """The rule for stretches that each lie within a panel, for sf times exp(`exponent`)."""
        nodes, weights = gauss(NODES, starts.dtype)
        base = (starts + least_size(starts.dtype))[:, None]
        span = jnp.log1p((ends - starts)[:, None] / base)
        steps = span * nodes[None]
        rises = materialized(base * jnp.expm1(steps))
        logs = 0.0 if exponent is None else exponent.at(starts[:, None] + rises)
        values = self._values((starts + ends) / 2, starts, steps, logs)
        values = self._faded(values, starts[:, None] + rises, logs)
        return Rule(starts, rises, materialized(values * (base + rises) * span * weights[None]))

    def integral(self, areas: Float[Array, " panels"], lower: Array, upper: Array) -> Array:
        """Each range is a part of a panel, some whole panels of these `areas`, and another part."""
        edges = self.edges[None]
        is_passed = (edges > lower[:, None]) & (edges <= upper[:, None])
        passes_any = is_passed.any(1)
        first = jnp.where(passes_any, jnp.where(is_passed, edges, jnp.inf).min(1), upper)
        last = jnp.where(passes_any, jnp.where(is_passed, edges, 0).max(1), upper)
        rule = self.stretches(jnp.concatenate([lower, last]), jnp.concatenate([first, upper]))
        heads, tails = jnp.split(rule.weights.sum(1), 2)
        is_covered = is_passed[:, :-1] & is_passed[:, 1:]
        return heads + tails + jnp.where(is_covered, areas[None], 0).sum(1)

    def faded(self, start: Array, width: Array) -> "Branch":
        """The branch with a `Fade`. If the `start` is infinite, it does not change."""
        has_corner = start < jnp.inf
        start = jnp.where(has_corner, start, lax.stop_gradient(self.edges[-1]))
        fade = Fade(start, self.sf(start[None])[0], width)
        return self._replace(fade=fade, end=jnp.where(has_corner, jnp.inf, self.end))

    def _faded(self, values: Array, u: Array, logs: Array | float) -> Array:
        if self.fade is None:
            return values
        kept = self.fade.share_kept(u)
        return kept * values + (1 - kept) * self.fade.level * jnp.exp(logs)

    def _values(self, inside: Array, starts: Array, steps: Array, logs: Array | float) -> Array:
        """sf exp(`logs`), at `steps` in log u from the `starts`, in the panels of `inside`."""
        least = least_size(starts.dtype)
        top = self.edges[-1]
        is_held = inside > top
        inside, starts = (jnp.where(is_held, top, u) for u in (inside, starts))
        steps = jnp.where(is_held[:, None], 0, steps)
        is_past = (self.edges[None, 1:] <= inside[:, None]) & (self.edges[None, 1:] < top)
        panel = is_past.sum(1, dtype=jnp.int32)
        low = self.edges[panel]
        width = jnp.log1p((self.edges[panel + 1] - low) / (low + least))
        offset = jnp.log1p((starts - low) / (low + least))
        place = 2 * (offset[:, None] + steps) / jnp.where(width > 0, width, 1)[:, None] - 1
        series = _chebyshev_sum(self.coefficients[panel], materialized(place))
        is_logarithm = self.is_logarithm[panel, None]
        factor = jnp.where(is_logarithm, 1, series)
        return factor * jnp.exp(jnp.where(is_logarithm, series, 0) + logs)


class Exponent(NamedTuple):
    """A linear function of u."""

    at_zero: Float[Array, ""]
    slope: Float[Array, ""]

    def at(self, u: Array) -> Array:
        """Its values."""
        return self.at_zero + self.slope * u


def interpolation_nodes(lows: Array, highs: Array) -> Float[Array, "*panels nodes"]:
    """Chebyshev's extreme points of each panel, in log u. They include both ends."""
    base = (lows + least_size(lows.dtype))[..., None]
    span = jnp.log1p((highs - lows)[..., None] / base)
    shares = (chebyshev.chebpts2(NODES) + 1) / 2
    return lows[..., None] + base * jnp.expm1(
        span * lax.broadcast_to_rank(shares.astype(lows.dtype), span.ndim)
    )


def chebyshev_series(values: Float[Array, "*panels nodes"]) -> Float[Array, "*panels nodes"]:
    """The polynomials through values at the `interpolation_nodes`."""
    first = values[..., :1]  # It is set aside, so that a constant stays exactly one.
    series = dot(values - first, _to_series().astype(values.dtype))
    return jnp.concatenate([series[..., :1] + first, series[..., 1:]], axis=-1)


@cache
def _to_series() -> np.ndarray:
    return np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts2(NODES), NODES - 1)).T


@jax.custom_jvp
def _chebyshev_sum(coefficients: Float[Array, "n nodes"], place: Float[Array, "n k"]) -> Array:
    """Written out, the recurrence compiles to a single loop, unless there is only one place."""
    return _clenshaw(coefficients, place, unroll=place.size > 1)


@partial(_chebyshev_sum.defjvp, symbolic_zeros=True)
def _(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """Written out and then reversed, it would compile to a loop for each coefficient."""
    coefficients, place = primals
    d_coefficients, d_place = tangents
    parts = []
    if not isinstance(d_coefficients, SymbolicZero):
        parts.append(_clenshaw(d_coefficients, place, unroll=False))
    if not isinstance(d_place, SymbolicZero):
        slopes = dot(coefficients, _to_derivative().astype(place.dtype))
        parts.append(_chebyshev_sum(slopes, place) * d_place)
    return _chebyshev_sum(*primals), reduce(operator.add, parts)


@cache
def _to_derivative() -> np.ndarray:
    return np.pad(chebyshev.chebder(np.eye(NODES), axis=1), ((0, 0), (0, 1)))


def _clenshaw(coefficients: Array, place: Array, unroll: bool) -> Array:
    """Clenshaw's recurrence. As a `scan`, its step is traced only once."""

    def step(sums: tuple[Array, Array], coefficient: Array) -> tuple[tuple[Array, Array], None]:
        last, before = sums
        return (coefficient[:, None] + 2 * place * last - before, last), None

    zero = jnp.zeros_like(place)
    (last, before), _ = lax.scan(step, (zero, zero), coefficients.T, reverse=True, unroll=unroll)
    return last - place * before
