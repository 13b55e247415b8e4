"""Lay out chains and points in blocks, and pass the points that one way loses on to the next."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._fusion import stored
from .._loops import in_blocks, worst
from .._operations import Arrays, Flags, Operation
from .formulas import Formula, Mode, Model, Prepared, Way
from .plain import RADIX

# How many numbers an array of a block may hold. On a CPU several should fit in a core's cache; an
# accelerator needs enough to keep busy, and waits for the host at every trip of a loop.
_CPU_BLOCK, _ACCELERATOR_BLOCK = 2**13, 2**21
_TABLE_DIGITS = 5
_LITTLE_WORK, _WORTH_A_TABLE = 2**15, 2**12
_MANY_POINTS = 2048


class _Stage(NamedTuple):
    way: Way
    size: int  # How many points it takes at once.
    scattered: bool  # Whether those are picked one by one, or lie side by side.
    depth: int  # How many levels of a ladder it keeps for reverse mode.


# From a stage, what is shared, some points and which of them count: results for each point,
# anything to be summed over the points, and which points are lost.
Visit = Callable[[_Stage, Prepared, Any, Array], tuple[Any, Any, Array]]


@dataclass(frozen=True)
class Kernel(Operation):
    """From the parts of a `Model`, `times` and `marks`: a formula's results, and 1 where lost.

    Only `careful` compiles the wide arithmetic, and then no point is lost.
    """

    formula: Formula
    careful: bool
    timed: bool = False

    def shapes(self, inputs: Sequence[Any]) -> Sequence[Any]:
        starts, _, _, times, _ = inputs
        shapes = (*times.shape[:2], self.formula.width(starts.shape[1])), times.shape[:2]
        return [jax.ShapeDtypeStruct(shape, times.dtype) for shape in shapes]

    def along(self, moving: Flags) -> Operation:
        return replace(self, timed=self.timed or moving[3])

    def by_point(self) -> Flags:
        return False, False, False, True, True

    def apply(self, inputs: Arrays, cpu: bool) -> Arrays:
        def visit(stage: _Stage, prepared: Prepared, points: Any, _: Array) -> Any:
            values, lost = stage.way(prepared, points[0], points[1], Mode(0, self.timed))
            return values, None, lost

        def block(prepare: Callable, sweep: Callable, model: Model, points: Any) -> Any:
            values, _, lost = sweep(visit, prepare(model), points)
            return values, lost

        values, lost = self._blockwise(block, Model(*inputs[:3]), inputs[3:], cpu)
        return [values, lost.astype(values.dtype)]

    def pull(
        self, inputs: Arrays, weights: Arrays, wanted: Flags, cpu: bool
    ) -> tuple[Arrays, Arrays]:
        def visit(stage: _Stage, prepared: Prepared, points: Any, active: Array) -> Any:
            times, marks, weights = points

            def way(prepared: Prepared, moved: Array | None) -> Any:
                mode = Mode(stage.depth, self.timed)
                return stage.way(prepared, times if moved is None else moved, marks, mode)

            values, back, lost = jax.vjp(way, prepared, times if wanted[3] else None, has_aux=True)
            shared, in_times = back(jnp.where((active & ~lost)[None], weights, 0))
            return (values, in_times), shared, lost

        def block(prepare: Callable, sweep: Callable, model: Model, points: Any) -> Any:
            prepared, back = jax.vjp(prepare, model)
            (values, in_times), shared, lost = sweep(visit, prepared, points)
            return (values, lost, in_times), back(shared)[0]

        points = *inputs[3:], weights[0]
        (values, lost, in_times), slopes = self._blockwise(block, Model(*inputs[:3]), points, cpu)
        return [values, lost.astype(values.dtype)], list(compress([*slopes, in_times], wanted))

    def _blockwise(self, block: Callable, model: Model, points: Any, cpu: bool) -> Any:
        """`block` on some members at a time, with those on the last axis and points before it."""
        (members, states), count = model.starts.shape, points[0].shape[1]
        numbers = _CPU_BLOCK if cpu else _ACCELERATOR_BLOCK
        lanes = min(max(numbers // (states * (states + max(count, states))), 1), members)
        if cpu and states <= 32 and count < _MANY_POINTS:
            lanes = min(max(lanes, 16), members)  # or the loops over them would be too short
        lanes = 1 if cpu and members < 4 else lanes

        # Squaring costs more for each point, but less for each chain, and compiles sooner.
        few = count == 1 or (members * count <= 64 and members * count * states**3 <= _LITTLE_WORK)
        tabled = not few and count >= 32 and count * members * states >= _WORTH_A_TABLE
        digits = min(round(math.log(count, RADIX)), _TABLE_DIGITS) if tabled else 0
        size = max(numbers // (lanes * states), 128)
        stages = [_Stage(self.formula.by_ladder, size, False, 8 if tabled else 16)]
        by_table = getattr(self.formula, "by_table", None)
        if by_table and tabled and count * max(states, 8) >= 8 * _MANY_POINTS:
            stages.insert(0, _Stage(by_table, max(2 * numbers // lanes, size), False, 1))
        if self.careful:
            size = max(numbers // (lanes * states**2), min(states, 16))
            depth = min(max(2**24 // (lanes * states * (states + size)), 16), 80)
            stages.append(_Stage(self.formula.by_wide, size, True, depth))  # type: ignore[attr-defined]

        def of_members(model: Model, points: Any) -> Any:
            model = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), model)
            points = [leaf.T for leaf in points]
            model, points = stored((model, points)) if lanes > 1 else (model, points)
            prepare, sweep = (
                partial(self.formula.prepare, few=few, digits=digits),
                partial(_sweep, stages),
            )
            results = block(prepare, sweep, model, points)
            return jax.tree.map(_restored, results, is_leaf=lambda part: isinstance(part, Model))

        def by_share(*arguments: Any) -> Any:
            """Chains are mixed on the last axis, so each device's share is kept apart."""
            shares = math.gcd(len(arguments[0].starts), jax.device_count())
            if shares == 1:
                return of_members(*arguments)
            split = jax.tree.map(
                lambda x: x.reshape(shares, len(x) // shares, *x.shape[1:]), arguments
            )
            return jax.tree.map(lambda x: lax.collapse(x, 0, 2), jax.vmap(of_members)(*split))

        return in_blocks(by_share, (model, points), lanes, checkpoint=False)


def _restored(part: Any) -> Any:
    if isinstance(part, Model):
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), part)
    return part.T


def _sweep(stages: list[_Stage], visit: Visit, prepared: Prepared, points: Any) -> Any:
    """All the stages on all the points, a block at a time."""

    def of_block(points: Any, active: Array) -> Any:
        found = visit(stages[0], prepared, points, active)
        found = *found[:2], found[2] & active
        for stage in stages[1:]:
            found = _again(partial(visit, stage, prepared), stage, points, *found)
        return found

    def of_share(points: Any) -> Any:
        count, lanes = points[0].shape[-2:]
        blocks = math.ceil(count / stages[0].size)
        if blocks <= 1:
            return of_block(points, jnp.ones((count, lanes), bool))
        size = math.ceil(count / blocks)

        def add(block: Array, found: Any) -> Any:
            # The last block overlaps the one before, whose points then do not count again.
            first = jnp.minimum(block * size, count - size)
            some = [lax.dynamic_slice_in_dim(leaf, first, size, -2) for leaf in points]
            active = first + lax.broadcasted_iota(jnp.int32, (size, lanes), 0) >= block * size
            results, sums, lost = of_block(some, active)

            def put(whole: Array, part: Array) -> Array:
                if count % blocks:
                    old = lax.dynamic_slice_in_dim(whole, first, size, -2)
                    part = jnp.where(jnp.broadcast_to(active, part.shape), part, old)
                return lax.dynamic_update_slice_in_dim(whole, part, first, -2)

            sums = jax.tree.map(jnp.add, found[1], sums)
            return jax.tree.map(put, found[0], results), sums, put(found[2], lost)

        shapes = jax.eval_shape(partial(visit, stages[0], prepared), points, points[0][0] > 0)
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return lax.fori_loop(jnp.int32(0), jnp.int32(blocks), add, blank)

    # Each device's share is swept apart from the others, so a sharded axis is never gathered.
    shares = math.gcd(points[0].shape[-2], jax.device_count())
    if shares == 1 or points[0].shape[-2] < _MANY_POINTS:
        return of_share(points)
    split = [leaf.reshape(len(leaf), shares, -1, leaf.shape[-1]) for leaf in points]
    results, sums, lost = jax.vmap(of_share, 1, (1, 0, 0))(split)
    results = jax.tree.map(lambda leaf: lax.collapse(leaf, 1, 3), results)
    return results, jax.tree.map(lambda leaf: leaf.sum(0), sums), lax.collapse(lost, 0, 2)


def _again(
    visit: Callable, stage: _Stage, points: Any, results: Any, sums: Any, lost: Array
) -> Any:
    """Visit the lost points, some of each chain at a time."""
    size = min(stage.size, len(lost))
    if not stage.scattered:
        size = math.ceil(len(lost) / math.ceil(len(lost) / size))

    def group(state: Any) -> Any:
        waiting, results, sums, lost = state
        take, put = (_picked if stage.scattered and size < len(lost) else _window)(waiting, size)
        active = take(waiting)
        new, more, still = visit([jnp.where(active[None], take(x), 0) for x in points], active)

        def merged(whole: Array, part: Array) -> Array:
            return put(whole, jnp.where(jnp.broadcast_to(active, part.shape), part, take(whole)))

        results, sums = jax.tree.map(merged, results, new), jax.tree.map(jnp.add, sums, more)
        return put(waiting, jnp.zeros_like(active)), results, sums, merged(lost, still)

    return lax.while_loop(lambda state: worst(state[0]) > 0, group, (lost, results, sums, lost))[1:]


def _window(waiting: Array, size: int) -> tuple[Callable, Callable]:
    """How to take and put the points from the first that waits."""
    first = jnp.argmax(waiting.any(1)) if size < len(waiting) else 0
    take = partial(lax.dynamic_slice_in_dim, start_index=first, slice_size=size, axis=-2)
    return take, partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=-2)


def _picked(waiting: Array, size: int) -> tuple[Callable, Callable]:
    """How to take and put the first points that wait. Beyond them it takes zeros."""
    points, lanes = (lax.broadcasted_iota(jnp.int32, waiting.shape, axis) for axis in (0, 1))
    places = jnp.where(waiting, jnp.cumsum(waiting, 0, dtype=jnp.int32) - 1, size)
    index = jnp.full((size, waiting.shape[1]), len(waiting), jnp.int32)
    index = index.at[places, lanes].set(points, mode="drop")
    at = ..., index, lax.broadcasted_iota(index.dtype, index.shape, 1)
    options: Any = {"mode": "fill", "wrap_negative_indices": False}
    return (
        lambda x: x.at[at].get(fill_value=0, **options),
        lambda x, part: x.at[at].set(part, **options),
    )
