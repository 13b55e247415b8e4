"""How a method reaches its formula: compiled, over a batch, and with few programs."""

import math
from collections.abc import Callable, Hashable
from functools import partial

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .batching import Batched, over_batch
from .padding import padded_length
from .programs import Effort, program_with_lazy_fallback
from .sharding import is_eager, over_mesh, placed_like

# The numbers of points that small eager calls share. The first two take the kernel's smallest
# program; the others are round numbers, so the most common calls need no padding.
MOST_SHARED = 4000
_SHARED_LENGTHS = (8, 64, 1000, MOST_SHARED)
# A call is small up to so many values in all, and so many numbers in a member's largest array.
# Padding it then costs under a millisecond.
_FEW_VALUES = 4096
_SMALL_MATRIX = 32**2
# Up to so much work in all, a call gains nothing from a second core.
_ONE_CORE_WORK = 2**15
# Up to so much, a long formula would have to be repeated some hundred times before optimised
# machine code repaid its compilation.
_BRIEF_WORK = 2**15
# A model up to this size, batch and all, has so little to do at the fewest points that Python takes
# longer than even slow machine code.
_TINY_MATRIX = 8**2


def evaluate(
    formula: Callable[..., PyTree],
    model: Batched,
    /,
    *points: Array,
    shared: tuple[PyTree, ...] = (),
    event_rank: int = 0,
    work: int = 0,
    many_steps: bool = False,
    **static: Hashable,
) -> PyTree:
    """A formula for every model of a batch at every point.

    Args:
        formula: `formula(one_model, *flat_points, *shared, **static)`. It must be defined at module
            level, or it compiles every time.
        model: A single model or a batch.
        points: Arrays of one shape. An eager call pads them, so that calls share programs.
        shared: Further arrays, which every member gets whole.
        event_rank: How many of the points' last axes belong to a single point.
        work: The memory that a model takes by itself, in points. It sets the size of a block.
        many_steps: Whether the formula is as long as that of a sum, and so slow to compile.
        static: Options for which the formula is compiled anew.

    Returns:
        The formula's pytree, with leaves of shape `batch_shape` + the points' shape + their own.
    """
    model = model._broadcasted()
    options = formula, tuple(static.items()), event_rank, work
    shape = points[0].shape[: points[0].ndim - event_rank] if points else (0,)
    count = math.prod(shape)
    effort = effort_for(model, work, count, many_steps)
    run = partial(_compiled.repeatedly, options, model, shared, effort=effort)
    if count > 0:
        is_small = count <= MOST_SHARED and effort is not Effort.LIGHT
        length = padded_length(count, _shared_lengths(model) if is_small else [])
        if shape != (length,) and is_eager(model, points, shared):
            return _with_padding(run, len(model.batch_shape), points, shape, length)
    return run(points)


def effort_for(model: Batched, work: int, points: int, many_steps: bool) -> Effort:
    """How hard to compile a formula for all members, each with this `work` and so many `points`."""
    all_work = math.prod(model.batch_shape) * (work + points)
    if many_steps:
        return Effort.NONE if all_work <= _BRIEF_WORK else Effort.LIGHT
    if not work and points <= _SHARED_LENGTHS[0] and _largest_size(model) <= _TINY_MATRIX:
        return Effort.NONE
    return Effort.ONE_CORE if all_work <= _ONE_CORE_WORK else Effort.FULL


def _with_padding(
    run: Callable[[tuple[ArrayLike, ...]], PyTree],
    rank: int,
    points: tuple[Array, ...],
    shape: tuple[int, ...],
    length: int,
) -> PyTree:
    """`run` for a batch of this `rank`, with the `shape` of the points padded to a flat `length`.

    NumPy pads and cuts, since JAX would compile that.
    """
    count = math.prod(shape)

    def padded(x: Array) -> ArrayLike:
        flat = np.reshape(np.asarray(x), (count, *x.shape[len(shape) :]))
        longer = np.concatenate([flat, np.repeat(flat[-1:], length - count, axis=0)])
        return placed_like(longer, x) if x.committed else longer

    def unpadded(leaf: Array) -> Array:
        values = np.asarray(leaf)[(slice(None),) * rank + (slice(count),)]
        values = values.reshape(values.shape[:rank] + shape + values.shape[rank + 1 :])
        return placed_like(values, leaf)

    return jax.tree.map(unpadded, run(tuple(map(padded, points))))


def _shared_lengths(model: Batched) -> list[int]:
    """The numbers of points at which a call of this model is still small."""
    members = math.prod(model.batch_shape)
    if _largest_size(model) > _SMALL_MATRIX * members:
        return []
    return [length for length in _SHARED_LENGTHS if members * length <= _FEW_VALUES]


def _largest_size(model: Batched) -> int:
    return max(leaf.size for leaf in jax.tree.leaves(model))


@partial(program_with_lazy_fallback, static=("formula", "static", "event_rank", "work"))
def _compiled(
    formula: Callable[..., PyTree],
    static: tuple[tuple[str, Hashable], ...],
    event_rank: int,
    work: int,
    model: Batched,
    shared: tuple[PyTree, ...],
    points: tuple[Array, ...],
) -> PyTree:
    point_rank = points[0].ndim - event_rank if points else 0

    def on_device(model: Batched, points: tuple[Array, ...], shared: tuple[PyTree, ...]) -> PyTree:
        shape = points[0].shape[:point_rank] if points else ()
        count = math.prod(shape)
        flat = [x.reshape((count, *x.shape[point_rank:])) for x in points]

        def of_member(member: Batched) -> PyTree:
            results = formula(member, *flat, *shared, **dict(static))
            if not points:
                return results
            return jax.tree.map(lambda leaf: leaf.reshape((*shape, *leaf.shape[1:])), results)

        return over_batch(of_member, model.batch_shape, model, points=count + work)

    return over_mesh(on_device, model, points, shared, len(model.batch_shape), point_rank)
