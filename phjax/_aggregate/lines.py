"""The lines of a sum. Each is a number of independent claims, whose law is given by a table.

A transform is kept as w = 1 - E exp(-sX), which holds the digits of a value near 1.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from .._core.linear import safe_log
from .._core.programs import wants_fallback
from .._distributions import Loss
from .._distributions.tables.branch import Branch
from .._distributions.tables.table import SurvivalTable, tabulate
from .counts import Count
from .transform import (
    Grid,
    Samples,
    Spectrum,
    as_complex,
    continuation,
    sample_branches,
    sample_extension,
    sample_table,
    spectrum,
)


class Expansion(NamedTuple):
    """E exp(-sX) as 1 - `w`, plus exp(-s c) times a `step` for each corner c that is set apart.

    Each part is the transform of something that is smooth after its start.
    """

    w: Complex[Array, " terms"]
    steps: Complex[Array, "corners terms"]


class Line(eqx.Module):
    """A `count` of claims with the survival function in the `table`. A count of `None` is one.

    Attributes:
        within: The integral of sf over the table.
        beyond: That beyond the table. It is infinite if there is no mean, and NaN if
            it cannot be settled.
    """

    table: SurvivalTable
    count: Count | None
    within: Float[Array, ""]
    beyond: Float[Array, ""]

    @classmethod
    def of(cls, claims: Loss, count: Count | None, depth: float = 1e-100) -> "Line":
        """The line of one member of a batch."""
        table = tabulate(claims, depth=depth)
        within = table.area
        beyond, is_settled = table.remainder(1, within)
        if claims._has_own_integrals and wants_fallback():
            exact = claims._stop_loss(lax.stop_gradient(table.top)[None])[0]
            beyond, is_settled = jnp.where(is_settled, beyond, exact), jnp.ones((), bool)
        return cls(table, count, within, jnp.where(is_settled, beyond, jnp.nan))

    @property
    def claims_expected(self) -> Float[Array, ""]:
        """The mean of the count."""
        return jnp.ones_like(self.beyond) if self.count is None else self.count.mean

    @property
    def claim_mean(self) -> Float[Array, ""]:
        """The mean of a claim. It may be infinite."""
        return self.within + self.beyond

    @property
    def paid(self) -> Float[Array, ""]:
        """The probability that a claim is positive."""
        return self.table.paid

    def claim_integral(self, lower: Array, upper: Array) -> Array:
        """The integrals of a claim's sf between these ends. The upper one may be infinite."""
        is_open = (upper == jnp.inf) & ((lower <= self.table.top) | (self.beyond == jnp.inf))
        return self.table.integral(lower, upper) + jnp.where(is_open, self.beyond, 0)

    def expected_layers(self, lower: Array, upper: Array) -> Array:
        """The expected total of the layers of all claims between these ends."""
        values = self.claim_integral(lower, upper)
        is_infinite = values == jnp.inf
        finite = self.claims_expected * jnp.where(is_infinite, 0, values)
        return jnp.where(is_infinite & (self.claims_expected > 0), jnp.inf, finite)

    def corner_rates(self, drops: Float[Array, " corners"]) -> Float[Array, " corners"]:
        """About how many claims make use of each corner, at which a claim's sf has these drops."""
        return self.claims_expected * drops

    def transform(self, grid: Grid) -> tuple[Complex[Array, " terms"], Float[Array, ""]]:
        """w for claims capped at the end of the grid, and their mean in periods."""
        samples = sample_table(self.table, grid)
        return self._whole(spectrum(samples, grid), grid), samples.mass

    def sample_parts(self, grid: Grid, is_apart: Bool[Array, " corners"], fade: Array) -> Samples:
        """Along a leading axis: sf without the corners that are set apart, then what each takes.

        Those corners are the last ones. A piece goes on smoothly beyond its corner, and then fades
        back to its last value, with the width `fade`. That keeps the parts from growing large.
        """
        table = self.table
        if table.corner_count == 0:
            return jax.tree.map(lambda x: x[None], sample_table(table, grid))
        pieces = len(table.starts)
        branches = jax.vmap(Branch.faded, (0, 0, None))(
            table.branches, table.widths, fade / table.unit
        )
        # Up to the first corner that is set apart, the pieces are as they are.
        is_cut_off = jnp.cumsum(jnp.pad(is_apart, (1, 0)).astype(jnp.int32)) > 0
        is_last = jnp.append(is_cut_off[1:], False)[:pieces]
        widths = jnp.where(is_cut_off[:pieces], 0, jnp.where(is_last, jnp.inf, table.widths))
        endless = jnp.full(pieces - 1, jnp.inf, widths.dtype)
        laid = sample_branches(
            jax.tree.map(lambda x: jnp.concatenate([x, x[1:]]), branches),
            jnp.pad(table.starts, (0, pieces - 1)),
            jnp.concatenate([widths, endless]),
            table.unit,
            grid,
        )
        count = table.corner_count
        before = jax.vmap(lambda branch, start: sample_extension(branch, start, table.unit, grid))(
            jax.tree.map(lambda x: x[:count], branches),
            jnp.where(table.widths < jnp.inf, table.widths, 0)[:count],
        )

        def parts(laid: Array, before: Array) -> Array:
            steps = before.at[: pieces - 1].add(-laid[pieces:])
            return jnp.concatenate([laid[:pieces].sum(0, keepdims=True), steps])

        return jax.tree.map(parts, laid, before)

    def expansion(self, parts: Samples, grid: Grid) -> Expansion:
        """The transforms of what `sample_parts` gives."""

        def transform(part: Samples) -> Array:
            # A cap at the end of the grid would be one more corner, and high powers magnify it.
            return spectrum(part, grid).transform + continuation(part, grid)

        products = grid.points[None] * jax.vmap(transform)(parts)
        return Expansion(products[0], products[1:])

    def _whole(self, spectrum: Spectrum, grid: Grid) -> Array:
        """w, from the spectrum of all of sf."""
        return grid.points * spectrum.transform


class LadderLine(Line):
    """The amounts by which a reserve falls below its earlier lows, under Poisson arrivals.

    They have the density sf / `claim_mean`, and a geometric count. Their sum is the maximum loss.
    Here w is not divided by that mean, and the parameters of the `count` are.
    """

    def corner_rates(self, drops: Float[Array, " corners"]) -> Float[Array, " corners"]:
        """A jump of a claim's sf is a kink of a ladder height's."""
        kinks = drops * jnp.where(drops > 0, self.table.corners, 0) / 8
        return jnp.minimum(self.claims_expected * kinks, 1)

    def _whole(self, spectrum: Spectrum, grid: Grid) -> Array:
        end = grid.end[None]
        tail = self.claim_integral(end, end + jnp.inf)[0]
        tail = jnp.where(tail == jnp.inf, 0, tail)
        # The ladder heights are capped at the end, which is a quarter of the period.
        at_end = jnp.exp(as_complex(safe_log(tail)) - grid.points / 4)
        return as_complex(grid.period) * spectrum.complement + as_complex(tail) - at_end

    def expansion(self, parts: Samples, grid: Grid) -> Expansion:
        """Here the parts are those of a density."""
        transforms = jax.vmap(lambda part: spectrum(part, grid).transform)(parts)
        transforms *= as_complex(grid.period)
        mean = jnp.where(self.claim_mean == jnp.inf, 0, self.claim_mean)
        return Expansion(as_complex(mean) - transforms[0], -transforms[1:])
