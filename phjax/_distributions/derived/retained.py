"""What is left of a loss once a layer of it is ceded."""

from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._core.inputs import nan_unless
from ..._core.linear import clip, safe_multiply
from ..._expm import SURVIVAL
from ..core import Remedies
from ..loss import Loss
from ..tables.integrals import UNSETTLED
from ..tables.pieces import Pieces


class Retained(Loss):
    """The law of X - `share` * min((X - `attachment`)+, `limit`). See `Layer.retained`."""

    claims: Loss
    attachment: Float[Array, "*batch"]
    limit: Float[Array, "*batch"]
    share: Float[Array, "*batch"]

    _own_remedies: ClassVar[Remedies] = Remedies(integrals=UNSETTLED, moments=UNSETTLED)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the parameters, broadcast together; () for a single law."""
        return self.claims.batch_shape

    @property
    def _parts(self) -> tuple[Loss, ...]:
        return (self.claims,)

    @property
    def _is_valid(self) -> Bool[Array, ""]:
        has_valid_terms = (self.attachment >= 0) & (self.limit >= 0)
        return self.claims._is_valid & has_valid_terms & (self.share >= 0) & (self.share <= 1)

    @property
    def _maximum(self) -> Float[Array, ""]:
        return self._kept(self.claims._maximum)

    @property
    def _decays_exponentially(self) -> Bool[Array, ""]:
        return (self._maximum < jnp.inf) | self.claims._decays_exponentially

    @property
    def _slope(self) -> Float[Array, ""]:
        """How much is kept of each unit within the layer. If that is nothing, 1 stands in."""
        return jnp.where(self.share == 1, 1, 1 - self.share)

    def _kept(self, claim: Array) -> Array:
        """What is kept of each claim."""
        below = jnp.where(claim < self.attachment, claim, self.attachment)
        within = clip(claim - self.attachment, 0, self.limit)
        is_endless = within == jnp.inf
        of_layer = (1 - self.share) * jnp.where(is_endless, 0, within)
        of_layer = jnp.where(is_endless & (self.share < 1), jnp.inf, of_layer)
        top = self.attachment + self.limit
        above = jnp.where(claim > top, claim - jnp.where(top < jnp.inf, top, 0), 0)
        return nan_unless(below + of_layer + above, self._is_valid)

    def _claim(self, x: Array, is_in_layer: Array, is_above: Array) -> Array:
        """The claim of which x is kept, by the formula for one of the three stretches."""
        within = safe_multiply(x - self.attachment, 1 / self._slope)
        within = self.attachment + jnp.where(within < 0, 0, within)
        ceded = self.share * jnp.where(self.limit < jnp.inf, self.limit, 0)
        above = jnp.where(self.limit < jnp.inf, x + ceded, jnp.inf)
        return jnp.where(is_above, above, jnp.where(is_in_layer, within, x))

    def _tail(self, x: Array, kind: int) -> Array:
        is_above = x >= self._kept(self.attachment + self.limit)
        claim = self._claim(x, x >= self.attachment, is_above)
        return nan_unless(self.claims._tail(claim, kind), self._is_valid & ~jnp.isnan(x))

    def _inverse(self, level: Array, of_sf: bool | Array) -> Array:
        return self._kept(self.claims._inverse(level, of_sf))

    def _pieces(self, start: Array | float, end: Array | float) -> Pieces:
        whole = self.claims._pieces(start, end + self.limit)
        top = self.attachment + self.limit
        width, mean_sf = self._collapsed_layer()
        second = jnp.where(
            self.share == 1, self.attachment + (1 - self.share) * width, self._kept(top)
        )

        def sf(x: Array, passed: Array) -> Array:
            is_in_layer, is_above = passed[:, -2], passed[:, -1]
            # Each stretch knows only the corners of the claims that lie within it.
            first = jnp.where(is_above, top, jnp.where(is_in_layer, self.attachment, 0))[:, None]
            last = jnp.where(is_above, jnp.inf, jnp.where(is_in_layer, top, self.attachment))
            corners = whole.corners[None]
            flags = (corners <= first) | (passed[:, :-2] & (corners < last[:, None]))
            values = whole.sf(self._claim(x, is_in_layer, is_above), flags & (corners < jnp.inf))
            return jnp.where(is_in_layer & ~is_above & (self.share == 1), mean_sf, values)

        corners = jnp.append(self._kept(whole.corners), jnp.stack([self.attachment, second]))
        return whole._replace(corners=corners, sf=sf, is_capped=False)

    def _collapsed_layer(self) -> tuple[Array, Array]:
        """A width, and a level of sf over it, that give the layer's mean.

        If all of the layer is ceded, it shrinks to a point. Its mean still moves with the share.
        """
        claims, attachment, limit = lax.stop_gradient((self.claims, self.attachment, self.limit))
        mean = claims._layer_integral(attachment, jnp.zeros_like(limit[None]), limit[None])[0]
        level = claims._tail(attachment[None], SURVIVAL)[0]
        return jnp.where((level > 0) & (mean < jnp.inf), mean / level, 0), level

    def _layer_integral(
        self, origin: Array | float, lower: Array, upper: Array | None, order: int = 1
    ) -> Array:
        """A table of a sum does not show its far tail, so a mean is asked of the sum itself."""
        if order > 1 or not self._holds_sum:
            return super()._layer_integral(origin, lower, upper, order)
        ends = origin + jnp.stack(
            [lower, jnp.full_like(lower, jnp.inf) if upper is None else upper]
        )
        top = self.attachment + self.limit
        sizes = self._claim(ends, ends > self.attachment, ends > self._kept(top))
        stretches = clip(sizes, 0, self.attachment), clip(sizes, self.attachment, top)
        first, last = jnp.concatenate([*stretches, clip(sizes, top, jnp.inf)], axis=1)
        below, within, above = self.claims._layer_integral(0.0, first, last).reshape(3, -1)
        within = jnp.where((self.share == 1) & (within == jnp.inf), 0, within)
        return nan_unless(below + safe_multiply(within, 1 - self.share) + above, self._is_valid)

    @property
    def _has_own_integrals(self) -> bool:
        return self._holds_sum

    def _rough_excess(self, origin: Array | float, decays: Array | float) -> Array:
        excess = self.claims._rough_excess(origin, decays)
        kept = self._kept(origin + excess) - origin
        return jnp.where(kept > 0, kept, excess)

    def _scaled(self, factor: Float[Array, ""]) -> Self:
        claims = self.claims._scaled(factor)
        parts = claims, self.attachment * factor, safe_multiply(self.limit, factor)
        return eqx.tree_at(lambda law: (law.claims, law.attachment, law.limit), self, parts)

    def _simulate(self, key: PRNGKeyArray, count: int) -> Float[Array, " count"]:
        return self._kept(self.claims._simulate(key, count))
