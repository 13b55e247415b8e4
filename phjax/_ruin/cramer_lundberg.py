"""The classical risk model: Poisson arrivals and a constant premium."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.inputs import Numbers
from .._core.linear import dot, subgenerator
from .._distributions import Loss
from .._distributions.arguments import broadcast_batches
from .._distributions.chains.formulas import green_matrix
from .._distributions.loss import require_loss
from .._expm import Chain
from .._processes.checks import require_rates
from .constant_premium import ConstantPremium
from .fluid import Fluid, LongRun
from .simulation import Arrivals, constant_earnings, poisson_arrivals


class CramerLundberg(ConstantPremium):
    """A reserve that earns a constant premium, and pays claims that arrive as a Poisson process.

    The arguments broadcast to one `batch_shape`, so posterior draws make a batch of models.

    Args:
        claims: The law of a claim's size, which may be any `Loss`. Several lines are a `mixture`
            of their claims, by their arrival rates.
        arrival_rate: The expected number of claims in a unit of time.
        premium_rate: The income in a unit of time.

    Example:
        >>> model = ph.CramerLundberg(ph.exponential(1.0), arrival_rate=1.0, premium_rate=1.25)
        >>> print(f"{model.ruin_probability(10.0):.4f} {model.required_capital(0.01):.2f}")
        0.1083 21.91
    """

    arrival_rate: Float[Array, "*batch"]
    premium_rate: Float[Array, "*batch"]

    def __init__(self, claims: Loss, arrival_rate: Numbers, premium_rate: Numbers = 1.0):
        claims = require_loss(claims, "claims")
        self.claims, self.arrival_rate, self.premium_rate = broadcast_batches(
            claims=(claims, 0),
            arrival_rate=(require_rates(arrival_rate, "arrival_rate", claims), 0),
            premium_rate=(require_rates(premium_rate, "premium_rate", claims), 0),
        )

    def _fluid(self) -> Fluid:
        return Fluid(
            start=jnp.eye(1 + self.claims.phases, dtype=self.claims.pi.dtype)[0],
            premiums=self.premium_rate[None],
            switches=jnp.zeros((1, 1), self.claims.pi.dtype),
            claims=self.arrival_rate * self.claims.pi[None],
            descent=self.claims.T,
            recoveries=self.claims.exit_rates[:, None],
        )

    def _long_run(self) -> LongRun:
        return self._ladder_and_long_run()[1]

    def _arrivals(self) -> Arrivals:
        return poisson_arrivals(self.arrival_rate, constant_earnings(self.premium_rate[None]))

    def _ladder_and_long_run(self) -> tuple[Chain, LongRun]:
        """In closed form: a ladder height starts by arrival_rate pi (-T)^-1 / premium_rate."""
        outgo = self.arrival_rate * dot(self.claims.pi, green_matrix(self.claims))
        total = outgo.sum(keepdims=True)
        income = jnp.where(self.premium_rate == 0, 1, self.premium_rate)
        start = jnp.append(outgo, income - total) / income
        t = self.claims.exit_rates
        exits = t * start[-1]
        ladder = Chain(start, subgenerator(self.claims.T + jnp.outer(t, start[:-1]), exits), exits)
        return ladder, LongRun(jnp.ones_like(total), self.premium_rate[None], total)
