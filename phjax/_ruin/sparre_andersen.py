"""The risk model with phase-type waits between claims, independent or correlated."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.inputs import Numbers, as_phase_count
from .._core.linear import diagonal, off_diagonal
from .._distributions import PhaseType
from .._distributions.arguments import broadcast_batches, require_distribution
from .._distributions.chains.formulas import moment
from .._processes import ArrivalProcess
from .._processes.checks import require_phase_type, require_rates, require_waits
from .constant_premium import ConstantPremium
from .fluid import Fluid, LongRun, fluid_of
from .simulation import Arrivals, constant_earnings, markovian_arrivals


class SparreAndersen(ConstantPremium):
    """A reserve that earns a constant premium, with phase-type waits between claims.

    The arguments broadcast to one `batch_shape`, so two batches of posterior draws are paired.

    Args:
        claims: The law of a claim's size.
        interarrivals: The law of the independent times between claims. The first starts at time
            zero, and claims with no time between them count as one. Or an `ArrivalProcess`, which
            starts at a typical time.
        premium_rate: The income in a unit of time.

    Example:
        >>> model = ph.SparreAndersen(ph.exponential(1.0), ph.erlang(2, 1.6), premium_rate=1.2)
        >>> print(f"{model.ruin_probability(5.0):.4f}")
        0.0687
    """

    interarrivals: PhaseType | ArrivalProcess
    premium_rate: Float[Array, "*batch"]

    def __init__(
        self,
        claims: PhaseType,
        interarrivals: PhaseType | ArrivalProcess,
        premium_rate: Numbers = 1.0,
    ):
        claims = require_phase_type(claims, "claims")
        require_distribution(interarrivals, "interarrivals", PhaseType, ArrivalProcess)
        if isinstance(interarrivals, ArrivalProcess):
            as_phase_count(interarrivals.states * claims.phases, "interarrivals` with `claims")
        else:
            interarrivals = require_waits(interarrivals, "interarrivals")
        self.claims, self.interarrivals, self.premium_rate = broadcast_batches(
            claims=(claims, 0),
            interarrivals=(interarrivals, 0),
            premium_rate=(require_rates(premium_rate, "premium_rate", claims), 0),
        )

    def _fluid(self) -> Fluid:
        claim = self.claims
        wait = self.interarrivals
        if isinstance(wait, ArrivalProcess):
            rates = wait._rates
            start = rates.at_typical_time()
            return fluid_of(claim, start, jnp.full_like(start, self.premium_rate), *rates)
        t = claim.exit_rates
        s = wait.exit_rates
        # Claims and waits of zero may alternate for a while before the fluid next moves.
        rounds = 1 / (1 - claim.atom * wait.atom)
        rising = rounds * wait.pi
        falling = rounds * claim.pi
        return Fluid(
            start=jnp.concatenate([rising, wait.atom * falling]),
            premiums=jnp.full_like(s, self.premium_rate),
            switches=wait.T + claim.atom * jnp.outer(s, rising),
            claims=jnp.outer(s, falling),
            descent=claim.T + wait.atom * jnp.outer(t, falling),
            recoveries=jnp.outer(t, rising),
        )

    def _long_run(self) -> LongRun:
        wait = self.interarrivals
        mean_wait = 1 / wait._rates.rate() if isinstance(wait, ArrivalProcess) else moment(wait, 1)
        outgo = (moment(self.claims, 1) / mean_wait)[None]
        return LongRun(jnp.ones_like(outgo), self.premium_rate[None], outgo)

    def _arrivals(self) -> Arrivals:
        wait = self.interarrivals
        if isinstance(wait, ArrivalProcess):
            rates = wait._rates
            start = rates.at_typical_time()
            premiums = jnp.full_like(start, self.premium_rate)
            return markovian_arrivals(start, start, premiums, *rates)
        # The phases of a wait, and one more state that lasts no time, for waits of zero.
        start = jnp.append(wait.pi, wait.atom)
        return Arrivals(
            start=start,
            mean_stays=jnp.append(-1 / diagonal(wait.T), 0),
            quiet_rates=jnp.pad(off_diagonal(wait.T), (0, 1)),
            claim_rates=jnp.outer(jnp.append(wait.exit_rates, 1), start),
            event_rate=1 / moment(wait, 1),
            earn=constant_earnings(jnp.full_like(start, self.premium_rate)),
        )
