"""What the three models with constant premiums offer. Each only has to describe itself."""

import abc

from jaxtyping import Array, Float, PRNGKeyArray

from .._calls import carefully, each
from .._distributions import PhaseType
from .._distributions.arguments import with_points
from .._distributions.quantiles import needs_care
from .._inputs import Numbers, level
from . import ruin
from .checks import converged, if_proper, solvent
from .fluid import FluidModel
from .horizon import ruin_by
from .simulation import Clock, simulate

_REMEDY = "The rates may be too far apart for this precision."


class ConstantPremium(FluidModel):
    """A reserve that rises at a rate which does not depend on it, and falls by claims."""

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the parameters, broadcast together; () for a single model."""
        return self.claims.batch_shape

    @property
    def safety_loading(self) -> Float[Array, "*batch"]:
        """Premiums over expected claims in the long run, less 1. Unless positive, ruin is sure."""
        return each(ruin.safety_loading, self)

    def ruin_probability(self, capital: Numbers, horizon: Numbers | None = None) -> Array:
        """The probability that the reserve, starting at `capital`, ever falls below zero.

        It is b exp(U u) e, where `maximum_loss()` is `PhaseType(b, U)`.

        Args:
            capital: The initial reserve, u. A negative one gives 1.
            horizon: Count only ruin up to this time, with an absolute error below 1e-6. It
                broadcasts against `capital`. `None` and infinity set no limit.

        Returns:
            An array of shape `batch_shape` + the shape of the arguments.
        """
        if horizon is None:
            model, capital = with_points(self, capital=capital)
            return converged(each(ruin.probability, model, capital), model, (capital,), _REMEDY)
        model, *points = with_points(self, capital=capital, horizon=horizon)
        remedy = "The horizon is too near a time of ruin that is almost fixed, for this precision."
        return converged(ruin_by(model, *points), model, tuple(points), remedy)

    def log_ruin_probability(self, capital: Numbers) -> Array:
        """The logarithm of `ruin_probability(capital)`, accurate where that underflows."""
        model, capital = with_points(self, capital=capital)
        return converged(
            carefully(ruin.log_probability, model, capital), model, (capital,), _REMEDY
        )

    def required_capital(self, probability: Numbers) -> Array:
        """The least capital u >= 0 with `ruin_probability(u)` at most `probability`.

        It is infinite if no capital is enough, as when ruin is certain.
        """
        model, target = with_points(self, probability=probability)
        target = level(target, "probability")
        capital = each(ruin.required_capital, model, target, careful=needs_care(target))
        return converged(capital, model, (target,), _REMEDY)

    def adjustment_coefficient(self) -> Float[Array, "*batch"]:
        """Lundberg's exponent R: far out, ruin falls like exp(-R u). Zero if ruin is certain."""
        return converged(each(ruin.adjustment_coefficient, self), self, (), _REMEDY)

    def deficit(self, capital: Numbers) -> PhaseType:
        """How far below zero the reserve is at ruin, given ruin from `capital` >= 0.

        The result has batch shape `batch_shape + capital.shape`. It exists under certain ruin too.
        """
        model, capital = with_points(self, capital=capital)
        loading, demand = model.safety_loading, "a model without claims has no deficit"
        result = carefully(ruin.deficit, model, solvent(capital))
        return if_proper(result, loading != float("inf"), loading, "safety_loading", demand)

    def maximum_loss(self) -> PhaseType:
        """The most by which claims ever exceed premiums. Its `sf` is `ruin_probability`.

        Under certain ruin it is infinite: a single model is refused, and a batch's member is NaN.
        """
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

    @abc.abstractmethod
    def _clock(self) -> Clock:
        """For one member of a batch."""
