"""One form of any claims, for one member of a batch: a layer of a law on a clock."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._distributions import PhaseType
from .._distributions.clocks import PLAIN
from .._distributions.events import ends
from .._distributions.formulas import at_most
from .._distributions.integrals import Quadrature
from .._distributions.timing import Timing
from .._expm import SURVIVAL, Chain, flow
from .._inputs import poisoned
from .._linear import logarithm


@dataclass(frozen=True)
class Severity:
    """The law of `share` * min((X - `attachment`)+, `limit`), for X the size of a chain's time.

    Attributes:
        limit: It may be infinite. It is zero if the share is, which then stands as 1.
        layered: Whether the three terms may be other than 0, infinity and 1.
    """

    chain: Chain
    timing: Timing
    attachment: Float[Array, ""]
    limit: Float[Array, ""]
    share: Float[Array, ""]
    layered: bool

    @classmethod
    def of(cls, claims: Any) -> "Severity":
        """Of a `PhaseType`, a law on a clock or a `Layer`."""
        if hasattr(claims, "attachment"):
            return cls.of(claims.claims).layer(claims.attachment, claims.limit, claims.share)
        chain = (claims if isinstance(claims, PhaseType) else claims.base)._chain
        one = jnp.ones((), chain.exits.dtype)
        timing = Timing(PLAIN, one, one) if isinstance(claims, PhaseType) else claims._timing
        return cls(chain, timing, 0 * one, jnp.inf * one, one, False)

    def layer(self, attachment: Array, limit: Array, share: Array) -> "Severity":
        """A layer of this layer, which is again a layer of X."""
        valid = (attachment >= 0) & (limit >= 0) & (share >= 0)
        skipped = poisoned(attachment, valid) / self.share
        left, wanted = self.limit - skipped, scaled(limit, 1 / self.share)
        limit = jnp.where(wanted < left, wanted, left)
        return replace(
            self,
            attachment=self.attachment + skipped,
            limit=jnp.where((limit < 0) | (share == 0), 0, limit),
            share=self.share * jnp.where(share == 0, 1, share),
            layered=True,
        )

    @property
    def cap(self) -> Array:
        """The largest claim."""
        return scaled(self.limit, self.share)

    @property
    def is_valid(self) -> Array:
        """Whether it is free of NaN."""
        numbers = self.attachment + self.limit + self.share + self.timing.unit
        return self.chain.is_valid & ~jnp.isnan(numbers)

    @property
    def scale(self) -> Array:
        """The size, positive and finite, that a claim reaches in the mean stay of a phase."""
        stay = 1 / jnp.abs(jnp.diagonal(self.chain.jumps)).min()
        size = self.timing.size(self.timing.time(self.attachment) + jnp.minimum(stay, 30))
        size = self.share * jnp.maximum(size - self.attachment, 1e-3 * size)
        size = jnp.where(self.cap > 0, jnp.minimum(size, self.cap), size)
        return lax.stop_gradient(jnp.where((size > 0) & (size < jnp.inf), size, self.timing.unit))

    def loss(self, x: Array) -> Array:
        """The value of X at which a claim reaches x >= 0, or its cap."""
        x = scaled(x, 1 / self.share)
        return self.attachment + jnp.where(x <= self.limit, x, self.limit)

    def claim(self, loss: Array) -> Array:
        """The claim that a value of X gives."""
        above = jnp.where(loss < self.attachment, 0, loss - self.attachment)
        return poisoned(
            scaled(jnp.where(above > self.limit, self.limit, above), self.share), self.is_valid
        )

    def reaching(self, x: Array, end: int = SURVIVAL) -> Array:
        """P(X > `loss(x)`), or the other tail, of any shape: `sf` below the cap, then its atom."""
        times, vector = self.timing.time(self.loss(x)).ravel(), ends(self.chain.exits)[end, None]
        values = at_most(flow(self.chain, vector, times, log=False).values, 1)
        return poisoned(values.reshape(x.shape), self.is_valid & ~jnp.isnan(x))

    def sf(self, x: Array) -> Array:
        """P(claim > x), for x >= 0."""
        return self.reaching(x) * jnp.where(x < self.cap, 1, 0).astype(x.dtype)

    def between(self, lower: Array, upper: Array | None, order: int = 1) -> Array:
        """The integrals of `sf` d x^order, for flat 0 <= lower <= upper. None is infinity."""
        rule = Quadrature.of(self.chain, self.timing, order)
        top = None if upper is None else self.loss(upper)
        if top is None and self.layered:
            top = jnp.full_like(lower, self.attachment + self.limit)
        values = scaled(rule.between(self.loss(lower), top, self.attachment), self.share**order)
        known = ~jnp.isnan(lower if upper is None else lower + upper)
        return poisoned(values, self.is_valid & known)

    def moment(self, order: int) -> Array:
        """E claim^order."""
        return self.between(jnp.zeros_like(self.share)[None], None, order)[0]

    def weighted_sizes(self) -> tuple[Array, Array]:
        """Sizes x and log weights w, so that the sum of w g(x) is the integral of sf g."""
        rule = Quadrature.of(self.chain, self.timing)
        bottom, top = self.attachment, self.attachment + self.limit
        losses, logs = rule.rule(bottom, top)
        flat = self.timing.size(rule.edges[0])
        flat = jnp.clip(flat, bottom, top) - bottom
        sizes = jnp.append(losses - bottom, flat / 2) * self.share
        return sizes, jnp.append(logs, logarithm(flat * rule.at_zero)) + jnp.log(self.share)


def scaled(values: Array, factor: Array) -> Array:
    """The products with a positive factor, in which an infinite one has no derivative."""
    endless = jnp.isinf(values)
    return jnp.where(
        endless, lax.stop_gradient(values * factor), jnp.where(endless, 0, values) * factor
    )
