"""Where arrays lie, and work on each device's shard, so that a sharded axis is never gathered."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .transforms.tracing import (
    gathered_from_processes,
    is_staging,
    is_traced,
    is_tracer,
    is_transforming,
    known_value,
)

Tree = TypeVar("Tree")


def is_eager(*arguments: PyTree) -> bool:
    """Whether a call with these arguments runs at once, outside JAX's tracing, on one device."""
    return not is_transforming() and _are_on_one_device(jax.tree_util.tree_leaves(arguments))


def runs_at_once(*arguments: PyTree) -> bool:
    """Like `is_eager`, but also true within an eager `grad` or `jvp`, where results can be read."""
    if not is_transforming():
        return is_eager(arguments)
    values = [known_value(leaf) for leaf in jax.tree.leaves(arguments)]
    return all(x is not None for x in values) and _are_on_one_device(values) and not is_staging()


def _are_on_one_device(leaves: list[Any]) -> bool:
    """Whether all are concrete, and none is spread over devices. Every eager call asks this."""
    if is_traced(leaves):
        return False
    shardings = [getattr(leaf, "sharding", None) for leaf in leaves]
    return all(sharding is None or sharding.num_devices == 1 for sharding in shardings)


def placed_like(values: np.ndarray, original: Array) -> Array:
    """Values from the host, on the device of the array that they were made from."""
    return jax.device_put(values, original.sharding if original.committed else None)


def gathered(tree: Tree) -> Tree:
    """A pytree with NumPy leaves, whole in every process, however it was spread over devices."""

    def on_host(leaf: Array) -> np.ndarray:
        if getattr(leaf, "is_fully_addressable", True):
            return np.asarray(leaf)
        return gathered_from_processes(leaf)

    return jax.tree.map(on_host, tree)


def leading_sharding(tree: PyTree) -> NamedSharding | None:
    """How some leaf's leading axis is split over devices, if it is and that can be seen.

    Under `jit` it can be seen only on a mesh with explicit axes. Otherwise XLA does the splitting.
    """
    for leaf in jax.tree.leaves(tree):
        sharding = getattr(jax.typeof(leaf) if is_tracer(leaf) else leaf, "sharding", None)
        if isinstance(sharding, NamedSharding) and len(sharding.spec) and sharding.spec[0]:
            return NamedSharding(sharding.mesh, PartitionSpec(sharding.spec[0]))
    return None


def replicated(tree: Tree) -> Tree:
    """The same pytree with no leaf split along an explicit mesh axis, so any index can be taken."""

    def on_every_device(leaf: PyTree) -> Array:
        if not any(jax.typeof(leaf).sharding.spec):
            return leaf
        mesh = (jax.typeof(leaf) if is_traced(leaf) else leaf).sharding.mesh
        return jax.reshard(leaf, NamedSharding(mesh, PartitionSpec()))

    return jax.tree.map(on_every_device, tree)


def over_mesh(
    function: Callable[[PyTree, PyTree, PyTree], PyTree],
    model: PyTree,
    points: PyTree,
    shared: PyTree,
    batch_rank: int,
    point_rank: int,
) -> PyTree:
    """`function(model, points, shared)`, on each device of an explicit mesh if they are on one.

    The results lead with the model's `batch_rank` axes, and then the points' `point_rank`.
    """
    shardings = [jax.typeof(leaf).sharding for leaf in jax.tree.leaves((model, points, shared))]
    mesh = next((s.mesh for s in shardings if AxisType.Explicit in s.mesh.axis_types), None)
    if mesh is None:
        return function(model, points, shared)
    taken: set[str] = set()

    def mesh_axes(tree: PyTree, axis: int) -> str | tuple[str, ...] | None:
        """The mesh axes that split an array axis. Each can split only one axis of the result."""
        for leaf in jax.tree.leaves(tree):
            entry = (*jax.typeof(leaf).sharding.spec, *[None] * leaf.ndim)[axis]
            names = {entry} if isinstance(entry, str) else set(entry or ())
            if names and not names & taken:
                taken.update(names)
                return entry
        return None

    of_batch = [mesh_axes(model, axis) for axis in range(batch_rank)]
    of_points = [mesh_axes(points, axis) for axis in range(point_rank)]
    specs = PartitionSpec(*of_batch), PartitionSpec(*of_points), PartitionSpec()
    arguments = map(jax.reshard, (model, points, shared), (NamedSharding(mesh, s) for s in specs))
    return jax.shard_map(
        function,
        mesh=mesh,
        in_specs=specs,
        out_specs=PartitionSpec(*of_batch, *of_points),
        axis_names=set(mesh.explicit_axes),
        check_vma=False,
    )(*arguments)


def per_device(
    function: Callable[[PyTree, PyTree], PyTree],
    sharding: NamedSharding | None,
    split: PyTree,
    shared: PyTree,
) -> PyTree:
    """`function(shard of split, shared)` on each device, joined along the leading axis."""
    if sharding is None:
        return function(split, shared)
    if AxisType.Explicit in sharding.mesh.axis_types:
        split = jax.reshard(split, sharding)
    specs = sharding.spec, PartitionSpec()
    return jax.shard_map(
        function, mesh=sharding.mesh, in_specs=specs, out_specs=sharding.spec, check_vma=False
    )(split, shared)


def require_devices(devices: Sequence[jax.Device]) -> Sequence[jax.Device]:
    """The argument `devices`, which must list some."""
    is_list = isinstance(devices, Sequence) and len(devices) > 0
    if not is_list or not all(isinstance(device, jax.Device) for device in devices):
        raise ValueError(f"`devices` is {devices!r}, but it must be a list such as jax.devices().")
    return devices
