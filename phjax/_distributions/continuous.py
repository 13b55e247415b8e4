"""What the continuous laws of one variable share, with or without a clock."""

import abc
from typing import Any

from jaxtyping import Array, Float

from .._batching import Batched
from .._expm import ABSORBED, DENSITY, SURVIVAL
from .._inputs import Numbers


class Continuous(Batched):
    """A law with a density on the positive line, and perhaps an atom at zero."""

    @abc.abstractmethod
    def _function(self, x: Numbers, end: int, log: bool) -> Array:
        """The density or either tail, as `end` says, or its logarithm."""

    @abc.abstractmethod
    def moment(self, k: int) -> Float[Array, "*batch"]:
        """E X^k."""

    def pdf(self, x: Numbers) -> Array:
        """The density of the continuous part: pi exp(Tx) t, or on a clock that times its rate."""
        return self._function(x, DENSITY, log=False)

    def logpdf(self, x: Numbers) -> Array:
        """The logarithm of `pdf`, accurate where that underflows."""
        return self._function(x, DENSITY, log=True)

    def cdf(self, x: Numbers) -> Array:
        """P(X <= x), with the atom. Small values keep their digits."""
        return self._function(x, ABSORBED, log=False)

    def logcdf(self, x: Numbers) -> Array:
        """The logarithm of `cdf`, accurate where that underflows."""
        return self._function(x, ABSORBED, log=True)

    def sf(self, x: Numbers) -> Array:
        """The survival function P(X > x): pi exp(Tx) e, or on a clock that at its time."""
        return self._function(x, SURVIVAL, log=False)

    def logsf(self, x: Numbers) -> Array:
        """The logarithm of `sf`, accurate where that underflows."""
        return self._function(x, SURVIVAL, log=True)

    def mean(self) -> Float[Array, "*batch"]:
        """E X, which is infinite unless `tail_index` is above 1."""
        return self.moment(1)

    def to_numpyro(self) -> Any:
        """The same law as a `numpyro.distributions.Distribution`."""
        from ._numpyro import to_numpyro

        return to_numpyro(self)
