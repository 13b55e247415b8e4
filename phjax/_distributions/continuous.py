"""What the laws with a density share: a chain, which runs on a clock or on none."""

import abc
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._core.calls import evaluate
from .._core.inputs import Numbers, nan_unless
from .._core.linear import at_most, diagonal
from .._expm import ABSORBED, DENSITY, SURVIVAL, expectation_at
from .arguments import with_points
from .chains import quantiles
from .chains.chain_law import ChainLaw
from .chains.events import reward_vectors
from .chains.simulation import simulate_rewards
from .clocks import integrals
from .clocks.clock import Clock
from .clocks.clock_types import ClockType
from .clocks.integrals import SurvivalIntegral
from .loss import Loss
from .tables.pieces import Pieces

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

# On a logarithmic clock the size grows like e^t. A guess counts no stay as longer than this, so
# that it stays finite in float32.
_LONGEST_STAY = 30
# A guess of an excess is at least this share of the size, of which it is a rounded difference.
_LEAST_EXCESS = 1e-3


class ContinuousLoss(Loss):
    """A loss with a density on the positive line, and perhaps an atom at zero.

    It is the size at which a clock shows the time of absorption of a chain.
    """

    def pdf(self, x: Numbers) -> Array:
        """The density of the continuous part: pi exp(Tx) t, or on a clock that times its rate."""
        return self._density_or_tail_at(x, DENSITY, log=False)

    def logpdf(self, x: Numbers) -> Array:
        """The logarithm of `pdf`, accurate where that underflows."""
        return self._density_or_tail_at(x, DENSITY, log=True)

    def logcdf(self, x: Numbers) -> Array:
        """The logarithm of `cdf`, accurate where that underflows."""
        return self._density_or_tail_at(x, ABSORBED, log=True)

    def logsf(self, x: Numbers) -> Array:
        """The logarithm of `sf`, accurate where that underflows."""
        return self._density_or_tail_at(x, SURVIVAL, log=True)

    def hazard(self, x: Numbers) -> Array:
        """The hazard rate, `pdf` over `sf`. At infinity it is its limit."""
        return evaluate(_hazard, *with_points(self, x=x))

    @property
    def tail_index(self) -> Float[Array, "*batch"]:
        """The order from which moments are infinite: far out, `sf` falls like x^-index.

        It is infinite if every moment is finite, as for a `PhaseType`.
        """
        return evaluate(_tail_index, self)

    def to_numpyro(self) -> "Distribution":
        """The same law as a `numpyro.distributions.Distribution`."""
        from .numpyro_support import NumPyroPhaseType

        return NumPyroPhaseType(self._broadcasted())

    @property
    @abc.abstractmethod
    def _base(self) -> ChainLaw:
        """The law without its clock."""

    @property
    @abc.abstractmethod
    def _clock_type(self) -> ClockType:
        """The kind of its clock, which is `PLAIN` if it has none."""

    @property
    @abc.abstractmethod
    def _clock(self) -> Clock:
        """The clock of one member of a batch."""

    @abc.abstractmethod
    def _density_or_tail(self, x: Array, kind: int, log: bool) -> Array:
        """The density, the survival function or the cdf, as `kind` says, or its logarithm."""

    @abc.abstractmethod
    def _hazard(self, x: Array) -> Array:
        """The hazard rate."""

    def _density_or_tail_at(self, x: Numbers, kind: int, log: bool) -> Array:
        return evaluate(density_or_tail, *with_points(self, x=x), kind=kind, log=log)

    def _tail_at(self, x: Numbers, kind: int) -> Array:
        return self._density_or_tail_at(x, kind, log=False)

    def _tail(self, x: Array, kind: int) -> Array:
        """A smaller program than `_density_or_tail`, for the losses that are made of this one."""
        chain = self._base._chain
        times = self._clock.time(jnp.where(x < 0, 0, x))
        rewards = reward_vectors(chain.exits)[kind, None]
        values = expectation_at(chain, rewards, times, only_phases=kind != ABSORBED)
        values = at_most(values, 1)
        return nan_unless(jnp.where(x < 0, int(kind == SURVIVAL), values), self._is_valid)

    def _pieces(self, start: Array | float, end: Array | float) -> Pieces:
        zero = jnp.zeros((), self._dtype)
        return Pieces(zero[None][:0], lambda x, _: self._tail(x, SURVIVAL), zero)

    @property
    def _has_own_integrals(self) -> bool:
        return True

    def _tail_index(self) -> Float[Array, ""]:
        return integrals.tail_index(self._base._chain, self._clock)

    @property
    def _is_valid(self) -> Bool[Array, ""]:
        return self._base._chain.is_valid & ~jnp.isnan(self._clock.unit)

    @property
    def _has_heavy_tail(self) -> bool:
        return self._clock_type.is_logarithmic

    @property
    def _decays_exponentially(self) -> Bool[Array, ""] | bool:
        return self._clock_type.grows_at_least_linearly(self._clock.power)

    def _inverse(self, level: Array, of_sf: bool | Array) -> Array:
        return self._clock.size(quantiles.inverse(self._base, level, of_sf))

    def _layer_integral(
        self, origin: Array | float, lower: Array, upper: Array | None, order: int = 1
    ) -> Array:
        integral = SurvivalIntegral.of(self._base._chain, self._clock, order)
        return integral.between(lower, upper, origin)

    def _layer_variance(self, origin: Array | float, width: Array | None) -> Float[Array, ""]:
        return integrals.variance(self._base._chain, self._clock, origin, width)

    def _layer_rule(self, origin: Array, width: Array) -> tuple[Array, Array]:
        return SurvivalIntegral.of(self._base._chain, self._clock).rule(width, origin)

    def _rough_excess(self, origin: Array | float, decays: Array | float) -> Array:
        clock = self._clock
        stay = 1 / jnp.abs(diagonal(self._base._matrix)).min()
        if self._clock_type.is_logarithmic:
            stay = jnp.minimum(stay, _LONGEST_STAY)
        size = clock.size(clock.time(jnp.asarray(origin, self._dtype)) + stay * decays)
        return jnp.maximum(size - origin, _LEAST_EXCESS * size)

    def _simulate(self, key: PRNGKeyArray, count: int) -> Float[Array, " count"]:
        chain = self._base._chain
        is_alive = reward_vectors(chain.exits)[SURVIVAL, :, None]
        return self._clock.size(simulate_rewards(key, chain, is_alive, count, discrete=False)[:, 0])


def density_or_tail(law: ContinuousLoss, x: Array, kind: int, log: bool) -> Array:
    """The formula of `pdf`, `sf` and `cdf`, and of their logarithms."""
    return law._density_or_tail(x, kind, log)


def _hazard(law: ContinuousLoss, x: Array) -> Array:
    return law._hazard(x)


def _tail_index(law: ContinuousLoss) -> Array:
    return law._tail_index()
