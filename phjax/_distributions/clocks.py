"""The clocks that a chain can be run on: increasing maps from a size z to the chain's time t.

Every one starts like z^power, where a clock without a power has 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

Map = Callable[[Array, Array], Array]


class Clock(NamedTuple):
    """Functions of z > 0 or t > 0, and of the power. `time` and `inverse` take zero too.

    Attributes:
        time: t at z.
        log_rate: The logarithm of dt/dz.
        inverse: z at t.
        log_inverse: Its logarithm, which is finite long after z has overflowed.
        growth: From the power, the least g for which z = O(e^(gt)).
        pace: From the power, the limit of t / log z. Times a rate of decay, it is the tail index.
        has_power: Whether the power is a parameter.
        fits_unit: Whether the unit can be told from the rates of the chain.
        least_power: A power must be above zero, and this at least.
    """

    time: Map
    log_rate: Map
    inverse: Map
    log_inverse: Map
    growth: Callable[[Array], Array]
    pace: Callable[[Array], Array]
    has_power: bool = True
    fits_unit: bool = True
    least_power: float = 0.0


def _log(z: Array) -> Array:
    return jnp.log(jnp.where(z == 0, 1, z))


def _raised(z: Array, power: Array) -> Array:
    """z^power, whose derivatives at zero are zero."""
    return jnp.where(z == 0, 0, jnp.exp(power * _log(z)))


def _log_expm1(t: Array) -> Array:
    return t + jnp.log(-jnp.expm1(-t))


def _softplus(y: Array) -> Array:
    return jnp.where(y > 0, y, 0) + jnp.log1p(jnp.exp(jnp.where(y > 0, -y, y)))


def _burr_inverse(t: Array, power: Array) -> Array:
    return jnp.where(t == 0, 0, jnp.exp(_log_expm1(jnp.where(t == 0, 1, t)) / power))


def _burr_log_rate(z: Array, power: Array) -> Array:
    return jnp.log(power) - jnp.log(z) - _softplus(-power * jnp.log(z))


def _lognormal_log_rate(z: Array, power: Array) -> Array:
    return jnp.log(power) + (power - 1) * jnp.log(jnp.log1p(z)) - jnp.log1p(z)


def _endless(power: Array) -> Array:
    return jnp.full_like(power, jnp.inf)


CLOCKS = {
    "pareto": Clock(
        time=lambda z, _: jnp.log1p(z),
        log_rate=lambda z, _: -jnp.log1p(z),
        inverse=lambda t, _: jnp.expm1(t),
        log_inverse=lambda t, _: _log_expm1(t),
        growth=jnp.ones_like,
        pace=jnp.ones_like,
        has_power=False,
    ),
    "burr": Clock(
        time=lambda z, power: jnp.where(z == 0, 0, _softplus(power * _log(z))),
        log_rate=_burr_log_rate,
        inverse=_burr_inverse,
        log_inverse=lambda t, power: _log_expm1(t) / power,
        growth=jnp.reciprocal,
        pace=lambda power: power,
    ),
    "lognormal": Clock(
        time=lambda z, power: _raised(jnp.log1p(z), power),
        log_rate=_lognormal_log_rate,
        inverse=lambda t, power: jnp.expm1(_raised(t, 1 / power)),
        log_inverse=lambda t, power: _log_expm1(_raised(t, 1 / power)),
        growth=jnp.ones_like,
        pace=lambda power: jnp.where(power == 1, 1, _endless(power)),
        least_power=1.0,
    ),
    "weibull": Clock(
        time=_raised,
        log_rate=lambda z, power: jnp.log(power) + (power - 1) * jnp.log(z),
        inverse=lambda t, power: _raised(t, 1 / power),
        log_inverse=lambda t, power: jnp.log(t) / power,
        growth=jnp.zeros_like,
        pace=_endless,
        fits_unit=False,
    ),
    "gompertz": Clock(
        time=lambda z, _: jnp.expm1(z),
        log_rate=lambda z, _: z,
        inverse=lambda t, _: jnp.log1p(t),
        log_inverse=lambda t, _: jnp.log(jnp.log1p(t)),
        growth=jnp.zeros_like,
        pace=_endless,
        has_power=False,
    ),
}

# The clock of a plain `PhaseType`, for code that treats all laws alike.
PLAIN = Clock(
    time=lambda z, _: z,
    log_rate=lambda z, _: jnp.zeros_like(z),
    inverse=lambda t, _: t,
    log_inverse=lambda t, _: jnp.log(t),
    growth=jnp.zeros_like,
    pace=_endless,
    has_power=False,
    fits_unit=False,
)


def clock_named(tail: object) -> Clock:
    """The clock that the argument `tail` names."""
    if not isinstance(tail, str) or tail not in CLOCKS:
        raise ValueError(
            f"`tail` is {tail!r}, but it must be one of {', '.join(map(repr, CLOCKS))}."
        )
    return CLOCKS[tail]
