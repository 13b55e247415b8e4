"""The number of claims in a total: Poisson, or negative binomial."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

# So many factors of a rising product are multiplied out. Euler and Maclaurin's formula then gives
# the rest to 1e-12.
_FIRST_FACTORS = 16


class Count(NamedTuple):
    """A count N whose variance is `mean` * (1 + `dispersion`).

    Its probability generating function (pgf) takes w = 1 - z, which keeps the digits of a z near 1.
    """

    mean: Float[Array, ""]
    dispersion: Float[Array, ""]

    @property
    def is_valid(self) -> Array:
        """Whether the parameters are free of NaN."""
        return ~jnp.isnan(self.mean + self.dispersion)

    def log_pgf(self, w: Array) -> Array:
        """log E z^N."""
        return -self.mean.astype(w.dtype) * _scaled_log1p(w, self.dispersion.astype(w.dtype))

    def log_pgf_derivative(self, w: Array, n: Float[Array, ""]) -> Array:
        """The logarithm of the n-th derivative of E z^N."""
        mean = jnp.where(n > 0, self.mean, 1)
        at_one = n * jnp.log(mean) + _log_rising(self.dispersion / mean, n)
        damping = n.astype(w.dtype) * jnp.log1p(self.dispersion.astype(w.dtype) * w)
        return at_one.astype(w.dtype) + self.log_pgf(w) - damping

    def most(self, share: Array) -> Array:
        """A number that a `share` of the claims passes with a chance below rounding."""
        mean, spread = self.mean * share, 1 + self.dispersion * share
        return mean + 12 * jnp.sqrt(mean * spread) + 40 * spread

    def sample(self, key: PRNGKeyArray, draws: int) -> Array:
        """Draws of the count, as Poisson counts whose means have a gamma law."""
        # JAX draws Poisson numbers from keys of Threefry alone.
        key = jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32")
        mixing, counting = jax.random.split(key)
        mixed = self.dispersion * self.mean > 0
        size = jnp.where(mixed, self.mean / jnp.where(mixed, self.dispersion, 1), 1)
        means = self.dispersion * jax.random.gamma(mixing, size, (draws,), self.mean.dtype)
        return jax.random.poisson(counting, jnp.where(mixed, means, self.mean), dtype=jnp.int32)


@jax.custom_jvp
def _scaled_log1p(w: Array, scale: Array) -> Array:
    """log(1 + `scale` w) / `scale`."""
    return w * _log1p_over(scale * w)


# In w the derivative is a plain quotient, which makes a far shorter program.
_scaled_log1p.defjvps(
    lambda dw, _, w, scale: dw / (1 + scale * w),
    lambda d_scale, _, w, scale: w * jax.jvp(_log1p_over, (scale * w,), (d_scale * w,))[1],
)


def _log1p_over(y: Array) -> Array:
    """log(1 + y) / y."""
    # Below this, four terms of the series are exact.
    small = jnp.abs(y) < float(jnp.finfo(y.dtype).eps) ** 0.25
    safe = jnp.where(small, 1, y)
    return jnp.where(small, 1 - y * (1 / 2 - y * (1 / 3 - y / 4)), jnp.log1p(safe) / safe)


def _log_rising(step: Array, n: Array) -> Array:
    """The sum of log(1 + i `step`) over i < n. Gamma functions would cancel for a small step."""
    i = lax.iota(step.dtype, _FIRST_FACTORS)
    first = jnp.where(i < n, jnp.log1p(i * step), 0).sum()
    ends = jnp.stack([jnp.full_like(n, _FIRST_FACTORS), jnp.maximum(n, _FIRST_FACTORS)])
    y = ends * step
    slope = step / (1 + y)
    integral = ends * ((1 + y) * _log1p_over(y) - 1)
    at_ends = integral - jnp.log1p(y) / 2 + slope / 12 - slope**3 / 360 + slope**5 / 1260
    return first + at_ends[1] - at_ends[0]
