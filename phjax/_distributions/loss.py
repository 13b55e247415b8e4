"""`Loss`, the base of every law of an amount. Its public methods are written here, once."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._core.batching import Batched, over_batch
from .._core.calls import MOST_SHARED, effort_for, evaluate
from .._core.convergence import warn_if_unconverged
from .._core.inputs import (
    Numbers,
    as_shape,
    as_whole_number,
    nan_unless,
    require_level,
    require_positive,
    without_derivative,
)
from .._core.programs import program
from .._expm import ABSORBED, SURVIVAL
from .arguments import broadcast_parts, refusal, with_points
from .chains.quantiles import fallback_for
from .core import LossCore, uniform_levels


class Loss(LossCore):
    """The law of an amount X >= 0, such as a claim, a layer of it or a year's total.

    Phase-type laws, layers, totals, portfolios and all that is made from them are losses, and have
    the methods below. This class is for `isinstance` and annotations, and is never constructed.

    A loss may be a batch. A method then evaluates every member at every point, and returns shape
    `batch_shape + x.shape`. Indexing, `len` and iteration run over the batch.

    Example:
        >>> claims = ph.exponential(0.5)
        >>> for loss in claims, ph.Layer(claims, limit=3.0), ph.AggregateLoss(claims, 2.0):
        ...     print(f"{loss.mean():.3f} {loss.limited_mean(2.0):.3f} {loss.quantile(0.9):.3f}")
        2.000 1.264 4.605
        1.554 1.264 3.000
        4.000 1.465 9.457
    """

    # The classes of what `truncate` and `predictive` return. They are losses themselves, and so
    # are defined later and enter themselves here.
    _derived: ClassVar[dict[str, Callable[..., "Loss"]]] = {}

    def __init_subclass__(cls, result_of: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if result_of is not None:
            Loss._derived[result_of] = cls

    def sf(self, x: Numbers) -> Array:
        """The survival function, P(X > x)."""
        return self._tail_at(x, SURVIVAL)

    def cdf(self, x: Numbers) -> Array:
        """The distribution function, P(X <= x). At zero it is the atom there."""
        return self._tail_at(x, ABSORBED)

    def quantile(self, level: Numbers) -> Array:
        """The smallest x >= 0 with `cdf(x)` >= `level`: the value at risk."""
        return self._at_levels(_inverse, self._remedies.tails, np.False_, level=level)

    def isf(self, probability: Numbers) -> Array:
        """The smallest x >= 0 with `sf(x)` <= `probability`: `quantile` for the far tail."""
        return self._at_levels(_inverse, self._remedies.tails, np.True_, probability=probability)

    def mean(self) -> Float[Array, "*batch"]:
        """The mean E X. It is infinite if the tail is too heavy to have one."""
        return self.moment(1)

    def var(self) -> Float[Array, "*batch"]:
        """The variance. It is infinite if the second moment is."""
        return self._evaluate(_variance, self._remedies.moments)

    def moment(self, k: int) -> Float[Array, "*batch"]:
        """The moment E X^k, for a whole, static `k`. It may be infinite."""
        return self._evaluate(_moment, self._remedies.moments, k=as_whole_number(k, "k", least=0))

    def stop_loss(self, d: Numbers) -> Array:
        """The stop-loss premium E max(X - d, 0): the expected part of a loss above d."""
        loss, d = with_points(self, d=d)
        return loss._evaluate(_stop_loss, self._remedies.integrals, d)

    def limited_mean(self, limit: Numbers) -> Array:
        """The limited expected value E min(X, `limit`), which is finite whatever the tail."""
        loss, limit = with_points(self, limit=limit)
        return loss._evaluate(_limited_mean, self._remedies.integrals, limit)

    def tail_mean(self, level: Numbers) -> Array:
        """The mean of the largest share 1 - `level` of outcomes: the expected shortfall."""
        return self._at_levels(_tail_mean, self._remedies.integrals, level=level)

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Array:
        """Independent draws, of shape `batch_shape + shape`.

        Those of a single claim are quantiles at uniform levels, and have the pathwise derivative.
        Those of a sum, a mixture or a predictive law have none: differentiating them is an error.
        """
        return self._broadcasted()._sample(key, as_shape(shape))

    def scale(self, factor: Numbers) -> Self:
        """The law of `factor` * X, with batch shape `batch_shape + factor.shape`."""
        loss, factor = with_points(self, factor=factor)
        return evaluate(_scale, loss, require_positive(factor, "factor"))

    def truncate(self, left: Numbers = 0.0, right: Numbers = np.inf) -> "Loss":
        """The law of X given `left` < X <= `right`: the claims that truncated data record.

        It is not shifted. A `left` of zero sets no bound, and so keeps an atom at zero. The bounds
        broadcast against `batch_shape`.

        Example:
            >>> print(f"{ph.exponential(1.0).truncate(2.0, 3.0).mean():.4f}")
            2.4180
        """
        return Loss._derived["truncate"](self, left, right)

    def predictive(self) -> "Loss":
        """The equal mixture of all members of a batch, as one law.

        For posterior draws, its quantile holds the uncertainty of the parameters, which the mean
        of the members' quantiles does not. Its cost is linear in the members.

        Example:
            >>> years = ph.AggregateLoss(ph.exponential(1.0), [10.0, 30.0])
            >>> print(f"{years.predictive().quantile(0.995):.2f}")
            50.16
            >>> print(f"{years.quantile(0.995).mean():.2f}")
            38.45
        """
        return Loss._derived["predictive"](self)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        if self._is_sampled_by_inversion:
            count = math.prod(shape)
            # The search for a quantile is slow to compile, and few draws do not repay that.
            is_few = math.prod(self.batch_shape) * count <= MOST_SHARED
            effort = effort_for(self, self._work, count, many_steps=is_few)
            return sample_by_inversion(self, key, shape, _quantile_of_draw, effort=effort)
        self._require_feasible_draws()
        return _sample_by_simulation(self, key, shape)

    def _tail_at(self, x: Numbers, kind: int) -> Array:
        loss, x = with_points(self, x=x)
        return loss._evaluate(_tail, self._remedies.tails, x, kind=kind)

    def _broadcasted(self) -> Self:
        return broadcast_parts(self)

    def _evaluate(
        self,
        formula: Callable[..., Array],
        remedy: str | None,
        *points: Array,
        shared: tuple[np.generic, ...] = (),
        **static: Any,
    ) -> Array:
        """`evaluate`, with a warning and this `remedy` if the formula fails."""
        size: dict[str, Any] = {"work": self._work, "many_steps": self._holds_sum} if points else {}
        values = evaluate(formula, self, *points, shared=shared, **size, **static)
        return values if remedy is None else warn_if_unconverged(values, self, points, remedy)

    def _at_levels(
        self,
        formula: Callable[..., Array],
        remedy: str | None,
        *shared: np.generic,
        **named: Numbers,
    ) -> Array:
        """`_evaluate` at probabilities, which are passed under the name of their argument."""
        (name,) = named
        loss, levels = with_points(self, **named)
        levels = require_level(levels, name)
        with nullcontext() if self._holds_sum else fallback_for(levels):
            return loss._evaluate(formula, remedy, levels, shared=shared)


@partial(program, static=("shape", "quantile"))
def sample_by_inversion(
    law: Batched, key: PRNGKeyArray, shape: tuple[int, ...], quantile: Callable[..., Array]
) -> Array:
    """Draws of shape `batch_shape + shape`, as `quantile(member, levels)` at uniform levels."""
    batch = law.batch_shape
    count = math.prod(shape)
    levels = uniform_levels(key, (*batch, count), law._dtype)
    draws = over_batch(quantile, batch, law._broadcasted(), levels, points=count)
    return draws.reshape(batch + shape)


@partial(program, static="shape")
def _sample_by_simulation(loss: Loss, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    loss = without_derivative(loss, f"`{type(loss).__name__}.sample`")
    count = math.prod(shape)

    def of_member(member: Loss, key: PRNGKeyArray) -> Array:
        return nan_unless(member._simulate(key, count), member._is_valid).reshape(shape)

    keys = jax.random.split(key, loss.batch_shape)
    return over_batch(of_member, loss.batch_shape, loss, keys, points=count + loss._work)


def require_loss(value: object, name: str) -> Loss:
    """An argument that must be a `Loss`."""
    if not isinstance(value, Loss):
        wanted = "a `PhaseType` or another `Loss`"
        raise ValueError(refusal(value, name, wanted, takes_counts=False))
    return value._broadcasted()


def _quantile_of_draw(loss: Loss, level: Array) -> Array:
    return loss._quantile_of_draw(level)


def _tail(loss: Loss, x: Array, kind: int) -> Array:
    return loss._tail(x, kind)


def _inverse(loss: Loss, level: Array, of_sf: Array) -> Array:
    return loss._inverse(level, of_sf)


def _moment(loss: Loss, k: int) -> Array:
    return loss._moment(k)


def _variance(loss: Loss) -> Array:
    return loss._variance()


def _stop_loss(loss: Loss, d: Array) -> Array:
    return loss._stop_loss(jnp.where(d < 0, 0, d)) - jnp.where(d < 0, d, 0)


def _limited_mean(loss: Loss, limit: Array) -> Array:
    return loss._limited_mean(jnp.where(limit < 0, 0, limit)) + jnp.where(limit < 0, limit, 0)


def _tail_mean(loss: Loss, level: Array) -> Array:
    x = loss._inverse(level, of_sf=False)
    return x + loss._stop_loss(x) / jnp.where(level == 1, 1, 1 - level)


def _scale(loss: Loss, factor: Array) -> Loss:
    return jax.vmap(loss._scaled)(factor)
