"""The phase-type distribution on another clock."""

from typing import Self

import equinox as eqx
from jaxtyping import Array, Float

from .._core.inputs import Numbers, as_float, numpy_if_concrete, require, require_positive
from .arguments import broadcast_batches, require_distribution
from .clocks.clock_types import clock_named
from .excess import Excess, excess_over
from .on_clock import LawOnClock
from .phase_type import PhaseType


class InhomogeneousPhaseType(LawOnClock):
    """A `PhaseType` run on another clock, so that sf(x) = `base.sf(clock(x / unit))`.

    The chain shapes the body of the law, and the clock its tail. It has the methods of a `Loss`.
    `base`, `unit` and `power` broadcast to one `batch_shape`.

    | `tail` | clock(z) | With one phase |
    | --- | --- | --- |
    | `"pareto"` | log(1 + z) | Lomax |
    | `"burr"` | log(1 + z^power) | Burr XII |
    | `"lognormal"` | log(1 + z)^power, with power >= 1 | a tail like the log-normal's |
    | `"weibull"` | z^power | Weibull |
    | `"gompertz"` | e^z - 1 | Gompertz |

    Example:
        >>> claims = ph.InhomogeneousPhaseType(ph.exponential(2.0), "pareto", unit=3.0)
        >>> print(f"{claims.sf(3.0):.2f} {claims.mean():.2f} {claims.var()}")
        0.25 3.00 inf
    """

    def __init__(self, base: PhaseType, tail: str, unit: Numbers = 1.0, power: Numbers = 1.0):
        base = require_distribution(base, "base", PhaseType)
        clock = clock_named(tail)
        unit = require_positive(as_float(unit, "unit", base._dtype), "unit")
        power = require_positive(as_float(power, "power", base._dtype), "power")
        if not clock.has_power:
            demand = f'the {tail!r} clock has no power. Leave it out, or take "burr" or "weibull"'
            power = require(numpy_if_concrete(power) == 1, power, "power", demand)
        demand = f"the {tail!r} clock needs a power of {clock.least_power:g} or more"
        power = require(numpy_if_concrete(power) >= clock.least_power, power, "power", demand)
        self.base, self.unit, self.power = broadcast_batches(
            base=(base, 0), unit=(unit, 0), power=(power, 0)
        )
        self.tail = tail

    def excess(self, d: Numbers) -> Excess:
        """The law of X - d given X > d, for d >= 0, with batch shape `batch_shape + d.shape`.

        It has the methods of this class, and serves as `claims` wherever this one does.
        """
        return excess_over(self, d)

    def _scaled(self, factor: Float[Array, ""]) -> Self:
        return eqx.tree_at(lambda law: law.unit, self, self.unit * factor)
