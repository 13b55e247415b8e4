"""The kernel's schedule: which method works on which chains and points, and in what order.

The kernel gets many chains, each with its own points. A *point* is a time, or several in turn, at
which a chain is evaluated. Its integer *marks* say what is asked there, such as the density or the
cdf. A point is *lost* if a method cannot answer it: it underflowed, or lies beyond that method's
table. The kernel goes through three nested loops.

1. **Blocks of chains** (`Kernel._over_chains`). A block lies side by side on the last axis, so
   that vector instructions run over its chains. What their points share is prepared once.
2. **Blocks of points** (`_over_points`), small enough to stay in a core's cache.
3. **Stages** (`_through_stages`). The first method takes all the points of the block. Each later
   one takes only those that are still lost, a group at a time (`_revisit_lost`), so it costs
   nothing when there are none. The methods are the table's polynomial, powers of the chain's
   matrix, and the wide arithmetic. Only the second is always there.

`plan.py` chooses the sizes and the stages. Reverse mode takes the same loops: a visit to some
points then also pulls their cotangents back to what was prepared, and those are summed over the
visits. So no intermediate values are kept from one block to the next.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from .._core.inputs import nan_unless
from .._core.transforms.loops import in_blocks, overall_max
from .._core.transforms.operations import Arrays, Flags, Operation, Shaped
from .._core.transforms.primitives import materialized
from .formula import Chains, Derivatives, Formula, Prepared
from .plan import MANY_POINTS, Plan, Stage

# Arrays of shape (k, points, chains): the times, the marks, and in reverse mode the cotangents.
Points = list[Array]
Mask = Bool[Array, "points chains"]

_TIMES = 3  # Their place among the kernel's inputs.


class _Visited(NamedTuple):
    """What a visit to some points gives.

    Attributes:
        per_point: Arrays of shape (k, points, chains): the values, and any gradient in the times.
        summed: What is added up over all visits: in reverse mode, the gradient in `Prepared`.
        lost: The points that need a later stage.
    """

    per_point: PyTree
    summed: PyTree
    lost: Mask


# From a stage, some points, and which of them are active.
Visit = Callable[[Stage, Points, Mask], _Visited]


@dataclass(frozen=True)
class Kernel(Operation):
    """From the parts of `Chains`, `times` and `marks`: a formula's results, NaN where lost.

    All of these lead with the chains, and an array of points has shape (chains, points, k). Within
    a block the axes are reversed.

    Attributes:
        has_fallback: Whether the last stage is the wide arithmetic, so that no point is lost.
        in_time: Whether the times are differentiated.
    """

    formula: Formula
    has_fallback: bool
    in_time: bool = False

    def result_shapes(self, inputs: Sequence[Shaped]) -> Sequence[Shaped]:
        starts, _, _, times, _ = inputs
        shape = (*times.shape[:2], self.formula.width(starts.shape[1]))
        return [jax.ShapeDtypeStruct(shape, times.dtype)]

    def differentiable_in(self, varied: Flags) -> Operation:
        return replace(self, in_time=self.in_time or varied[_TIMES])

    def has_points(self) -> Flags:
        return False, False, False, True, True

    def apply(self, inputs: Arrays) -> Arrays:
        def visit(prepared: Prepared, stage: Stage, points: Points, _: Mask) -> _Visited:
            times, marks = points
            values, lost = stage.method(prepared, times, marks, Derivatives(0, self.in_time))
            return _Visited(values, None, lost)

        def of_block(plan: Plan, chains: Chains, points: Points) -> tuple[PyTree, None]:
            prepared = plan.prepare(self.formula, chains)
            values, _, lost = _over_points(plan.stages, partial(visit, prepared), points)
            return self._nan_where(lost, values), None

        values, _ = self._over_chains(of_block, inputs)
        return [values]

    def vjp(self, inputs: Arrays, cotangents: Arrays, wanted: Flags) -> tuple[Arrays, Arrays]:
        def visit(prepared: Prepared, stage: Stage, points: Points, is_active: Mask) -> _Visited:
            times, marks, cotangents = points
            derivatives = Derivatives(stage.checkpoints, self.in_time)

            def method(prepared: Prepared, varied: Array | None) -> tuple[Array, Mask]:
                given = times if varied is None else varied
                values, lost = stage.method(prepared, given, marks, derivatives)
                return values, lost

            varied = times if wanted[_TIMES] else None
            values, vjp, lost = jax.vjp(method, prepared, varied, has_aux=True)
            in_prepared, in_times = vjp(jnp.where((is_active & ~lost)[None], cotangents, 0))
            return _Visited((values, in_times), in_prepared, lost)

        def of_block(plan: Plan, chains: Chains, points: Points) -> tuple[PyTree, Chains]:
            prepared, vjp = jax.vjp(partial(plan.prepare, self.formula), chains)
            visited = _over_points(plan.stages, partial(visit, prepared), points)
            (in_chains,) = vjp(visited.summed)
            values, in_times = visited.per_point
            return (self._nan_where(visited.lost, values), in_times), in_chains

        arrays = [*inputs, *cotangents]
        (values, in_times), in_chains = self._over_chains(of_block, arrays, in_reverse=True)
        return [values], list(compress([*in_chains, in_times], wanted))

    def _nan_where(self, lost: Mask, values: Array) -> Array:
        can_lose = self.formula.can_underflow and not self.has_fallback
        return nan_unless(values, ~lost[None]) if can_lose else values

    def _over_chains(
        self,
        of_block: Callable[[Plan, Chains, Points], tuple[PyTree, PyTree]],
        inputs: Arrays,
        in_reverse: bool = False,
    ) -> tuple[PyTree, PyTree]:
        """`of_block` for a block of chains at a time. It gives arrays of points, and of chains."""
        chains = Chains(*inputs[:_TIMES])
        points = list(inputs[_TIMES:])
        shape = len(chains.starts), chains.starts.shape[1], points[0].shape[1]
        plan = Plan.of(self.formula, self.has_fallback, shape, in_reverse)

        def with_chains_last(chains: Chains, points: Points) -> tuple[PyTree, PyTree]:
            chains = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), chains)
            points = [leaf.T for leaf in points]
            if plan.chains_per_block > 1:
                chains, points = materialized((chains, points))
            of_points, of_chains = of_block(plan, chains, points)
            of_points = jax.tree.map(jnp.transpose, of_points)
            return of_points, jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), of_chains)

        def by_shard(*block: PyTree) -> tuple[PyTree, PyTree]:
            """Chains are mixed on the last axis, so each device's shard is kept apart."""
            shards = math.gcd(len(block[0].starts), jax.device_count())
            if shards == 1:
                return with_chains_last(*block)
            split = jax.tree.map(lambda x: x.reshape(shards, len(x) // shards, *x.shape[1:]), block)
            results = jax.vmap(with_chains_last)(*split)
            return jax.tree.map(lambda x: lax.collapse(x, 0, 2), results)

        return in_blocks(by_shard, (chains, points), plan.chains_per_block, checkpoint=False)


def _over_points(stages: list[Stage], visit: Visit, points: Points) -> _Visited:
    """All the stages on all the points. Each device's shard is kept apart, and never gathered."""
    count = points[0].shape[-2]
    shards = math.gcd(count, jax.device_count())
    if shards == 1 or count < MANY_POINTS:
        return _over_blocks(stages, visit, points)
    split = [leaf.reshape(len(leaf), shards, -1, leaf.shape[-1]) for leaf in points]
    shard_axes: PyTree = _Visited._make((1, 0, 0))
    over_shards = jax.vmap(partial(_over_blocks, stages, visit), in_axes=1, out_axes=shard_axes)
    by_shard = over_shards(split)
    return _Visited(
        jax.tree.map(lambda leaf: lax.collapse(leaf, 1, 3), by_shard.per_point),
        jax.tree.map(lambda leaf: leaf.sum(0), by_shard.summed),
        lax.collapse(by_shard.lost, 0, 2),
    )


def _over_blocks(stages: list[Stage], visit: Visit, points: Points) -> _Visited:
    """All the stages on a block of points at a time. The results are written in place."""
    count, chains = points[0].shape[-2:]
    blocks = math.ceil(count / stages[0].points)
    if blocks <= 1:
        return _through_stages(stages, visit, points, jnp.ones((count, chains), bool))
    size = math.ceil(count / blocks)

    def add_block(block: Array, so_far: _Visited) -> _Visited:
        # The last block overlaps the one before, whose points then do not count again.
        first = jnp.minimum(block * size, count - size)
        is_active = first + lax.broadcasted_iota(jnp.int32, (size, chains), 0) >= block * size
        some = [lax.dynamic_slice_in_dim(leaf, first, size, -2) for leaf in points]
        visited = _through_stages(stages, visit, some, is_active)

        def write(whole: Array, part: Array) -> Array:
            if count % blocks:
                old = lax.dynamic_slice_in_dim(whole, first, size, -2)
                part = jnp.where(jnp.broadcast_to(is_active, part.shape), part, old)
            return lax.dynamic_update_slice_in_dim(whole, part, first, -2)

        return _Visited(
            jax.tree.map(write, so_far.per_point, visited.per_point),
            jax.tree.map(jnp.add, so_far.summed, visited.summed),
            write(so_far.lost, visited.lost),
        )

    shapes = jax.eval_shape(partial(visit, stages[0]), points, jnp.ones((count, chains), bool))
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), jnp.int32(blocks), add_block, blank)


def _through_stages(stages: list[Stage], visit: Visit, points: Points, is_active: Mask) -> _Visited:
    """The first stage on the points of one block, and each later one on those that are lost."""
    visited = visit(stages[0], points, is_active)
    visited = visited._replace(lost=visited.lost & is_active)
    for stage in stages[1:]:
        visited = _revisit_lost(stage, visit, points, visited)
    return visited


def _revisit_lost(stage: Stage, visit: Visit, points: Points, visited: _Visited) -> _Visited:
    """Visit the lost points by this stage, in groups of a fixed size, until none is waiting."""
    count = len(visited.lost)
    size = min(stage.points, count)
    if not stage.picks_points:  # Groups of equal size cover the block with the least overlap.
        size = math.ceil(count / math.ceil(count / size))
    next_group = _scattered_group if stage.picks_points and size < count else _adjacent_group

    def visit_group(state: tuple[Mask, _Visited]) -> tuple[Mask, _Visited]:
        waiting, so_far = state
        group = next_group(waiting, size)
        is_active = group.read(waiting)
        found = visit(
            stage, [jnp.where(is_active[None], group.read(x), 0) for x in points], is_active
        )

        def merged(whole: Array, part: Array) -> Array:
            is_new = jnp.broadcast_to(is_active, part.shape)
            return group.write(whole, jnp.where(is_new, part, group.read(whole)))

        return group.write(waiting, jnp.zeros_like(is_active)), _Visited(
            jax.tree.map(merged, so_far.per_point, found.per_point),
            jax.tree.map(jnp.add, so_far.summed, found.summed),
            merged(so_far.lost, found.lost),
        )

    start = visited.lost, visited
    return lax.while_loop(lambda state: overall_max(state[0]) > 0, visit_group, start)[1]


class _Group(NamedTuple):
    """Some points of a block: how to read their entries from an array, and to write them back."""

    read: Callable[[Array], Array]
    write: Callable[[Array, Array], Array]


def _adjacent_group(waiting: Mask, size: int) -> _Group:
    """So many points in a row, from the first that waits."""
    first = jnp.argmax(waiting.any(1)) if size < len(waiting) else 0
    return _Group(
        partial(lax.dynamic_slice_in_dim, start_index=first, slice_size=size, axis=-2),
        partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=-2),
    )


def _scattered_group(waiting: Mask, size: int) -> _Group:
    """The first so many waiting points of each chain. Beyond the last it reads zeros."""
    points = lax.broadcasted_iota(jnp.int32, waiting.shape, 0)
    chains = lax.broadcasted_iota(jnp.int32, waiting.shape, 1)
    place_in_group = jnp.where(waiting, jnp.cumsum(waiting, 0, dtype=jnp.int32) - 1, size)
    chosen = jnp.full((size, waiting.shape[1]), len(waiting), jnp.int32)
    chosen = chosen.at[place_in_group, chains].set(points, mode="drop")
    index = ..., chosen, lax.broadcasted_iota(chosen.dtype, chosen.shape, 1)
    return _Group(
        lambda x: x.at[index].get(mode="fill", fill_value=0, wrap_negative_indices=False),
        lambda x, part: x.at[index].set(part, mode="fill", wrap_negative_indices=False),
    )
