"""The risk model whose premium is a function of the reserve."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..._core.batching import Batched
from ..._core.calls import evaluate
from ..._core.convergence import warn_if_unconverged
from ..._core.inputs import (
    Numbers,
    as_float,
    nan_unless,
    require,
    require_level,
    require_positive,
    unchecked,
)
from ..._core.linear import dot
from ..._core.manual_axes import local_function
from ..._distributions import PhaseType
from ..._distributions.arguments import broadcast_batches, with_points
from ..._distributions.chains.formulas import green_matrix, restarted
from ..._distributions.inverse import inverse_of_tail
from ..._processes.checks import require_phase_type, require_solvent
from ..simulation import Arrivals, poisson_arrivals, simulate
from .collocation import STAGES
from .equation import RuinEquation, is_ruin_certain, solve_ruin_equation
from .growth import grow

Premium = Callable[[Array], Array]

_REMEDY = (
    "`premium` must be positive and smooth between the `breakpoints`, and end up on one side of "
    "the expected claims. A deficit also needs a capital from which ruin does not underflow."
)


class ReserveDependent(Batched):
    """Poisson claims, and a premium rate that depends on the reserve: interest, or dividends.

    `claims`, `arrival_rate` and the leading axes of `breakpoints` broadcast to one `batch_shape`.
    All members share the `premium`; use `vmap` to vary that.

    Args:
        claims: The law of a claim's size.
        arrival_rate: The expected number of claims in a unit of time.
        premium: A function, written in `jax.numpy`, from one reserve to a positive rate. Each new
            function compiles anew; a `jax.tree_util.Partial` with new numbers does not.
        breakpoints: The reserves at which `premium` has a jump or a kink. To differentiate
            through one, use the same variable here and in `premium`.

    Example:
        >>> model = ph.ReserveDependent(ph.exponential(1.0), 1.0, lambda x: 1.1 + 0.05 * x)
        >>> print(f"{model.ruin_probability(5.0):.4f}")
        0.1776
    """

    claims: PhaseType
    arrival_rate: Float[Array, "*batch"]
    premium: Premium
    breakpoints: Float[Array, "*batch b"]

    def __init__(
        self, claims: PhaseType, arrival_rate: Numbers, premium: Premium, breakpoints: Numbers = ()
    ):
        claims = require_phase_type(claims, "claims")
        rate = as_float(arrival_rate, "arrival_rate", claims.pi.dtype)
        points = jnp.atleast_1d(as_float(breakpoints, "breakpoints", claims.pi.dtype))
        points = require(~jnp.isnan(points), points, "breakpoints", "it must be a reserve")
        self.claims, self.arrival_rate, self.breakpoints = broadcast_batches(
            claims=(claims, 0),
            arrival_rate=(require_positive(rate, "arrival_rate"), 0),
            breakpoints=(points, 1),
        )
        self.premium = _as_pytree(premium, self.arrival_rate.dtype)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the parameters, broadcast together; () for a single model."""
        return self.claims.batch_shape

    def __getitem__(self, index: Any) -> Self:
        return Batched.__getitem__(self._with_premium(None), index)._with_premium(self.premium)

    def ruin_probability(self, capital: Numbers) -> Array:
        """The probability that the reserve, starting at `capital`, ever falls below zero.

        One solve serves all capitals, with a relative error of about 1e-8. It goes up until the
        rest would not matter even if the premium stayed at the lowest value that is seen higher
        up. A premium that ends up no higher than the expected claims gives 1.
        """
        model, capital = with_points(self._with_premium(None), capital=capital)
        return warn_if_unconverged(
            model._at(_ruin, self.premium, capital), model, (capital,), _REMEDY
        )

    def required_capital(self, probability: Numbers) -> Array:
        """The least capital u >= 0 with `ruin_probability(u)` at most `probability`.

        It is infinite if no capital is enough.
        """
        model, target = with_points(self._with_premium(None), probability=probability)
        capital = model._at(_required_capital, self.premium, require_level(target, "probability"))
        return warn_if_unconverged(capital, model, (target,), _REMEDY)

    def deficit(self, capital: Numbers) -> PhaseType:
        """How far below zero the reserve is at ruin, given ruin from `capital` >= 0.

        The result has batch shape `batch_shape + capital.shape`.
        """
        model, capital = with_points(self._with_premium(None), capital=capital)
        result = model._at(_deficit, self.premium, require_solvent(capital))
        return warn_if_unconverged(result, model, (capital,), _REMEDY)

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
        model = self._with_premium(None)
        premium = model._local(self.premium, key, capital, horizon)
        return simulate(model, key, capital, horizon, shape, premium)

    def _with_premium(self, premium: Premium | None) -> Self:
        """The model with another premium. Without any, all leaves lead with the batch shape."""
        return unchecked(type(self), **(vars(self) | {"premium": premium}))

    def _local(self, premium: Premium, *arguments: PyTree) -> Premium:
        zero = np.zeros((), self.arrival_rate.dtype)
        return local_function(premium, zero, self, *arguments)

    def _at(self, formula: Callable, premium: Premium, points: Array) -> PyTree:
        return evaluate(
            _of_equation,
            self,
            points,
            shared=(self._local(premium, points),),
            work=STAGES**2 * self.claims.phases,
            formula=formula,
        )

    # The rest is for one member of a batch.

    def _equation(self, premium: Premium) -> RuinEquation:
        times = dot(self.claims.pi, green_matrix(self.claims))
        return RuinEquation(self.claims._chain, times, self.arrival_rate, premium, self.breakpoints)

    def _arrivals(self, premium: Premium) -> Arrivals:
        equation = self._equation(premium)
        growth = partial(grow, equation.premiums, self.breakpoints, equation.scale)
        return poisson_arrivals(self.arrival_rate, lambda reserve, wait, _: growth(reserve, wait))


def _as_pytree(premium: Premium, dtype: np.dtype) -> Premium:
    """`premium` as a callable whose leaves are all numbers, once it is seen to work."""
    if not callable(premium):
        raise ValueError(
            f"`premium` is of type {type(premium).__name__}, but it must be a function of the "
            "reserve. For a constant rate, use `CramerLundberg`."
        )
    try:
        rate = jax.eval_shape(lambda x: jnp.asarray(premium(x)), jnp.zeros((), dtype))
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            "`premium` cannot be traced. Write it in `jax.numpy`, with `jnp.where` for `if`."
        ) from error
    if rate.shape:
        raise ValueError(
            f"`premium` gives shape {rate.shape} for one reserve, but it must give one rate. "
            "Use `jax.vmap` for several premiums."
        )
    at_zero = jnp.asarray(premium(jnp.zeros((), dtype)), dtype)
    require(at_zero >= 0, at_zero, "premium(0)", "a premium rate cannot be negative")

    numbers, rest = eqx.partition(premium, eqx.is_array_like)
    if not jax.tree.leaves(rest):
        return premium
    if not jax.tree.leaves(numbers):
        return Partial(premium)
    return Partial(lambda numbers, x: eqx.combine(numbers, rest)(x), numbers)


def _of_equation(
    model: ReserveDependent, points: Array, premium: Premium, formula: Callable
) -> PyTree:
    equation = model._equation(premium)
    total = equation.scale + equation.arrival_rate + jnp.abs(equation.breakpoints).sum()
    valid = ~jnp.isnan(total) & (equation.premiums(jnp.zeros(1, points.dtype))[0] >= 0)
    return formula(equation, nan_unless(points, valid))


def _highest(capital: Array) -> Array:
    return jnp.where(capital < jnp.inf, capital, 0).max(initial=0)


def _ruin(equation: RuinEquation, capital: Array) -> Array:
    certain = is_ruin_certain(equation)
    any_phase = jnp.ones_like(equation.times)[:, None]
    curve = solve_ruin_equation(equation, any_phase, _highest(capital), skip=certain)
    values = curve(jnp.where(capital < 0, 0, capital))[:, 0]
    return nan_unless(jnp.where(certain | (capital < 0), 1, values), ~jnp.isnan(capital))


def _required_capital(equation: RuinEquation, probability: Array) -> Array:
    certain = is_ruin_certain(equation)
    any_phase = jnp.ones_like(equation.times)[:, None]
    smallest = jnp.where(probability > 0, probability, 1).min(initial=1)
    curve = solve_ruin_equation(equation, any_phase, jnp.inf, negligible=smallest, skip=certain)

    def log_ruin(capital: Array) -> tuple[Array, Array]:
        values = curve(capital)[:, 0]
        return jnp.log(jnp.maximum(values, jnp.finfo(values.dtype).tiny)), ~jnp.isnan(values)

    at_zero = jnp.where(certain, 1, curve.ruin[0, 0])
    at_infinity = certain.astype(smallest.dtype)
    capital = inverse_of_tail(log_ruin, probability, at_zero, at_infinity, equation.scale)
    # The curve ends where ruin underflows, and can say nothing of probabilities beyond its end.
    beyond = ~certain & (probability > 0) & (probability < 1e3 * curve.ruin[-1, 0])
    return nan_unless(capital, ~beyond)


def _deficit(equation: RuinEquation, capital: Array) -> PhaseType:
    phases = len(equation.times)
    curve = solve_ruin_equation(equation, jnp.eye(phases, dtype=capital.dtype), _highest(capital))
    ruin = nan_unless(curve(capital), capital[:, None] >= 0)
    return PhaseType._from_chain(restarted(equation.claims, ruin))
