"""Our code on each shard of a user's `shard_map`.

There JAX records along which mesh axes each array varies, and refuses a loop whose carry starts as
a constant and then varies. No formula here talks to another device, so a program drops that record
on the way in, and puts it back on its results.
"""

from collections.abc import Callable
from functools import partial, wraps
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .transforms.primitives import MeshAxes, varying_axes_of, with_varying_axes

Tree = TypeVar("Tree")
Function = Callable[[Array], Array]


def on_each_shard(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The same function, which sees the arrays of a shard as if there were no other."""

    @wraps(function)
    def on_shard(*arguments: PyTree, **keywords: PyTree) -> PyTree:
        axes = _varying_axes((arguments, keywords))
        if not axes:
            return function(*arguments, **keywords)
        arguments, keywords = _as_local((arguments, keywords), axes)
        return _as_varying(function(*arguments, **keywords), axes)

    return on_shard


def local_function(function: Function, example: ArrayLike, *arguments: PyTree) -> Function:
    """A user's function of one array, fit to be passed to a `program` beside these `arguments`.

    It may have closed over arrays that vary with the shard, which the program cannot reach.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return function
    example = jnp.asarray(example)
    axes = _varying_axes((function, function(example), arguments))
    if not axes:
        return function

    return _ShardFunction(function, _varying_along(example, axes), axes)


def max_over_shards(count: Array, function: Function) -> Array:
    """The largest `count` on the devices that run this `local_function`, or else `count` itself.

    If the function has closed over an array that all shards share, its gradient sums over the
    devices. So all must call it equally often, or some would wait for the others for ever.
    """
    if not isinstance(function, _ShardFunction):
        return count
    return jax.lax.pmax(_as_varying(count, function.axes), tuple(function.axes))


class _ShardFunction(eqx.Module):
    """A user's function, called from a program. The `example` makes the program see all `axes`."""

    function: Function
    example: Array
    axes: MeshAxes = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        function, x = _as_varying((self.function, x), self.axes)
        return _as_local(jnp.asarray(function(x)), self.axes)


def _varying_axes(tree: PyTree) -> MeshAxes:
    """The axes of an enclosing `shard_map` along which some array in a pytree varies."""
    kinds = [jax.typeof(leaf) for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    return frozenset().union(*map(varying_axes_of, kinds))


def _varying_along(tree: Tree, axes: MeshAxes) -> Tree:
    """The same arrays, each varying along these axes. Reverse mode sums over those it gains."""

    def cast(leaf: Array) -> Array:
        missing = tuple(axes - _varying_axes(leaf))
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return _map_arrays(cast, tree)


def _as_local(tree: Tree, axes: MeshAxes) -> Tree:
    """Arrays that vary along some of these axes, as if their device were the only one."""
    return _map_arrays(partial(with_varying_axes, axes=frozenset()), _varying_along(tree, axes))


def _as_varying(tree: Tree, axes: MeshAxes) -> Tree:
    """The inverse of `_as_local`."""
    return _map_arrays(partial(with_varying_axes, axes=axes), tree)


def _map_arrays(function: Function, tree: Tree) -> Tree:
    return jax.tree.map(lambda x: function(x) if isinstance(x, jax.Array) else x, tree)
