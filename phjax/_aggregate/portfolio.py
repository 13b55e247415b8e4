"""The sum of independent lines of business."""

import math
from collections.abc import Iterable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._core.inputs import Numbers
from .._distributions import Loss
from .._distributions.arguments import broadcast_batches
from .._distributions.derived import Predictive
from .._distributions.derived.mixed import weighted_mean
from .._distributions.loss import require_loss
from .allocation import Shares, allocate, shares_above
from .sum_loss import SumLoss, Summand


class Portfolio(SumLoss):
    """The sum of independent losses, such as the yearly totals of several lines.

    It has the methods of a `Loss`, to the accuracy of an `AggregateLoss`. The batches of the lines
    broadcast, so draws with the same index are added to each other.

    Args:
        lines: A sequence of any losses.

    Example:
        >>> small = ph.AggregateLoss(ph.exponential(1.0), 20.0)
        >>> large = ph.AggregateLoss(ph.exponential(0.1), 2.0)
        >>> both = ph.Portfolio([small, large])
        >>> print(f"{both.tail_mean(0.99):.2f}", both.allocate(0.99).round(2))
        123.05 [ 22.74 100.31]
    """

    lines: tuple[Loss, ...]

    def __init__(self, lines: Iterable[Loss]):
        if isinstance(lines, Loss) or not isinstance(lines, Iterable):
            raise ValueError(
                f"`lines` is a {type(lines).__name__}, but it must be a sequence of losses, such "
                "as `[fire, motor]`. To add up the members of a batch, pass `list(batch)`."
            )
        named = {f"lines[{i}]": line for i, line in enumerate(lines)}
        if not named:
            raise ValueError("`lines` is empty, but a portfolio needs at least one loss.")
        laws = {name: (require_loss(line, name), 0) for name, line in named.items()}
        self.lines = broadcast_batches(**laws)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the parameters, broadcast together; () for a single portfolio."""
        return self.lines[0].batch_shape

    def allocate(self, level: Numbers) -> Array:
        """Each line's mean in the largest share 1 - `level` of the sum's outcomes.

        These add up to `tail_mean(level)`, also at an atom. The result has the shape
        `batch_shape + level.shape`, and then an axis of lines.
        """
        return self._at_levels(allocate, self._remedies.integrals, level=level)

    def predictive(self) -> "PredictivePortfolio":
        """The equal mixture of all members, in which the draws of the lines stay paired.

        It has `allocate` too, which adds up to its own `tail_mean`.
        """
        return PredictivePortfolio(self)

    @property
    def _parts(self) -> tuple[Loss, ...]:
        return self.lines

    @property
    def _is_valid(self) -> Bool[Array, ""]:
        return jnp.stack([line._is_valid for line in self.lines]).all()

    @property
    def _maximum(self) -> Float[Array, ""]:
        return jnp.stack([line._maximum for line in self.lines]).sum()

    def _summands(self) -> list[Summand]:
        """A line that is itself a sum brings its own lines, and so keeps all its digits."""
        return [summand for line in self.lines for summand in line._summands()]

    def _shares_above(self, x: Array) -> Shares:
        owners = [i for i, line in enumerate(self.lines) for _ in line._summands()]
        return shares_above(self._sum(), owners, x)

    def _moment(self, k: int) -> Float[Array, ""]:
        """By the binomial theorem, one line after another."""
        each = jnp.stack([jnp.stack([x._moment(j) for j in range(k + 1)]) for x in self.lines])
        is_infinite = (each == jnp.inf).any()
        moments, *others = jnp.where(each == jnp.inf, 0, each)
        for line in others:
            terms = [
                [math.comb(n, j) * moments[j] * line[n - j] for j in range(n + 1)]
                for n in range(k + 1)
            ]
            moments = jnp.stack([jnp.stack(row).sum() for row in terms])
        return jnp.where(is_infinite, jnp.inf, moments[k])

    def _variance(self) -> Float[Array, ""]:
        return jnp.stack([line._variance() for line in self.lines]).sum()

    def _rough_excess(self, origin: Array | float, decays: Array | float) -> Array:
        return jnp.stack([line._rough_excess(origin, decays) for line in self.lines]).sum(0)

    def _scaled(self, factor: Float[Array, ""]) -> Self:
        scaled = tuple(line._scaled(factor) for line in self.lines)
        return eqx.tree_at(lambda portfolio: portfolio.lines, self, scaled)

    def _simulate(self, key: PRNGKeyArray, count: int) -> Float[Array, " count"]:
        keys = jax.random.split(key, len(self.lines))
        draws = [line._simulate(own, count) for line, own in zip(self.lines, keys, strict=True)]
        return jnp.stack(draws).sum(0)


class PredictivePortfolio(Predictive):
    """The equal mixture of a batch of portfolios. See `Portfolio.predictive`."""

    def allocate(self, level: Numbers) -> Array:
        """Each line's mean in the largest share 1 - `level` of this law's outcomes."""
        return self._at_levels(allocate, self._remedies.integrals, level=level)

    def predictive(self) -> "PredictivePortfolio":
        """The equal mixture of a batch of such laws."""
        return PredictivePortfolio(self.members)

    def _shares_above(self, x: Array) -> Shares:
        shares = self._over_members(lambda portfolio: portfolio._shares_above(x), len(x))
        weights = jnp.full(self._count, 1 / self._count, self._dtype)
        return Shares(*(weighted_mean(weights, part) for part in shares))
