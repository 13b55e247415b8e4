"""A mixture of any losses."""

from collections.abc import Callable
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._core.inputs import nan_unless
from ..._core.linear import dot
from ..arguments import broadcast_batches
from ..core import Remedies
from ..loss import Loss
from ..tables.integrals import UNSETTLED
from ..tables.pieces import Pieces
from .mixed import MixedLoss


class Mixture(MixedLoss):
    """The law that is `components[i]` with probability `weights[..., i]`. See `mixture`."""

    weights: Float[Array, "*batch k"]
    components: tuple[Loss, ...]

    _own_remedies: ClassVar[Remedies] = Remedies(moments=UNSETTLED)

    def __init__(self, weights: Array, components: dict[str, Loss]):
        laws = {name: (law, 0) for name, law in components.items()}
        self.weights, *broadcast = broadcast_batches(weights=(weights, 1), **laws)
        self.components = tuple(broadcast)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the parameters, broadcast together; () for a single law."""
        return self.weights.shape[:-1]

    def _broadcasted(self) -> Self:
        laws = {f"components[{i}]": law._broadcasted() for i, law in enumerate(self.components)}
        return type(self)(self.weights, laws)

    @property
    def _parts(self) -> tuple[Loss, ...]:
        return self.components

    @property
    def _is_valid(self) -> Bool[Array, ""]:
        return (
            jnp.stack([law._is_valid for law in self.components]).all() & (self.weights >= 0).all()
        )

    @property
    def _shares(self) -> Float[Array, " k"]:
        """The weights, with what their sum misses by rounding made good."""
        return nan_unless(self.weights / self.weights.sum(), self.weights >= 0)

    def _of_each(self, function: Callable[[Loss], Array], points: int = 1) -> tuple[Array, Array]:
        values = jnp.stack([function(law) for law in self.components])
        return self._shares, values

    def _pieces(self, start: Array | float, end: Array | float) -> Pieces:
        parts = [law._pieces(start, end) for law in self.components]
        splits = np.cumsum([len(part.corners) for part in parts])[:-1]

        def sf(x: Array, passed: Array) -> Array:
            flags = jnp.split(passed, splits, axis=1)
            values = [part.sf(x, own) for part, own in zip(parts, flags, strict=True)]
            return dot(self._shares, jnp.stack(values))

        return Pieces(
            jnp.concatenate([part.corners for part in parts]),
            sf,
            noise=dot(self._shares, jnp.stack([part.noise for part in parts])),
            extends=all(part.extends for part in parts),
            is_inverted=any(part.is_inverted for part in parts),
        )

    def _scaled(self, factor: Float[Array, ""]) -> Self:
        scaled = tuple(law._scaled(factor) for law in self.components)
        return eqx.tree_at(lambda law: law.components, self, scaled)

    def _simulate(self, key: PRNGKeyArray, count: int) -> Float[Array, " count"]:
        choosing, *keys = jax.random.split(key, 1 + len(self.components))
        draws = [law._simulate(own, count) for law, own in zip(self.components, keys, strict=True)]
        chosen = jax.random.categorical(choosing, jnp.log(self.weights), shape=(1, count))
        return jnp.take_along_axis(jnp.stack(draws), chosen, axis=0)[0]
