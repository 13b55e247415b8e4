"""The renewal risk model: phase-type waits between claims."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._distributions import PhaseType
from .._distributions.arguments import aligned
from .._distributions.formulas import moment
from .._inputs import Numbers
from .._linear import diagonal, off_diagonal
from .checks import law, rates, waits
from .constant_premium import ConstantPremium
from .fluid import Accounts, Fluid
from .simulation import Clock, steadily


class SparreAndersen(ConstantPremium):
    """A reserve that earns a constant premium, with independent phase-type waits between claims.

    The arguments broadcast to one `batch_shape`, so two batches of posterior draws are paired.
    The first wait starts at time zero. Claims with a wait of zero between them count as one.

    Args:
        claims: The law of a claim's size.
        interarrivals: The law of the time between claims.
        premium_rate: The income in a unit of time.

    Example:
        >>> model = ph.SparreAndersen(ph.exponential(1.0), ph.erlang(2, 1.6), premium_rate=1.2)
        >>> print(f"{model.ruin_probability(5.0):.4f}")
        0.0687
    """

    interarrivals: PhaseType
    premium_rate: Float[Array, "*batch"]

    def __init__(self, claims: PhaseType, interarrivals: PhaseType, premium_rate: Numbers = 1.0):
        self.claims, self.interarrivals, self.premium_rate = aligned(
            claims=(law(claims, "claims"), 0),
            interarrivals=(waits(interarrivals, "interarrivals"), 0),
            premium_rate=(rates(premium_rate, "premium_rate", claims), 0),
        )

    def _fluid(self) -> Fluid:
        claim, wait = self.claims, self.interarrivals
        t, s = claim.exit_rates, wait.exit_rates
        # Claims and waits of zero may alternate for a while before the fluid next moves.
        rounds = 1 / (1 - claim.atom * wait.atom)
        rising, falling = rounds * wait.pi, rounds * claim.pi
        return Fluid(
            start=jnp.concatenate([rising, wait.atom * falling]),
            premiums=jnp.full_like(s, self.premium_rate),
            switches=wait.T + claim.atom * jnp.outer(s, rising),
            claims=jnp.outer(s, falling),
            descent=claim.T + wait.atom * jnp.outer(t, falling),
            recoveries=jnp.outer(t, rising),
        )

    def _accounts(self) -> Accounts:
        outgo = (moment(self.claims, 1) / moment(self.interarrivals, 1))[None]
        return Accounts(jnp.ones_like(outgo), self.premium_rate[None], outgo)

    def _clock(self) -> Clock:
        """The phases of a wait, and one more state that lasts no time, for waits of zero."""
        wait = self.interarrivals
        start = jnp.append(wait.pi, wait.atom)
        return Clock(
            start=start,
            mean_stays=jnp.append(-1 / diagonal(wait.T), 0),
            quiet_moves=jnp.pad(off_diagonal(wait.T), (0, 1)),
            claim_moves=jnp.outer(jnp.append(wait.exit_rates, 1), start),
            pace=1 / moment(wait, 1),
            earn=steadily(jnp.full_like(start, self.premium_rate)),
        )
