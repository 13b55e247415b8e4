"""The first derivative of an eager call, from programs that are kept like any other.

An eager `grad` would trace a `jit` to differentiate it. Here the whole call is one `Operation`
instead, whose rules are `Executable`s, and so are found by their keys without any tracing.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from ..transforms.operations import Arrays, Flags, Gradient, Operation, Shaped, Tangent, substituted
from ..transforms.traced_function import TracedFunction
from ..transforms.tracing import is_forward_mode, is_traced
from .executable import ArrayType, Executable


def with_first_derivative(executable: Executable, tracers: Arrays, values: Arrays) -> PyTree:
    """`executable(*values)`, differentiable in the `tracers`, whose values those are."""
    if not is_traced(tracers):
        return executable(*values)
    types, structure = executable.result_types
    has_derivative = tuple(jnp.issubdtype(kind.dtype, jnp.inexact) for kind in types)
    if not any(has_derivative):
        return executable(*values)
    call = _WholeCall(executable, has_derivative)
    if [kind.shape for kind in types] == [()] and not is_forward_mode(tracers):
        return jax.tree.unflatten(structure, _with_known_gradient(call, tracers, values))
    results = jax.tree.leaves(executable(*values))
    varied = _attach(call, list(compress(results, has_derivative)), tracers)
    return jax.tree.unflatten(structure, substituted(results, has_derivative, varied))


def _with_known_gradient(call: "_WholeCall", tracers: Arrays, values: Arrays) -> Arrays:
    """A single number and its gradient come from one program, which saves compiling a second."""
    wanted = tuple(map(is_traced, tracers))
    [kind], _ = call.executable.result_types
    result, *gradients = Gradient(call, wanted)(*values, jax.device_put(np.ones((), kind.dtype)))
    inputs = [*gradients, *compress(tracers, wanted)]
    linear = Executable.of(_InnerProduct(kind), [*gradients, *compress(values, wanted)])
    assert linear is not None
    return _attach(_WholeCall(linear, (True,)), [result], inputs)


@dataclass(frozen=True)
class _InnerProduct:
    """That of the first half of its arguments with the second."""

    result_type: ArrayType

    def __call__(self, *arrays: Array) -> Array:
        half = len(arrays) // 2
        terms = [(x * y).sum() for x, y in zip(arrays[:half], arrays[half:], strict=True)]
        return jnp.stack([term.astype(self.result_type.dtype) for term in terms]).sum()


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(operation: Operation, results: Arrays, inputs: Arrays) -> Arrays:
    """The `results`, with the first derivative of `operation(*inputs)`."""
    return results


@partial(_attach.defjvp, symbolic_zeros=True)
def _(operation: Operation, primals: PyTree, tangents: PyTree) -> tuple[Arrays, Arrays]:
    results, inputs = primals
    varied = tuple(not isinstance(tangent, SymbolicZero) for tangent in tangents[1])
    return results, Tangent(operation, varied)(*inputs, *compress(tangents[1], varied))


@dataclass(frozen=True)
class _WholeCall(Operation):
    """Those results of an executable that have a derivative. It has no axis of members.

    Attributes:
        mapped_axes: How many leading axes `vmap` has added to all arrays.
        used: Which of its results a gradient passes through, unless it is all.
    """

    executable: Executable = field(repr=False)
    has_derivative: Flags
    mapped_axes: int = 0
    used: Flags | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """For its key. An executable stands there as its own description."""
        return tuple, ((self.executable.description, self.mapped_axes, self.used),)

    def result_shapes(self, inputs: Sequence[Shaped]) -> Sequence[Shaped]:
        leading = inputs[0].shape[: self.mapped_axes]
        types = compress(self.executable.result_types[0], self.has_derivative)
        return [jax.ShapeDtypeStruct(leading + kind.shape, kind.dtype) for kind in types]

    def apply(self, inputs: Arrays) -> Arrays:
        function: Callable[..., Arrays] = TracedFunction(self.executable.traced.jaxpr)
        for _ in range(self.mapped_axes):
            function = jax.vmap(function)
        results = list(compress(function(*inputs), self.has_derivative))
        used = self.used or (True,) * len(results)
        pairs = zip(results, used, strict=True)
        return [x if is_used else jax.lax.stop_gradient(x) for x, is_used in pairs]

    def vjp(self, inputs: Arrays, cotangents: Arrays, wanted: Flags) -> tuple[Arrays, Arrays]:
        def of_wanted(*some: Array) -> Arrays:
            return self.apply(substituted(inputs, wanted, some))

        results, vjp = jax.vjp(of_wanted, *compress(inputs, wanted))
        return results, vjp(list(cotangents))

    def with_used_results(self, used: Flags) -> Operation:
        return replace(self, used=None if all(used) else used)

    def mapped(self) -> Operation:
        return replace(self, mapped_axes=self.mapped_axes + 1)

    def eager_program(self, derivative: Operation, inputs: Arrays) -> Callable | None:
        return Executable.of(_Applied(derivative), inputs, self.executable.effort)


@dataclass(frozen=True)
class _Applied:
    """An operation as a hashable function of flat arrays."""

    operation: Operation
    __name__ = "derivative"

    def __call__(self, *inputs: Array) -> Arrays:
        return self.operation.apply(inputs)
