"""Small linear primitives, which tell JAX and XLA things that plain functions cannot.

On a CPU, XLA fuses the computation of a sum's inputs into the sum's own loop. That repeats their
work for every term, and keeps the loop from being vectorised. `materialized` and `unfused` say
where one loop must end and the next begin.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from ..platform import on_cpu

Tree = TypeVar("Tree")
Shape = tuple[int, ...]
MeshAxes = frozenset[str]
# JAX's description of an array's shape, dtype and sharding.
AbstractArray = jax.core.ShapedArray


def linear_primitive(
    name: str,
    function: Callable[..., Array],
    result_shape: Callable[..., Shape],
    transpose: Callable[..., Array],
) -> Callable[..., Array]:
    """A linear `function` of one array, as a primitive that is differentiated as a whole.

    `function` must count its axes from the last, so that `vmap` only has to add a first one.
    `transpose(cotangent, input_shape, **options)` gives the cotangent of its input.
    """

    def transpose_rule(cotangent: Array, value: ad.UndefinedPrimal, **options: Any) -> list[Array]:
        return [transpose(cotangent, value.aval.shape, **options)]

    primitive = _primitive(name, function, result_shape)
    ad.deflinear2(primitive, transpose_rule)
    return primitive.bind


def bilinear_primitive(
    name: str,
    function: Callable[[Array, Array], Array],
    result_shape: Callable[[Shape, Shape], Shape],
    transpose_left: Callable[[Array, Array], Array],
    transpose_right: Callable[[Array, Array], Array],
) -> Callable[[Array, Array], Array]:
    """Like `linear_primitive`, for a product. A transpose takes the cotangent and other factor."""
    primitive = _primitive(name, function, result_shape)
    ad.defbilinear(
        primitive,
        lambda cotangent, _, right: transpose_left(cotangent, right),
        lambda cotangent, left, _: transpose_right(cotangent, left),
    )
    return primitive.bind


def _primitive(
    name: str, function: Callable[..., Array], result_shape: Callable[..., Shape]
) -> Primitive:
    def batching_rule(
        mapped: Any, inputs: Sequence[Array], axes: Sequence[int | None], **options: Any
    ) -> tuple[Array, int | None]:
        if all(axis is None for axis in axes):
            return primitive.bind(*inputs, **options), None
        pairs = zip(inputs, axes, strict=True)
        leading = [batching.bdim_at_front(array, axis, mapped.size) for array, axis in pairs]
        return primitive.bind(*leading, **options), 0

    def abstract_result(*inputs: AbstractArray, **options: Any) -> AbstractArray:
        shape = result_shape(*(array.shape for array in inputs), **options)
        return AbstractArray(shape, inputs[0].dtype)

    primitive = Primitive(name)
    primitive.def_impl(function)
    primitive.def_abstract_eval(abstract_result)
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    batching.fancy_primitive_batchers[primitive] = batching_rule
    return primitive


def unfused(function: Callable[..., Array]) -> Callable[..., Array]:
    """`function`, compiled to a loop of its own on a CPU. It must never be differentiated."""
    compiled = jax.jit(function)

    def call(*inputs: Array) -> Array:
        if not on_cpu():
            return compiled(*inputs)
        return set_xla_metadata(compiled(*inputs), inlineable="false")

    return call


def materialized(tree: Tree) -> Tree:
    """The same arrays, computed once and written to memory. So are their derivatives."""
    return jax.tree.map(_materialize, tree)


def materialized_if_batched(tree: Tree) -> Tree:
    """`materialized`, for arrays whose last axis holds several chains.

    The products of a single chain are library calls, which materialize their inputs anyway.
    """
    return jax.tree.map(lambda x: materialized(x) if x.ndim > 1 and x.shape[-1] > 1 else x, tree)


_materialize: Callable[[Array], Array] = linear_primitive(
    "phjax_materialize",
    unfused(lambda array: array),
    result_shape=lambda shape: shape,
    transpose=lambda cotangent, _: _materialize(cotangent),
)


def varying_axes_of(kind: Any) -> MeshAxes:
    """The axes of an enclosing `shard_map` along which an array of this abstract type varies."""
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def with_varying_axes(array: Array, axes: MeshAxes) -> Array:
    """The same array, declared to vary along exactly these axes of an enclosing `shard_map`.

    Unlike `jax.lax.pcast` this can drop axes, and its transpose sums over none.
    """
    return _retype.bind(array, axes=axes)


def _retyped(kind: Any, *, axes: MeshAxes) -> AbstractArray:
    mesh = jax.sharding.get_abstract_mesh()
    kind = kind.update(sharding=kind.sharding.update(mesh=mesh))
    if hasattr(kind, "manual_axis_type"):
        return kind.update(manual_axis_type=kind.manual_axis_type.update(varying=axes))
    return kind.update(vma=axes)


_retype = Primitive("phjax_retype")
_retype.def_abstract_eval(_retyped)
mlir.register_lowering(_retype, lambda _, value, axes: [value])
batching.defvectorized(_retype)
ad.deflinear2(
    _retype,
    lambda cotangent, value, axes: [with_varying_axes(cotangent, varying_axes_of(value.aval))],
)
