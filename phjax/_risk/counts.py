"""The number of claims in a total: Poisson, or negative binomial."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._linear import logarithm
from .._loops import repeat

_STRIDE, _MOST_STRIDES = 64, 2**16


class Count(NamedTuple):
    """A count N whose variance is `mean` * (1 + `spread`). Its functions take w = 1 - z."""

    mean: Float[Array, ""]
    spread: Float[Array, ""]

    def log_generating(self, w: Array) -> Array:
        """log E z^N."""
        y = self.spread.astype(w.dtype) * w
        small = jnp.abs(y) < float(jnp.finfo(w.dtype).eps) ** 0.25
        safe = jnp.where(small, 1, y)
        series = 1 - y * (1 / 2 - y * (1 / 3 - y / 4))
        return -self.mean.astype(w.dtype) * w * jnp.where(small, series, jnp.log1p(safe) / safe)

    def generating(self, w: Array) -> Array:
        """E z^N."""
        return jnp.exp(self.log_generating(w))

    def some(self, w: Array) -> Array:
        """1 - E z^N: the chance that some claim does what each does with chance w."""
        return -jnp.expm1(self.log_generating(w))

    def slope(self, w: Array) -> Array:
        """E N z^(N - 1)."""
        mean, spread = (part.astype(w.dtype) for part in self)
        return mean * self.generating(w) / (1 + spread * w)

    def lattice(self, paid: Array, capped: Array, k: Float[Array, " n"]) -> Float[Array, "4 n"]:
        """Totals with hardly any claims but capped ones, if those and all are so likely.

        Let a_j be the chance of j capped claims and no other, and b_j that of j and one other,
        per unit of that one's chance. The rows are the sums over j > k of a_j, (j - k) a_j and
        b_j; and b_k.
        """
        eps, odds = float(jnp.finfo(k.dtype).eps), 1 + self.spread * paid
        rest = self.generating(paid - capped) + self.slope(paid - capped) * (paid - capped)

        def stride(number: Array, carry: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
            j = number.astype(k.dtype) * _STRIDE + lax.iota(k.dtype, _STRIDE)
            more = (self.mean + self.spread * j) / odds
            steps = logarithm(capped * more / (j + 1))
            logs = carry[0] + jnp.cumsum(jnp.pad(steps, (1, 0)))
            a, beyond = jnp.exp(logs[:-1])[:, None], j[:, None] - k[None]
            b = a * more[:, None]
            terms = [jnp.where(beyond > 0, x, 0) for x in (a, a * beyond, b)]
            sums = jnp.stack([*terms, jnp.where(beyond == 0, b, 0)]).sum(1)
            alive = (steps[-1] > 0) | (jnp.exp(logs[-1]) > eps**2)
            return (logs[-1], carry[1] + sums), alive & (rest > eps**2)

        start = self.log_generating(paid), jnp.zeros((4, len(k)), k.dtype)
        last, sums = repeat(stride, start, _MOST_STRIDES)
        unfinished = (sums[0].max(initial=0) == 0) & (rest > eps**2) & (self.mean * capped > 2**21)
        return jnp.where(unfinished | ((jnp.exp(last) > eps**2) & (rest > eps**2)), jnp.nan, sums)

    def sample(self, key: PRNGKeyArray, draws: int) -> Array:
        """As a Poisson count whose mean has a gamma law."""
        mixing, counting = jax.random.split(key)
        mixed = self.spread * self.mean > 0
        size = jnp.where(mixed, self.mean / jnp.where(mixed, self.spread, 1), 1)
        means = self.spread * jax.random.gamma(mixing, size, (draws,), self.mean.dtype)
        return jax.random.poisson(counting, jnp.where(mixed, means, self.mean), dtype=jnp.int32)
