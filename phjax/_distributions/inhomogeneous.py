"""The phase-type distribution on another clock, and its claims above a deductible."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._calls import Outcome, carefully
from .._inputs import Numbers, as_float, on_host, poisoned, positive, require, unchecked
from . import formulas
from .arguments import aligned, require_distribution, with_points
from .clocked import Clocked
from .clocks import CLOCKS, clock_named
from .phase_type import PhaseType
from .timing import Timing


class InhomogeneousPhaseType(Clocked):
    """A `PhaseType` run on another clock, so that sf(x) = `base.sf(clock(x / unit))`.

    The chain shapes the body of the law, and the clock its tail. `base`, `unit` and `power`
    broadcast to one `batch_shape`.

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

    unit: Float[Array, "*batch"]
    power: Float[Array, "*batch"]
    tail: str = eqx.field(static=True)

    def __init__(self, base: PhaseType, tail: str, unit: Numbers = 1.0, power: Numbers = 1.0):
        base, clock = require_distribution(base, "base", PhaseType), clock_named(tail)
        unit = positive(as_float(unit, "unit", base.pi.dtype), "unit")
        power = positive(as_float(power, "power", base.pi.dtype), "power")
        if not clock.has_power:
            demand = f'the {tail!r} clock has no power. Leave it out, or take "burr" or "weibull"'
            power = require(on_host(power) == 1, power, "power", demand)
        demand = f"the {tail!r} clock needs a power of {clock.least_power:g} or more"
        power = require(on_host(power) >= clock.least_power, power, "power", demand)
        self.base, self.unit, self.power = aligned(base=(base, 0), unit=(unit, 0), power=(power, 0))
        self.tail = tail

    def excess(self, d: Numbers) -> "Excess":
        """The law of X - d given X > d, for d >= 0, with batch shape `batch_shape + d.shape`.

        It has the methods of this class, and serves as `claims` wherever this one does.
        """
        return _excess(self, d)

    @property
    def _timing(self) -> Timing:
        return _timing(self, None)

    def _scaled(self, factor: Array) -> Self:
        return eqx.tree_at(lambda law: law.unit, self, self.unit * factor)


class Excess(Clocked):
    """By how much a law on a clock passes a `threshold`, given that it does.

    Its `base` starts in the phase that the chain was in at the threshold.
    """

    unit: Float[Array, "*batch"]
    power: Float[Array, "*batch"]
    threshold: Float[Array, "*batch"]
    tail: str = eqx.field(static=True)

    def excess(self, d: Numbers) -> "Excess":
        """The law of X - d given X > d, for d >= 0, with batch shape `batch_shape + d.shape`."""
        return _excess(self, d)

    @property
    def _timing(self) -> Timing:
        return _timing(self, self.threshold)

    def _scaled(self, factor: Array) -> Self:
        sizes = self.unit * factor, self.threshold * factor
        return eqx.tree_at(lambda law: (law.unit, law.threshold), self, sizes)


def _timing(law: InhomogeneousPhaseType | Excess, origin: Array | None) -> Timing:
    """NaN for a parameter that has been moved out of its range."""
    clock = CLOCKS[law.tail]
    valid = (law.unit > 0) & (law.power > 0) & (law.power >= clock.least_power)
    power = law.power if clock.has_power else jnp.ones_like(law.power)
    return Timing(clock, poisoned(law.unit, valid), power, origin)


def _excess(law: Clocked, d: Numbers) -> Excess:
    law, d = with_points(law, d=d)
    valid = ~((on_host(d) < 0) | (on_host(d) == jnp.inf))
    return carefully(_above, law, require(valid, d, "d", "it must be finite and not negative"))


def _above(law: InhomogeneousPhaseType | Excess, d: Array, careful: bool) -> Outcome:
    timing = law._timing
    base, lost = formulas.excess(law.base, timing.time(d), careful)
    threshold = d if timing.origin is None else timing.origin + d
    unit, power = jax.tree.map(lambda x: jnp.full_like(d, x), (law.unit, law.power))
    fields = {"unit": unit, "power": power, "threshold": threshold, "tail": law.tail}
    return Outcome(unchecked(Excess, base=base, **fields), lost)
