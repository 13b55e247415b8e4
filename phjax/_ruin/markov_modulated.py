"""The risk model whose arrival and premium rates follow a Markov chain of regimes."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.inputs import (
    Numbers,
    as_float,
    as_phase_count,
    nan_unless,
    require,
    require_nonnegative,
)
from .._core.linear import complement, diagonal, dot, normalised, subgenerator
from .._core.programs import program
from .._distributions import PhaseType
from .._distributions.arguments import broadcast_batches
from .._distributions.chains.formulas import moment
from .._processes.checks import checked_generator, per_regime, require_phase_type, require_rates
from .constant_premium import ConstantPremium
from .fluid import Fluid, LongRun, fluid_of
from .simulation import Arrivals, markovian_arrivals

# After 2^80 steps a chain has settled, even if its rates span 1e20.
_SQUARINGS = 80


class MarkovModulated(ConstantPremium):
    """A reserve whose Poisson rate of claims, and premium, depend on a Markov chain of regimes.

    Leading axes of the arguments broadcast to one `batch_shape`.

    Args:
        claims: The law of a claim's size, in every regime.
        generator: The rates of switching between n regimes, of shape (..., n, n). Rows sum to 0.
        arrival_rates: The rate of claims in each regime, of shape (..., n). A scalar serves all.
        premium_rates: The income in a unit of time, in the same way.
        initial: The law of the first regime, of shape (..., n). By default, the stationary one.

    Example:
        >>> claims = ph.hyperexponential([0.5, 0.5], [3.0, 7.0])
        >>> seasons = [[-0.2, 0.2], [0.5, -0.5]]
        >>> model = ph.MarkovModulated(claims, seasons, [1.5, 5.0], initial=[0.0, 1.0])
        >>> print(f"{model.ruin_probability(1.0):.4f}")
        0.4175
    """

    generator: Float[Array, "*batch n n"]
    arrival_rates: Float[Array, "*batch n"]
    premium_rates: Float[Array, "*batch n"]
    initial: Float[Array, "*batch n"]

    def __init__(
        self,
        claims: PhaseType,
        generator: Numbers,
        arrival_rates: Numbers,
        premium_rates: Numbers = 1.0,
        initial: Numbers | None = None,
    ):
        claims = require_phase_type(claims, "claims")
        generator = checked_generator(as_float(generator, "generator", claims._dtype))
        regimes = generator.shape[-1]
        as_phase_count(regimes * claims.phases, "generator` with `claims")
        arrivals = _per_regime(arrival_rates, "arrival_rates", regimes, claims)
        premiums = _per_regime(premium_rates, "premium_rates", regimes, claims)
        first = (
            _stationary(generator)
            if initial is None
            else _checked_initial(initial, regimes, claims)
        )
        self.claims, self.generator, self.arrival_rates, self.premium_rates, self.initial = (
            broadcast_batches(
                claims=(claims, 0),
                generator=(generator, 2),
                arrival_rates=(arrivals, 1),
                premium_rates=(premiums, 1),
                initial=(first, 1),
            )
        )

    def _fluid(self) -> Fluid:
        arriving = jnp.diag(self.arrival_rates)
        return fluid_of(self.claims, self.initial, self.premium_rates, self.generator, arriving)

    def _long_run(self) -> LongRun:
        """One long run for each regime. They differ only between regimes that never meet."""
        shares = _time_shares(self.generator)
        outgo = dot(shares, self.arrival_rates) * moment(self.claims, 1)
        return LongRun(dot(self.initial, shares), dot(shares, self.premium_rates), outgo)

    def _arrivals(self) -> Arrivals:
        return markovian_arrivals(
            self.initial,
            self._long_run().chances,
            self.premium_rates,
            self.generator,
            jnp.diag(self.arrival_rates),
        )


@program
def _time_shares(generator: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """The long-run share of time in regime j, from regime i, by squaring a chain that has it."""
    Q = subgenerator(generator, jnp.zeros_like(generator[..., 0]))
    fastest = lax.stop_gradient(jnp.abs(Q).max((-2, -1), keepdims=True))
    identity = jnp.broadcast_to(jnp.eye(Q.shape[-1], dtype=Q.dtype), Q.shape)
    P = identity + Q / jnp.where(fastest == 0, 1, 2 * fastest)
    return lax.scan(lambda P, _: (normalised(dot(P, P)), None), P, length=_SQUARINGS)[0]


def _per_regime(values: Numbers, name: str, regimes: int, claims: PhaseType) -> Array:
    return per_regime(require_rates(values, name, claims), name, regimes)


def _checked_initial(initial: Numbers, regimes: int, claims: PhaseType) -> Array:
    initial = as_float(initial, "initial", claims.pi.dtype)
    if initial.shape[-1:] != (regimes,):
        raise ValueError(
            f"`initial` has shape {initial.shape}, but it must hold a probability for each of the "
            f"{regimes} regimes. To start in regime i, put 1 at i and 0 elsewhere."
        )
    initial = require_nonnegative(initial, "initial")
    whole = complement(initial, 1.0) == 0
    require(whole, initial.sum(-1), "sum(initial)", "it must be 1. Divide `initial` by its sum")
    return nan_unless(initial, whole[..., None])


def _stationary(generator: Array) -> Array:
    shares = _time_shares(generator)
    classes = jnp.round(diagonal(shares).sum(-1))
    demand = "regimes that never meet have no single stationary law. Pass `initial`"
    require(classes == 1, classes, "number of closed classes of generator", demand)
    return nan_unless(shares[..., 0, :], classes[..., None] == 1)
