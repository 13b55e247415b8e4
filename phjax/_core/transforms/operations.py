"""Operations: functions that JAX's transformations treat as one step, with rules of our own.

An `Operation` differs from a plain function in three ways.

- It is traced only when its program is compiled, so it knows the platform.
- It sees a user's `vmap` as a longer leading axis of members, which it lays out as it likes.
- It brings its own reverse mode (`vjp`), and may therefore loop for as long as its data need.

Its derivatives are operations again: `Tangent` for forward mode and `Gradient` for reverse mode.
All higher derivatives are forward mode on those two, because second derivatives are symmetric.
"""

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec
from jaxtyping import Array, PyTree

from ..platform import laid_out_for
from .primitives import AbstractArray
from .tracing import without_garbage_collection

Arrays = Sequence[Array]
# One flag for each input of an operation.
Flags = tuple[bool, ...]
Item = TypeVar("Item")


class Shaped(Protocol):
    """An array, or a description of one."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> Any: ...


class Operation(abc.ABC):
    """A hashable function of arrays that all lead with an axis of independent members.

    Its results are floating-point or complex. `apply` and `vjp` must allow forward mode, and need
    not allow reverse mode.
    """

    def __call__(self, *inputs: Array) -> Arrays:
        return _operation.bind(*inputs, operation=self)

    @abc.abstractmethod
    def result_shapes(self, inputs: Sequence[Shaped]) -> Sequence[Shaped]:
        """The shape and dtype of each result."""

    @abc.abstractmethod
    def apply(self, inputs: Arrays) -> Arrays:
        """The results."""

    @abc.abstractmethod
    def vjp(self, inputs: Arrays, cotangents: Arrays, wanted: Flags) -> tuple[Arrays, Arrays]:
        """The results, and the gradient of sum(cotangents * results) in the `wanted` inputs."""

    def differentiable_in(self, varied: Flags) -> "Operation":
        """The same operation, with whatever it needs for derivatives in the `varied` inputs."""
        return self

    def has_points(self) -> Flags | None:
        """If every result has independent points on its second axis: which inputs do too."""
        return None

    def with_used_results(self, used: Flags) -> "Operation":
        """The same operation, for a gradient whose other cotangents are known to be zero."""
        return self

    def mapped(self) -> "Operation | None":
        """If it has no axis of members: the same operation with a further leading axis."""
        return None

    def eager_program(self, derivative: "Operation", inputs: Arrays) -> Callable | None:
        """A compiled `derivative.apply` for concrete inputs, if it has a way of its own to one."""
        return None


@dataclass(frozen=True)
class _Derivative(Operation):
    """A derivative `of` an operation, whose arrays it lays out and compiles in the same way."""

    of: Operation

    def mapped(self) -> Operation | None:
        inner = self.of.mapped()
        return inner and replace(self, of=inner)

    def eager_program(self, derivative: Operation, inputs: Arrays) -> Callable | None:
        return self.of.eager_program(derivative, inputs)


@dataclass(frozen=True)
class Tangent(_Derivative):
    """Forward mode. It takes an operation's inputs and then the tangents of the `varied` ones."""

    varied: Flags

    def result_shapes(self, inputs: Sequence[Shaped]) -> Sequence[Shaped]:
        return self.of.result_shapes(inputs[: len(self.varied)])

    def apply(self, inputs: Arrays) -> Arrays:
        count = len(self.varied)
        _, tangents = jvp_in(self.of.apply, inputs[:count], self.varied, inputs[count:])
        return tangents

    def vjp(self, inputs: Arrays, cotangents: Arrays, wanted: Flags) -> tuple[Arrays, Arrays]:
        count = len(self.varied)
        needed = _either(self.varied, wanted)
        reverse = partial(self.of.vjp, cotangents=cotangents, wanted=needed)
        (_, gradients), (tangents, hessian_products) = jvp_in(
            reverse, inputs[:count], self.varied, inputs[count:]
        )
        in_inputs = _among(hessian_products, needed, wanted)
        in_tangents = compress(_among(gradients, needed, self.varied), wanted[count:])
        return tangents, [*in_inputs, *in_tangents]

    def differentiable_in(self, varied: Flags) -> Operation:
        return replace(self, of=self.of.differentiable_in(varied[: len(self.varied)]))

    def has_points(self) -> Flags | None:
        flags = self.of.has_points()
        return flags and (*flags, *compress(flags, self.varied))


@dataclass(frozen=True)
class Gradient(_Derivative):
    """Reverse mode. From an operation's inputs and then cotangents, both parts of its `vjp`."""

    wanted: Flags

    def result_shapes(self, inputs: Sequence[Shaped]) -> Sequence[Shaped]:
        return [*inputs[len(self.wanted) :], *compress(inputs, self.wanted)]

    def apply(self, inputs: Arrays) -> Arrays:
        count = len(self.wanted)
        results, gradients = self.of.vjp(inputs[:count], inputs[count:], self.wanted)
        return [*results, *gradients]

    def vjp(self, inputs: Arrays, cotangents: Arrays, wanted: Flags) -> tuple[Arrays, Arrays]:
        count = len(self.wanted)
        result_count = len(inputs) - count
        needed = _either(self.wanted, wanted)

        def reverse(inputs: Arrays) -> tuple[Arrays, Arrays]:
            return self.of.vjp(inputs[:count], inputs[count:], needed)

        # By symmetry, the cotangent of a gradient acts as a tangent of its input, and vice versa.
        varied = self.wanted + (True,) * result_count
        tangents = [*cotangents[result_count:], *cotangents[:result_count]]
        (results, gradients), (result_tangents, hessian_products) = jvp_in(
            reverse, inputs, varied, tangents
        )
        in_inputs = _among(hessian_products, needed, wanted)
        in_cotangents = compress(result_tangents, wanted[count:])
        return [*results, *_among(gradients, needed, self.wanted)], [*in_inputs, *in_cotangents]

    def differentiable_in(self, varied: Flags) -> Operation:
        return replace(self, of=self.of.differentiable_in(varied[: len(self.wanted)]))


def substituted(values: Sequence[Item], flags: Sequence[bool], others: Sequence[Any]) -> list[Item]:
    """`values`, with `others` in turn in the flagged places."""
    rest = iter(others)
    return [next(rest) if flag else value for value, flag in zip(values, flags, strict=True)]


def jvp_in(
    function: Callable[[Arrays], PyTree], inputs: Arrays, varied: Sequence[bool], tangents: Arrays
) -> tuple[PyTree, PyTree]:
    """`jax.jvp` of `function(inputs)`, with `tangents` for the `varied` inputs alone."""

    def of_varied(*some: Array) -> PyTree:
        return function(substituted(inputs, varied, some))

    return jax.jvp(of_varied, tuple(compress(inputs, varied)), tuple(tangents))


def _either(flags: Flags, others: Flags) -> Flags:
    return tuple(flag or other for flag, other in zip(flags, others, strict=False))


def _among(values: Arrays, present: Flags, chosen: Flags) -> list[Array]:
    """Of `values`, which belong to the inputs that are `present`, those of the `chosen` inputs."""
    return list(compress(values, compress(chosen, present)))


def _abstract_results(*inputs: AbstractArray, operation: Operation) -> list[AbstractArray]:
    """The results lie on the mesh of the inputs, and are not split over it."""
    like = inputs[0]
    return [
        like.update(
            shape=result.shape,
            dtype=result.dtype,
            weak_type=False,
            sharding=like.sharding.update(spec=PartitionSpec(*[None] * len(result.shape))),
        )
        for result in operation.result_shapes(inputs)
    ]


@partial(jax.jit, static_argnames="operation", inline=True)
def _applied(*inputs: Array, operation: Operation) -> Arrays:
    """`operation.apply`, traced once for all the programs that hold it."""
    return operation.apply(inputs)


def _lowering_rule(platform: str, context: Any, *inputs: Any, operation: Operation) -> Any:
    without_mesh = [AbstractArray(x.shape, x.dtype) for x in context.avals_in]
    context = context.replace(avals_in=without_mesh)
    # A `jax.enable_x64` around the call has ended by now, so the inputs say what held there.
    needs_x64 = any(x.dtype in (jnp.float64, jnp.complex128) for x in without_mesh)
    config: Any = jax.config
    x64 = needs_x64 or config.jax_enable_x64
    with laid_out_for(platform), jax.enable_x64(x64), without_garbage_collection():
        return mlir.lower_fun(partial(_applied, operation=operation))(context, *inputs)


@partial(jax.jit, static_argnames="operation")
def _bound(*inputs: Array, operation: Operation) -> Arrays:
    return operation(*inputs)


def _eager_rule(*inputs: Array, operation: Operation) -> Arrays:
    with jax.disable_jit(False):
        compiled = operation.eager_program(operation, inputs)
        return compiled(*inputs) if compiled else _bound(*inputs, operation=operation)


def _jvp_rule(
    inputs: Arrays, tangents: Sequence[Array | ad.Zero], *, operation: Operation
) -> tuple[Arrays, Arrays]:
    varied = tuple(not isinstance(tangent, ad.Zero) for tangent in tangents)
    forward = Tangent(operation.differentiable_in(varied), varied)
    return operation(*inputs), forward(*inputs, *compress(tangents, varied))  # type: ignore[arg-type]


def _transpose_rule(
    cotangents: Sequence[Array], *inputs: Array, operation: Operation
) -> list[Array | None]:
    """A `Tangent` transposes to a `Gradient`, and a `Gradient` to a `Tangent`."""
    is_linear = tuple(map(ad.is_undefined_primal, inputs))
    is_used = tuple(not isinstance(cotangent, ad.Zero) for cotangent in cotangents)
    cotangents = [ad.instantiate_zeros(cotangent) for cotangent in cotangents]
    if isinstance(operation, Tangent):
        count = len(operation.varied)
        wanted = tuple(substituted(operation.varied, operation.varied, is_linear[count:]))
        reverse = Gradient(operation.of.with_used_results(is_used), wanted)
        transposed = reverse(*inputs[:count], *cotangents)[len(cotangents) :]
    else:
        assert isinstance(operation, Gradient)
        count = len(operation.wanted)
        forward = Tangent(operation.of, operation.wanted)
        tangents = forward(*inputs[:count], *cotangents[len(inputs) - count :])
        transposed = list(compress(tangents, is_linear[count:]))
    return substituted([None] * len(inputs), is_linear, transposed)


def _batching_rule(
    mapped: Any, inputs: Arrays, axes: Sequence[int | None], *, operation: Operation
) -> tuple[Arrays, list[int | None]]:
    """A mapped axis is merged into the points if only they vary along it, else into the members."""
    is_mapped = [axis is not None for axis in axes]
    if not any(is_mapped):
        results = operation(*inputs)
        return results, [None] * len(results)
    if with_axis := operation.mapped():
        pairs = zip(inputs, axes, strict=True)
        results = with_axis(*(batching.bdim_at_front(x, axis, mapped.size) for x, axis in pairs))
        return results, [0] * len(results)
    has_points = operation.has_points()
    if has_points is not None and all(compress(has_points, is_mapped)):
        target = 1
        is_merged = has_points
    else:
        target = 0
        is_merged = (True,) * len(inputs)

    def with_mapped_axis(array: Array, axis: int | None) -> Array:
        if axis is not None:
            return jnp.moveaxis(array, axis, target)
        shape = (*array.shape[:target], mapped.size, *array.shape[target:])
        return jnp.broadcast_to(jnp.expand_dims(array, target), shape)

    widened = list(map(with_mapped_axis, compress(inputs, is_merged), compress(axes, is_merged)))
    leading = widened[0].shape[: target + 2]
    merged = [jax.lax.collapse(array, target, target + 2) for array in widened]
    results = operation(*substituted(inputs, is_merged, merged))
    return [x.reshape(leading + x.shape[target + 1 :]) for x in results], [target] * len(results)


_operation = Primitive("phjax_operation")
_operation.multiple_results = True
_operation.def_impl(_eager_rule)
_operation.def_abstract_eval(_abstract_results)
mlir.register_lowering(_operation, partial(_lowering_rule, "accelerator"))
mlir.register_lowering(_operation, partial(_lowering_rule, "cpu"), platform="cpu")
ad.primitive_jvps[_operation] = _jvp_rule
ad.primitive_transposes[_operation] = _transpose_rule
batching.fancy_primitive_batchers[_operation] = _batching_rule
