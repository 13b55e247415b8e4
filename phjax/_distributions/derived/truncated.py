"""A loss, given that it lies in a window."""

from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core.calls import evaluate
from ..._core.inputs import (
    Numbers,
    as_float,
    is_traced,
    nan_unless,
    numpy_if_concrete,
    require,
    require_nonnegative,
)
from ..._core.linear import clip, safe_multiply, straight_through
from ..._core.transforms.tracing import is_transforming
from ..._expm import ABSORBED, SURVIVAL
from ..arguments import broadcast_batches
from ..core import Remedies
from ..loss import Loss
from ..tables.integrals import UNSETTLED
from ..tables.pieces import Pieces

_TOO_NARROW = "The window holds too little of the law for its chance to keep its digits."


class _Window(NamedTuple):
    """Both tails of the whole law at the left and the right bound, and the chance between them."""

    sf: Float[Array, "2"]
    cdf: Float[Array, "2"]
    chance: Float[Array, ""]


class Truncated(Loss, result_of="truncate"):
    """The law of X given `left` < X <= `right`, for X of law `claims`. See `Loss.truncate`."""

    claims: Loss
    left: Float[Array, "*batch"]
    right: Float[Array, "*batch"]

    _own_remedies: ClassVar[Remedies] = Remedies(_TOO_NARROW, UNSETTLED, UNSETTLED)

    def __init__(self, claims: Loss, left: Numbers, right: Numbers):
        claims = claims._broadcasted()
        left = require_nonnegative(as_float(left, "left", claims._dtype), "left")
        self.claims, self.left, right = broadcast_batches(
            loss=(claims, 0), left=(left, 0), right=(as_float(right, "right", claims._dtype), 0)
        )
        lower, upper = numpy_if_concrete((self.left, right))
        demand = "it must be above `left`. Infinity sets no bound"
        self.right = require(upper > lower, right, "right", demand)

    def __check_init__(self) -> None:
        if not is_traced(self) and not is_transforming():
            demand = "the loss never lies between it and `right`, or too rarely for floating point"
            require(~numpy_if_concrete(evaluate(_is_empty, self)), self.left, "left", demand)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the parameters, broadcast together; () for a single law."""
        return self.claims.batch_shape

    @property
    def _parts(self) -> tuple[Loss, ...]:
        return (self.claims,)

    @property
    def _is_valid(self) -> Bool[Array, ""]:
        return self.claims._is_valid & (self.left >= 0) & (self.right > self.left)

    @property
    def _maximum(self) -> Float[Array, ""]:
        return jnp.where(self.right < self.claims._maximum, self.right, self.claims._maximum)

    @property
    def _decays_exponentially(self) -> Bool[Array, ""]:
        return (self.right < jnp.inf) | self.claims._decays_exponentially

    def _tails(self, x: Array) -> tuple[Array, Array, _Window]:
        """Both tails of the whole law at x, and the window. Each tail is one call."""
        points = jnp.concatenate([self.left[None], self.right[None], x])
        sf = self.claims._tail(points, SURVIVAL)
        pieces = self.claims._pieces(self.left, self.right)
        cdf = 1 - sf if pieces.is_inverted else self.claims._tail(points, ABSORBED)
        # A left bound of zero is none.
        atom = jnp.pad(jnp.where(self.left == 0, cdf[:1], 0), (0, 1))
        ends_sf, ends_cdf = sf[:2] + atom, cdf[:2] - atom
        chance = _between(ends_sf[0], ends_cdf[0], ends_sf[1], ends_cdf[1])
        # The difference must keep half of its digits, and those of a series a few more.
        eps = float(jnp.finfo(x.dtype).eps)
        least = eps**0.5 * jnp.minimum(ends_sf[0], ends_cdf[1]) + pieces.noise / eps**0.37
        is_known = (chance > least) & (chance > float(jnp.finfo(x.dtype).tiny) / eps)
        window = _Window(ends_sf, ends_cdf, nan_unless(chance, is_known & self._is_valid))
        return sf[2:], cdf[2:], window

    def _tail(self, x: Array, kind: int) -> Array:
        sf, cdf, window = self._tails(clip(x, self.left, self.right))
        if kind == SURVIVAL:
            values = _between(sf, cdf, window.sf[1], window.cdf[1]) / window.chance
        else:
            values = _between(window.sf[0], window.cdf[0], sf, cdf) / window.chance
        values = straight_through(jnp.clip(values, 0, 1), values)
        return jnp.where(x < 0, int(kind == SURVIVAL) + 0 * values, values)

    def _inverse(self, level: Array, of_sf: bool | Array) -> Array:
        _, _, window = self._tails(level[:0])
        above = window.sf[1] + jnp.where(of_sf, level, 1 - level) * window.chance
        below = window.cdf[0] + jnp.where(of_sf, 1 - level, level) * window.chance
        x = self.claims._inverse(jnp.where(above < below, above, below), above < below)
        x = straight_through(jnp.clip(x, self.left, self.right), jnp.where(x == jnp.inf, 0, x))
        is_first = jnp.where(of_sf, level == 1, level == 0)
        is_last = jnp.where(of_sf, level == 0, level == 1)
        return jnp.where(is_first, 0 * window.chance, jnp.where(is_last, self._maximum, x))

    def _pieces(self, start: Array | float, end: Array | float) -> Pieces:
        whole = self.claims._pieces(jnp.maximum(start, self.left), jnp.minimum(end, self.right))
        _, _, window = self._tails(self.left[None][:0])
        is_behind = whole.corners <= self.left
        # In the left tail of a smooth law, the cdf has the digits that sf lacks.
        by_cdf = (window.cdf[1] < window.sf[0]) & (whole.corners > self.right).all()

        def sf(x: Array, passed: Array) -> Array:
            values = whole.sf(x, passed[:, :-1] | is_behind[None]) - window.sf[1]
            if not whole.is_inverted:
                values = jnp.where(by_cdf, window.cdf[1] - self.claims._tail(x, ABSORBED), values)
            return jnp.where(passed[:, -1], values / window.chance, 1)

        subtracted = jnp.where(by_cdf, window.cdf[1], window.sf[1])
        noise = (whole.noise + 16 * jnp.finfo(self._dtype).eps * subtracted) / window.chance
        corners = jnp.append(jnp.where(is_behind, 0, whole.corners), self.left)
        pieces = whole._replace(corners=corners, sf=sf, noise=noise)
        return pieces.capped(self.right)

    def _layer_integral(
        self, origin: Array | float, lower: Array, upper: Array | None, order: int = 1
    ) -> Array:
        """A table of a sum does not show its far tail, so a mean is asked of the sum itself."""
        if order > 1 or not self._holds_sum:
            return super()._layer_integral(origin, lower, upper, order)
        ends = origin + jnp.stack(
            [lower, jnp.full_like(lower, jnp.inf) if upper is None else upper]
        )
        _, _, window = self._tails(lower[:0])
        first, last = clip(ends, self.left, self.right)
        width = jnp.where(last < jnp.inf, last - first, 0)
        within = self.claims._layer_integral(0.0, first, last) - width * window.sf[1]
        before = jnp.diff(clip(ends, 0, self.left), axis=0)[0]
        return before + safe_multiply(within, 1 / window.chance)

    @property
    def _has_own_integrals(self) -> bool:
        return self._holds_sum

    def _rough_excess(self, origin: Array | float, decays: Array | float) -> Array:
        start = jnp.maximum(origin, self.left)
        size = jnp.minimum(start + self.claims._rough_excess(start, decays), self.right)
        return jnp.where(size > origin, size - origin, self.claims._typical_size)

    def _scaled(self, factor: Float[Array, ""]) -> Self:
        parts = self.claims._scaled(factor), self.left * factor, safe_multiply(self.right, factor)
        return eqx.tree_at(lambda law: (law.claims, law.left, law.right), self, parts)

    @property
    def _is_sampled_by_inversion(self) -> bool:
        return True

    def _require_feasible_draws(self) -> None:
        """Nothing is simulated."""


def _between(sf_low: Array, cdf_low: Array, sf_high: Array, cdf_high: Array) -> Array:
    """The chance between two points, as the difference of the smaller tails."""
    return jnp.where(cdf_high < sf_low, cdf_high - cdf_low, sf_low - sf_high)


def _is_empty(law: Truncated) -> Array:
    return jnp.isnan(law._tails(law.left[None][:0])[2].chance) & law._is_valid
