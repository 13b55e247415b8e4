"""What the three models with constant premiums offer. Each only has to describe itself."""

import abc
from collections.abc import Callable
from contextlib import nullcontext
from types import ModuleType
from typing import Any, NamedTuple

from jaxtyping import Array, Float, PRNGKeyArray

from .._aggregate.inversion import WORK
from .._core.calls import evaluate
from .._core.convergence import warn_if_unconverged
from .._core.inputs import Numbers, require_level
from .._distributions import PhaseType
from .._distributions.arguments import with_points
from .._distributions.chains.quantiles import fallback_for
from .._distributions.clocks.integrals import TOO_HEAVY
from .._processes.checks import require_phase_type, require_solvent, where_defined
from . import general_claims, general_horizon, phase_type_claims
from .fluid import TOO_STIFF, FluidModel
from .horizon import capital_within_horizons, ruin_within, ruin_within_horizons
from .simulation import Arrivals, simulate


class _Method(NamedTuple):
    """How a model's questions are answered: exactly for plain claims, or by inversion for any.

    Attributes:
        ultimate: The module with the formulas for an infinite horizon.
        within_horizon: The formula for a finite one.
        horizon_error: Its absolute error.
        work: The memory that a member takes, as in `evaluate`.
        remedy: The advice if ruin or a capital does not converge.
        horizon_remedy: The same within a horizon.
        root_remedy: The same for the adjustment coefficient.
    """

    ultimate: ModuleType
    within_horizon: Callable[..., Array]
    horizon_error: float
    work: int
    remedy: str
    horizon_remedy: str
    root_remedy: str

    def evaluate(self, formula: Callable, model: FluidModel, x: Array, **static: Any) -> Array:
        """One of the `ultimate` formulas. Only a sum has `work` of its own."""
        return evaluate(formula, model, x, work=self.work, many_steps=self.work > 0, **static)


_TOO_SHARP = "The horizon is too near a time of ruin that is almost fixed, for this precision."
_EXACT = _Method(phase_type_claims, ruin_within, 1e-6, 0, TOO_STIFF, _TOO_SHARP, TOO_STIFF)
_GENERAL = _Method(
    general_claims,
    general_horizon.ruin_within,
    1e-5,
    WORK,
    "Without a limit on heavy-tailed claims, a logarithm or a capital needs a probability above "
    "about 1e-11. Or the claims are too nearly of one size for the finest grid.",
    _TOO_SHARP + " Or the claims are too nearly of one size. `simulate` has neither limit.",
    "The root lies too near the rate at which the tail of the claims decays.",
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
        return warn_if_unconverged(
            evaluate(self._method.ultimate.safety_loading, self), self, (), TOO_HEAVY
        )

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
        method = self._method
        if horizon is None:
            model, capital = with_points(self, capital=capital)
            values = method.evaluate(method.ultimate.ruin_probability, model, capital, log=False)
            return warn_if_unconverged(values, model, (capital,), method.remedy)
        model, capital, horizon = with_points(self, capital=capital, horizon=horizon)
        values = ruin_within_horizons(
            model,
            capital,
            horizon,
            method.ultimate.ruin_probability,
            method.within_horizon,
            method.work,
        )
        return warn_if_unconverged(values, model, (capital, horizon), method.horizon_remedy)

    def log_ruin_probability(self, capital: Numbers) -> Array:
        """The logarithm of `ruin_probability(capital)`, accurate where that underflows."""
        method = self._method
        model, capital = with_points(self, capital=capital)
        values = method.evaluate(method.ultimate.ruin_probability, model, capital, log=True)
        return warn_if_unconverged(values, model, (capital,), method.remedy)

    def required_capital(self, probability: Numbers, horizon: Numbers | None = None) -> Array:
        """The least capital u >= 0 with `ruin_probability(u, horizon)` at most `probability`.

        It is infinite if no capital is enough, as when ruin is certain. A horizon broadcasts
        against the probability, which must then be ten times the error of `ruin_probability`.
        """
        method = self._method
        ultimate = method.ultimate.required_capital
        if horizon is None:
            model, target = with_points(self, probability=probability)
            target = require_level(target, "probability")
            with fallback_for(target) if method is _EXACT else nullcontext():
                capital = method.evaluate(ultimate, model, target)
            return warn_if_unconverged(capital, model, (target,), method.remedy)
        model, target, horizon = with_points(self, probability=probability, horizon=horizon)
        target = require_level(target, "probability")
        least = 10 * method.horizon_error
        capital = capital_within_horizons(
            model, target, horizon, ultimate, method.within_horizon, method.work, least
        )
        remedy = (
            f"Within a horizon, the probability is below {least:.0e}. Or: {method.horizon_remedy}"
        )
        return warn_if_unconverged(capital, model, (target, horizon), remedy)

    def adjustment_coefficient(self) -> Float[Array, "*batch"]:
        """Lundberg's exponent R: far out, ruin falls like exp(-R u).

        It is zero if ruin is certain, or the claims are heavy-tailed.
        """
        values = evaluate(self._method.ultimate.adjustment_coefficient, self)
        return warn_if_unconverged(values, self, (), self._method.root_remedy)

    def deficit(self, capital: Numbers) -> PhaseType:
        """How far below zero the reserve is at ruin, given ruin from `capital` >= 0.

        The result has batch shape `batch_shape + capital.shape`. It exists under certain ruin too.
        """
        require_phase_type(self.claims, "claims")
        model, capital = with_points(self, capital=capital)
        loading = model.safety_loading
        demand = "a model without claims has no deficit"
        result = evaluate(phase_type_claims.deficit, model, require_solvent(capital))
        has_claims = loading != float("inf")
        result = where_defined(result, has_claims, loading, "safety_loading", demand)
        return warn_if_unconverged(result, model, (capital,), TOO_STIFF, has_claims)

    def maximum_loss(self) -> PhaseType:
        """The most by which claims ever exceed premiums. Its `sf` is `ruin_probability`.

        Under certain ruin it is infinite: a single model is refused, and a batch's member is NaN.
        """
        require_phase_type(self.claims, "claims")
        demand = "the maximum loss is finite only if premiums exceed claims. Raise the premium"
        result = evaluate(phase_type_claims.maximum_loss, self)
        valid = evaluate(phase_type_claims.always_profits, self)
        result = where_defined(result, valid, self.safety_loading, "safety_loading", demand)
        return warn_if_unconverged(result, self, (), TOO_STIFF, valid)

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
    def _method(self) -> _Method:
        return _GENERAL if self.claims._as_phase_type() is None else _EXACT

    @abc.abstractmethod
    def _arrivals(self) -> Arrivals:
        """The arrivals and premiums of one member of a batch, for simulation."""
