"""All the members of a batch as one law."""

import math
from collections.abc import Callable
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from ..._core.batching import over_batch
from ..._core.sharding import replicated
from ..._core.transforms.derivatives import with_derivative_of
from ..._expm import SURVIVAL
from ..core import Remedies
from ..loss import Loss
from ..tables.integrals import UNSETTLED
from ..tables.pieces import Pieces
from .mixed import MixedLoss

# Up to so many corners in all, each member keeps its own. More members must share theirs.
_MOST_CORNERS = 8


class Predictive(MixedLoss, result_of="predictive"):
    """The equal mixture of the `members`, along their last batch axis. See `Loss.predictive`."""

    members: Loss

    _own_remedies: ClassVar[Remedies] = Remedies(moments=UNSETTLED)

    def __init__(self, members: Loss):
        members = replicated(members._broadcasted())
        rank = len(members.batch_shape)
        count = math.prod(members.batch_shape)
        if count == 0:
            raise ValueError("The batch has no members, so it has no predictive law.")
        if rank != 1:
            members = jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[rank:]), members)
        self.members = members

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """It is (), unless `scale`, `vmap` or a larger model has made a batch of such laws."""
        return self.members.batch_shape[:-1]

    def _broadcasted(self) -> Self:
        return eqx.tree_at(lambda law: law.members, self, self.members._broadcasted())

    @property
    def _count(self) -> int:
        return self.members.batch_shape[-1]

    @property
    def _parts(self) -> tuple[Loss, ...]:
        return (self.members,)

    @property
    def _work(self) -> int:
        return self._count * (1 + self.members._work)

    @property
    def _is_valid(self) -> Bool[Array, ""]:
        return jax.vmap(lambda loss: loss._is_valid)(self.members).all()

    @property
    def _decays_exponentially(self) -> Bool[Array, ""] | bool:
        if self._member(0)._decays_exponentially is False:
            return False
        return jax.vmap(lambda loss: jnp.asarray(loss._decays_exponentially))(self.members).all()

    def _member(self, index: int | Array) -> Loss:
        return jax.tree.map(lambda leaf: leaf[index], self.members)

    def _over_members(self, function: Callable[..., PyTree], points: int, *others: Array) -> PyTree:
        work = points + self.members._work
        return over_batch(function, (self._count,), self.members, *others, points=work)

    def _of_each(self, function: Callable[[Loss], Array], points: int = 1) -> tuple[Array, Array]:
        weights = jnp.full(self._count, 1 / self._count, self._dtype)
        return weights, self._over_members(function, points)

    def _pieces(self, start: Array | float, end: Array | float) -> Pieces:
        first = self._member(0)._pieces(start, end)

        def corners_and_noise(loss: Loss) -> tuple[Array, Array]:
            pieces = loss._pieces(start, end)
            return pieces.corners, pieces.noise

        own_corners, noises = self._over_members(corners_and_noise, 1)
        is_shared = own_corners.size > _MOST_CORNERS
        corners = own_corners.ravel()
        if is_shared:
            corners = with_derivative_of(Predictive._moving, own_corners[0], self, own_corners)

        def sf(x: Array, passed: Array) -> Array:
            def of_member(loss: Loss, own: Array, number: Array) -> Array:
                if is_shared:
                    flags = jnp.where((own == corners)[None], passed, x[:, None] >= own[None])
                else:
                    flags = passed.reshape(len(x), *own_corners.shape)[:, number]
                return loss._pieces(start, end).sf(x, flags)

            numbers = lax.iota(jnp.int32, self._count)
            return self._over_members(of_member, len(x), own_corners, numbers).mean(0)

        is_capped = first.is_capped and self._count == 1
        return first._replace(corners=corners, sf=sf, noise=noises.mean(), is_capped=is_capped)

    def _moving(self, corners: Float[Array, "members corners"]) -> Float[Array, " corners"]:
        """How the first member's corners move: with those that lie on them, as the atoms weigh."""
        fixed = lax.stop_gradient(corners[0])
        places = jnp.where(fixed < jnp.inf, fixed, 0)
        just_below = places * (1 - 64 * float(jnp.finfo(places.dtype).eps))
        points = jnp.concatenate([just_below, places])
        sf = lax.stop_gradient(self)._over_members(lambda loss: loss._tail(points, SURVIVAL), 1)
        below, above = jnp.split(sf, 2, axis=1)
        is_on = (corners == fixed[None]) & (fixed < jnp.inf)[None]
        atoms = jnp.where(is_on, jnp.abs(below - above) + jnp.finfo(sf.dtype).tiny ** 0.5, 0)
        total = atoms.sum(0)
        return (atoms * jnp.where(is_on, corners, 0)).sum(0) / jnp.where(total > 0, total, 1)

    def _scaled(self, factor: Float[Array, ""]) -> Self:
        scaled = jax.vmap(lambda loss: loss._scaled(factor))(self.members)
        return eqx.tree_at(lambda law: law.members, self, scaled)

    def _simulate(self, key: PRNGKeyArray, count: int) -> Float[Array, " count"]:
        choosing, drawing = jax.random.split(key)
        chosen = jax.random.randint(choosing, (count,), 0, self._count, jnp.int32)

        def draw(index: Array, key: PRNGKeyArray) -> Array:
            return self._member(index)._simulate(key, 1)[0]

        keys = jax.random.split(drawing, count)
        return over_batch(draw, (count,), chosen, keys, points=1 + self.members._work)
