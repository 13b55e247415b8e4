"""A clock with its parameters: from the size of a loss to the time of its chain, and back."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._core.linear import dot
from ..._core.quadrature import gauss
from .clock_types import ClockType

# A step from the origin is short if it adds less than this share to the size and to the time. The
# clock's rate is then so nearly constant that a few of Gauss's nodes integrate it exactly.
_SHORT_STEP = 0.01
_NODES_OF_SHORT_STEP = 6


class Clock(eqx.Module):
    """The map from a size x to the time `type.time(x / unit, power)`, for a single law.

    With an `origin`, both sizes and times count from where the clock stood at that size.
    """

    type: ClockType = eqx.field(static=True)
    unit: Float[Array, ""]
    power: Float[Array, ""]
    origin: Float[Array, ""] | None = None

    def time(self, x: Array) -> Array:
        """The time at each x >= 0, which may be infinite."""
        is_infinite = x == jnp.inf
        time = self._finite_time(jnp.where(is_infinite, 0, x))
        return jnp.where(is_infinite, jnp.inf + 0 * time, time)

    def log_rate(self, x: Array) -> Array:
        """The logarithm of the derivative of `time`, at finite x > 0."""
        return self.type.log_rate(self._in_units(x), self.power) - jnp.log(self.unit)

    def read(self, x: Array) -> tuple[Array, Array]:
        """`time` and `log_rate`, at finite x > 0."""
        return self._finite_time(x), self.log_rate(x)

    def size(self, t: Array) -> Array:
        """The size at each time t >= 0: the inverse of `time`."""
        is_infinite = t == jnp.inf
        t = jnp.where(is_infinite, 0, t)
        x = self.unit * self.type.size(self.time_at_origin + t, self.power)
        if self.origin is not None:
            x = jnp.where(t == 0, 0, jnp.maximum(x - self.origin, 0))
            # That difference has lost the digits of a short step. Newton's method restores them.
            is_short = (t > 0) & (x < _SHORT_STEP * self.origin)
            short = jnp.where(is_short, x, self.unit)
            correction = (self.time(short) - t) * jnp.exp(-self.log_rate(short))
            x -= jnp.where(is_short, correction, 0)
        return jnp.where(is_infinite, jnp.inf + 0 * x, x)

    def log_size(self, t: Array) -> tuple[Array, Array]:
        """At t > 0, the logarithms of the origin plus `size`, and of its derivative."""
        log_z, relative_growth = jax.jvp(
            lambda t: self.type.log_size(self.time_at_origin + t, self.power),
            (t,),
            (jnp.ones_like(t),),
        )
        log_size = log_z + jnp.log(self.unit)
        return log_size, log_size + jnp.log(relative_growth)

    @property
    def time_at_origin(self) -> Array:
        """What the clock would show at the origin, if it counted from zero."""
        if self.origin is None:
            return jnp.zeros_like(self.unit)
        return self.type.time(self.origin / self.unit, self.power)

    @property
    def initial_power(self) -> Array:
        """The power of x like which `time` starts."""
        power = lax.stop_gradient(self.power)
        return power if self.origin is None else jnp.where(self.origin > 0, 1, power)

    def _finite_time(self, x: Array) -> Array:
        time = self.type.time(self._in_units(x), self.power)
        if self.origin is None:
            return time
        # A difference would lose the digits of a short step, so there the rate is integrated.
        start = self.time_at_origin
        is_short = (time < (1 + _SHORT_STEP) * start) & (x < _SHORT_STEP * self.origin)
        short = jnp.where(is_short, x, self.unit)
        nodes, weights = gauss(_NODES_OF_SHORT_STEP, x.dtype)
        log_rates = jax.vmap(lambda node: self.log_rate(short * node), out_axes=-1)(nodes)
        return jnp.where(is_short, short * dot(jnp.exp(log_rates), weights), time - start)

    def _in_units(self, x: Array) -> Array:
        return (x if self.origin is None else self.origin + x) / self.unit
