"""The reserve as a fluid, and its ladder heights.

Stretch each claim into a descent at unit speed through its phases, during which no time passes. The
reserve then moves continuously: it rises in n states and falls in m. Every model with constant
premiums is such a fluid, and all that ruin needs of it is the state in which it first falls back to
the level where it began.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._batching import Batched
from .._distributions import PhaseType
from .._expm import Chain
from .._linear import dot, occupation, off_diagonal, subgenerator
from .._loops import repeat

# Enough for rates that span 1e15 together with a loading of 1e-15.
_DOUBLINGS = 120


class Fluid(eqx.Module):
    """Rates out of rising states are per unit of time; those out of falling states, of money."""

    start: Float[Array, " n+m"]
    premiums: Float[Array, " n"]
    switches: Float[Array, "n n"]  # Its diagonal is ignored.
    claims: Float[Array, "n m"]
    descent: Float[Array, "m m"]
    recoveries: Float[Array, "m n"]


class Accounts(NamedTuple):
    """The long runs that a model can settle into, with income and outgo per unit of time."""

    chances: Float[Array, " runs"]
    income: Float[Array, " runs"]
    outgo: Float[Array, " runs"]


class FluidModel(Batched):
    """What a model with constant premiums has to say of itself, for one member of a batch."""

    claims: PhaseType

    @abc.abstractmethod
    def _fluid(self) -> Fluid: ...

    @abc.abstractmethod
    def _accounts(self) -> Accounts: ...

    def _solved(self) -> tuple[Chain, Accounts]:
        """The ladder, which under certain ruin only has to be finite, and the accounts."""
        return find_ladder(self._fluid()), self._accounts()


def find_ladder(fluid: Fluid, discount: Inexact[Array, ""] | float = 0.0) -> Chain:
    """The phase of the claim that first takes the reserve below each level, as the level drops.

    That chain is absorbed when the reserve has reached its lowest point, so the probability of
    ruin is its survival function. Time is killed at rate `discount`, which may be complex. NaN if
    it is not found.
    """
    n = len(fluid.premiums)
    fluid = jax.tree.map(
        lambda leaf: leaf.astype(
            jnp.asarray(discount, leaf.dtype if isinstance(discount, float) else None).dtype
        ),
        fluid,
    )
    returns = _first_return(fluid, discount)
    start = dot(fluid.start[:n], returns) + jnp.pad(fluid.start[n:], (0, 1))
    resumed = dot(fluid.recoveries, returns)
    exits = resumed[:, -1]
    return Chain(start, subgenerator(fluid.descent + resumed[:, :-1], exits), exits)


def _first_return(fluid: Fluid, discount: Inexact[Array, ""] | float) -> Inexact[Array, "n m+1"]:
    """From each rising state, the law of the falling state at the first return; last, of none.

    This is the least solution of a Riccati equation, found by doubling a strip of levels until
    the fluid can no longer cross it both ways. Only probabilities are added and multiplied, so a
    tiny loading or stiff claims cost a few more doublings and no digits.
    """
    n = len(fluid.premiums)
    eps = jnp.finfo(fluid.premiums.dtype).eps

    def widen(_: Array, strip: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        below, above = _doubled(*strip)
        crossing = jnp.minimum(jnp.abs(below[:, :n]).max(), jnp.abs(above[:, n:-1]).max())
        return (below, above), crossing > eps

    below, above = repeat(widen, _thin_strip(fluid, discount), _DOUBLINGS)
    # Regimes that never meet may cross opposite ways for ever, so judge by the round trips.
    round_trips = lax.stop_gradient(dot(dot(below[:, :n], below[:, n:-1]), above[:, n:-1]))
    never = below[:, :n].sum(-1) + below[:, -1]
    returns = jnp.hstack([below[:, n:-1], never[:, None]])
    return returns * jnp.where(jnp.abs(round_trips).max() <= eps**0.5, 1, jnp.nan)


def _thin_strip(fluid: Fluid, discount: Inexact[Array, ""] | float) -> tuple[Array, Array]:
    """How the fluid leaves a strip one uniformised step high, if it enters from below or above.

    A row holds the chances of leaving by the top in each rising state, of leaving by the bottom
    in each falling state, and of being killed.
    """
    n, m = fluid.claims.shape
    q = lax.stop_gradient(jnp.max(-fluid.descent.real)).astype(fluid.descent.dtype)
    killing = jnp.full((n, 1), discount * jnp.ones_like(q))
    # Where nothing can happen at all, the reserve may as well rise out of harm's way.
    idle = (fluid.premiums + fluid.claims.sum(-1) + off_diagonal(fluid.switches).sum(-1)) == 0
    rates = jnp.hstack([jnp.diag(q * jnp.where(idle, 1, fluid.premiums)), fluid.claims, killing])
    below = dot(occupation(fluid.switches, rates.sum(-1))[0], rates)
    stays = jnp.pad(jnp.eye(m, dtype=q.dtype) + fluid.descent / q, ((0, 0), (n, 1)))
    return below, stays + dot(fluid.recoveries / q, below)


def _doubled(below: Array, above: Array) -> tuple[Array, Array]:
    """The same for one such strip on another: the fluid bounces between them, then leaves."""
    n = len(below)
    column = jnp.arange(below.shape[1])[None]
    is_top, is_bottom = column < n, (column >= n) & (column < below.shape[1] - 1)

    returned = dot(below[:, n:-1], above)
    leaving = jnp.where(is_bottom, 0, below) + jnp.where(is_top, 0, returned)
    rising = dot(occupation(returned[:, :n], leaving.sum(-1))[0], leaving)
    falling = jnp.where(is_top, 0, above) + dot(above[:, :n], rising)

    below = jnp.where(is_top, 0, below) + dot(below[:, :n], rising)
    above = jnp.where(is_bottom, 0, above) + dot(above[:, n:-1], falling)
    # Rounding in a chance of nearly 1 would double each time, were it not reset by the others.
    return below / below.sum(-1, keepdims=True), above / above.sum(-1, keepdims=True)
