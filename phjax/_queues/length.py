"""The law of the number of customers in a queue."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.batching import Batched
from .._core.calls import evaluate
from .._core.inputs import Numbers, nan_unless, require_level
from .._core.linear import at_most, dot, normalised
from .._distributions import DiscretePhaseType
from .._distributions.arguments import with_points
from .._expm import Chain
from .levels import Levels

# A level within so many roundings of cdf(k) gives the quantile k.
_ROUNDINGS = 64


class QueueLength(Batched):
    """The number of customers at a typical time, those in service too. `Queue.length` returns it.

    Its methods evaluate every member of the batch at every point.
    """

    # The probabilities of 0 to n. The last also holds all above, where there is a tail: given n or
    # more, the length is n - 1 plus that count.
    _head: Float[Array, "*batch n+1"]
    _tail: DiscretePhaseType | None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """That of the queue."""
        return self._head.shape[:-1]

    def pmf(self, k: Numbers) -> Array:
        """P(L = k), which is zero unless `k` is whole."""
        return evaluate(_pmf, *with_points(self, k=k))

    def cdf(self, k: Numbers) -> Array:
        """P(L <= k)."""
        return evaluate(_cdf, *with_points(self, k=k))

    def sf(self, k: Numbers) -> Array:
        """P(L > k)."""
        return evaluate(_sf, *with_points(self, k=k))

    def mean(self) -> Float[Array, "*batch"]:
        """The mean."""
        return evaluate(_mean_and_variance, self)[0]

    def var(self) -> Float[Array, "*batch"]:
        """The variance."""
        return evaluate(_mean_and_variance, self)[1]

    def quantile(self, level: Numbers) -> Array:
        """The smallest whole k >= 0 with `cdf(k)` >= `level`, as a float: it may be infinite."""
        length, level = with_points(self, level=level)
        return evaluate(_quantile, length, require_level(level, "level"))

    @property
    def _last(self) -> int:
        return self._head.shape[-1] - 1


def length_of(levels: Levels) -> QueueLength:
    """The law of the level. Its matrix-geometric tail becomes a discrete phase-type law."""
    head = levels.probabilities.sum((1, 2))
    if levels.overflow is None:
        return QueueLength(head, None)
    masses = levels.overflow.masses
    weights = levels.probabilities[-1].ravel() * masses
    # Where all servers are so rarely busy that this underflows, any start will do.
    starts = normalised(jnp.where(weights.sum() == 0, 1, weights))
    steps = levels.overflow.R * masses[None] / masses[:, None]
    tail = Chain.of(jnp.pad(starts, (0, 1)), steps, 1 / masses, discrete=True)
    return QueueLength(head.at[-1].set(weights.sum()), DiscretePhaseType._from_chain(tail))


def _looked_up(values: Array, k: Array, below: float, above: float) -> Array:
    """values[floor(k)], with constants outside their range. NaN in either gives NaN."""
    index = jnp.clip(jnp.nan_to_num(k), 0, len(values) - 1).astype(jnp.int32)
    found = jnp.where(k < 0, below, jnp.where(k >= len(values), above, values[index]))
    return nan_unless(found, ~jnp.isnan(k + values.sum()))


def _from_top(head: Array) -> Array:
    """P(L > k), for k below the last entry of the head."""
    return lax.cumsum(head[1:], reverse=True)


def _pmf(length: QueueLength, k: Array) -> Array:
    values = _looked_up(length._head, k, 0, 0) * (k == jnp.floor(k)).astype(k.dtype)
    if length._tail is None:
        return values
    beyond = length._head[-1] * length._tail.pmf(k - length._last + 1)
    return jnp.where(k >= length._last, beyond, values)


def _cdf(length: QueueLength, k: Array) -> Array:
    sums = jnp.cumsum(length._head[:-1])
    values = _looked_up(sums, k, 0, 1)
    if length._tail is not None:
        beyond = sums[-1] + length._head[-1] * length._tail.cdf(k - length._last + 1)
        values = jnp.where((k >= length._last) & (k < jnp.inf), beyond, values)
    return at_most(values, 1)


def _sf(length: QueueLength, k: Array) -> Array:
    values = _looked_up(_from_top(length._head), k, 1, 0)
    if length._tail is not None:
        beyond = length._head[-1] * length._tail.sf(k - length._last + 1)
        values = jnp.where(k >= length._last, beyond, values)
    return at_most(values, 1)


def _mean_and_variance(length: QueueLength) -> tuple[Array, Array]:
    head = length._head
    means = jnp.arange(len(head), dtype=head.dtype)
    within_tail = jnp.zeros_like(head[-1])
    if length._tail is not None:
        means = means.at[-1].add(length._tail.mean() - 1)
        within_tail = head[-1] * length._tail.var()
    mean = dot(head, means)
    return mean, dot(head, (means - mean) ** 2) + within_tail


def _quantile(length: QueueLength, level: Array) -> Array:
    length, level = lax.stop_gradient((length, level))
    head = length._head
    eps = jnp.finfo(level.dtype).eps
    by_cdf = jnp.searchsorted(jnp.cumsum(head[:-1]), level * (1 - _ROUNDINGS * eps))
    by_sf = jnp.searchsorted(-_from_top(head), -(1 - level) * (1 + _ROUNDINGS * eps) - 2 * eps)
    k = jnp.where(level < 0.5, by_cdf, by_sf).astype(level.dtype)
    k = jnp.where(level == 1, length._last, k)
    if length._tail is not None:
        within = jnp.where(level == 1, 1, jnp.clip(1 - (1 - level) / head[-1], 0, 1))
        steps = length._tail.quantile(jnp.where(k == length._last, within, 0))
        k += jnp.maximum(steps - 1, 0)
    return nan_unless(k, ~jnp.isnan(level + head.sum()))
