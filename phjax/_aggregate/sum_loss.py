"""What a total and a portfolio share: their laws are those of a `Sum`."""

import abc
import math
from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.inputs import nan_unless
from .._core.transforms.derivatives import with_derivative_of
from .._distributions import Loss
from .._distributions.core import Remedies
from .._distributions.inverse import Tails
from .._distributions.tables.integrals import UNSETTLED, integral_with_remainder
from .._distributions.tables.pieces import Pieces
from .._distributions.tables.table import tabulate
from .._expm import SURVIVAL
from . import formulas
from .accuracy import Tolerances
from .corners import Corners
from .counts import Count
from .inversion import WORK
from .lines import Line
from .sums import Sum

_REMEDY = (
    "The probability is below 1e-11, a level below 1e-7, or the claims are too many or too nearly "
    "all of one size for the finest grid. `sample` takes up to 1e9 claims of any sizes."
)
# As claims, a sum announces so many of its corners. A table closes in on any others by itself.
_ANNOUNCED_CORNERS = 6

# The claims of a line and their count, which is `None` for exactly one.
Summand = tuple[Loss, Count | None]


class SumLoss(Loss):
    """A sum of independent lines, each a number of claims."""

    _own_remedies: ClassVar[Remedies] = Remedies(_REMEDY, _REMEDY, UNSETTLED)

    @abc.abstractmethod
    def _summands(self) -> list[Summand]:
        """The lines of one member of a batch."""

    @property
    def _remedies(self) -> Remedies:
        return self._own_remedies._replace(moments=super()._remedies.moments)

    @property
    def _work(self) -> int:
        return sum(max(part._work, WORK) for part in self._parts)

    @property
    def _holds_sum(self) -> bool:
        return True

    @property
    def _has_own_integrals(self) -> bool:
        return True

    @property
    def _is_sampled_by_inversion(self) -> bool:
        return False

    def _sum(self) -> Sum:
        return Sum.of(tuple(Line.of(*summand) for summand in self._summands()))

    def _tail(self, x: Array, kind: int) -> Array:
        sf, cdf = formulas.tails(self._sum(), x)
        slope = with_derivative_of(
            _first_order_at_zero, jnp.zeros_like(x), lax.stop_gradient(self), x
        )
        return nan_unless(sf + slope if kind == SURVIVAL else cdf - slope, self._is_valid)

    def _search_start(self, chance: Array) -> tuple[Tails, Array]:
        total = self._sum()
        return formulas.at_zero(total), formulas.guess(total, chance)

    def _search_tails(self, x: Array) -> Tails:
        return formulas.search_tails(self._sum(), x)

    def _inverse(self, level: Array, of_sf: bool | Array) -> Array:
        return nan_unless(
            formulas.inverse(self._sum(), level, of_sf, self._maximum), self._is_valid
        )

    def _layer_integral(
        self, origin: Array | float, lower: Array, upper: Array | None, order: int = 1
    ) -> Array:
        upper = jnp.full_like(lower, jnp.inf) if upper is None else upper
        if order > 1:
            return self._higher_integral(origin, lower, upper, order)
        return nan_unless(
            formulas.integral(self._sum(), origin + lower, origin + upper), self._is_valid
        )

    def _higher_integral(
        self, origin: Array | float, lower: Array, upper: Array, order: int
    ) -> Array:
        """A series hides the far tail, so a range to infinity is the whole less the rest."""
        is_open = upper == jnp.inf
        start = jnp.where(is_open.any(), 0, jnp.asarray(origin, self._dtype))
        first = jnp.where(is_open, 0, origin - start + lower)
        last = origin - start + jnp.where(is_open, lower, upper)
        table = tabulate(self, start, 2 * last.max(initial=0))
        values, is_settled = integral_with_remainder(table, first, last, order, origin - start)
        moments = [self._moment(k) for k in range(1, order + 1)]
        whole = sum(
            math.comb(order, k) * (-origin) ** (order - k) * jnp.where(moment == jnp.inf, 0, moment)
            for k, moment in enumerate(moments, 1)
        )
        rest = jnp.where(moments[-1] == jnp.inf, jnp.inf, whole - values)
        # The table has about nine digits, and the difference must keep five.
        keeps_digits = rest >= Tolerances.of(self._dtype).eps ** 0.25 * jnp.abs(values)
        is_settled &= keeps_digits | ~is_open
        return nan_unless(jnp.where(is_open, rest, values), is_settled & self._is_valid)

    def _layer_variance(self, origin: Array | float, width: Array | None) -> Float[Array, ""]:
        zero = jnp.zeros(1, self._dtype)
        upper = zero + (jnp.inf if width is None else width)
        mean, second = (self._layer_integral(origin, zero, upper, order)[0] for order in (1, 2))
        variance = second - jnp.where(second == jnp.inf, 0, mean) ** 2
        return nan_unless(variance, variance >= Tolerances.of(self._dtype).eps ** 0.3 * second)

    def _pieces(self, start: Array | float, end: Array | float) -> Pieces:
        total = self._sum()

        def sf(x: Array, _: Array) -> Array:
            return nan_unless(formulas.tails(total, x)[0], self._is_valid)

        corners = jnp.zeros(0, self._dtype)
        if total.has_corners:
            corners = Corners.of(total).between(start, end, _ANNOUNCED_CORNERS)
        # The error of a series is in proportion to the chance of any claim.
        noise = 8 * Tolerances.of(self._dtype).absolute * formulas.at_zero(total).sf[0]
        return Pieces(corners, sf, noise, extends=False, is_inverted=True)


def _first_order_at_zero(loss: SumLoss, x: Array) -> Array:
    """At x = 0, a function with the slope of sf there, which a table does not show."""
    x = jnp.where(x == 0, x, 0)
    none = []
    for claims, count in loss._summands():
        w = claims._tail(x, SURVIVAL)
        none.append(1 - w if count is None else jnp.exp(count.log_pgf(w)))
    return -jnp.stack(none).prod(0)
