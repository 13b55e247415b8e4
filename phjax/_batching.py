"""Write a formula for one model and a flat array of points; this extends it to batches."""

import abc
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import numpy as np

from ._inputs import is_traced
from ._loops import in_blocks
from ._operations import is_cpu
from ._sharding import leading_sharding, per_device, replicated

# How many numbers an array of a block of models may hold. The kernel cuts its own work finer.
_CPU_BLOCK, _ACCELERATOR_BLOCK = 2**17, 2**22


class Batched(eqx.Module):
    """A pytree whose leaves all lead with `batch_shape`. Indexing runs over those axes."""

    @property
    @abc.abstractmethod
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the parameters, () for a single model."""

    def _mended(self) -> Self:
        """With every leaf leading with `batch_shape`, whatever `tree_at` has replaced."""
        return self

    def __getitem__(self, index: Any) -> Self:
        index = index if isinstance(index, tuple) else (index,)
        index = tuple(_as_index(part) for part in index)
        if not is_traced(index):
            # JAX would clamp an index that is out of range. NumPy refuses it.
            np.broadcast_to(0, self.batch_shape)[index]
        rank = len(self.batch_shape)
        whole = replicated(self._mended())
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

    if not TYPE_CHECKING:  # or any misspelt attribute would pass

        def __getattribute__(self, name: str) -> Any:
            # Equinox makes a pytree of each method it hands out, which takes as long as a small
            # kernel. Private methods do without.
            return (object if name.startswith("_") else eqx.Module).__getattribute__(self, name)


def _as_index(part: Any) -> Any:
    """Lists, ranges and pandas columns as arrays, which is how JAX wants them."""
    if isinstance(part, jax.Array) or not hasattr(part, "__len__"):
        return part
    return np.asarray(part, None if len(part) else int)


def over_batch(
    function: Callable[..., Any], batch_shape: tuple[int, ...], *arguments: Any, points: int = 1
) -> Any:
    """`function(*arguments)` for each member of a batch, a block of members at a time.

    Every leaf of the arguments leads with `batch_shape`, and so does every leaf of the result.
    `points` is about how many points a member is evaluated at, and sets the size of a block.
    """
    if not batch_shape:
        return function(*arguments)
    if sharding := leading_sharding(arguments):

        def on_share(share: tuple[Any, ...], _: None) -> Any:
            shape = jax.tree.leaves(share)[0].shape[: len(batch_shape)]
            return over_batch(function, shape, *share, points=points)

        return per_device(on_share, sharding, arguments, None)
    rank, members = len(batch_shape), math.prod(batch_shape)
    flat = jax.tree.map(lambda leaf: leaf.reshape(members, *leaf.shape[rank:]), arguments)
    phases = max((leaf.shape[-1] for leaf in jax.tree.leaves(flat) if leaf.ndim > 2), default=1)
    numbers = _CPU_BLOCK if is_cpu(jax.default_backend()) else _ACCELERATOR_BLOCK
    size = max(numbers // ((phases + 1) * (points + phases + 1)), 1)
    results = in_blocks(jax.vmap(function), flat, size)
    return jax.tree.map(lambda leaf: leaf.reshape((*batch_shape, *leaf.shape[1:])), results)
