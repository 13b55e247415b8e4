"""The clocks that a chain can be run on. All that the package knows of one stands in its class.

A clock is an increasing map from a size z, in the law's `unit`, to the time t of its chain. Every
clock starts like z^power, where a clock without a power has 1. To add one, write its class and list
it in `CLOCKS`. It can then be evaluated, fitted, sampled, saved and used as claims. The defaults
of `ClockType` describe a light tail. A heavy one also needs its own `log_size`, `size_growth_rate`
and `tail_index_factor`. `tail="auto"` tries every clock in `CLOCKS`.

The laws are those of Albrecher and Bladt (2019), "Inhomogeneous phase-type distributions and heavy
tails", and of Albrecher, Bladt and Yslas (2022), "Fitting inhomogeneous phase-type distributions to
data: the univariate and the multivariate case".
"""

import abc
import enum
import math

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array


class Growth(enum.Enum):
    """How a clock's time grows with a large size."""

    LOGARITHMIC = "like a power of log z, which makes the tail heavy"
    POWER = "like a power of z"
    EXPONENTIAL = "like e^z, which overflows at moderate sizes"


class ClockType(abc.ABC):
    """A family of clocks. Its functions take z > 0 or t > 0, and `time` and `size` zero too.

    Attributes:
        name: The argument `tail` that selects it. Saved files hold this.
        growth: How its time grows with a large size.
        has_power: Whether the power is a parameter.
        least_power: A power must be above zero, and this at least.
        raises_size: Whether the time is a function of z^power, so that a high power makes the
            whole clock steep around z = 1.
        fits_unit: Whether data can tell the unit from the rates of the chain.
        has_tail_index: Whether the tail index is finite at every power.
        limit_of_large_unit: What the law tends to as the unit grows, for the note of a fit.
        limit_of_least_power: What the law is at a positive `least_power`, likewise.
    """

    name: str | None
    growth: Growth
    has_power: bool = False
    least_power: float = 0.0
    raises_size: bool = False
    fits_unit: bool = True
    has_tail_index: bool = False
    limit_of_large_unit: str = "a plain phase-type law"
    limit_of_least_power: str = "the law with the least power"

    @abc.abstractmethod
    def time(self, z: Array, power: Array) -> Array:
        """The time t at the size z."""

    @abc.abstractmethod
    def log_rate(self, z: Array, power: Array) -> Array:
        """The logarithm of dt/dz."""

    @abc.abstractmethod
    def size(self, t: Array, power: Array) -> Array:
        """The size z at the time t: the inverse of `time`."""

    def log_size(self, t: Array, power: Array) -> Array:
        """The logarithm of `size`. Where that overflows early, this must be written out."""
        return jnp.log(self.size(t, power))

    def size_growth_rate(self, power: Array) -> Array:
        """A rate g for which the size is O(e^(gt)): the least, if there is one."""
        return jnp.zeros_like(power)

    def tail_index_factor(self, power: Array) -> Array:
        """The limit of t / log z. Times the chain's rate of decay, it is the tail index."""
        return jnp.full_like(power, jnp.inf)

    def grows_at_least_linearly(self, power: Array) -> Array | bool:
        """Whether t / z stays above zero, so that the law has exponential moments.

        It is plain `False` if no power makes it so, which spares ruin the search for their root.
        """
        return False if self.is_logarithmic else power >= 1

    def highest_power(self, dtype: DTypeLike) -> float:
        """The power at which a fit stops. Beyond it z^power keeps under half of its digits."""
        return float(np.finfo(dtype).eps) ** -0.45

    def log_largest_size(self, dtype: DTypeLike) -> float:
        """The logarithm of the largest z that a fit may give to the middle of its data."""
        span = log_longest_time(dtype)
        return math.log(span) if self.growth is Growth.EXPONENTIAL else span / 2

    @property
    def is_logarithmic(self) -> bool:
        """Whether the slowest phase sets a heavy tail, at every power."""
        return self.growth is Growth.LOGARITHMIC

    @property
    def can_steepen(self) -> bool:
        """Whether some parameters make the clock so steep that the law shrinks to a point."""
        return self.has_power or self.growth is Growth.EXPONENTIAL

    @property
    def tends_to_power_law(self) -> bool:
        """Whether, as the power grows, the law tends to a power law that starts at the unit."""
        return self.raises_size and self.is_logarithmic


class Plain(ClockType):
    """t = z: no clock, for code that treats a `PhaseType` like the other laws."""

    name = None
    growth = Growth.POWER
    fits_unit = False

    def time(self, z: Array, power: Array) -> Array:
        return z

    def log_rate(self, z: Array, power: Array) -> Array:
        return jnp.zeros_like(z)

    def size(self, t: Array, power: Array) -> Array:
        return t


class Pareto(ClockType):
    """t = log(1 + z). With one phase the law is Lomax's."""

    name = "pareto"
    growth = Growth.LOGARITHMIC
    has_tail_index = True

    def time(self, z: Array, power: Array) -> Array:
        return jnp.log1p(z)

    def log_rate(self, z: Array, power: Array) -> Array:
        return -jnp.log1p(z)

    def size(self, t: Array, power: Array) -> Array:
        return jnp.expm1(t)

    def log_size(self, t: Array, power: Array) -> Array:
        return _log_expm1(t)

    def size_growth_rate(self, power: Array) -> Array:
        return jnp.ones_like(power)

    def tail_index_factor(self, power: Array) -> Array:
        return jnp.ones_like(power)


class Burr(ClockType):
    """t = log(1 + z^power). With one phase the law is Burr's type XII."""

    name = "burr"
    growth = Growth.LOGARITHMIC
    has_power = True
    raises_size = True
    has_tail_index = True
    limit_of_large_unit = "`tail='weibull'`"

    def time(self, z: Array, power: Array) -> Array:
        return jnp.where(z == 0, 0, _softplus(power * _log_or_zero(z)))

    def log_rate(self, z: Array, power: Array) -> Array:
        return jnp.log(power) - jnp.log(z) - _softplus(-power * jnp.log(z))

    def size(self, t: Array, power: Array) -> Array:
        return jnp.where(t == 0, 0, jnp.exp(self.log_size(jnp.where(t == 0, 1, t), power)))

    def log_size(self, t: Array, power: Array) -> Array:
        return _log_expm1(t) / power

    def size_growth_rate(self, power: Array) -> Array:
        return jnp.reciprocal(power)

    def tail_index_factor(self, power: Array) -> Array:
        return power


class LogNormal(ClockType):
    """t = log(1 + z)^power, with a power of 1 or more. Its tail is like the log-normal's."""

    name = "lognormal"
    growth = Growth.LOGARITHMIC
    has_power = True
    least_power = 1.0
    limit_of_large_unit = "`tail='weibull'`"
    limit_of_least_power = "`tail='pareto'`"

    def time(self, z: Array, power: Array) -> Array:
        return _raised(jnp.log1p(z), power)

    def log_rate(self, z: Array, power: Array) -> Array:
        return jnp.log(power) + (power - 1) * jnp.log(jnp.log1p(z)) - jnp.log1p(z)

    def size(self, t: Array, power: Array) -> Array:
        return jnp.expm1(_raised(t, 1 / power))

    def log_size(self, t: Array, power: Array) -> Array:
        return _log_expm1(_raised(t, 1 / power))

    def size_growth_rate(self, power: Array) -> Array:
        return jnp.ones_like(power)

    def tail_index_factor(self, power: Array) -> Array:
        return jnp.where(power == 1, 1, jnp.full_like(power, jnp.inf))

    def highest_power(self, dtype: DTypeLike) -> float:
        """The power at which the largest size reaches the longest time."""
        return log_longest_time(dtype) / math.log(self.log_largest_size(dtype))


class Weibull(ClockType):
    """t = z^power. A change of unit is a change of all rates, so a fit holds the unit."""

    name = "weibull"
    growth = Growth.POWER
    has_power = True
    raises_size = True
    fits_unit = False

    def time(self, z: Array, power: Array) -> Array:
        return _raised(z, power)

    def log_rate(self, z: Array, power: Array) -> Array:
        return jnp.log(power) + (power - 1) * jnp.log(z)

    def size(self, t: Array, power: Array) -> Array:
        return _raised(t, 1 / power)

    def log_size(self, t: Array, power: Array) -> Array:
        return jnp.log(t) / power


class Gompertz(ClockType):
    """t = e^z - 1. With one phase the hazard grows exponentially, as human mortality does."""

    name = "gompertz"
    growth = Growth.EXPONENTIAL

    def time(self, z: Array, power: Array) -> Array:
        return jnp.expm1(z)

    def log_rate(self, z: Array, power: Array) -> Array:
        return z

    def size(self, t: Array, power: Array) -> Array:
        return jnp.log1p(t)


PLAIN = Plain()
CLOCKS: dict[str, ClockType] = {
    str(clock.name): clock for clock in (Pareto(), Burr(), LogNormal(), Weibull(), Gompertz())
}


def clock_named(tail: object) -> ClockType:
    """The clock that the argument `tail` names. Anything else is refused."""
    if not isinstance(tail, str) or tail not in CLOCKS:
        raise ValueError(
            f"`tail` is {tail!r}, but it must be one of {', '.join(map(repr, CLOCKS))}."
        )
    return CLOCKS[tail]


def clock_or_plain(tail: str | None) -> ClockType:
    """The clock of a valid `tail`, and `PLAIN` for `None`."""
    return PLAIN if tail is None else CLOCKS[tail]


def log_longest_time(dtype: DTypeLike) -> float:
    """The logarithm of the longest time of a fit. A fifth of the range is left for its rates."""
    return 0.8 * math.log(np.finfo(dtype).max)


def _log_or_zero(z: Array) -> Array:
    return jnp.log(jnp.where(z == 0, 1, z))


def _raised(z: Array, power: Array) -> Array:
    """z^power, whose derivatives at zero are zero."""
    return jnp.where(z == 0, 0, jnp.exp(power * _log_or_zero(z)))


def _log_expm1(t: Array) -> Array:
    """log(e^t - 1), which does not overflow."""
    return t + jnp.log(-jnp.expm1(-t))


def _softplus(y: Array) -> Array:
    """log(1 + e^y), with second derivatives that hold at zero too."""
    return jnp.where(y > 0, y, 0) + jnp.log1p(jnp.exp(jnp.where(y > 0, -y, y)))
