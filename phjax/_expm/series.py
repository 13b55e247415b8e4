"""The series sum_k (rP)^k / k! for r in [0, 1], in the manner of Paterson and Stockmeyer.

With k = base * h + l, every power of P is a product of two out of about 2 sqrt(terms) matrices.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._linear import dot, stochastic
from . import fused

_einsum = partial(jnp.einsum, precision=lax.Precision.HIGHEST)


class Series(NamedTuple):
    """P^l in `low`, P^(base h) in `high`, and 1 / k! at [h, l] in `weights`."""

    low: Float[Array, "base s s"]
    high: Float[Array, "base s s"]
    weights: np.ndarray

    @classmethod
    def of(cls, P: Float[Array, "s s"]) -> "Series":
        """For a stochastic matrix.

        Near zero the series starts only at the term that crosses all states, so the number of
        terms grows with them. Terms that would underflow are left out.
        """
        count = min(len(P) + 16, 160) if P.dtype == jnp.float64 else min(len(P) + 9, 33)
        base = math.ceil(count**0.5)
        weights = np.zeros(base**2, P.dtype)
        weights[:count] = np.cumprod(1 / np.maximum(np.arange(count), 1))

        def powers(matrix: Array, _: None) -> tuple[Array, Array]:
            identity: Any = np.eye(len(P), dtype=P.dtype)
            last, stack = lax.scan(
                lambda power, _: (fused.product(power, matrix), power), identity, length=base
            )
            return stochastic(last), stack

        low, high = lax.scan(powers, P, length=2)[1]
        return cls(low, high, weights.reshape(base, base))

    def transposed(self) -> "Series":
        """For the transpose of P, whose `terms` are columns P^k end / k!."""
        return Series(self.low.mT, self.high.mT, self.weights)

    def exponential(self) -> Float[Array, "s s"]:
        """exp(P - I): the sum at r = 1, with its rows scaled to 1."""
        by_high = _einsum("hl,ltu->htu", self.weights, self.low)
        return stochastic(_einsum("hst,htu->su", self.high, by_high))

    def terms(self, start: Float[Array, " s"]) -> Float[Array, "terms s"]:
        """start P^k / k!, in row k."""
        rows = _einsum("ht,ltu->hlu", dot(start, self.high), self.low) * self.weights[..., None]
        return rows.reshape(-1, len(start))[: self.length]

    def applied(self, columns: Float[Array, "s n"], r: Float[Array, " n"]) -> Float[Array, "s n"]:
        """Column i, read as a row, times the sum at r[i], by Horner's rule."""

        def horner(total: Array, k: Any) -> tuple[Array, None]:
            return columns + fused.product(self.low[1].T, total) * (r / k), None

        return lax.scan(horner, columns, np.arange(self.length - 1, 0, -1, dtype=r.dtype))[0]

    @property
    def length(self) -> int:
        """The number of terms."""
        return int(np.count_nonzero(self.weights))
