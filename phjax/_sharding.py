"""Work on each device's share of a sharded leading axis, so that the axis is never gathered."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from ._inputs import is_traced


def alike(tree: Any, *others: Any) -> Any:
    """Inside a `shard_map`: with every leaf marked to vary along each mesh axis that any does.

    JAX asks that of a loop's carry, and of the inputs of a primitive.
    """
    axes = frozenset().union(*map(_varying, jax.tree.leaves((tree, others))))

    def marked(leaf: Any) -> Any:
        missing = tuple(axes - _varying(leaf))
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(marked, tree) if axes else tree


def _varying(leaf: Any) -> frozenset:
    kind: Any = jax.typeof(leaf)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def local(kind: Any) -> Any:
    """An abstract array that knows of no mesh."""
    return jax.core.ShapedArray(kind.shape, kind.dtype)


def unsharded(like: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    """An abstract array on the same mesh as another."""
    sharding = like.sharding.update(spec=PartitionSpec(*[None] * len(shape)))
    return like.update(shape=shape, dtype=dtype, weak_type=False, sharding=sharding)


def leading_sharding(tree: Any) -> NamedSharding | None:
    """How some leaf's leading axis is split over devices, if it is and that can be seen.

    Under `jit` it can be seen only on a mesh with explicit axes. Otherwise XLA does the splitting.
    """
    for leaf in jax.tree.leaves(tree):
        sharding = getattr(jax.typeof(leaf) if is_traced(leaf) else leaf, "sharding", None)
        if isinstance(sharding, NamedSharding) and len(sharding.spec) and sharding.spec[0]:
            return NamedSharding(sharding.mesh, PartitionSpec(sharding.spec[0]))
    return None


def is_spread(tree: Any) -> bool:
    """Whether some concrete leaf lies on several devices."""
    leaves = jax.tree.leaves(tree)
    return any(isinstance(leaf, jax.Array) and leaf.sharding.num_devices > 1 for leaf in leaves)


def replicated(tree: Any) -> Any:
    """With no leaf split along an explicit mesh axis, so that any index can be taken."""

    def whole(leaf: Any) -> Any:
        if not any(jax.typeof(leaf).sharding.spec):
            return leaf
        mesh = (jax.typeof(leaf) if is_traced(leaf) else leaf).sharding.mesh
        return jax.reshard(leaf, NamedSharding(mesh, PartitionSpec()))

    return jax.tree.map(whole, tree)


def over_mesh(
    function: Callable, model: Any, points: Any, shared: Any, ranks: tuple[int, int]
) -> Any:
    """`function(model, points, shared)`, on each device of an explicit mesh if they are on one.

    The results lead with the model's batch axes and then the points', `ranks` of each.
    """
    shardings = [jax.typeof(leaf).sharding for leaf in jax.tree.leaves((model, points, shared))]
    mesh = next((s.mesh for s in shardings if AxisType.Explicit in s.mesh.axis_types), None)
    if mesh is None:
        return function(model, points, shared)
    taken: set[str] = set()

    def split(tree: Any, axis: int) -> Any:
        for leaf in jax.tree.leaves(tree):
            part = (*jax.typeof(leaf).sharding.spec, *[None] * leaf.ndim)[axis]
            names = {part} if isinstance(part, str) else set(part or ())
            if names and not names & taken:
                taken.update(names)
                return part
        return None

    parts = [
        [split(x, axis) for axis in range(n)] for x, n in zip((model, points), ranks, strict=True)
    ]
    specs = PartitionSpec(*parts[0]), PartitionSpec(*parts[1]), PartitionSpec()
    arguments = map(jax.reshard, (model, points, shared), (NamedSharding(mesh, s) for s in specs))
    return jax.shard_map(
        function,
        mesh=mesh,
        in_specs=specs,
        out_specs=PartitionSpec(*parts[0], *parts[1]),
        axis_names=set(mesh.explicit_axes),
        check_vma=False,
    )(*arguments)


def per_device(
    function: Callable[[Any, Any], Any], sharding: NamedSharding | None, split: Any, whole: Any
) -> Any:
    """`function(share of split, whole)` on each device, joined along the leading axis."""
    if sharding is None:
        return function(split, whole)
    if AxisType.Explicit in sharding.mesh.axis_types:
        split = jax.reshard(split, sharding)
    specs = sharding.spec, PartitionSpec()
    return jax.shard_map(
        function, mesh=sharding.mesh, in_specs=specs, out_specs=sharding.spec, check_vma=False
    )(split, whole)
