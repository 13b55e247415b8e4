"""A sum of independent lines: its transform, and what is known of it without a series."""

from itertools import compress
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from .._core.linear import safe_log
from .._distributions.tables.table import SurvivalTable
from .lines import Line
from .transform import Grid, as_complex

# A sum of positive claims falls so many deviations below its mean with a chance under e^-40.
_DEVIATIONS = 9


class Ripple(NamedTuple):
    """How much the claims of a line resemble each other, so that their sum has a rhythm.

    Attributes:
        size: About the median of the claims that are paid.
        mean: Their mean, without the largest.
        likeness: The factor by which each further claim weakens the strongest rhythm.
    """

    size: Float[Array, ""]
    mean: Float[Array, ""]
    likeness: Float[Array, ""]

    @classmethod
    def of(cls, table: SurvivalTable) -> Self:
        """From the transform of a histogram, with 32 bins to a median and 8 medians in all."""
        table = lax.stop_gradient(table)
        paid = table.paid
        size = table.rough_isf(paid[None] / 2)[0]
        size = jnp.where(size > 0, size, table.unit)
        sf = table.sf(size * (lax.iota(size.dtype, 257) / 32))
        masses = -jnp.diff(sf) / jnp.where(paid > 0, sf[0] - sf[-1], 1)
        # From 0.4 to 4 waves in a median. A rhythm needs claims of a whole number of waves.
        waves = jnp.fft.rfft(jnp.pad(masses, (1, 767)))[13:129]
        likeness = jnp.where(waves.real > 0.9 * jnp.abs(waves), jnp.abs(waves), 0).max()
        mean = size * (masses * lax.iota(size.dtype, 256)).sum() / 32
        return cls(size, jnp.maximum(mean, size), jnp.minimum(likeness, 1))


class Bulk(NamedTuple):
    """The `mean` and `variance` of a line whose claims are held to a `cap`, their usual largest."""

    mean: Float[Array, ""]
    variance: Float[Array, ""]
    cap: Float[Array, ""]

    @classmethod
    def of(cls, line: Line) -> Self:
        """For a single claim, its second moment stands in for the variance."""
        line = lax.stop_gradient(line)
        expected = line.claims_expected
        cap = line.table.rough_isf((line.paid / (2 + expected * line.paid))[None])[0]
        x, weights = line.table.rule(jnp.zeros_like(cap), cap)
        first = weights.sum()
        second = 2 * (x * weights).sum()
        dispersion = 0 if line.count is None else line.count.dispersion
        return cls(expected * first, expected * (second + dispersion * first**2), cap)


class Sum(eqx.Module):
    """The sum S of independent `lines`.

    Attributes:
        tilt: The rate at which its tail decays, if that is known, and otherwise zero.
        shift: The series is that of S less this constant, which S all but surely passes.
        sure: Up to here, `sf` is 1 to the last digit. It is zero if there is no shift.
        ripples: Those of the lines that have a count.
        bulks: Those of all lines.
    """

    lines: tuple[Line, ...]
    tilt: Float[Array, ""]
    shift: Float[Array, ""]
    sure: Float[Array, ""]
    ripples: tuple[Ripple, ...] = ()
    bulks: tuple[Bulk, ...] = ()

    @classmethod
    def of(cls, lines: tuple[Line, ...]) -> Self:
        """The sum of these lines. Many small claims get a shift, and then need far fewer terms."""
        zero = jnp.zeros((), lines[0].beyond.dtype)
        bulks = tuple(map(Bulk.of, lines))
        is_counted = [line.count is not None for line in lines]
        mean, variance, cap = sum(
            map(jnp.stack, compress(bulks, is_counted)), jnp.stack([zero] * 3)
        )
        deviation = jnp.sqrt(variance)
        sure = mean - _DEVIATIONS * deviation
        shift = sure - deviation - cap
        has_shift = shift > 0
        return cls(
            lines,
            tilt=zero,
            shift=jnp.where(has_shift, shift, 0),
            sure=jnp.where(has_shift, sure, 0),
            ripples=tuple(Ripple.of(line.table) for line in compress(lines, is_counted)),
            bulks=bulks,
        )

    @property
    def has_corners(self) -> bool:
        """Whether the claims of some line may have corners."""
        return any(line.table.corner_count for line in self.lines)

    def chance_of_any(self, ws: list[Array], log_factor: Array | float = 0.0) -> Array:
        """1 - exp(`log_factor`) E (z_1^N_1 z_2^N_2 ...), from w = 1 - z for each line.

        For real w it is the chance that some claim does what each does with the chance w.
        """
        pairs = list(zip(self.lines, ws, strict=True))
        logs = sum(line.count.log_pgf(w) for line, w in pairs if line.count is not None)
        chance = -jnp.expm1(jnp.zeros_like(ws[0]) + logs + log_factor)
        for line, w in pairs:
            if line.count is None:
                chance += w * (1 - chance)
        return chance

    def chance_of_none(self, ws: list[Array]) -> Array:
        """1 - `chance_of_any`, with its digits where it is small."""
        factors = [
            1 - w if line.count is None else jnp.exp(line.count.log_pgf(w))
            for line, w in zip(self.lines, ws, strict=True)
        ]
        return jnp.stack(factors).prod(0)

    def transform(self, grid: Grid) -> tuple[Complex[Array, " terms"], Float[Array, ""]]:
        """The transform of sf, and the mean in periods: of S less the shift, with capped claims."""
        ws, means = zip(*(line.transform(grid) for line in self.lines), strict=True)
        shift = self.shift / grid.period
        mean = sum(
            line.claims_expected * mean for line, mean in zip(self.lines, means, strict=True)
        )
        chance = self.chance_of_any(list(ws), grid.points * as_complex(shift))
        return chance / grid.points, mean - shift

    def claim_integrals(self, lower: Array, upper: Array) -> Array:
        """The expected total of the layers of all claims between these ends."""
        return jnp.stack([line.expected_layers(lower, upper) for line in self.lines]).sum(0)

    def is_trusted(self, x: Array) -> Bool[Array, " n"]:
        """Whether all tables are accurate up to these sizes."""
        return jnp.stack([line.table.is_trusted(x) for line in self.lines]).all(0)

    def shortest_rhythm(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """The least size of similar claims whose rhythm may still show at x, or else infinity.

        Its waves come back in the series after a lull, so the lull would prove nothing.
        """
        if not self.ripples:
            return jnp.full_like(x, jnp.inf)
        counted = [line for line in lax.stop_gradient(self.lines) if line.count is not None]
        size, mean, likeness = map(jnp.stack, zip(*self.ripples, strict=True))
        expected = jnp.stack([line.claims_expected * line.paid for line in counted])
        most = jnp.stack([line.count.most(line.paid) for line in counted if line.count]) * mean
        total = (expected * mean).sum()
        claims = x[:, None] * (expected / jnp.where(total > 0, total, 1))[None]
        # Row i has the damping of line i's rhythm by a claim of each line.
        is_own = jnp.eye(len(size), dtype=bool)
        by_others = (1 - likeness)[None] * jnp.minimum(2 * size[None] / size[:, None], 1) ** 2
        by_own = -safe_log(jnp.maximum(likeness, 1e-9))
        weakening = (claims[:, None] * jnp.where(is_own, by_own[None], by_others)[None]).sum(-1)
        farthest = 3 * jnp.where(is_own | (likeness > 0.5)[None], most[None], 0).sum(1)
        shows = (weakening < -0.55 * jnp.log(jnp.finfo(x.dtype).eps)) & (
            x[:, None] < farthest[None]
        )
        return jnp.where(shows & (likeness * expected > 0)[None], size[None], jnp.inf).min(1)
