"""The total of a random number of claims."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._core.inputs import (
    Numbers,
    as_float,
    nan_unless,
    numpy_if_concrete,
    require,
    require_nonnegative,
)
from .._core.linear import rounding_error, straight_through
from .._distributions import Loss
from .._distributions.arguments import broadcast_batches
from .._distributions.loss import require_loss
from . import moments
from .counts import Count
from .simulation import simulate_totals
from .sum_loss import SumLoss, Summand

# A total of more claims would take minutes to draw, and overflow a count of 32 bits.
_MOST_CLAIMS = 1e9


class AggregateLoss(SumLoss):
    """The total of a Poisson or negative binomial number of independent claims.

    It has the methods of a `Loss`, and there is no grid to choose. `sf` is right to 1e-6 of its
    value down to 1e-8, and to 1e-14 below that; a value that falls short is NaN, with a warning.
    The arguments broadcast to one `batch_shape`.

    Args:
        claims: The law of a claim, which may be any `Loss`.
        count_mean: The expected number of claims.
        count_variance: Above the mean, it makes the count negative binomial. `None` is the mean.

    Example:
        >>> year = ph.AggregateLoss(ph.exponential(1.0), count_mean=200)
        >>> print(f"{year.sf(260.0):.6f} {year.quantile(0.995):.2f}")
        0.002350 254.30
    """

    claims: Loss
    count_mean: Float[Array, "*batch"]
    count_variance: Float[Array, "*batch"]

    def __init__(self, claims: Loss, count_mean: Numbers, count_variance: Numbers | None = None):
        claims = require_loss(claims, "claims")
        mean = require_nonnegative(as_float(count_mean, "count_mean", claims._dtype), "count_mean")
        variance = mean
        if count_variance is not None:
            variance = as_float(count_variance, "count_variance", claims._dtype)
            variance = require_nonnegative(variance, "count_variance")
        self.claims, self.count_mean, variance = broadcast_batches(
            claims=(claims, 0), count_mean=(mean, 0), count_variance=(variance, 0)
        )
        demand = "it cannot be below `count_mean`, nor above a mean of zero. `None` is Poisson"
        possible = _is_possible(*numpy_if_concrete((self.count_mean, variance)))
        self.count_variance = require(possible, variance, "count_variance", demand)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the parameters, broadcast together; () for a single model."""
        return self.claims.batch_shape

    @property
    def _count(self) -> Count:
        """The law of the number of claims. It is NaN if its parameters are out of range."""
        mean = self.count_mean
        dispersion = (self.count_variance - mean) / jnp.where(mean == 0, 1, mean)
        dispersion = straight_through(jnp.maximum(dispersion, 0), dispersion)
        is_valid = _is_possible(mean, self.count_variance) & (mean >= 0)
        return Count(nan_unless(mean, is_valid), dispersion)

    def _summands(self) -> list[Summand]:
        return [(self.claims, self._count)]

    @property
    def _parts(self) -> tuple[Loss, ...]:
        return (self.claims,)

    @property
    def _is_valid(self) -> Bool[Array, ""]:
        return self.claims._is_valid & self._count.is_valid

    def _rough_excess(self, origin: Array | float, decays: Array | float) -> Array:
        bulk = self.count_mean * self.claims._typical_size
        return jnp.maximum(bulk - origin, 0) + self.claims._rough_excess(0.0, decays)

    def _moment(self, k: int) -> Float[Array, ""]:
        return nan_unless(moments.moment(self.claims, self._count, k), self._is_valid)

    def _variance(self) -> Float[Array, ""]:
        return moments.variance(self.claims, self._count)

    def _scaled(self, factor: Float[Array, ""]) -> Self:
        return eqx.tree_at(lambda total: total.claims, self, self.claims._scaled(factor))

    def _simulate(self, key: PRNGKeyArray, count: int) -> Float[Array, " count"]:
        return simulate_totals(key, self.claims, self._count, count, lambda x: x[None])[0]

    def _require_feasible_draws(self) -> None:
        super()._require_feasible_draws()
        demand = (
            f"each claim is drawn, and at most {_MOST_CLAIMS:.0e} can be. "
            "A total of so many is nearly normal if it has a variance: see `mean` and `var`"
        )
        is_feasible = ~(numpy_if_concrete(self.count_mean) > _MOST_CLAIMS)
        require(is_feasible, self.count_mean, "count_mean", demand)

    def _advice_for_plain_phases(self) -> str:
        advice = "This needs plain phases. Approximate the total by a `fit` to its `sample`"
        if self.claims._as_phase_type() is not None:
            advice += ". With a count such as `negative_binomial`, `random_sum` is exact"
        return advice


def _is_possible(mean: Array, variance: Array) -> Array:
    """Whether a Poisson or negative binomial count has this mean and variance."""
    return (variance >= mean * (1 - rounding_error(1, mean.dtype))) & ((mean > 0) | (variance == 0))
