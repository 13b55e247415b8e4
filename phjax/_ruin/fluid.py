"""The reserve as a fluid, and its ladder heights.

Stretch each claim into a descent at unit speed through its phases, during which no time passes. The
reserve then moves continuously: it rises in n states and falls in m. Every model with constant
premiums is such a fluid, and all that ruin needs of it is the state in which it first falls back to
the level where it began. See Asmussen and Albrecher (2010), "Ruin Probabilities", chapter IX.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._core.batching import Batched
from .._core.linear import dot, occupation_times, off_diagonal, subgenerator
from .._core.transforms.loops import bounded_while
from .._distributions import PhaseType
from .._expm import Chain

# Enough for rates that span 1e15 together with a loading of 1e-15.
_DOUBLINGS = 120
TOO_STIFF = "The rates may be too far apart for this precision."

Discount = Inexact[Array, ""] | float


class Fluid(eqx.Module):
    """A Markov chain of n rising and m falling states, which drives the reserve.

    Rates out of rising states are per unit of time, and those out of falling states per unit of
    money.

    Attributes:
        start: The law of the first state.
        premiums: How fast the reserve rises in each rising state.
        switches: The rates between rising states. Its diagonal is ignored.
        claims: The rates from rising to falling states.
        descent: The rates between falling states, with their diagonal.
        recoveries: The rates from falling to rising states.
    """

    start: Float[Array, " n+m"]
    premiums: Float[Array, " n"]
    switches: Float[Array, "n n"]
    claims: Float[Array, "n m"]
    descent: Float[Array, "m m"]
    recoveries: Float[Array, "m n"]


def fluid_of(
    claim: PhaseType, start: Array, premiums: Array, quiet: Array, arriving: Array
) -> Fluid:
    """The fluid of a chain whose `arriving` transitions bring a claim, and whose `quiet` do not.

    A falling state is the chain's next state, which stands still meanwhile, and a claim's phase.
    """
    same_state = jnp.eye(len(start), dtype=claim.pi.dtype)
    return Fluid(
        start=jnp.pad(start, (0, len(start) * claim.phases)),
        premiums=premiums,
        switches=quiet + claim.atom * arriving,
        claims=jnp.kron(arriving, claim.pi[None]),
        descent=jnp.kron(same_state, claim.T),
        recoveries=jnp.kron(same_state, claim.exit_rates[:, None]),
    )


class LongRun(NamedTuple):
    """The states that a model can settle into: their chances, and income and outgo in unit time."""

    chances: Float[Array, " runs"]
    income: Float[Array, " runs"]
    outgo: Float[Array, " runs"]


class FluidModel(Batched):
    """What a model with constant premiums has to say of itself, for one member of a batch."""

    claims: PhaseType

    @abc.abstractmethod
    def _fluid(self) -> Fluid:
        """The model as a fluid."""

    @abc.abstractmethod
    def _long_run(self) -> LongRun:
        """Its income and outgo in the long run."""

    def _ladder_and_long_run(self) -> tuple[Chain, LongRun]:
        """Both, which may share work. Under certain ruin the ladder only has to be finite."""
        return ladder_chain(self._fluid()), self._long_run()


class Strip(NamedTuple):
    """How the fluid leaves a strip of levels, for each state in which it enters.

    A row holds the chances of leaving by the top in each rising state, of leaving by the bottom in
    each falling state, and of being killed.
    """

    from_below: Inexact[Array, "n n+m+1"]
    from_above: Inexact[Array, "m n+m+1"]


def ladder_chain(fluid: Fluid, discount: Discount = 0.0) -> Chain:
    """The phase of the claim that first takes the reserve below each level, as the level drops.

    That chain is absorbed when the reserve has reached its lowest point, so the probability of
    ruin is its survival function. Time is killed at rate `discount`, which may be complex. The
    chain is NaN if it is not found.
    """
    n = len(fluid.premiums)
    if not isinstance(discount, float):
        fluid = jax.tree.map(lambda leaf: leaf.astype(discount.dtype), fluid)
    returns = first_return(_thin_strip(fluid, discount))
    start = dot(fluid.start[:n], returns) + jnp.pad(fluid.start[n:], (0, 1))
    resumed = dot(fluid.recoveries, returns)
    exits = resumed[:, -1]
    return Chain(start, subgenerator(fluid.descent + resumed[:, :-1], exits), exits)


def first_return(thin: Strip) -> Inexact[Array, "n m+1"]:
    """From each rising state, the law of the falling state at the first return; last, of none.

    This is the least solution of a Riccati equation. It is found by doubling a `thin` strip
    until the fluid can no longer cross it both ways, as Bean, Nguyen and Poloni (2018) explain in
    "Doubling algorithms for stationary distributions of fluid queues: a probabilistic
    interpretation". Only probabilities are added and multiplied, so a tiny loading or stiff claims
    cost a few more doublings and no digits.
    """
    n = len(thin.from_below)
    eps = jnp.finfo(thin.from_below.dtype).eps

    def widen(_: Array, strip: Strip) -> tuple[Strip, Array]:
        strip = _doubled(strip)
        upwards = jnp.abs(strip.from_below[:, :n]).max()
        downwards = jnp.abs(strip.from_above[:, n:-1]).max()
        return strip, jnp.minimum(upwards, downwards) > eps

    from_below, from_above = bounded_while(widen, thin, _DOUBLINGS)
    crosses_up = from_below[:, :n]
    returns = from_below[:, n:-1]
    # Regimes that never meet may cross opposite ways for ever, so judge by the round trips.
    round_trips = lax.stop_gradient(dot(dot(crosses_up, returns), from_above[:, n:-1]))
    has_converged = jnp.abs(round_trips).max() <= eps**0.5
    never_returns = crosses_up.sum(-1) + from_below[:, -1]
    return jnp.hstack([returns, never_returns[:, None]]) * jnp.where(has_converged, 1, jnp.nan)


def _thin_strip(fluid: Fluid, discount: Discount) -> Strip:
    """A strip that is one step of the uniformised descent high."""
    n, m = fluid.claims.shape
    q = lax.stop_gradient(jnp.max(-fluid.descent.real)).astype(fluid.descent.dtype)
    killing = jnp.full((n, 1), discount * jnp.ones_like(q))
    # Where nothing can happen at all, the reserve may as well rise out of harm's way.
    is_idle = (fluid.premiums + fluid.claims.sum(-1) + off_diagonal(fluid.switches).sum(-1)) == 0
    rising = jnp.diag(q * jnp.where(is_idle, 1, fluid.premiums))
    rates = jnp.hstack([rising, fluid.claims, killing])
    from_below = dot(occupation_times(fluid.switches, rates.sum(-1))[0], rates)
    falls_through = jnp.pad(jnp.eye(m, dtype=q.dtype) + fluid.descent / q, ((0, 0), (n, 1)))
    return Strip(from_below, falls_through + dot(fluid.recoveries / q, from_below))


def _doubled(strip: Strip) -> Strip:
    """One such strip on another. The fluid bounces where they meet, and then leaves."""
    from_below, from_above = strip
    n = len(from_below)
    column = jnp.arange(from_below.shape[1])[None]
    is_top = column < n
    is_bottom = ~is_top & (column < from_below.shape[1] - 1)

    # How the fluid leaves both strips, once it is between them and rising, or falling.
    bounced = dot(from_below[:, n:-1], from_above)
    leaving = jnp.where(is_bottom, 0, from_below) + jnp.where(is_top, 0, bounced)
    rising = dot(occupation_times(bounced[:, :n], leaving.sum(-1))[0], leaving)
    falling = jnp.where(is_top, 0, from_above) + dot(from_above[:, :n], rising)

    from_below = jnp.where(is_top, 0, from_below) + dot(from_below[:, :n], rising)
    from_above = jnp.where(is_bottom, 0, from_above) + dot(from_above[:, n:-1], falling)
    # Rounding in a chance of nearly 1 would double each time, were it not reset by the others.
    return Strip(*(rows / rows.sum(-1, keepdims=True) for rows in (from_below, from_above)))
