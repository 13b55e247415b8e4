"""What a mixture and a predictive law share: whatever is linear in a law is an average."""

import abc
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._core.linear import safe_log
from ..inverse import Tails
from ..loss import Loss


class MixedLoss(Loss):
    """A loss that is one of several others, chosen at random."""

    @abc.abstractmethod
    def _of_each(self, function: Callable[[Loss], Array], points: int = 1) -> tuple[Array, Array]:
        """The weights of the components, and `function` of each along a leading axis."""

    def _average(self, function: Callable[[Loss], Array], points: int = 1) -> Array:
        """The weighted mean of `function`. An infinite value counts only if it has any weight."""
        weights, values = self._of_each(function, points)
        return weighted_mean(weights, values)

    def _tail(self, x: Array, kind: int) -> Array:
        return self._average(lambda loss: loss._tail(x, kind), len(x))

    def _search_start(self, chance: Array) -> tuple[Tails, Array]:
        def of_component(loss: Loss) -> Array:
            at_zero, guess = loss._search_start(chance)
            return jnp.concatenate([at_zero.sf, at_zero.cdf, jnp.log(lax.stop_gradient(guess))])

        sf, cdf, log_guess = jnp.split(self._average(of_component, len(chance)), [1, 2])
        return Tails(sf, cdf, jnp.ones(1, bool)), jnp.exp(log_guess)

    def _search_tails(self, x: Array) -> Tails:
        def of_component(loss: Loss) -> Array:
            sf, cdf, is_accurate = loss._search_tails(x)
            return jnp.stack([sf, cdf, (~is_accurate).astype(sf.dtype)])

        sf, cdf, share_inaccurate = self._average(of_component, len(x))
        return Tails(sf, cdf, share_inaccurate == 0)

    def _moment(self, k: int) -> Float[Array, ""]:
        return self._average(lambda loss: loss._moment(k))

    def _variance(self) -> Float[Array, ""]:
        """The mean of the variances plus the variance of the means, in which nothing cancels."""
        weights, found = self._of_each(lambda loss: jnp.stack([loss._moment(1), loss._variance()]))
        means = jnp.where(found[:, 0] == jnp.inf, 0, found[:, 0])
        return weighted_mean(weights, found[:, 1] + (means - weighted_mean(weights, means)) ** 2)

    def _stop_loss(self, d: Array) -> Array:
        return self._average(lambda loss: loss._stop_loss(d), len(d))

    def _limited_mean(self, limit: Array) -> Array:
        return self._average(lambda loss: loss._limited_mean(limit), len(limit))

    def _layer_integral(
        self, origin: Array | float, lower: Array, upper: Array | None, order: int = 1
    ) -> Array:
        return self._average(lambda x: x._layer_integral(origin, lower, upper, order), len(lower))

    def _rough_excess(self, origin: Array | float, decays: Array | float) -> Array:
        return jnp.exp(self._average(lambda loss: safe_log(loss._rough_excess(origin, decays))))

    @property
    def _maximum(self) -> Float[Array, ""]:
        weights, maxima = self._of_each(lambda loss: loss._maximum)
        return jnp.where(weights > 0, maxima, 0).max()

    @property
    def _has_own_integrals(self) -> bool:
        return any(part._has_own_integrals for part in self._parts)

    @property
    def _is_sampled_by_inversion(self) -> bool:
        return False


def weighted_mean(weights: Float[Array, " k"], values: Float[Array, "k *shape"]) -> Array:
    """The mean along the leading axis, in which an infinite value has no derivative."""
    weights = jnp.expand_dims(weights, range(1, values.ndim))
    is_infinite = values == jnp.inf
    mean = (weights * jnp.where(is_infinite, 0, values)).sum(0)
    return jnp.where((is_infinite & (weights > 0)).any(0), jnp.inf, mean)
