"""The one kind of model that is estimated: a chain, a clock, and coefficients for covariates."""

from typing import Any, NamedTuple, Protocol, Self

import equinox as eqx
from jaxtyping import Array, Bool, Float

from .._data.observations import Observations, require_counts, require_shape
from .._distributions import InhomogeneousPhaseType, PhaseType
from .._distributions.arguments import require_distribution
from .._distributions.chains.chain_law import ChainLaw, Sets
from .._distributions.clocks.clock_types import PLAIN
from .._distributions.excess import Excess
from .._expm import Chain

# The laws that have a likelihood.
Distribution = ChainLaw | InhomogeneousPhaseType


class Family(NamedTuple):
    """One of the four classes of `ChainLaw`, with the `sets` of a multivariate one."""

    cls: type[ChainLaw] = PhaseType
    sets: Sets | None = None

    @classmethod
    def of(cls, law: Distribution) -> Self:
        """The family that a law belongs to, or its `base` if it runs on a clock."""
        return cls(type(law._base), law._base._component_sets)

    @property
    def discrete(self) -> bool:
        """Whether time is whole."""
        return self.cls._discrete

    def from_chain(self, chain: Chain) -> ChainLaw:
        """The law of a valid chain."""
        return self.cls._from_chain(chain, self.sets)

    def require_suited(self, data: Observations, name: str) -> None:
        """Refuse data that lack the components of the class, or counts that are not whole."""
        event = () if self.sets is None else (len(self.sets),)
        require_shape(data, event, name, f"a {self.cls.__name__}")
        if self.discrete:
            require_counts(data, name)


class ReadableClock(Protocol):
    """What the likelihood needs of a clock. A `Clock` is one, and a fit searches with another."""

    @property
    def unit(self) -> Array | float:
        """A size at which the clock can be read, whatever its parameters."""

    def read(self, x: Array) -> tuple[Array, Array]:
        """The time and the log of its derivative, at finite x > 0 with rows on the last axis."""


class Coefficients(NamedTuple):
    """How the k covariates w of a row act on its law. `None` is no such effect.

    Attributes:
        slopes: A row has the factor exp(w . slopes). An offset counts as a last covariate.
        acts_on_time: Whether that factor multiplies the variable (accelerated failure time), or
            else all rates (proportional intensities). It may be traced.
        start: The chain starts in the phases by softmax(w . start), in place of `pi`.
    """

    slopes: Float[Array, " k"] | None = None
    acts_on_time: Bool[Array, ""] | bool = False
    start: Float[Array, "k p"] | None = None


class Model(eqx.Module):
    """A single model: an observation is the size at which `clock` shows the time of `chain`.

    The likelihood takes every entry of the chain as a variable of its own, so its gradient in them
    is an E-step.
    """

    chain: Chain
    family: Family = eqx.field(static=True, default=Family())
    clock: ReadableClock | None = None
    coefficients: Coefficients | None = None

    @classmethod
    def of(cls, law: Distribution) -> Self:
        """The model of a single law."""
        clock = None if law._clock_type is PLAIN else law._clock
        return cls(law._base._chain, Family.of(law), clock)


def require_law(value: object, name: str) -> Any:
    """`value`, which must be a law that has a likelihood."""
    if isinstance(value, Excess):
        raise ValueError(
            f"`{name}` is the excess of a law on a clock. Pass the law itself, and the values with "
            "their threshold added, as `Observations(..., left_truncation=threshold)`."
        )
    if isinstance(value, InhomogeneousPhaseType):
        return value._broadcasted()
    return require_distribution(value, name)
