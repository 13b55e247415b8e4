"""What `InhomogeneousPhaseType` and its `Excess` share: a `PhaseType` on a named clock."""

from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.inputs import nan_unless
from .clocks import formulas
from .clocks.clock import Clock
from .clocks.clock_types import CLOCKS, ClockType
from .clocks.integrals import TOO_HEAVY
from .continuous import ContinuousLoss
from .core import Remedies
from .phase_type import PhaseType


class LawOnClock(ContinuousLoss):
    """The size at which the clock `tail`, with this `unit` and `power`, shows the time `base`."""

    base: PhaseType
    unit: Float[Array, "*batch"]
    power: Float[Array, "*batch"]
    tail: str = eqx.field(static=True)

    _own_remedies: ClassVar[Remedies] = Remedies(integrals=TOO_HEAVY, moments=TOO_HEAVY)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the parameters, () for a single model."""
        return self.base.batch_shape

    @property
    def phases(self) -> int:
        """The number of phases of `base`."""
        return self.base.phases

    @property
    def atom(self) -> Float[Array, "*batch"]:
        """The probability of exactly zero."""
        return self.base.atom

    @property
    def _origin(self) -> Float[Array, "*batch"] | None:
        """The size from which the clock counts, if that is not zero."""
        return None

    @property
    def _base(self) -> PhaseType:
        return self.base

    def _with_base(self, base: PhaseType) -> Self:
        return eqx.tree_at(lambda law: law.base, self, base)

    @property
    def _clock_type(self) -> ClockType:
        return CLOCKS[self.tail]

    @property
    def _clock(self) -> Clock:
        """Its unit is NaN if a parameter has been moved out of its range."""
        kind = self._clock_type
        is_valid = (self.unit > 0) & (self.power > 0) & (self.power >= kind.least_power)
        power = self.power if kind.has_power else jnp.ones_like(self.power)
        return Clock(kind, nan_unless(self.unit, is_valid), power, self._origin)

    def _density_or_tail(self, x: Array, kind: int, log: bool) -> Array:
        return formulas.density_or_tail(self.base, self._clock, x, kind, log)

    def _hazard(self, x: Array) -> Array:
        return formulas.hazard(self.base, self._clock, x)

    def _advice_for_plain_phases(self) -> str:
        return "This needs plain phases: fit them with `tail=None`, or use `fit_density`"
