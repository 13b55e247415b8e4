"""The prior of a clock: independent log-normal laws of its unit and its power."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, ndtri
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float

from ..._distributions.clocks.clock import Clock
from ..._distributions.clocks.clock_types import CLOCKS, ClockType
from ..laws import Law, law_of


class ClockPrior(eqx.Module):
    """The prior of the clock named `tail`. Where its power has a lower bound, the law is cut there.

    A vector of length 2 has an entry for the unit, and one for the power. Their offsets are the
    logarithms of their ratios to the medians.

    Attributes:
        unit: The median of the unit, and the standard deviation of its logarithm. A unit that the
            rates can make up for is fixed at the median.
        power: The same for the power, or `None` if the clock has none.
    """

    unit: Float[Array, " 2"]
    power: Float[Array, " 2"] | None
    tail: str = eqx.field(static=True)

    @property
    def type(self) -> ClockType:
        """All that is known of the clock."""
        return CLOCKS[self.tail]

    @property
    def medians(self) -> Float[Array, " 2"]:
        """The medians of the unit and the power, before any cut."""
        return self._parameters()[0]

    @property
    def deviations(self) -> Float[Array, " 2"]:
        """The standard deviations of their logarithms."""
        return self._parameters()[1]

    @property
    def is_free(self) -> Bool[np.ndarray, " 2"]:
        """Which of the two are sampled."""
        return np.array([self.type.fits_unit, self.type.has_power])

    def clock_at(self, offsets: Float[Array, "*batch 2"]) -> Clock:
        """The clock with these `offsets`. A power below its bound is reflected in the logarithm."""
        values = jnp.broadcast_to(self.medians, offsets.shape) * jnp.exp(offsets)
        unit, power = jnp.unstack(values, axis=-1)
        bound = self.type.least_power
        if bound:
            power = jnp.where(power < bound, bound * (bound / power), power)
        return Clock(self.type, unit, power)

    def offsets_of(self, clock: Clock) -> Float[Array, " 2"]:
        """The offsets of one clock."""
        return jnp.log(jnp.stack([clock.unit, clock.power]) / self.medians)

    def sample(self, u: Float[Array, " 2"]) -> Clock:
        """A clock from the prior, by inversion of the uniform numbers `u`."""
        u = u.clip(max=1 - jnp.finfo(u.dtype).epsneg)  # In single precision, one may round to 1.
        offsets = -self.deviations * ndtri(u * jnp.exp(self._log_uncut_shares()))
        return self.clock_at(jnp.where(self.is_free, offsets, 0))

    def log_prob(self, clock: Clock) -> Float[Array, ""]:
        """The log density of the free ones among the unit and the power of one clock."""
        logs = jnp.log(jnp.stack([clock.unit, clock.power]))
        uncut = norm.logpdf(logs, jnp.log(self.medians), self.deviations) - logs
        return (uncut - self._log_uncut_shares()).sum(where=self.is_free)

    def log_offset_density(self, clock: Clock) -> Float[Array, ""]:
        """The log density of the offsets of one clock, up to a constant."""
        return -((self.offsets_of(clock) / self.deviations) ** 2).sum() / 2

    def in_own_unit(self, law: Law) -> tuple[Law, Float[Array, ""]]:
        """The same law, in the unit at which this prior may fix it, and the factor on its rates."""
        clock = law._clock
        if self.type.fits_unit:
            return law, jnp.ones_like(clock.unit)
        unit = self.medians[0]
        factor, _ = clock.read(unit)
        chain = law._base._chain
        chain = chain._replace(jumps=chain.jumps * factor, exits=chain.exits * factor)
        return law_of(chain, Clock(self.type, unit, clock.power)), factor

    def _parameters(self) -> Float[Array, "2 2"]:
        """The medians above the deviations. A clock without a power has it fixed at 1."""
        power = jnp.ones_like(self.unit) if self.power is None else self.power
        return jnp.stack([self.unit, power], 1)

    def _log_uncut_shares(self) -> Float[Array, " 2"]:
        """The log probability that each log-normal law gives to the allowed values."""
        bound = self.type.least_power
        if not bound:
            return jnp.zeros_like(self.unit)
        above_bound = log_ndtr(jnp.log(self.medians / bound) / self.deviations)
        return above_bound.at[0].set(0)
