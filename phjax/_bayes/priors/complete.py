"""`CompletePrior`, the one form of a prior that the sampler's mathematics reads."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .clock import ClockPrior
from .zeta import FixedZeta, RandomZeta


class CompletePrior(NamedTuple):
    """A prior for p phases with every array in full. A shape of zero fixes its entry at zero.

    Attributes:
        beta: The Dirichlet shapes of the starting probabilities.
        atom: That of the atom.
        nu: The gamma shapes of the rates, with those of the exit rates on the diagonal.
        zeta: The law of the rates of those gamma laws.
        clock: The prior of the clock, if there is one.
    """

    beta: Float[Array, " p"]
    atom: Float[Array, ""]
    nu: Float[Array, "p p"]
    zeta: FixedZeta | RandomZeta
    clock: ClockPrior | None

    @property
    def phases(self) -> int:
        """p, the number of phases."""
        return len(self.beta)

    @property
    def tail(self) -> str | None:
        """The name of the clock, if there is one."""
        return None if self.clock is None else self.clock.tail

    @property
    def start_shapes(self) -> Float[Array, " p+1"]:
        """The Dirichlet shapes of the phases, and last of the atom."""
        return jnp.append(self.beta, self.atom)

    @property
    def shapes(self) -> Float[Array, " p+1+p*p"]:
        """All shapes as one vector: the `start_shapes`, and then `nu` row by row."""
        return jnp.concatenate([self.beta, self.atom[None], self.nu.ravel()])
