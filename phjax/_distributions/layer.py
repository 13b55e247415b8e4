"""The part of a claim that one party pays."""

from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._core.inputs import (
    Numbers,
    as_float,
    nan_unless,
    numpy_if_concrete,
    require,
    require_nonnegative,
    require_probability,
    unchecked,
)
from .._core.linear import clip, safe_multiply
from .._expm import SURVIVAL
from .arguments import broadcast_batches
from .clocks.integrals import TOO_HEAVY
from .core import Remedies
from .derived.retained import Retained
from .loss import Loss, require_loss
from .tables.pieces import Pieces


class Layer(Loss):
    """The law of `share` * min((X - `attachment`)+, `limit`), for a loss X.

    That is a deductible, a policy limit, or the ceded or retained part under reinsurance. It is
    per loss: one below the attachment counts as a zero. So there are atoms at both ends. It has the
    methods of a `Loss`, and its arguments broadcast to one `batch_shape`.

    Args:
        claims: The law of X, which may be any `Loss`. A layer of a total is a stop-loss cover.
        attachment: The part of a loss that comes before the layer.
        limit: The width of the layer.
        share: The proportion of it that is paid.

    Example:
        >>> ceded = ph.Layer(ph.exponential(1.0), attachment=1.0, limit=2.0)
        >>> print(f"{ceded.mean():.4f} {ceded.sf(0.0):.4f} {ceded.quantile(0.99):.1f}")
        0.3181 0.3679 2.0
    """

    claims: Loss
    attachment: Float[Array, "*batch"]
    limit: Float[Array, "*batch"]
    share: Float[Array, "*batch"]

    _own_remedies: ClassVar[Remedies] = Remedies(integrals=TOO_HEAVY, moments=TOO_HEAVY)

    def __init__(
        self, claims: Loss, attachment: Numbers = 0.0, limit: Numbers = np.inf, share: Numbers = 1.0
    ):
        claims = require_loss(claims, "claims")
        attachment = as_float(attachment, "attachment", claims._dtype)
        limit = as_float(limit, "limit", claims._dtype)
        share = as_float(share, "share", claims._dtype)
        demand = "it must be zero or more. Infinity sets no limit"
        self.claims, self.attachment, self.limit, self.share = broadcast_batches(
            claims=(claims, 0),
            attachment=(require_nonnegative(attachment, "attachment"), 0),
            limit=(require(numpy_if_concrete(limit) >= 0, limit, "limit", demand), 0),
            share=(require_probability(share, "share"), 0),
        )

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the parameters, broadcast together; () for a single layer."""
        return self.claims.batch_shape

    def retained(self) -> Loss:
        """The law of X less the layer: what lies below it and above it, and the share not ceded.

        Example:
            >>> kept = ph.Layer(ph.exponential(1.0), attachment=1.0, limit=2.0).retained()
            >>> print(f"{kept.mean():.4f} {kept.quantile(0.9):.1f} {kept.quantile(0.99):.3f}")
            0.6819 1.0 2.605
        """
        layer = self._broadcasted()
        terms = {"attachment": layer.attachment, "limit": layer.limit, "share": layer.share}
        return unchecked(Retained, claims=layer.claims, **terms)

    # A payment y is the claim `attachment` + y / `_factor`, up to a width of `_width`.

    @property
    def _factor(self) -> Float[Array, ""]:
        """The share. One of zero stands as 1, with a `_width` of zero."""
        return jnp.where(self.share == 0, 1, self.share)

    @property
    def _width(self) -> Float[Array, ""]:
        """The part of the limit that claims can reach."""
        room = self.claims._maximum - self.attachment
        width = jnp.where(self.limit < room, self.limit, room)
        return jnp.where((width < 0) | (self.share == 0), 0, width)

    def _in_claims(self, origin: Array | float, *offsets: Array | None) -> list[Array]:
        """An origin and offsets from it, as those of the claims. An offset of `None` is the end."""
        skipped = origin / self._factor
        room = self._width - skipped
        room = jnp.where(room < 0, 0, room)

        def in_claims(offset: Array | None) -> Array:
            if offset is None:
                return room
            offset = safe_multiply(offset, 1 / self._factor)
            return jnp.where(offset > room, room, offset)

        return [nan_unless(self.attachment + skipped, self._is_valid), *map(in_claims, offsets)]

    def _payment(self, claim: Array) -> Array:
        """What the layer pays of each claim."""
        within = clip(claim - self.attachment, 0, self._width)
        return nan_unless(safe_multiply(within, self._factor), self._is_valid)

    def _with_share(self, value: Array, power: int) -> Array:
        """A moment of the whole layer times a power of the share, with derivatives at zero too."""
        infinite = jnp.where(self.share == 0, 0, jnp.inf).astype(value.dtype)
        finite = jnp.where(value == jnp.inf, 0, value) * self.share**power
        return nan_unless(jnp.where(value == jnp.inf, infinite, finite), self._is_valid)

    @property
    def _is_valid(self) -> Bool[Array, ""]:
        has_valid_terms = (self.attachment >= 0) & (self.limit >= 0) & (self.share >= 0)
        return self.claims._is_valid & has_valid_terms

    @property
    def _maximum(self) -> Float[Array, ""]:
        return safe_multiply(self._width, self._factor)

    @property
    def _parts(self) -> tuple[Loss, ...]:
        return (self.claims,)

    @property
    def _has_own_integrals(self) -> bool:
        return self.claims._has_own_integrals

    @property
    def _decays_exponentially(self) -> Bool[Array, ""]:
        return (self._width < jnp.inf) | self.claims._decays_exponentially

    def _tail(self, x: Array, kind: int) -> Array:
        start, offset = self._in_claims(0.0, jnp.where(x < 0, 0, x))
        values = self.claims._tail(start + offset, kind)
        # The zero keeps a NaN, and has no derivative.
        below, above = (1, 0) if kind == SURVIVAL else (0, 1)
        values = jnp.where(x < self._maximum, values, above + 0 * values)
        return jnp.where(x < 0, below + 0 * values, values)

    def _inverse(self, level: Array, of_sf: bool | Array) -> Array:
        return self._payment(self.claims._inverse(level, of_sf))

    def _moment(self, k: int) -> Float[Array, ""]:
        if k == 0:
            return nan_unless(jnp.ones_like(self.share), self._is_valid)
        zero = jnp.zeros(1, self._dtype)
        value = self.claims._layer_integral(self.attachment, zero, self.limit[None], k)[0]
        return self._with_share(value, k)

    def _variance(self) -> Float[Array, ""]:
        return self._with_share(self.claims._layer_variance(self.attachment, self.limit), 2)

    def _scaled(self, factor: Float[Array, ""]) -> Self:
        return eqx.tree_at(
            lambda layer: (layer.claims, layer.attachment, layer.limit),
            self,
            (
                self.claims._scaled(factor),
                self.attachment * factor,
                safe_multiply(self.limit, factor),
            ),
        )

    def _pieces(self, start: Array | float, end: Array | float) -> Pieces:
        first, width = self._in_claims(start, jnp.asarray(end - start, self._dtype))
        pieces = self.claims._pieces(first, first + width)
        pieces = pieces.above(nan_unless(self.attachment, self._is_valid))
        return pieces.capped(jnp.where(self.share == 0, 0, self.limit)).scaled(self._factor)

    def _layer_integral(
        self, origin: Array | float, lower: Array, upper: Array | None, order: int = 1
    ) -> Array:
        start, lower, upper = self._in_claims(origin, lower, upper)
        upper = jnp.broadcast_to(upper, lower.shape)
        values = self.claims._layer_integral(start, lower, upper, order)
        return safe_multiply(values, self._factor**order)

    def _layer_variance(self, origin: Array | float, width: Array | None) -> Float[Array, ""]:
        value = self.claims._layer_variance(*self._in_claims(origin, width))
        return safe_multiply(value, self._factor**2)

    def _layer_rule(self, origin: Array, width: Array) -> tuple[Array, Array]:
        offsets, log_weights = self.claims._layer_rule(*self._in_claims(origin, width))
        return offsets * self._factor, log_weights + jnp.log(self._factor)

    def _rough_excess(self, origin: Array | float, decays: Array | float) -> Array:
        start, room = self._in_claims(origin, None)
        excess = self.claims._rough_excess(start, decays)
        return self._factor * jnp.where(room > 0, jnp.minimum(excess, room), excess)

    def _simulate(self, key: PRNGKeyArray, count: int) -> Float[Array, " count"]:
        return self._payment(self.claims._simulate(key, count))

    def _advice_for_plain_phases(self) -> str:
        return (
            "This needs plain phases, and a layer has none: `Layer`, `AggregateLoss` and the ruin "
            "of `CramerLundberg` take one. Elsewhere, approximate it by a `fit` to its `sample`"
        )
