"""The continuous phase-type distribution."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.calls import MOST_SHARED, evaluate
from .._core.inputs import Numbers, numpy_if_concrete, require
from .._core.sharding import is_eager
from .._expm import Chain
from .arguments import with_points
from .chains import formulas, quantiles
from .chains.chain_law import ChainLaw
from .chains.complements import Complements
from .chains.validation import checked_parameters
from .continuous import ContinuousLoss, density_or_tail


class PhaseType(ChainLaw, ContinuousLoss):
    """The time until a Markov jump process, started by `pi` and run by `T`, is absorbed.

    Its survival function is pi exp(Tx) e, and its k-th moment k! pi (-T)^-k e. It has the methods
    of a `Loss`, all in closed form but for the quantiles.

    Leading axes of `pi` and `T` make a batch. A method then evaluates every model at every point,
    and returns shape `batch_shape + x.shape`. Indexing, `len` and iteration run over the batch.

    Args:
        pi: The starting probabilities, of shape (..., p). What they lack of 1 is an atom at zero.
        T: The rates, of shape (..., p, p): none negative off the diagonal, no row with a positive
            sum, and a way from every phase to absorption.

    Example:
        >>> claims = ph.PhaseType([1.0, 0.0], [[-3.0, 1.0], [0.5, -4.0]])
        >>> print(f"{claims.mean():.4f} {claims.logsf(800.0):.4f}")
        0.4348 -2106.8678
    """

    T: Float[Array, "*batch p p"]
    _complements: Complements = eqx.field(repr=False)

    def __init__(self, pi: Numbers, T: Numbers):
        self.pi, self.T, self._complements = checked_parameters(pi, T, discrete=False)

    @property
    def exit_rates(self) -> Float[Array, "*batch p"]:
        """The rates of absorption, t = -T e."""
        return self._exits

    def mgf(self, s: Numbers) -> Array:
        """The moment generating function E exp(sX), which is infinite from its first pole on."""
        return evaluate(formulas.mgf, *with_points(self, s=s))

    def laplace(self, s: Numbers) -> Array:
        """The Laplace transform E exp(-sX) = atom + pi (sI - T)^-1 t."""
        return evaluate(_laplace, *with_points(self, s=s))

    def excess(self, d: Numbers) -> "PhaseType":
        """The law of X - d given X > d, for d >= 0, with batch shape `batch_shape + d.shape`."""
        law, d = with_points(self, d=d)
        d = require(~(numpy_if_concrete(d) < 0), d, "d", "a threshold cannot be negative")
        return evaluate(formulas.excess, law, d)

    def equilibrium(self) -> "PhaseType":
        """The equilibrium law, or integrated tail, whose density is `sf(x) / mean()`."""
        return evaluate(formulas.equilibrium, self)

    def _as_phase_type(self) -> Self:
        return self

    def _density_or_tail_at(self, x: Numbers, kind: int, log: bool) -> Array:
        """A small eager call passes its choice as data, so that all six share one program."""
        law, x = with_points(self, x=x)
        if x.size <= MOST_SHARED and is_eager(law, x):
            return evaluate(density_or_tail, law, x, shared=(np.int32(kind), np.bool_(log)))
        return evaluate(density_or_tail, law, x, kind=kind, log=log)

    def _density_or_tail(self, x: Array, kind: int, log: bool) -> Array:
        return formulas.density_or_tail(self, x, kind, log)

    def _hazard(self, x: Array) -> Array:
        return formulas.hazard(self, x)

    def _tail_index(self) -> Float[Array, ""]:
        return jnp.where(self._chain.is_valid, jnp.inf, jnp.nan).astype(self._dtype)

    def _inverse(self, level: Array, of_sf: bool | Array) -> Array:
        return quantiles.inverse(self, level, of_sf)

    def _moment(self, k: int) -> Float[Array, ""]:
        return formulas.moment(self, k)

    def _variance(self) -> Float[Array, ""]:
        # With p phases the variance is at least mean^2 / p, so little cancels.
        return self._moment(2) - self._moment(1) ** 2

    def _stop_loss(self, d: Array) -> Array:
        return formulas.stop_loss(self, d)

    def _limited_mean(self, limit: Array) -> Array:
        return formulas.limited_mean(self, limit)

    def _scaled(self, factor: Float[Array, ""]) -> Self:
        starts, jumps, exits = self._chain
        return self._from_chain(Chain(starts, jumps / factor, exits / factor))


def _laplace(law: PhaseType, s: Array) -> Array:
    return formulas.mgf(law, -s)
