"""How close the Fourier series must come, and when its result is good enough to be given out."""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from .series import Series
from .transform import damping

# Float32 gives out a result whose estimated relative error is within this. Ruin and quantiles may
# be off by twice as much. It promises no absolute accuracy: rounding leaves errors of 1e-6 and
# more, which is the size of the probabilities that are asked about.
FLOAT32_TOLERANCE = 1e-2


class Tolerances(NamedTuple):
    """Tolerances, as powers of the rounding unit `eps`. The figures are for float64.

    Attributes:
        relative: For the series: 2e-7, a fifth of the promised relative error.
        absolute: For the series: 4e-15, a third of the promised absolute error.
        within_horizon: The absolute one for ruin within a horizon: 2e-6, a fifth of the promise.
        root: For the logarithm of a quantile: 4e-10, just above the noise of the series.
        least_probability: 1e-11, at which the absolute error leaves a quantile three digits.
    """

    eps: float
    relative: float
    absolute: float
    within_horizon: float
    root: float
    least_probability: float

    @classmethod
    def of(cls, dtype: DTypeLike) -> Self:
        """The tolerances for a precision."""
        eps = float(jnp.finfo(dtype).eps)
        return cls(
            eps=eps,
            relative=eps**0.43,
            absolute=16 * eps,
            within_horizon=eps**0.37,
            root=eps**0.6,
            least_probability=eps**0.7,
        )


class BoundedValues(NamedTuple):
    """Values, a bound on their error, and whether their series converged."""

    values: Float[Array, " n"]
    error: Float[Array, " n"]
    converged: Bool[Array, " n"]

    def is_accurate(self, size: Array | None = None) -> Bool[Array, " n"]:
        """Whether the error is within the promise, for a result of this `size` or of its own.

        In float64 a series that has converged is: the promise has room for the rounding.
        """
        if not is_float32(self.values.dtype):
            return self.converged
        size = self.values if size is None else size
        return self.converged & (self.error <= FLOAT32_TOLERANCE * size)


def error_bound(found: Series, roundings: Array | float = 0.0) -> Float[Array, " n"]:
    """A bound on the error of `sf`, if its transform holds so many more `roundings` than one.

    The factors leave a margin of about two over the worst that float32 showed against float64.
    """
    next_period = math.exp(-damping(found.sf.dtype)) * jnp.abs(found.sf)
    return lax.stop_gradient(
        (16 + 2 * roundings) * found.noise + found.truncation + 2 * next_period
    )


def is_float32(dtype: DTypeLike) -> bool:
    """Whether a dtype has single precision."""
    return jnp.finfo(dtype).bits == 32
