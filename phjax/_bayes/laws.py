"""The laws that the sampler draws, and the way back to them from a `Model`."""

from typing import TypeAlias, cast

from .._core.inputs import unchecked
from .._distributions import InhomogeneousPhaseType, PhaseType
from .._distributions.arguments import require_distribution
from .._distributions.clocks.clock import Clock
from .._expm import Chain
from .._likelihood import Model

Law: TypeAlias = PhaseType | InhomogeneousPhaseType


def checked_law(value: object, name: str) -> Law:
    """The argument `name`, which must be a law that the sampler can draw."""
    return require_distribution(value, name, PhaseType, InhomogeneousPhaseType)


def tail_of(law: Law) -> str | None:
    """The name of a law's clock, or `None` if it has none."""
    return law._clock_type.name


def clock_of(model: Model) -> Clock | None:
    """The clock of one of the sampler's models, which is always a `Clock` if there is one."""
    return cast(Clock | None, model.clock)


def law_of(chain: Chain, clock: Clock | None) -> Law:
    """The law of a valid chain, on a clock or without one."""
    base = PhaseType._from_chain(chain)
    if clock is None:
        return base
    return unchecked(
        InhomogeneousPhaseType, base=base, tail=clock.type.name, unit=clock.unit, power=clock.power
    )
