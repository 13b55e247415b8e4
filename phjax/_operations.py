"""Functions that JAX's transformations treat as one step, with rules of our own.

An operation is traced only when its program is compiled, so it knows the platform, and it sees a
user's `vmap` as a leading axis of members that it may lay out as it likes. It brings its own
reverse mode, and may therefore loop for as long as its data needs. All higher derivatives are
forward mode on those two, because second derivatives are symmetric.
"""

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from ._sharding import alike, local, unsharded

Arrays = Sequence[Array]
Flags = tuple[bool, ...]


def is_cpu(platform: str) -> bool:
    """Whether work is cut to fit a cache. An accelerator takes whole arrays, within a bound."""
    return platform == "cpu"


class Operation(abc.ABC):
    """A hashable function of arrays that all lead with an axis of independent members.

    Its results are inexact. `apply` and `pull` must allow forward mode, and need allow no more.
    """

    def __call__(self, *inputs: Array) -> Arrays:
        return _operation.bind(*alike(inputs), operation=self)

    @abc.abstractmethod
    def shapes(self, inputs: Sequence[Any]) -> Sequence[Any]:
        """Something with the `shape` and `dtype` of each result."""

    @abc.abstractmethod
    def apply(self, inputs: Arrays, cpu: bool) -> Arrays:
        """The results."""

    @abc.abstractmethod
    def pull(
        self, inputs: Arrays, weights: Arrays, wanted: Flags, cpu: bool
    ) -> tuple[Arrays, Arrays]:
        """The results, and the gradient of their weighted sum in the `wanted` inputs."""

    def along(self, moving: Flags) -> "Operation":
        """The same, ready for derivatives in these inputs."""
        return self

    def by_point(self) -> Flags | None:
        """If every result has independent points on its second axis: the inputs that do too."""
        return None


@dataclass(frozen=True)
class Tangent(Operation):
    """From the inputs of an operation, and changes of the `moving` ones, the results' changes."""

    of: Operation
    moving: Flags

    def shapes(self, inputs: Sequence[Any]) -> Sequence[Any]:
        return self.of.shapes(inputs[: len(self.moving)])

    def apply(self, inputs: Arrays, cpu: bool) -> Arrays:
        count = len(self.moving)
        function = partial(self.of.apply, cpu=cpu)
        return _jvp(function, inputs[:count], self.moving, inputs[count:])[1]

    def pull(
        self, inputs: Arrays, weights: Arrays, wanted: Flags, cpu: bool
    ) -> tuple[Arrays, Arrays]:
        count = len(self.moving)
        needed = _either(self.moving, wanted)
        function = partial(self.of.pull, weights=weights, wanted=needed, cpu=cpu)
        (_, first), (changes, second) = _jvp(function, inputs[:count], self.moving, inputs[count:])
        in_changes = compress(_among(first, needed, self.moving), wanted[count:])
        return changes, [*_among(second, needed, wanted), *in_changes]

    def along(self, moving: Flags) -> Operation:
        return replace(self, of=self.of.along(moving[: len(self.moving)]))

    def by_point(self) -> Flags | None:
        flags = self.of.by_point()
        return flags and (*flags, *compress(flags, self.moving))


@dataclass(frozen=True)
class Gradient(Operation):
    """From the inputs of an operation, and weights for its results, both parts of its `pull`."""

    of: Operation
    wanted: Flags

    def shapes(self, inputs: Sequence[Any]) -> Sequence[Any]:
        return [*inputs[len(self.wanted) :], *compress(inputs, self.wanted)]

    def apply(self, inputs: Arrays, cpu: bool) -> Arrays:
        count = len(self.wanted)
        results, slopes = self.of.pull(inputs[:count], inputs[count:], self.wanted, cpu)
        return [*results, *slopes]

    def pull(
        self, inputs: Arrays, weights: Arrays, wanted: Flags, cpu: bool
    ) -> tuple[Arrays, Arrays]:
        count, needed = len(self.wanted), _either(self.wanted, wanted)
        results = len(inputs) - count

        def function(inputs: Arrays) -> tuple[Arrays, Arrays]:
            return self.of.pull(inputs[:count], inputs[count:], needed, cpu)

        moving, changes = self.wanted + (True,) * results, [*weights[results:], *weights[:results]]
        (values, first), (in_weights, second) = _jvp(function, inputs, moving, changes)
        slopes = [*_among(second, needed, wanted), *compress(in_weights, wanted[count:])]
        return [*values, *_among(first, needed, self.wanted)], slopes

    def along(self, moving: Flags) -> Operation:
        return replace(self, of=self.of.along(moving[: len(self.wanted)]))


def substituted(values: Sequence[Any], flags: Sequence[bool], others: Sequence[Any]) -> list[Any]:
    """`values`, with `others` in turn in the flagged places."""
    rest = iter(others)
    return [next(rest) if flag else value for value, flag in zip(values, flags, strict=True)]


def _jvp(function: Callable, inputs: Arrays, moving: Flags, changes: Arrays) -> Any:
    def moved(*some: Array) -> Any:
        return function(substituted(inputs, moving, some))

    return jax.jvp(moved, tuple(compress(inputs, moving)), tuple(changes))


def _either(flags: Flags, others: Flags) -> Flags:
    return tuple(flag or other for flag, other in zip(flags, others, strict=False))


def _among(values: Arrays, present: Flags, chosen: Flags) -> list[Array]:
    return list(compress(values, compress(chosen, present)))


def _results(*inputs: Any, operation: Operation) -> list[Any]:
    return [unsharded(inputs[0], x.shape, x.dtype) for x in operation.shapes(inputs)]


@partial(jax.jit, static_argnames=("operation", "cpu"), inline=True)
def _applied(*inputs: Array, operation: Operation, cpu: bool) -> Arrays:
    """Traced once for all the programs that hold it."""
    return operation.apply(inputs, cpu)


def _lowered(platform: str, context: Any, *inputs: Any, operation: Operation) -> Any:
    function = partial(_applied, operation=operation, cpu=is_cpu(platform))
    context = context.replace(avals_in=[local(x) for x in context.avals_in])
    return mlir.lower_fun(function)(context, *inputs)


@partial(jax.jit, static_argnames="operation")
def _compiled(*inputs: Array, operation: Operation) -> Arrays:
    return operation(*inputs)


def _eagerly(*inputs: Array, operation: Operation) -> Arrays:
    with jax.disable_jit(False):
        return _compiled(*inputs, operation=operation)


def _forward(inputs: Arrays, changes: Any, *, operation: Operation) -> tuple[Arrays, Arrays]:
    moving = tuple(not isinstance(change, ad.Zero) for change in changes)
    tangent = Tangent(operation.along(moving), moving)
    return operation(*inputs), tangent(*inputs, *compress(changes, moving))


def _transposed(weights: Any, *inputs: Any, operation: Operation) -> list[Any]:
    linear = tuple(map(ad.is_undefined_primal, inputs))
    weights = [ad.instantiate_zeros(weight) for weight in weights]
    if isinstance(operation, Tangent):
        count = len(operation.moving)
        wanted = tuple(substituted(operation.moving, operation.moving, linear[count:]))
        slopes = Gradient(operation.of, wanted)(*inputs[:count], *weights)[len(weights) :]
    else:
        assert isinstance(operation, Gradient)
        count = len(operation.wanted)
        tangent = Tangent(operation.of, operation.wanted)
        changes = tangent(*inputs[:count], *weights[len(inputs) - count :])
        slopes = list(compress(changes, linear[count:]))
    return substituted([None] * len(inputs), linear, slopes)


def _batched(axis: Any, inputs: Arrays, places: Any, *, operation: Operation) -> Any:
    """A new axis joins the points if only they vary along it, and otherwise the members."""
    mapped = [place is not None for place in places]
    if not any(mapped):
        results = operation(*inputs)
        return results, [None] * len(results)
    by_point = operation.by_point()
    pooled = by_point is not None and all(compress(by_point, mapped))
    joins, where = by_point if pooled and by_point else (True,) * len(inputs), int(pooled)

    def spread(x: Array, place: int | None) -> Array:
        if place is None:
            return jnp.broadcast_to(
                jnp.expand_dims(x, where), (*x.shape[:where], axis.size, *x.shape[where:])
            )
        return jnp.moveaxis(x, place, where)

    joining = list(map(spread, compress(inputs, joins), compress(places, joins)))
    sizes = joining[0].shape[: where + 2]
    merged = [jax.lax.collapse(x, where, where + 2) for x in joining]
    results = operation(*substituted(inputs, joins, merged))
    return [x.reshape(sizes + x.shape[where + 1 :]) for x in results], [where] * len(results)


_operation = Primitive("phjax_operation")
_operation.multiple_results = True
_operation.def_impl(_eagerly)
_operation.def_abstract_eval(_results)
mlir.register_lowering(_operation, partial(_lowered, "accelerator"))
mlir.register_lowering(_operation, partial(_lowered, "cpu"), platform="cpu")
ad.primitive_jvps[_operation] = _forward
ad.primitive_transposes[_operation] = _transposed
batching.fancy_primitive_batchers[_operation] = _batched
