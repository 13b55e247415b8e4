"""What the three models with constant premiums offer. Each only has to describe itself."""

import abc
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

from jaxtyping import Array, Float, PRNGKeyArray

from .._calls import carefully, each
from .._distributions import PhaseType
from .._distributions.arguments import with_points
from .._distributions.quantiles import needs_care
from .._inputs import Numbers, level
from . import any_horizon, any_ruin, ruin
from .checks import converged, if_proper, law, solvent
from .fluid import FluidModel
from .horizon import invert, ruin_by
from .inversion import WORK
from .simulation import Clock, simulate


class _Route(NamedTuple):
    """How a model's questions are answered."""

    ultimate: ModuleType
    invert: Callable
    work: int
    remedy: str
    horizon_remedy: str


_TOO_SHARP = "The horizon is too near a time of ruin that is almost fixed, for this precision."
_EXACT = _Route(ruin, invert, 0, "The rates may be too far apart for this precision.", _TOO_SHARP)
_GENERAL = _Route(
    any_ruin,
    any_horizon.invert,
    WORK,
    "Without a limit on heavy-tailed claims, a logarithm or a capital needs a probability above "
    "about 1e-11. Or the claims are too nearly of one size for the finest grid.",
    _TOO_SHARP + " `simulate` has no such limit.",
)


class ConstantPremium(FluidModel):
    """A reserve that rises at a rate which does not depend on it, and falls by claims."""

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the parameters, broadcast together; () for a single model."""
        return self.claims.batch_shape

    @property
    def safety_loading(self) -> Float[Array, "*batch"]:
        """Premiums over expected claims in the long run, less 1. Unless positive, ruin is sure."""
        return each(self._route.ultimate.safety_loading, self)

    def ruin_probability(self, capital: Numbers, horizon: Numbers | None = None) -> Array:
        """The probability that the reserve, starting at `capital`, ever falls below zero.

        For plain claims it is b exp(U u) e, where `maximum_loss()` is `PhaseType(b, U)`. For others
        it is right to 1e-6 of its value down to 1e-8, and to 1e-14 below that.

        Args:
            capital: The initial reserve, u. A negative one gives 1.
            horizon: Count only ruin up to this time, with an absolute error below 1e-6, or
                1e-5 unless the claims are plain. It broadcasts against `capital`. `None` and
                infinity set no limit.

        Returns:
            An array of shape `batch_shape` + the shape of the arguments.
        """
        route = self._route
        if horizon is None:
            model, capital = with_points(self, capital=capital)
            values = each(route.ultimate.probability, model, capital, work=route.work)
            return converged(values, model, (capital,), route.remedy)
        model, capital, horizon = with_points(self, capital=capital, horizon=horizon)
        values = ruin_by(
            model, capital, horizon, route.ultimate.probability, route.invert, route.work
        )
        return converged(values, model, (capital, horizon), route.horizon_remedy)

    def log_ruin_probability(self, capital: Numbers) -> Array:
        """The logarithm of `ruin_probability(capital)`, accurate where that underflows."""
        route, (model, capital) = self._route, with_points(self, capital=capital)
        values = carefully(route.ultimate.log_probability, model, capital, work=route.work)
        return converged(values, model, (capital,), route.remedy)

    def required_capital(self, probability: Numbers) -> Array:
        """The least capital u >= 0 with `ruin_probability(u)` at most `probability`.

        It is infinite if no capital is enough, as when ruin is certain.
        """
        route, (model, target) = self._route, with_points(self, probability=probability)
        target = level(target, "probability")
        formula, careful = route.ultimate.required_capital, needs_care(target)
        capital = each(formula, model, target, work=route.work, careful=careful)
        return converged(capital, model, (target,), route.remedy)

    def adjustment_coefficient(self) -> Float[Array, "*batch"]:
        """Lundberg's exponent R: far out, ruin falls like exp(-R u).

        It is zero if ruin is certain, or the claims are heavy-tailed.
        """
        values = each(self._route.ultimate.adjustment_coefficient, self)
        return converged(values, self, (), self._route.remedy)

    def deficit(self, capital: Numbers) -> PhaseType:
        """How far below zero the reserve is at ruin, given ruin from `capital` >= 0.

        The result has batch shape `batch_shape + capital.shape`. It exists under certain ruin too.
        """
        law(self.claims, "claims")
        model, capital = with_points(self, capital=capital)
        loading, demand = model.safety_loading, "a model without claims has no deficit"
        result = carefully(ruin.deficit, model, solvent(capital))
        return if_proper(result, loading != float("inf"), loading, "safety_loading", demand)

    def maximum_loss(self) -> PhaseType:
        """The most by which claims ever exceed premiums. Its `sf` is `ruin_probability`.

        Under certain ruin it is infinite: a single model is refused, and a batch's member is NaN.
        """
        law(self.claims, "claims")
        demand = "the maximum loss is finite only if premiums exceed claims. Raise the premium"
        result, valid = each(ruin.maximum_loss, self), each(ruin.always_profits, self)
        return if_proper(result, valid, self.safety_loading, "safety_loading", demand)

    def simulate(
        self,
        key: PRNGKeyArray,
        capital: Numbers,
        horizon: Numbers,
        shape: int | tuple[int, ...] = (),
    ) -> Array:
        """Times of ruin of independent paths, infinite for those that outlive the finite `horizon`.

        The result has shape `batch_shape` + that of `capital` and `horizon` + `shape`, and no
        derivative.
        """
        return simulate(self, key, capital, horizon, shape)

    @property
    def _route(self) -> _Route:
        return _EXACT if isinstance(self.claims, PhaseType) else _GENERAL

    @abc.abstractmethod
    def _clock(self) -> Clock:
        """For one member of a batch."""
