"""What both path samplers return."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int


class PathStatistics(NamedTuple):
    """The sufficient statistics of some paths of a chain with p phases.

    Attributes:
        starts: How many paths began in each phase, and last in the atom.
        times: The time spent in each phase. NaN if the paths could not be drawn.
        jumps: How many jumps went from phase i to j, with the exits on the diagonal.
    """

    starts: Int[Array, " p+1"]
    times: Float[Array, " p"]
    jumps: Int[Array, "p p"]

    def with_zeros(self, zeros: Float[Array, ""]) -> "PathStatistics":
        """These statistics with so many more starts in the atom. The samplers skip exact zeros."""
        return self._replace(starts=self.starts.at[-1].add(zeros.astype(jnp.int32)))
