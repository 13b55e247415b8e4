"""What the path samplers take and what they give."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int


class Records(eqx.Module):
    """Observations from small to large, so that the paths in a block have like lengths.

    Attributes:
        x: The value, or its lower bound.
        exact: Whether `x` is the value.
        width: The length of the value's interval, and zero if it is exact or unbounded. `None`
            for data that cannot hold intervals.
        counts: How often each was seen. Zero for exact zeros, which have no path.
        zeros: The number of those.
        weighted: Whether any count can exceed 1.
    """

    x: Float[Array, " n"]
    exact: Bool[Array, " n"]
    width: Float[Array, " n"] | None
    counts: Int[Array, " n"]
    zeros: Int[Array, ""]
    weighted: bool = eqx.field(static=True)

    @property
    def sizes(self) -> Float[Array, " n"]:
        """A number to stand for each: the value, the middle of its interval, or its lower bound."""
        return self.x if self.width is None else self.x + self.width / 2

    def mean(self, function: Callable[[Array], Array] = lambda x: x) -> Float[Array, ""]:
        """The average of a function of the sizes above zero, or 0 if there are none."""
        counts = jnp.where(self.sizes == 0, 0, self.counts)
        return jnp.where(counts > 0, counts * function(self.sizes), 0).sum() / counts.sum().clip(1)


class Statistics(NamedTuple):
    """All that the update needs to know of the paths.

    Attributes:
        starts: How many began in each phase, and last in the atom.
        times: The time spent in each phase. NaN if the paths could not be drawn.
        jumps: How many went from phase i to j, with the exits on the diagonal.
    """

    starts: Int[Array, " p+1"]
    times: Float[Array, " p"]
    jumps: Int[Array, "p p"]


def records_of(data: Any, dtype: Any = None) -> Records:
    x = jnp.sort(jnp.asarray(data))
    return Records(x, x >= 0, None, (x > 0).astype(jnp.int32), (x == 0).sum(dtype=jnp.int32), False)
