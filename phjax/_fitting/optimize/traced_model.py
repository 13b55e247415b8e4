"""From a chain and auxiliary parameters to the `Model` of the likelihood, inside compiled code.

The clock and the choice between the effects "time" and "intensity" are arguments of that code, and
not constants. All clocks then share one program, and `tail="auto"` compiles it only once.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._data import Rows
from ..._distributions.clocks.clock_types import PLAIN, ClockType, clock_or_plain
from ..._expm import Chain
from ..._likelihood import Coefficients, Family, Model
from ..parameters.clock_coordinates import COORDINATES, unit_and_power
from ..parameters.specification import TAILS, Specification, bounded_intercepts


class Settings(NamedTuple):
    """A `Specification` as numbers.

    Attributes:
        clock_number: The place of its tail in `TAILS`. If it is a Python integer, only that clock
            is compiled.
        acts_on_time: Whether the effect is "time".
        log_largest: As in the specification.
    """

    clock_number: Int[Array, ""] | int
    acts_on_time: Bool[Array, ""] | bool
    log_largest: Float[Array, ""]

    @classmethod
    def of(cls, specification: Specification, dtype: np.dtype) -> "Settings":
        """The settings of a specification, on the device."""
        numbers = (
            np.int32(TAILS.index(specification.tail)),
            np.asarray(specification.effect == "time"),
            np.asarray(specification.log_largest, dtype),
        )
        return cls._make(jax.device_put(numbers))

    @classmethod
    def fixed(cls, specification: Specification, dtype: np.dtype) -> "Settings":
        """The settings within a program that is compiled for one specification."""
        log_largest = jnp.asarray(specification.log_largest, dtype)
        return cls(TAILS.index(specification.tail), specification.effect == "time", log_largest)


class NormalizedClock(NamedTuple):
    """Any of the clocks at its `coordinates`, divided by its time at 1. It is a `ReadableClock`."""

    coordinates: Float[Array, " 2"]
    settings: Settings

    @property
    def unit(self) -> float:
        """A size at which the clock can always be read."""
        return 1.0

    def read(self, x: Array) -> tuple[Array, Array]:
        """The time and the log of its derivative, at finite x > 0."""
        number, _, log_largest = self.settings
        if isinstance(number, int):
            return _read_normalized(clock_or_plain(TAILS[number]), x, self.coordinates, log_largest)
        return _read_any(x, self.coordinates, self.settings)


def build_model(
    chain: Chain,
    family: Family,
    auxiliary: Array,
    settings: Settings,
    rows: Rows,
    acts_on_start: bool = False,
) -> Model:
    """The model of a chain and auxiliary parameters, for the covariates of `rows`."""
    if not len(auxiliary):
        return Model(chain, family)
    clock = NormalizedClock(auxiliary[:COORDINATES], settings)
    if rows.covariates is None:
        return Model(chain, family, clock)
    b = auxiliary[COORDINATES:]
    if acts_on_start:
        b = b.reshape(rows.covariates.shape[1], -1)
        coefficients = Coefficients(start=b.at[0].set(bounded_intercepts(b[0], b.dtype)))
    else:
        b = b if rows.offset is None else jnp.append(b, jnp.ones(1, b.dtype))
        coefficients = Coefficients(b, settings.acts_on_time)
    return Model(chain, family, clock, coefficients)


@jax.custom_jvp
def _read_any(x: Array, coordinates: Array, settings: Settings) -> tuple[Array, Array]:
    branches = [partial(_read_normalized, clock_or_plain(tail)) for tail in TAILS]
    return lax.switch(settings.clock_number, branches, x, coordinates, settings.log_largest)


@partial(_read_any.defjvp, symbolic_zeros=True)
def _(primals: PyTree, tangents: PyTree) -> PyTree:
    """Each clock gives its few partial derivatives along with its values.

    Reverse mode through the `switch` would be a second one, and twice as long a program.
    """
    x, coordinates, settings = primals
    dx, d_coordinates, _ = tangents
    if isinstance(d_coordinates, SymbolicZero):
        d_coordinates = jnp.zeros_like(coordinates)
    changes = list(d_coordinates)
    if not isinstance(dx, SymbolicZero):
        changes.append(dx)

    def with_partials(clock_type: ClockType) -> PyTree:
        def read(shifts: Array) -> tuple[Array, Array]:
            sizes = x if isinstance(dx, SymbolicZero) else x + shifts[COORDINATES]
            shifted = coordinates + shifts[:COORDINATES]
            return _read_normalized(clock_type, sizes, shifted, settings.log_largest)

        zeros = jnp.zeros(len(changes), x.dtype)
        along = jax.vmap(lambda shift: jax.jvp(read, (zeros,), (shift,)), out_axes=(None, 0))
        return along(jnp.eye(len(changes), dtype=x.dtype))

    branches = [partial(with_partials, clock_or_plain(tail)) for tail in TAILS]
    values, partials = lax.switch(settings.clock_number, branches)
    return values, tuple(sum(map(jnp.multiply, slopes, changes)) for slopes in partials)


def _read_normalized(
    clock_type: ClockType, x: Array, coordinates: Array, log_largest: Array
) -> tuple[Array, Array]:
    """`NormalizedClock.read` for one type of clock."""
    if clock_type is PLAIN:
        return x, jnp.zeros_like(x)
    unit, power = unit_and_power(clock_type, coordinates, log_largest, x.dtype)
    sizes = jnp.append(x, 1) / unit
    times = clock_type.time(sizes, jnp.asarray(power))
    log_rates = clock_type.log_rate(sizes, jnp.asarray(power))
    # The derivative of a quotient would form the square of the time at 1, which may underflow.
    log_time_at_one = jnp.log(times[-1])
    times = times[:-1] * jnp.exp(-log_time_at_one)
    log_rates = log_rates[:-1] - log_time_at_one - jnp.log(unit)
    return times.reshape(x.shape), log_rates.reshape(x.shape)
