"""The classical risk model: Poisson arrivals and a constant premium."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._distributions.arguments import aligned
from .._distributions.formulas import sojourns
from .._expm import Chain
from .._inputs import Numbers
from .._linear import dot, subgenerator
from .checks import rates
from .constant_premium import ConstantPremium
from .fluid import Accounts, Fluid
from .layer import Claims, any_claims
from .simulation import Clock, poisson_clock, steadily


class CramerLundberg(ConstantPremium):
    """A reserve that earns a constant premium, and pays claims that arrive as a Poisson process.

    The arguments broadcast to one `batch_shape`, so posterior draws make a batch of models.

    Args:
        claims: The law of a claim's size: a `PhaseType`, a law on a clock, or a `Layer`.
        arrival_rate: The expected number of claims in a unit of time.
        premium_rate: The income in a unit of time.

    Example:
        >>> model = ph.CramerLundberg(ph.exponential(1.0), arrival_rate=1.0, premium_rate=1.25)
        >>> print(f"{model.ruin_probability(10.0):.4f} {model.required_capital(0.01):.2f}")
        0.1083 21.91
    """

    arrival_rate: Float[Array, "*batch"]
    premium_rate: Float[Array, "*batch"]

    def __init__(self, claims: Claims, arrival_rate: Numbers, premium_rate: Numbers = 1.0):
        claims = any_claims(claims)
        self.claims, self.arrival_rate, self.premium_rate = aligned(
            claims=(claims, 0),
            arrival_rate=(rates(arrival_rate, "arrival_rate", claims), 0),
            premium_rate=(rates(premium_rate, "premium_rate", claims), 0),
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

    def _accounts(self) -> Accounts:
        return self._solved()[1]

    def _clock(self) -> Clock:
        return poisson_clock(self.arrival_rate, steadily(self.premium_rate[None]))

    def _solved(self) -> tuple[Chain, Accounts]:
        """In closed form: a ladder height starts by arrival_rate pi (-T)^-1 / premium_rate."""
        outgo = self.arrival_rate * dot(self.claims.pi, sojourns(self.claims))
        t, total = self.claims.exit_rates, outgo.sum(keepdims=True)
        income = jnp.where(self.premium_rate == 0, 1, self.premium_rate)
        start = jnp.append(outgo, income - total) / income
        exits = t * start[-1]
        U = subgenerator(self.claims.T + jnp.outer(t, start[:-1]), exits)
        accounts = Accounts(jnp.ones_like(total), self.premium_rate[None], total)
        return Chain(start, U, exits), accounts
