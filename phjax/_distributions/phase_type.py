"""The continuous phase-type distribution."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .. import _inputs
from .._calls import each, is_bare
from .._inputs import Numbers, as_float
from . import formulas, quantiles
from .absorbing import Absorbing
from .continuous import Continuous
from .ends import Ends
from .representation import checked


class PhaseType(Absorbing, Continuous):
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

    @property
    def tail_index(self) -> Float[Array, "*batch"]:
        """Infinite, since every moment is finite. An `InhomogeneousPhaseType` may have less."""
        return each(formulas.tail_index, self)

    def hazard(self, x: Numbers) -> Array:
        """`pdf` over `sf`. At infinity it is its limit, the rate at which the tail decays."""
        return self._carefully_at(formulas.hazard, x, "x")

    def quantile(self, level: Numbers) -> Array:
        """The smallest x >= 0 with `cdf(x)` >= `level`: the value at risk."""
        return quantiles.at_levels(quantiles.inverse, self, level, "level", np.False_)

    def isf(self, probability: Numbers) -> Array:
        """The smallest x >= 0 with `sf(x)` <= `probability`. Tiny ones keep their digits."""
        return quantiles.at_levels(quantiles.inverse, self, probability, "probability", np.True_)

    def var(self) -> Float[Array, "*batch"]:
        """The variance."""
        return each(formulas.variance, self)

    def moment(self, k: int) -> Float[Array, "*batch"]:
        """E X^k = k! pi (-T)^-k e, for a whole, static `k`."""
        return each(formulas.moment, self, k=_inputs.whole(k, "k", least=0))

    def mgf(self, s: Numbers) -> Array:
        """E exp(sX) = atom + pi (-sI - T)^-1 t, and infinity from its first pole on."""
        return self._at(formulas.mgf, s, "s")

    def laplace(self, s: Numbers) -> Array:
        """The Laplace transform E exp(-sX)."""
        return self._at(formulas.laplace, s, "s")

    def stop_loss(self, d: Numbers) -> Array:
        """The stop-loss premium E max(X - d, 0) = pi exp(Td) (-T)^-1 e."""
        return self._at(formulas.stop_loss, d, "d")

    def limited_mean(self, limit: Numbers) -> Array:
        """E min(X, `limit`), the integral of `sf`. It keeps its digits beside any mean."""
        return self._at(formulas.limited_mean, limit, "limit")

    def tail_mean(self, level: Numbers) -> Array:
        """The mean of the largest share 1 - `level` of outcomes: the expected shortfall."""
        return quantiles.at_levels(quantiles.tail_mean, self, level, "level")

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Array:
        """Independent draws, of shape `batch_shape + shape`.

        They are quantiles at uniform levels, so their derivatives are the pathwise ones.
        """
        return quantiles.sample(self, key, _inputs.as_shape(shape), quantiles.at_moderate_levels)

    def excess(self, d: Numbers) -> "PhaseType":
        """The law of X - d given X > d, for d >= 0, with batch shape `batch_shape + d.shape`."""
        d = as_float(d, "d", self.pi.dtype)
        d = _inputs.require(~(d < 0), d, "d", "a threshold cannot be negative")
        return self._carefully_at(formulas.excess, d, "d")

    def equilibrium(self) -> "PhaseType":
        """The integrated tail, with density `sf(x) / mean()`."""
        return each(formulas.equilibrium, self)

    def scale(self, factor: Numbers) -> "PhaseType":
        """The law of `factor` * X, with batch shape `batch_shape + factor.shape`."""
        factor = _inputs.positive(as_float(factor, "factor", self.pi.dtype), "factor")
        return self._at(formulas.scale, factor, "factor")

    def _function(self, x: Numbers, end: int, log: bool) -> Array:
        model, x = self._with_points(x, "x")
        if is_bare(model, x):  # All six functions then share a program.
            choice = np.int32(end), np.bool_(log)
            values, lost = each(formulas.function, model, x, shared=choice, careful=False)
            if not log or not np.asarray(lost).any():
                return values
        return each(formulas.function, model, x, end=end, log=log, careful=True).values
