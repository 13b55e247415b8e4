"""What every law on a clock offers. Each only has to say how its sizes become times."""

import abc
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .. import _inputs
from .._calls import carefully, each
from .._inputs import Numbers, as_float
from . import clock_formulas, quantiles
from .arguments import Composite, with_points
from .continuous import Continuous
from .phase_type import PhaseType
from .timing import Timing


class Clocked(Composite, Continuous):
    """The time to absorption of the `PhaseType` `base`, read on another clock."""

    base: PhaseType

    @property
    @abc.abstractmethod
    def _timing(self) -> Timing:
        """For one member of a batch."""

    @abc.abstractmethod
    def excess(self, d: Numbers) -> "Clocked":
        """The law of X - d given X > d, for d >= 0, with batch shape `batch_shape + d.shape`."""

    @abc.abstractmethod
    def _scaled(self, factor: Array) -> Self:
        """For one member of a batch and one factor."""

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the parameters, () for a single model."""
        return self.base.batch_shape

    @property
    def phases(self) -> int:
        """The number of phases of `base`."""
        return self.base.phases

    @property
    def atom(self) -> Float[Array, "*batch"]:
        """The probability of exactly zero."""
        return self.base.atom

    @property
    def tail_index(self) -> Float[Array, "*batch"]:
        """The order from which moments are infinite: far out, `sf` falls like x^-index."""
        return each(clock_formulas.tail_index, self)

    def hazard(self, x: Numbers) -> Array:
        """`pdf` over `sf`. At infinity it is its limit."""
        return carefully(clock_formulas.hazard, *with_points(self, x=x))

    def quantile(self, level: Numbers) -> Array:
        """The smallest x >= 0 with `cdf(x)` >= `level`: the value at risk."""
        return quantiles.at_levels(clock_formulas.inverse, self, level, "level", np.False_)

    def isf(self, probability: Numbers) -> Array:
        """The smallest x >= 0 with `sf(x)` <= `probability`. Tiny ones keep their digits."""
        return quantiles.at_levels(
            clock_formulas.inverse, self, probability, "probability", np.True_
        )

    def var(self) -> Float[Array, "*batch"]:
        """The variance, which is infinite unless `tail_index` is above 2."""
        return each(clock_formulas.variance, self)

    def moment(self, k: int) -> Float[Array, "*batch"]:
        """E X^k for a whole, static `k`. It is infinite from `tail_index` on."""
        return each(clock_formulas.moment, self, k=_inputs.whole(k, "k", least=0))

    def stop_loss(self, d: Numbers) -> Array:
        """The stop-loss premium E max(X - d, 0)."""
        return each(clock_formulas.stop_loss, *with_points(self, d=d))

    def limited_mean(self, limit: Numbers) -> Array:
        """E min(X, `limit`), which is finite whatever the tail."""
        return each(clock_formulas.limited_mean, *with_points(self, limit=limit))

    def tail_mean(self, level: Numbers) -> Array:
        """The mean of the largest share 1 - `level` of outcomes: the expected shortfall."""
        return quantiles.at_levels(clock_formulas.tail_mean, self, level, "level")

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Array:
        """Independent draws, of shape `batch_shape + shape`, with pathwise derivatives."""
        shape = _inputs.as_shape(shape)
        return quantiles.sample(self, key, shape, clock_formulas.at_moderate_levels)

    def scale(self, factor: Numbers) -> Self:
        """The law of `factor` * X, with batch shape `batch_shape + factor.shape`."""
        factor = _inputs.positive(as_float(factor, "factor", self.base.pi.dtype), "factor")
        return each(_scale, *with_points(self, factor=factor))

    def _function(self, x: Numbers, end: int, log: bool) -> Array:
        evaluate: Callable = carefully if log else _plainly
        return evaluate(clock_formulas.function, *with_points(self, x=x), end=end, log=log)


def _plainly(*arguments: Any, **options: Any) -> Array:
    return each(*arguments, careful=False, **options).values


def _scale(model: Clocked, factor: Array) -> Clocked:
    return jax.vmap(model._scaled)(factor)
