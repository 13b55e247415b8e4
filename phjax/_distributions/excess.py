"""The claims of a law on a clock above a deductible."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.calls import evaluate
from .._core.inputs import Numbers, numpy_if_concrete, require, unchecked
from .arguments import with_points
from .chains import formulas
from .on_clock import LawOnClock


class Excess(LawOnClock):
    """By how much a law on a clock passes a `threshold`, given that it does.

    Its `base` starts in the phase that the chain was in at the threshold.
    """

    threshold: Float[Array, "*batch"]

    def excess(self, d: Numbers) -> "Excess":
        """The law of X - d given X > d, for d >= 0, with batch shape `batch_shape + d.shape`."""
        return excess_over(self, d)

    @property
    def _origin(self) -> Float[Array, "*batch"]:
        return self.threshold

    def _scaled(self, factor: Float[Array, ""]) -> Self:
        sizes = self.unit * factor, self.threshold * factor
        return eqx.tree_at(lambda law: (law.unit, law.threshold), self, sizes)


def excess_over(law: LawOnClock, d: Numbers) -> Excess:
    """The law of X - d given X > d, for each member of a batch and each d."""
    law, d = with_points(law, d=d)
    values = numpy_if_concrete(d)
    d = require(~((values < 0) | (values == jnp.inf)), d, "d", "it must be finite and not negative")
    return evaluate(_excess, law, d)


def _excess(law: LawOnClock, d: Array) -> Excess:
    return unchecked(
        Excess,
        base=formulas.excess(law.base, law._clock.time(d)),
        unit=jnp.full_like(d, law.unit),
        power=jnp.full_like(d, law.power),
        tail=law.tail,
        threshold=d if law._origin is None else law._origin + d,
    )
