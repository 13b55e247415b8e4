"""The moments of any layer of a loss, from its table. Losses with no formula for them use these."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._core.inputs import nan_unless
from .table import SurvivalTable, Tabulated, tabulate

UNSETTLED = (
    "The far tail of `sf` has too few digits, or is too near to having no such moment, or `sf` is "
    "not smooth. With a limit, as in `limited_mean`, the far tail does not matter."
)


def layer_integral(
    loss: Tabulated, origin: Array | float, lower: Array, upper: Array | None, order: int
) -> Array:
    """The integrals of sf(`origin` + u) d u^order. NaN where they cannot be settled."""
    upper = jnp.full_like(lower, jnp.inf) if upper is None else upper
    reach = jnp.where(jnp.isnan(upper), 0, upper).max(initial=0)
    table = tabulate(loss, origin, 2 * reach)
    values, is_settled = integral_with_remainder(table, lower, upper, order)
    return nan_unless(values, is_settled & ~jnp.isnan(lower) & ~jnp.isnan(upper))


def integral_with_remainder(
    table: SurvivalTable,
    lower: Array,
    upper: Array,
    order: int,
    center: Array | float = 0.0,
) -> tuple[Float[Array, " n"], Bool[Array, " n"]]:
    """The integrals of sf d (x - `center`)^order, and whether they are settled."""

    def moment(low: Array, high: Array) -> Array:
        x, weights = table.rule(low, high)
        # The weight is multiplied in first, or a far node's power would overflow.
        for _ in range(order - 1):
            weights *= x - center
        return order * weights.sum()

    values = table.integral(lower, upper) if order == 1 else jax.vmap(moment)(lower, upper)
    top = lax.stop_gradient(table.top)
    remainder, is_settled = table.remainder(order, values.max(initial=0))
    is_open = (upper == jnp.inf) & (lower < jnp.inf)
    is_within = table.is_trusted(jnp.where(is_open, top, jnp.where(upper < jnp.inf, upper, 0)))
    # Beyond the table, all that is left of a finite integral is negligible beside the whole.
    remainder = jnp.where(is_open & ((lower <= top) | (remainder == jnp.inf)), remainder, 0)
    return values + remainder, is_within & (is_settled | ~is_open)


def layer_variance(
    loss: Tabulated, cdf: Callable[[Array], Array], origin: Array | float, width: Array | None
) -> Float[Array, ""]:
    """The variance of min((X - `origin`)+, `width`).

    It integrates the `cdf` below the mean and sf above it, so that nothing cancels.
    """
    table = tabulate(loss, origin, jnp.inf if width is None else 2 * width)
    zero = jnp.zeros(1, table.unit.dtype)
    upper = zero + (jnp.inf if width is None else width)
    mean, has_mean = integral_with_remainder(table, zero, upper, 1)
    center = jnp.where(mean == jnp.inf, 0, mean)
    above, is_settled = integral_with_remainder(table, center, upper, 2, center[0])
    x, weights = table.rule(zero[0], center[0])
    sf = table.sf(x)
    below = 2 * weights / jnp.where(sf > 0, sf, 1) * (center - x) * cdf(origin + x)
    return nan_unless(above + below.sum(), has_mean & is_settled)[0]
