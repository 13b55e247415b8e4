"""The part of a claim that one party pays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .. import _inputs
from .._calls import each
from .._distributions import PhaseType, quantiles
from .._distributions.arguments import Composite, aligned, require_distribution, with_points
from .._distributions.clock_formulas import spread
from .._distributions.clocked import Clocked
from .._expm import ABSORBED
from .._inputs import Numbers, as_float, nonnegative, on_host, poisoned, require
from .severity import Severity


class Layer(Composite):
    """The law of `share` * min((X - `attachment`)+, `limit`), for a loss X.

    That is a deductible, a policy limit, or the ceded or retained part under reinsurance. It is
    per loss: one below the attachment counts as a zero. So there are atoms at both ends. The
    arguments broadcast to one `batch_shape`.

    Args:
        claims: The law of X: a `PhaseType`, a law on a clock, or another `Layer`.
        attachment: The part of a loss that comes before the layer.
        limit: The width of the layer.
        share: The proportion of it that is paid.

    Example:
        >>> ceded = ph.Layer(ph.exponential(1.0), attachment=1.0, limit=2.0)
        >>> print(f"{ceded.mean():.4f} {ceded.sf(0.0):.4f} {ceded.quantile(0.99):.1f}")
        0.3181 0.3679 2.0
    """

    claims: Any
    attachment: Float[Array, "*batch"]
    limit: Float[Array, "*batch"]
    share: Float[Array, "*batch"]

    def __init__(
        self,
        claims: "Claims",
        attachment: Numbers = 0.0,
        limit: Numbers = np.inf,
        share: Numbers = 1.0,
    ):
        claims = any_claims(claims)
        dtype = jax.tree.leaves(claims)[0].dtype
        limit = as_float(limit, "limit", dtype)
        demand = "it must be zero or more. Infinity sets no limit"
        self.claims, self.attachment, self.limit, self.share = aligned(
            claims=(claims, 0),
            attachment=(nonnegative(as_float(attachment, "attachment", dtype), "attachment"), 0),
            limit=(require(on_host(limit) >= 0, limit, "limit", demand), 0),
            share=(_inputs.probability(as_float(share, "share", dtype), "share"), 0),
        )

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the parameters, broadcast together; () for a single layer."""
        return self.claims.batch_shape

    def sf(self, x: Numbers) -> Array:
        """The chance of paying more than x. It falls to zero at `share * limit`."""
        return each(_sf, *with_points(self, x=x))

    def cdf(self, x: Numbers) -> Array:
        """The chance of paying x at most. Small values keep their digits."""
        return each(_cdf, *with_points(self, x=x))

    def quantile(self, level: Numbers) -> Array:
        """The smallest x >= 0 with `cdf(x)` >= `level`."""
        return quantiles.at_levels(_inverse, self, level, "level", np.False_)

    def isf(self, probability: Numbers) -> Array:
        """The smallest x >= 0 with `sf(x)` <= `probability`."""
        return quantiles.at_levels(_inverse, self, probability, "probability", np.True_)

    def mean(self) -> Float[Array, "*batch"]:
        """The expected payment for a loss."""
        return self.moment(1)

    def var(self) -> Float[Array, "*batch"]:
        """The variance."""
        return each(_variance, self)

    def moment(self, k: int) -> Float[Array, "*batch"]:
        """The expected k-th power, for a whole, static `k`."""
        return each(_moment, self, k=_inputs.whole(k, "k", least=0))

    def stop_loss(self, d: Numbers) -> Array:
        """The expected part of a payment above d."""
        return each(_stop_loss, *with_points(self, d=d))

    def limited_mean(self, limit: Numbers) -> Array:
        """The expected part of a payment below `limit`."""
        return each(_limited_mean, *with_points(self, limit=limit))

    def tail_mean(self, level: Numbers) -> Array:
        """The mean of the largest share 1 - `level` of payments."""
        return quantiles.at_levels(_tail_mean, self, level, "level")

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Array:
        """Independent draws, of shape `batch_shape + shape`, with pathwise derivatives."""
        return quantiles.sample(self, key, _inputs.as_shape(shape), _at_moderate_levels)


Claims = PhaseType | Clocked | Layer


def any_claims(claims: Any) -> Claims:
    """The argument `claims`, required to be a law of sizes."""
    if isinstance(claims, Clocked | Layer):
        return claims._mended()
    return require_distribution(claims, "claims", PhaseType)


def _sf(layer: Layer, x: Array) -> Array:
    values = Severity.of(layer).sf(jnp.where(x < 0, 0, x))
    return jnp.where(x < 0, 1 + 0 * values, values)


def _cdf(layer: Layer, x: Array) -> Array:
    severity = Severity.of(layer)
    values = severity.reaching(jnp.where(x < 0, 0, x), ABSORBED)
    return jnp.where(x < 0, 0 * values, jnp.where(x < severity.cap, values, 1 + 0 * values))


def _inverse(layer: Layer, level: Array, of_sf: Any, careful: bool) -> Array:
    severity = Severity.of(layer)
    times = quantiles.inverse(PhaseType._of(severity.chain), level, of_sf, careful)
    return severity.claim(severity.timing.size(times))


def _at_moderate_levels(layer: Layer, level: Array) -> Array:
    return _inverse(layer, level, False, careful=False)


def _moment(layer: Layer, k: int) -> Array:
    severity = Severity.of(layer)
    if k == 0:
        return poisoned(jnp.ones_like(layer.share), severity.is_valid)
    # The moment is a power of the share, also where that is zero.
    whole = Severity.of(layer.claims).layer(layer.attachment, layer.limit, 1 + 0 * layer.share)
    value = whole.moment(k)
    endless = jnp.where(layer.share == 0, 0, jnp.inf).astype(value.dtype)
    finite = jnp.where(value == jnp.inf, 0, value) * layer.share**k
    return poisoned(jnp.where(value == jnp.inf, endless, finite), severity.is_valid)


def _variance(layer: Layer) -> Array:
    return spread(_moment(layer, 1), _moment(layer, 2))


def _stop_loss(layer: Layer, d: Array) -> Array:
    return Severity.of(layer).between(jnp.where(d < 0, 0, d), None) - jnp.where(d < 0, d, 0)


def _limited_mean(layer: Layer, limit: Array) -> Array:
    values = Severity.of(layer).between(jnp.zeros_like(limit), jnp.where(limit < 0, 0, limit))
    return values + jnp.where(limit < 0, limit, 0)


def _tail_mean(layer: Layer, level: Array, careful: bool) -> Array:
    x = _inverse(layer, level, False, careful)
    return x + _stop_loss(layer, x) / jnp.where(level == 1, 1, 1 - level)
