"""Batches of models, and the way from a function of one model to a function of a batch."""

import abc
import math
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import PyTree

from .inputs import is_traced
from .platform import on_cpu
from .quick_module import QuickModule
from .sharding import leading_sharding, per_device, replicated
from .transforms.loops import in_blocks

# How many numbers an array of a block of models may hold. The kernel cuts its own work finer.
_CPU_BLOCK = 2**17
_ACCELERATOR_BLOCK = 2**22


class Batched(QuickModule):
    """A pytree whose leaves all lead with `batch_shape`. Indexing runs over those axes."""

    @property
    @abc.abstractmethod
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the parameters, () for a single model."""

    @property
    def _dtype(self) -> np.dtype:
        """The precision of the parameters."""
        return jax.tree.leaves(self)[0].dtype

    def _broadcasted(self) -> Self:
        """The same model, with `batch_shape` before every leaf, whatever `tree_at` has replaced."""
        return self

    def __getitem__(self, index: Any) -> Self:
        index = index if isinstance(index, tuple) else (index,)
        index = tuple(_as_index(part) for part in index)
        if not is_traced(index):
            # JAX would clamp an index that is out of range. NumPy refuses it.
            np.broadcast_to(0, self.batch_shape)[index]
        rank = len(self.batch_shape)
        whole = replicated(self._broadcasted())
        return jax.tree.map(lambda leaf: leaf[(*index, *[slice(None)] * (leaf.ndim - rank))], whole)

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError(f"This {type(self).__name__} is not a batch, so it has no length.")
        return self.batch_shape[0]

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        return True

    def __hash__(self) -> int:
        # `jax.jit(model.method)` hashes the model, and arrays have no hash of their own.
        return hash(tuple(map(id, jax.tree.leaves(self))))


def _as_index(part: Any) -> Any:
    """Lists, ranges and pandas columns as arrays, which is how JAX wants them."""
    if isinstance(part, jax.Array) or not hasattr(part, "__len__"):
        return part
    return np.asarray(part, None if len(part) else int)


def over_batch(
    function: Callable[..., PyTree],
    batch_shape: tuple[int, ...],
    *arguments: PyTree,
    points: int = 1,
) -> PyTree:
    """`function(*arguments)` for each member of a batch, a block of members at a time.

    Every leaf of the arguments leads with `batch_shape`, and so does every leaf of the result.
    `points` is about how many points a member is evaluated at, and sets the size of a block.
    """
    if not batch_shape:
        return function(*arguments)
    rank = len(batch_shape)
    if sharding := leading_sharding(arguments):

        def on_shard(shard: tuple[PyTree, ...], _: None) -> PyTree:
            shape = jax.tree.leaves(shard)[0].shape[:rank]
            return over_batch(function, shape, *shard, points=points)

        return per_device(on_shard, sharding, arguments, None)
    members = math.prod(batch_shape)
    flat = jax.tree.map(lambda leaf: leaf.reshape(members, *leaf.shape[rank:]), arguments)
    # A member needs a row of its largest matrix for each point, and that matrix itself.
    row = 1 + max((leaf.shape[-1] for leaf in jax.tree.leaves(flat) if leaf.ndim > 2), default=1)
    numbers = _CPU_BLOCK if on_cpu() else _ACCELERATOR_BLOCK
    size = max(numbers // (row * (points + row)), 1)
    results = in_blocks(jax.vmap(function), flat, size)
    return jax.tree.map(lambda leaf: leaf.reshape((*batch_shape, *leaf.shape[1:])), results)
