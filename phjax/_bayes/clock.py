"""A law as the sampler holds it: a chain, and for a heavy tail the clock that it runs on."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._data import Rows
from .._distributions import PhaseType
from .._distributions.arguments import require_distribution
from .._distributions.clocks import CLOCKS
from .._distributions.inhomogeneous import InhomogeneousPhaseType
from .._expm import Chain
from .._inputs import unchecked

Law = PhaseType | InhomogeneousPhaseType


class Clock(eqx.Module):
    """A `tail` with its unit and its power, on the last axis: once, or for each row."""

    values: Float[Array, "*rows 2"]
    tail: str = eqx.field(static=True)

    @classmethod
    def at(cls, offsets: Array, prior: Any) -> "Clock":
        """With logarithms at these `offsets` from those of the prior's medians.

        A power that may not fall below 1 is reflected there.
        """
        medians = jnp.broadcast_to(clock_prior(prior)[0], offsets.shape)
        unit, power = jnp.unstack(medians * jnp.exp(offsets), axis=-1)
        power = jnp.where(power < 1, 1 / power, power) if is_cut(prior.tail) else power
        return cls(jnp.stack([unit, power], -1), prior.tail)

    def time(self, x: Array) -> Array:
        """What the clock shows at x. Zero, infinity and what is below zero stay as they are."""
        (unit, power), inside = jnp.unstack(self.values, axis=-1), (x > 0) & (x < np.inf)
        time = CLOCKS[self.tail].time(jnp.where(inside, x, unit) / unit, power)
        return jnp.where(inside, jnp.maximum(time, jnp.finfo(x.dtype).tiny), x)

    def log_speed(self, rows: Rows) -> Array:
        """What the clock adds to the log density of each row that is a value."""
        (unit, power), exact = jnp.unstack(self.values, axis=-1), rows.lower == rows.upper
        z = jnp.where(exact, rows.lower, unit) / unit
        return jnp.where(exact, CLOCKS[self.tail].log_rate(z, power) - jnp.log(unit), 0)


def moved(rows: Rows, clock: Clock | None) -> Rows:
    """The rows in the time of the chain."""
    if clock is None:
        return rows
    lower, upper, left, right = map(clock.time, rows.bounds)
    # A value must stay one, however the compiler rounds its two bounds.
    return rows.with_bounds((lower, jnp.where(rows.lower == rows.upper, lower, upper), left, right))


def is_cut(tail: str) -> bool:
    """Whether the power is at least 1."""
    return CLOCKS[tail].least_power == 1


def clock_prior(prior: Any) -> tuple[Array, Array, np.ndarray]:
    """For the unit and the power: the medians, the deviations of their logs, and which are free."""
    power = jnp.ones_like(prior.unit) if prior.power is None else prior.power
    medians, deviations = jnp.stack([prior.unit, power], 1)
    return medians, deviations, np.array([CLOCKS[prior.tail].fits_unit, prior.power is not None])


def require_law(value: Any, name: str) -> Law:
    """`value`, which must be a law that the sampler can draw."""
    return require_distribution(value, name, PhaseType, InhomogeneousPhaseType)


def tail_of(law: Law) -> str | None:
    """The name of a law's clock, if it has one."""
    return getattr(law, "tail", None)


def base_of(law: Law) -> PhaseType:
    """The law without its clock."""
    return law if isinstance(law, PhaseType) else law.base


def parts_of(law: Law) -> tuple[Chain, Clock | None]:
    """The chain and the clock."""
    if isinstance(law, PhaseType):
        return law._chain, None
    return law.base._chain, Clock(jnp.stack([law.unit, law.power], -1), law.tail)


def law_of(chain: Chain, clock: Clock | None) -> Law:
    """The way back from `parts_of`."""
    if clock is None:
        return PhaseType._of(chain)
    unit, power = jnp.unstack(clock.values, axis=-1)
    fields = {"base": PhaseType._of(chain), "unit": unit, "power": power, "tail": clock.tail}
    return unchecked(InhomogeneousPhaseType, **fields)


def in_unit_of(prior: Any, law: Law) -> tuple[Law, Array | float]:
    """The same law, with the unit at which the prior may fix it, and the factor on its rates."""
    chain, clock = parts_of(law)
    if clock is None or CLOCKS[clock.tail].fits_unit:
        return law, 1.0
    factor = clock.time(prior.unit[0])
    chain = chain._replace(jumps=chain.jumps * factor, exits=chain.exits * factor)
    return law_of(chain, Clock(clock.values.at[0].set(prior.unit[0]), clock.tail)), factor
