"""Laws of any class that has a likelihood, with or without a clock."""

from typing import Any, TypeAlias, cast

from jaxtyping import ArrayLike

from ..._distributions import InhomogeneousPhaseType, PhaseType
from ..._distributions.chains.chain_law import ChainLaw
from ..._distributions.clocks.clock_types import CLOCKS
from ..._likelihood.model import Distribution

# A `Distribution` whose class follows from the arguments of a call, such as the law of a `Fit`. As
# a union, it would make a user's type checker refuse every method that one of the classes lacks.
AnyLaw: TypeAlias = Any


def tail_of(law: Distribution) -> str | None:
    """The name of a law's clock, or `None` if it has none."""
    return law._clock_type.name


def clocked(law: Distribution) -> InhomogeneousPhaseType:
    """A law that is known to have a clock, typed as such. It checks and changes nothing."""
    return cast(InhomogeneousPhaseType, law)


def on_clock(base: ChainLaw, tail: str | None, unit: ArrayLike, power: ArrayLike) -> Distribution:
    """`base` on the clock `tail`, which takes the `power` if it has one. For `None`, `base`."""
    if tail is None:
        return base
    parameters = (unit, power) if CLOCKS[tail].has_power else (unit,)
    return InhomogeneousPhaseType(cast(PhaseType, base), tail, *parameters)
