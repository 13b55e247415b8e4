"""The continuous phase-type distribution."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float, PRNGKeyArray

from .. import _inputs
from .._batching import each, over_batch
from .._inputs import Numbers, as_float
from . import formulas
from .absorbing import Absorbing
from .ends import Ends
from .representation import checked


class PhaseType(Absorbing):
    """The time until a Markov jump process, started by `pi` and run by `T`, is absorbed.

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
    _ends: Ends = eqx.field(repr=False)

    def __init__(self, pi: Numbers, T: Numbers):
        self.pi, self.T, self._ends = checked(pi, T, discrete=False)

    @property
    def exit_rates(self) -> Float[Array, "*batch p"]:
        """The rates of absorption, t = -T e."""
        return self._exits

    def pdf(self, x: Numbers) -> Array:
        """The density of the continuous part, pi exp(Tx) t."""
        return self._at(formulas.pdf, x, "x")

    def logpdf(self, x: Numbers) -> Array:
        """The logarithm of `pdf`, accurate where that underflows."""
        return self._at(formulas.logpdf, x, "x")

    def cdf(self, x: Numbers) -> Array:
        """P(X <= x), with the atom. Small values keep their digits."""
        return self._at(formulas.cdf, x, "x")

    def logcdf(self, x: Numbers) -> Array:
        """The logarithm of `cdf`, accurate where that underflows."""
        return self._at(formulas.logcdf, x, "x")

    def sf(self, x: Numbers) -> Array:
        """The survival function P(X > x) = pi exp(Tx) e."""
        return self._at(formulas.sf, x, "x")

    def logsf(self, x: Numbers) -> Array:
        """The logarithm of `sf`, accurate where that underflows."""
        return self._at(formulas.logsf, x, "x")

    def hazard(self, x: Numbers) -> Array:
        """`pdf` over `sf`. At infinity it is its limit, the rate at which the tail decays."""
        return self._at(formulas.hazard, x, "x")

    def quantile(self, level: Numbers) -> Array:
        """The smallest x >= 0 with `cdf(x)` >= `level`: the value at risk."""
        return self._at(formulas.quantile, self._level(level), "level")

    def mean(self) -> Float[Array, "*batch"]:
        """E X = pi (-T)^-1 e."""
        return self.moment(1)

    def var(self) -> Float[Array, "*batch"]:
        """The variance."""
        return each(formulas.variance, self)

    def moment(self, k: int) -> Float[Array, "*batch"]:
        """E X^k = k! pi (-T)^-k e, for a whole, static `k`."""
        return _moment(self, _inputs.whole(k, "k", least=0))

    def mgf(self, s: Numbers) -> Array:
        """E exp(sX) = atom + pi (-sI - T)^-1 t, and infinity from its first pole on."""
        return self._at(formulas.mgf, s, "s")

    def laplace(self, s: Numbers) -> Array:
        """The Laplace transform E exp(-sX)."""
        return self._at(formulas.laplace, s, "s")

    def stop_loss(self, d: Numbers) -> Array:
        """The stop-loss premium E max(X - d, 0) = pi exp(Td) (-T)^-1 e."""
        return self._at(formulas.stop_loss, d, "d")

    def tail_mean(self, level: Numbers) -> Array:
        """The mean of the largest share 1 - `level` of outcomes: the expected shortfall."""
        return self._at(formulas.tail_mean, self._level(level), "level")

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Array:
        """Independent draws, of shape `batch_shape + shape`.

        They are quantiles at uniform levels, so their derivatives are the pathwise ones.
        """
        return formulas.sample(self, key, _inputs.as_shape(shape), formulas.quantile)

    def excess(self, d: Numbers) -> "PhaseType":
        """The law of X - d given X > d, for d >= 0, with batch shape `batch_shape + d.shape`."""
        d = as_float(d, "d", self.pi.dtype)
        d = _inputs.require(~(d < 0), d, "d", "a threshold cannot be negative")
        return self._at(formulas.excess, d, "d")

    def equilibrium(self) -> "PhaseType":
        """The integrated tail, with density `sf(x) / mean()`."""
        return each(formulas.equilibrium, self)

    def scale(self, factor: Numbers) -> "PhaseType":
        """The law of `factor` * X, with batch shape `batch_shape + factor.shape`."""
        factor = _inputs.positive(as_float(factor, "factor", self.pi.dtype), "factor")
        return self._at(formulas.scale, factor, "factor")

    def to_numpyro(self) -> Any:
        """The same law as a `numpyro.distributions.Distribution`."""
        from ._numpyro import to_numpyro

        return to_numpyro(self)


@partial(jax.jit, static_argnames="k")
def _moment(model: PhaseType, k: int) -> Array:
    return over_batch(partial(formulas.moment, k=k), model.batch_shape, model)
