"""From the size of a claim to the time of its chain, and back, for one law on a clock."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._linear import dot
from .._quadrature import gauss
from .clocks import Clock


@dataclass(frozen=True)
class Timing:
    """A clock that is read at `unit` times its own argument.

    With an `origin`, both sizes and times count from where the clock stood at that size.
    """

    clock: Clock
    unit: Float[Array, ""]
    power: Float[Array, ""]
    origin: Float[Array, ""] | None = None

    def time(self, x: Array) -> Array:
        """The time at each x >= 0, which may be infinite."""
        endless = x == jnp.inf
        x = jnp.where(endless, 0, x)
        time = self.clock.time(self._z(x), self.power)
        if self.origin is not None:
            # A difference would lose the digits of a short step, over which the rate is smooth.
            nodes, weights = (part.astype(x.dtype) for part in gauss(6))
            is_short = (time < 1.01 * self.start) & (x < 0.01 * self.origin)
            short = jnp.where(is_short, x, self.unit)
            rates = jnp.exp(jax.vmap(lambda node: self.log_rate(short * node), 0, -1)(nodes))
            time = jnp.where(is_short, short * dot(rates, weights), time - self.start)
        return jnp.where(endless, jnp.inf + 0 * time, time)

    def log_rate(self, x: Array) -> Array:
        """The logarithm of the slope of `time`, at finite x > 0."""
        return self.clock.log_rate(self._z(x), self.power) - jnp.log(self.unit)

    def size(self, t: Array) -> Array:
        """The inverse of `time`."""
        endless = t == jnp.inf
        t = jnp.where(endless, 0, t)
        x = self.unit * self.clock.inverse(self.start + t, self.power)
        if self.origin is not None:
            x = jnp.where(t == 0, 0, jnp.maximum(x - self.origin, 0))
            is_short = (t > 0) & (x < 0.01 * self.origin)
            short = jnp.where(is_short, x, self.unit)
            step = (self.time(short) - t) * jnp.exp(-self.log_rate(short))
            x -= jnp.where(is_short, step, 0)
        return jnp.where(endless, jnp.inf + 0 * x, x)

    def log_size(self, t: Array) -> tuple[Array, Array]:
        """At t > 0, the logarithms of the origin plus `size`, and of its slope."""
        log_z, slope = jax.jvp(
            lambda t: self.clock.log_inverse(self.start + t, self.power), (t,), (jnp.ones_like(t),)
        )
        log_size = log_z + jnp.log(self.unit)
        return log_size, log_size + jnp.log(slope)

    @property
    def start(self) -> Array:
        """The clock's own time at the origin."""
        if self.origin is None:
            return jnp.zeros_like(self.unit)
        return self.clock.time(self.origin / self.unit, self.power)

    @property
    def onset(self) -> Array:
        """The power of x like which `time` starts."""
        power = lax.stop_gradient(self.power)
        return power if self.origin is None else jnp.where(self.origin > 0, 1, power)

    def _z(self, x: Array) -> Array:
        return (x if self.origin is None else self.origin + x) / self.unit
