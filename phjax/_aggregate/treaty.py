"""Excess of loss on each claim, with terms for the year."""

import math
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._core.batching import Batched, over_batch
from .._core.calls import evaluate
from .._core.convergence import warn_if_unconverged
from .._core.inputs import (
    Numbers,
    as_float,
    as_shape,
    nan_unless,
    numpy_if_concrete,
    require,
    require_nonnegative,
    unchecked,
    without_derivative,
)
from .._core.linear import clip, dot, safe_multiply
from .._core.programs import program
from .._distributions import Layer, Loss
from .._distributions.arguments import broadcast_batches, broadcast_parts
from .aggregate_loss import AggregateLoss
from .simulation import simulate_totals


class TreatyYears(NamedTuple):
    """Simulated years of a treaty. The net result is `gross` - `ceded` + `premium`.

    Attributes:
        gross: The total of the whole claims.
        ceded: What the reinsurer pays.
        premium: The initial premium and those for reinstatements together.
    """

    gross: Array
    ceded: Array
    premium: Array


class Treaty(Batched):
    """A layer of each claim of a total, with an aggregate deductible and reinstatements.

    Let S be the year's total of the layer, m its limit, D the aggregate deductible, and K the
    number of reinstatements. The reinsurer pays min((S - D)+, (K + 1) m). The arguments broadcast
    to one `batch_shape`.

    Args:
        total: The year's claims, as an `AggregateLoss`.
        attachment: The part of each claim that comes before the layer.
        limit: The width of the layer.
        aggregate_deductible: The part of the year's total of the layer that is not paid.
        reinstatements: The price of each reinstatement, as a share of the initial premium. It is
            due in proportion to the cover that is used. `None` is unlimited and free.

    Example:
        >>> claims = ph.InhomogeneousPhaseType(ph.exponential(1.2), "pareto", unit=100.0)
        >>> treaty = ph.Treaty(ph.AggregateLoss(claims, 0.5), 0.0, 100.0, reinstatements=[1.0])
        >>> print(f"{treaty.ceded.mean():.3f} {treaty.premium():.3f}")
        31.936 24.980
    """

    total: AggregateLoss
    attachment: Float[Array, "*batch"]
    limit: Float[Array, "*batch"]
    aggregate_deductible: Float[Array, "*batch"]
    reinstatements: tuple[Float[Array, "*batch"], ...] | None

    def __init__(
        self,
        total: AggregateLoss,
        attachment: Numbers,
        limit: Numbers,
        aggregate_deductible: Numbers = 0.0,
        reinstatements: Iterable[Numbers] | None = None,
    ):
        if not isinstance(total, AggregateLoss):
            raise ValueError(
                f"`total` is a {type(total).__name__}, but it must be an `AggregateLoss`, since a "
                "treaty works on each claim. Pass `ph.AggregateLoss(claims, count_mean)`."
            )
        if reinstatements is not None and not (
            isinstance(reinstatements, Iterable) and getattr(reinstatements, "ndim", 1) > 0
        ):
            raise ValueError(
                "`reinstatements` must be a sequence with a price for each, such as `[1.0, 1.0]` "
                "for two at 100%, or `[]` for none."
            )
        total = total._broadcasted()
        amounts = {"attachment": attachment, "aggregate_deductible": aggregate_deductible}
        if reinstatements is not None:
            amounts |= {f"reinstatements[{i}]": x for i, x in enumerate(reinstatements)}
        terms = {
            name: (require_nonnegative(as_float(value, name, total._dtype), name), 0)
            for name, value in amounts.items()
        }
        limit = as_float(limit, "limit", total._dtype)
        width = numpy_if_concrete(limit)
        limit = require(width > 0, limit, "limit", "it must be positive")
        if len(amounts) > 2:
            demand = "only a finite limit can be used up and reinstated"
            limit = require(width < np.inf, limit, "limit", demand)
        self.total, self.limit, self.attachment, self.aggregate_deductible, *prices = (
            broadcast_batches(total=(total, 0), limit=(limit, 0), **terms)
        )
        self.reinstatements = None if reinstatements is None else tuple(prices)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the parameters, broadcast together; () for a single treaty."""
        return self.total.batch_shape

    @property
    def ceded(self) -> Loss:
        """The law of what the reinsurer pays in a year."""
        treaty = self._broadcasted()
        return _layer(treaty._layer_total, treaty.aggregate_deductible, treaty._cover)

    def premium(self) -> Float[Array, "*batch"]:
        """The initial premium at which all premiums have the expected value `ceded.mean()`."""
        values = evaluate(_premium, self, work=self.total._work, many_steps=True)
        return warn_if_unconverged(values, self, (), str(self.total._remedies.integrals))

    def simulate(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> TreatyYears:
        """Independent years: `gross`, `ceded` and `premium`, each of shape `batch_shape + shape`.

        They are drawn together, claim by claim, and have no derivative.
        """
        treaty = without_derivative(self._broadcasted(), "`Treaty.simulate`")
        treaty.total._require_feasible_draws()
        return _simulate(treaty, treaty.premium(), key, as_shape(shape))

    def _broadcasted(self) -> Self:
        return broadcast_parts(self)

    @property
    def _layer_total(self) -> AggregateLoss:
        layer = _layer(self.total.claims, self.attachment, self.limit)
        return eqx.tree_at(lambda total: total.claims, self.total, layer)

    @property
    def _cover(self) -> Float[Array, "*batch"]:
        """The most that is paid in a year."""
        if self.reinstatements is None:
            return jnp.full_like(self.limit, jnp.inf)
        return safe_multiply(self.limit, jnp.full_like(self.limit, len(self.reinstatements) + 1))

    @property
    def _prices(self) -> Float[Array, " reinstatements"]:
        """For each unit of cover that is reinstated, as a share of the initial premium."""
        if not self.reinstatements:
            return self.limit[None][:0]
        prices = jnp.stack(self.reinstatements)
        return nan_unless(prices, prices >= 0) / self.limit

    @property
    def _reinstated_from(self) -> Float[Array, " reinstatements"]:
        """Where the cover that each reinstatement replaces begins, within what is ceded."""
        return jnp.arange(len(self._prices), dtype=self._dtype) * self.limit


def _layer(claims: Loss, attachment: Array, limit: Array) -> Layer:
    terms = {"attachment": attachment, "limit": limit, "share": jnp.ones_like(limit)}
    return unchecked(Layer, claims=claims, **terms)


def _premium(treaty: Treaty) -> Array:
    starts = treaty._reinstated_from
    lower, upper = jnp.pad(starts, (1, 0)), jnp.append(treaty._cover, starts + treaty.limit)
    means = treaty.ceded._layer_integral(0.0, lower, upper)
    return safe_multiply(means[0], 1 / (1 + dot(treaty._prices, means[1:])))


@partial(program, static="shape")
def _simulate(
    treaty: Treaty, initial: Array, key: PRNGKeyArray, shape: tuple[int, ...]
) -> TreatyYears:
    count = math.prod(shape)

    def of_member(treaty: Treaty, initial: Array, key: PRNGKeyArray) -> TreatyYears:
        def whole_and_layer(claims: Array) -> Array:
            return jnp.stack([claims, clip(claims - treaty.attachment, 0, treaty.limit)])

        total = treaty.total
        gross, layer = simulate_totals(key, total.claims, total._count, count, whole_and_layer)
        ceded = clip(layer - treaty.aggregate_deductible, 0, treaty._cover)
        used = clip(ceded[None] - treaty._reinstated_from[:, None], 0, treaty.limit)
        premium = initial * (1 + dot(treaty._prices, used))
        return TreatyYears(*(x.reshape(shape) for x in (gross, ceded, premium)))

    keys = jax.random.split(key, treaty.batch_shape)
    work = count + treaty.total._work
    return over_batch(of_member, treaty.batch_shape, treaty, initial, keys, points=work)
