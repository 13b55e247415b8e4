"""Work on each device's share of a sharded leading axis, so that the axis is never gathered."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from ._inputs import is_traced


def leading_sharding(tree: Any) -> NamedSharding | None:
    """How some leaf's leading axis is split over devices, if it is and that can be seen.

    Under `jit` it can be seen only on a mesh with explicit axes. Otherwise XLA does the splitting.
    """
    for leaf in jax.tree.leaves(tree):
        sharding = getattr(jax.typeof(leaf) if is_traced(leaf) else leaf, "sharding", None)
        if isinstance(sharding, NamedSharding) and len(sharding.spec) and sharding.spec[0]:
            return NamedSharding(sharding.mesh, PartitionSpec(sharding.spec[0]))
    return None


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
