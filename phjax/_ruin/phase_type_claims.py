"""Ultimate ruin with plain claims, for one model with constant premiums and flat points.

The probability of ruin is the survival function of the model's ladder chain.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.inputs import nan_unless
from .._core.linear import at_most, dot, normalised, reduce_last_axis, rounding_error, subgenerator
from .._distributions import PhaseType
from .._distributions.chains.events import reward_vectors
from .._distributions.chains.formulas import decay_rate, green_matrix, reachable_phases, restarted
from .._distributions.chains.quantiles import solve_log_tail
from .._expm import SURVIVAL, Chain, expectation_at, phase_distribution_at
from .fluid import FluidModel, LongRun, ladder_chain


def safety_loading(model: FluidModel) -> Float[Array, ""]:
    """Expected income over expected outgo, less 1."""
    long_run = model._long_run()
    income = dot(long_run.chances, long_run.income)
    outgo = dot(long_run.chances, long_run.outgo)
    return jnp.where(outgo == 0, jnp.inf, (income - outgo) / jnp.where(outgo == 0, 1, outgo))


def always_profits(model: FluidModel) -> Bool[Array, ""]:
    """Whether every long run that the model can reach is profitable."""
    chances, is_losing = _prospects(model._long_run())
    return ~((chances != 0) & is_losing).any()


def ruin_probability(model: FluidModel, capital: Array, log: bool) -> Array:
    """The probability of ever being ruined, or its logarithm."""
    ladder, long_run = model._ladder_and_long_run()
    can_escape, at_infinity = _limit_of_ruin(long_run)
    ladder = _or_harmless(ladder, can_escape)
    survival = reward_vectors(ladder.exits)[SURVIVAL, None]
    one = 0 if log else 1
    values = at_most(expectation_at(ladder, survival, capital, log=log, only_phases=True), one)
    edge = jnp.where(capital < 0, one, jnp.log(at_infinity) if log else at_infinity)
    edge = nan_unless(edge, ladder.is_valid & ~jnp.isnan(capital))
    return jnp.where(~can_escape | (capital < 0) | (capital == jnp.inf), edge, values)


def required_capital(model: FluidModel, probability: Array) -> Array:
    """The least capital at which ruin has at most this probability."""
    ladder, long_run = model._ladder_and_long_run()
    can_escape, at_infinity = _limit_of_ruin(long_run)
    at_zero = jnp.where(can_escape, ladder.pi.sum(), 1)
    is_inside = (probability > at_infinity) & (probability < at_zero)
    has_curve = can_escape & (at_zero != 0)
    ladder = _or_harmless(ladder, has_curve)
    # A probability that needs no search gets one that is halfway down the curve.
    halfway = lax.stop_gradient(ladder.pi.sum() + jnp.where(has_curve, at_infinity, 0)) / 2
    goal = jnp.log(jnp.where(is_inside, probability, halfway))
    guess = jnp.full_like(probability, _longest_mean_claim(model))
    capital = solve_log_tail(ladder, goal, jnp.zeros_like(is_inside), guess)
    edge = jnp.where(probability < at_zero, jnp.inf, jnp.zeros_like(probability))
    return jnp.where(
        is_inside, capital, nan_unless(edge, ~jnp.isnan(probability + at_zero + guess))
    )


def adjustment_coefficient(model: FluidModel) -> Float[Array, ""]:
    """The rate at which the ladder chain decays."""
    ladder = _proper_ladder(model)
    profits = always_profits(model)
    can_be_ruined = ladder.pi.sum() != 0
    rate = decay_rate(_or_harmless(ladder, profits & can_be_ruined))
    return jnp.where(profits, jnp.where(can_be_ruined, rate, jnp.inf), 0)


def maximum_loss(model: FluidModel) -> PhaseType:
    """The time to absorption of the ladder chain, for a model that `always_profits`."""
    return PhaseType._from_chain(_proper_ladder(model))


def deficit(model: FluidModel, capital: Array) -> PhaseType:
    """The rest of the claim, from the phase that it is in as the reserve passes zero."""
    fluid = model._fluid()
    phases = model.claims.phases
    # Long before this, the law of that phase has stopped changing.
    settled = _longest_mean_claim(model) * jnp.finfo(capital.dtype).eps ** -0.5
    capital = jnp.where(capital == jnp.inf, settled, capital)
    states = phase_distribution_at(ladder_chain(fluid), capital)
    pi = states.reshape(len(capital), len(fluid.descent) // phases, phases).sum(1)
    claim = Chain(pi, fluid.descent[:phases, :phases], fluid.recoveries[:phases].sum(-1))
    return PhaseType._from_chain(restarted(claim, pi))


def _longest_mean_claim(model: FluidModel) -> Array:
    return lax.stop_gradient(green_matrix(model.claims).sum(-1).max())


def _prospects(long_run: LongRun) -> tuple[Array, Array]:
    """The chance of each long run, and whether claims eat all its income, rounding aside."""
    chances, income, outgo = lax.stop_gradient(long_run)
    return chances, (outgo > 0) & (income <= outgo * (1 + rounding_error(16, outgo.dtype)))


def _limit_of_ruin(long_run: LongRun) -> tuple[Bool[Array, ""], Array]:
    """Whether ruin is less than certain, and its probability from an infinite capital.

    A model of NaN counts as one that can escape, and so stays NaN.
    """
    chances, is_losing = _prospects(long_run)
    can_escape = ((chances != 0) & ~is_losing).any()
    return can_escape, jnp.where(can_escape, jnp.where(is_losing, chances, 0).sum(), 1)


def _or_harmless(ladder: Chain, is_used: Bool[Array, ""]) -> Chain:
    """The ladder, or if its answers will go unused, one whose derivatives are surely finite."""
    fastest = reduce_last_axis(jnp.maximum, -jnp.diagonal(lax.stop_gradient(ladder.jumps)))
    exits = jnp.full_like(ladder.exits, jnp.where(fastest > 0, fastest, 1))
    harmless = Chain(normalised(jnp.ones_like(ladder.starts)), -jnp.diag(exits), exits)
    return jax.tree.map(lambda *pair: jnp.where(is_used, *pair), ladder, harmless)


def _proper_ladder(model: FluidModel) -> Chain:
    """The ladder, with a way out of any losing regimes that are never entered."""
    ladder, long_run = model._ladder_and_long_run()
    _, is_losing = _prospects(long_run)
    is_unused = ~reachable_phases(ladder) & is_losing.any()
    exits = jnp.where(is_unused, jnp.abs(ladder.jumps).max(), ladder.exits)
    return Chain(ladder.starts, subgenerator(ladder.jumps, exits), exits)
