"""What follows from the ladder, for one model with constant premiums and a flat array of points."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._calls import Outcome
from .._distributions import PhaseType
from .._distributions.events import ends
from .._distributions.formulas import at_most, decay_rate, entered, normalised, sojourns, started
from .._distributions.quantiles import reaching
from .._expm import SURVIVAL, Chain, flow, state_at
from .._inputs import poisoned
from .._linear import along_rows, dot, rounding, subgenerator
from .fluid import Accounts, FluidModel, find_ladder


def safety_loading(model: FluidModel) -> Array:
    start, income, outgo = model._accounts()
    income, outgo = dot(start, income), dot(start, outgo)
    return jnp.where(outgo == 0, jnp.inf, (income - outgo) / jnp.where(outgo == 0, 1, outgo))


def _fate(accounts: Accounts) -> tuple[Bool[Array, ""], Array]:
    """Whether ruin is less than certain, and its probability from an infinite capital.

    A model of NaN escapes, and so stays NaN.
    """
    start, losing = _prospects(accounts)
    escapes = ((start != 0) & ~losing).any()
    return escapes, jnp.where(escapes, jnp.where(losing, start, 0).sum(), 1)


def always_profits(model: FluidModel) -> Bool[Array, ""]:
    """Whether the maximum loss is finite for sure. Only regimes that never meet tell it apart."""
    start, losing = _prospects(model._accounts())
    return ~((start != 0) & losing).any()


def probability(model: FluidModel, capital: Array) -> Array:
    return _ruin(model, capital, log=False, careful=False).values


def log_probability(model: FluidModel, capital: Array, careful: bool) -> Outcome:
    return _ruin(model, capital, log=True, careful=careful)


def required_capital(model: FluidModel, probability: Array, careful: bool) -> Array:
    ladder, accounts = model._solved()
    escapes, doomed = _fate(accounts)
    at_zero = jnp.where(escapes, ladder.pi.sum(), 1)
    inside = (probability > doomed) & (probability < at_zero)
    wanted = escapes & (at_zero != 0)
    ladder = _or_harmless(ladder, wanted)
    halfway = lax.stop_gradient(ladder.pi.sum() + jnp.where(wanted, doomed, 0)) / 2
    guess = jnp.full_like(probability, lax.stop_gradient(sojourns(model.claims).sum(-1).max()))
    goal = jnp.log(jnp.where(inside, probability, halfway))
    capital = reaching(ladder, goal, jnp.zeros_like(inside), guess, careful)
    edge = jnp.where(probability < at_zero, jnp.inf, jnp.zeros_like(probability))
    return jnp.where(inside, capital, poisoned(edge, ~jnp.isnan(probability + at_zero + guess)))


def adjustment_coefficient(model: FluidModel) -> Array:
    ladder, profits = _proper_ladder(model), always_profits(model)
    possible = ladder.pi.sum() != 0
    rate = decay_rate(_or_harmless(ladder, profits & possible))
    return jnp.where(profits, jnp.where(possible, rate, jnp.inf), 0)


def maximum_loss(model: FluidModel) -> PhaseType:
    return PhaseType._of(_proper_ladder(model))


def deficit(model: FluidModel, capital: Array, careful: bool) -> Outcome:
    ladder, phases = find_ladder(model._fluid()), model.claims.phases
    settled = lax.stop_gradient(sojourns(model.claims).sum(-1).max())
    settled *= jnp.finfo(capital.dtype).eps ** -0.5
    capital = jnp.where(capital == jnp.inf, settled, capital)
    states, lost = state_at(ladder, capital, careful)
    pi = states.reshape(len(capital), len(ladder.exits) // phases, phases).sum(1)
    descent = model._fluid().descent[:phases, :phases]
    exits = model._fluid().recoveries[:phases].sum(-1)
    return Outcome(PhaseType._of(started(Chain(pi, descent, exits), pi)), lost)


def _prospects(accounts: Accounts) -> tuple[Array, Array]:
    """The chance of each long run, and whether claims eat all its income, rounding aside."""
    start, income, outgo = lax.stop_gradient(accounts)
    return start, (outgo > 0) & (income <= outgo * (1 + rounding(16, outgo.dtype)))


def _ruin(model: FluidModel, capital: Array, log: bool, careful: bool) -> Outcome:
    ladder, accounts = model._solved()
    (escapes, doomed), one = _fate(accounts), 0 if log else 1
    ladder = _or_harmless(ladder, escapes)
    values, lost = flow(
        ladder, ends(ladder.exits)[SURVIVAL, None], capital, log=log, careful=careful
    )
    values = at_most(values, one)
    limit = jnp.where(capital < 0, one, jnp.log(doomed) if log else doomed)
    known = ~escapes | (capital < 0) | (capital == jnp.inf)
    return Outcome(
        jnp.where(known, poisoned(limit, ladder.is_valid & ~jnp.isnan(capital)), values), lost
    )


def _or_harmless(ladder: Chain, wanted: Bool[Array, ""]) -> Chain:
    """The ladder, or if its answers will go unused, one whose derivatives are surely finite."""
    fastest = along_rows(jnp.maximum, -jnp.diagonal(lax.stop_gradient(ladder.jumps)))
    exits = jnp.full_like(ladder.exits, fastest)
    exits = jnp.where(exits > 0, exits, 1)
    harmless = Chain(normalised(jnp.ones_like(ladder.starts)), -jnp.diag(exits), exits)
    return jax.tree.map(lambda *pair: jnp.where(wanted, *pair), ladder, harmless)


def _proper_ladder(model: FluidModel) -> Chain:
    """The ladder, with a way out of any losing regimes that are never entered."""
    ladder, accounts = model._solved()
    unused = ~entered(ladder) & _prospects(accounts)[1].any()
    exits = jnp.where(unused, jnp.abs(ladder.jumps).max(), ladder.exits)
    return Chain(ladder.starts, subgenerator(ladder.jumps, exits), exits)
