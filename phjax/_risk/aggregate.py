"""The total of a random number of claims."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .. import _inputs
from .._batching import over_batch
from .._calls import each
from .._distributions.arguments import Composite, aligned, with_points
from .._inputs import Numbers, on_host, poisoned, require, without_derivative
from .._linear import in_value, rounding
from . import totals
from .checks import converged, rates
from .counts import Count
from .inversion import WORK
from .layer import Claims, any_claims

_REMEDY = (
    "The probability is below 1e-11, a level below 1e-7, or the claims are too many or too nearly "
    "all of one size for the finest grid. `sample` has no such limits."
)
_MOST_CLAIMS = 1e9


class AggregateLoss(Composite):
    """The total of a Poisson or negative binomial number of independent claims.

    There is no grid to choose. `sf` is right to 1e-6 of its value down to 1e-8, and to 1e-14 below
    that; a value that falls short is NaN, with a warning. The arguments broadcast to one
    `batch_shape`.

    Args:
        claims: The law of a claim: a `PhaseType`, a law on a clock, or a `Layer`.
        count_mean: The expected number of claims.
        count_variance: Above the mean, it makes the count negative binomial. `None` is the mean.

    Example:
        >>> year = ph.AggregateLoss(ph.exponential(1.0), count_mean=200)
        >>> print(f"{year.sf(260.0):.6f} {year.quantile(0.995):.2f}")
        0.002350 254.30
    """

    claims: Any
    count_mean: Float[Array, "*batch"]
    count_variance: Float[Array, "*batch"]

    def __init__(self, claims: Claims, count_mean: Numbers, count_variance: Numbers | None = None):
        claims = any_claims(claims)
        mean = rates(count_mean, "count_mean", claims)
        variance = (
            mean if count_variance is None else rates(count_variance, "count_variance", claims)
        )
        self.claims, self.count_mean, variance = aligned(
            claims=(claims, 0), count_mean=(mean, 0), count_variance=(variance, 0)
        )
        demand = "it cannot be below `count_mean`, nor above a mean of zero. `None` is Poisson"
        possible = _is_possible(*on_host((self.count_mean, variance)))
        self.count_variance = require(possible, variance, "count_variance", demand)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the parameters, broadcast together; () for a single model."""
        return self.claims.batch_shape

    def sf(self, x: Numbers) -> Array:
        """The chance of a total above x."""
        return self._at(totals.sf, *with_points(self, x=x))

    def cdf(self, x: Numbers) -> Array:
        """The chance of a total of x at most: 1 - `sf(x)`, and exact at zero."""
        return self._at(totals.cdf, *with_points(self, x=x))

    def quantile(self, level: Numbers) -> Array:
        """The smallest x >= 0 with `cdf(x)` >= `level`: the value at risk."""
        model, level = with_points(self, level=level)
        return self._at(totals.inverse, model, _inputs.level(level, "level"), of_sf=False)

    def isf(self, probability: Numbers) -> Array:
        """The smallest x >= 0 with `sf(x)` <= `probability`."""
        model, target = with_points(self, probability=probability)
        return self._at(totals.inverse, model, _inputs.level(target, "probability"), of_sf=True)

    def mean(self) -> Float[Array, "*batch"]:
        """The expected total."""
        return each(totals.moments, self, order=1)

    def var(self) -> Float[Array, "*batch"]:
        """The variance."""
        return each(totals.moments, self, order=2)

    def stop_loss(self, d: Numbers) -> Array:
        """The expected part of the total above d."""
        return self._at(totals.stop_loss, *with_points(self, d=d))

    def tail_mean(self, level: Numbers) -> Array:
        """The mean of the largest share 1 - `level` of totals: the expected shortfall."""
        model, level = with_points(self, level=level)
        return self._at(totals.tail_mean, model, _inputs.level(level, "level"))

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Array:
        """Independent totals, of shape `batch_shape + shape`. They have no derivative."""
        demand = f"each claim is drawn, and at most {_MOST_CLAIMS:.0e} can be. Use `quantile`"
        require(~(on_host(self.count_mean) > _MOST_CLAIMS), self.count_mean, "count_mean", demand)
        return _sample(self._mended(), key, _inputs.as_shape(shape))

    @property
    def _count(self) -> Count:
        mean, variance = self.count_mean, self.count_variance
        spread = (variance - mean) / jnp.where(mean == 0, 1, mean)
        valid = _is_possible(mean, variance) & (mean >= 0)
        return Count(poisoned(mean, valid), in_value(jnp.maximum(spread, 0), spread))

    @staticmethod
    def _at(formula: Callable, model: "AggregateLoss", points: Array, **static: Any) -> Array:
        values = each(formula, model, points, work=WORK, **static)
        return converged(values, model, (points,), _REMEDY)


def _is_possible(mean: Any, variance: Any) -> Any:
    return (variance >= mean * (1 - rounding(1, mean.dtype))) & ((mean > 0) | (variance == 0))


@partial(jax.jit, static_argnames="shape")
def _sample(model: AggregateLoss, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    model, draws = without_derivative(model, "`AggregateLoss.sample`"), math.prod(shape)

    def of_member(member: AggregateLoss, key: PRNGKeyArray) -> Array:
        return totals.sample(member, key, draws).reshape(shape)

    keys = jax.random.split(key, model.batch_shape)
    return over_batch(of_member, model.batch_shape, model, keys, points=draws + WORK)
