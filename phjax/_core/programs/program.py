"""`program`, and the way that each of its calls takes."""

import inspect
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import update_wrapper
from itertools import compress
from typing import Any

import jax
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from ..manual_axes import on_each_shard
from ..transforms.tracing import (
    first_order_values,
    is_traced,
    is_transforming,
    without_garbage_collection,
)
from .eager_derivatives import with_first_derivative
from .executable import Executable, allows_executables
from .fallback import noting_omissions, with_fallback_if_needed, without_fallback
from .memory_maps import watch_compilations
from .options import Effort
from .repeats import RepeatedCall


class Program:
    """A compiled function. See `program`."""

    __name__: str

    def __init__(self, function: Callable[..., PyTree], static: Sequence[str]):
        update_wrapper(self, function)
        self._signature = inspect.signature(function)
        self._names = tuple(self._signature.parameters)
        self._is_static = tuple(name in static for name in self._names)
        self.jitted = jax.jit(on_each_shard(function), static_argnames=static)

    def __reduce__(self) -> tuple[Any, ...]:
        """For the key of a call, which names the function."""
        named: Any = self
        if "<" in named.__qualname__ or not named.__module__.startswith("phjax."):
            raise TypeError(f"{named.__qualname__} is no function of a module of ours.")
        return tuple, ((named.__module__, named.__qualname__),)

    def __call__(
        self, *arguments: PyTree, effort: Effort = Effort.FULL, **keywords: PyTree
    ) -> PyTree:
        """The function's result."""
        watch_compilations()
        if not allows_executables():
            return self.jitted(*arguments, **keywords)
        call, leaves = self._flattened(arguments, keywords)
        if not (is_transforming() or is_traced(leaves)):
            if executable := Executable.of(call, leaves, effort):
                return executable(*leaves)
        elif (values := first_order_values(leaves)) is not None:
            executable = Executable.of(call, values, effort)
            # A call without a description holds a user's function, which may hide a tracer.
            if executable and executable.description:
                return with_first_derivative(executable, leaves, values)
        with without_garbage_collection():
            return self.jitted(*arguments, **keywords)

    def for_any_thread(
        self, *arguments: PyTree, effort: Effort = Effort.FULL
    ) -> Callable[..., PyTree]:
        """The function for concrete arguments like these, compiled under this thread's settings."""
        call, leaves = self._flattened(arguments, {})
        is_dynamic = [not is_static for is_static in self._is_static]
        if allows_executables() and (executable := Executable.of(call, leaves, effort)):
            flat = executable.compiled()
            return lambda *given: flat(*jax.tree.leaves(list(compress(given, is_dynamic))))
        compiled = self.jitted.lower(*arguments).compile()
        return lambda *given: compiled(*compress(given, is_dynamic))

    def _flattened(
        self, arguments: tuple[PyTree, ...], keywords: dict[str, PyTree]
    ) -> tuple["_Call", list[Array]]:
        if len(arguments) < len(self._names):
            bound = self._signature.bind(*arguments, **keywords)
            bound.apply_defaults()
            arguments = tuple(bound.arguments.values())
        pairs = list(zip(arguments, self._is_static, strict=True))
        static = tuple(value for value, is_static in pairs if is_static)
        leaves, structure = jax.tree.flatten([value for value, is_static in pairs if not is_static])
        return _Call(self, static, structure), leaves

    def _unflattened(self, static: tuple[Hashable, ...], dynamic: list[PyTree]) -> list[PyTree]:
        sources = {True: iter(static), False: iter(dynamic)}
        return [next(sources[is_static]) for is_static in self._is_static]


def program(function: Callable[..., PyTree], static: str | Sequence[str] = ()) -> Program:
    """Like `jax.jit`, for a function at module level with these names of `static` arguments.

    It also runs on each shard of a `shard_map`, and keeps the code of eager calls on disk.
    """
    return Program(function, (static,) if isinstance(static, str) else tuple(static))


class LazyProgram:
    """See `program_with_lazy_fallback`."""

    def __init__(self, attempts: Program):
        self._attempts = attempts

    def __call__(self, *arguments: PyTree, effort: Effort = Effort.FULL) -> PyTree:
        """The function's result."""
        return with_fallback_if_needed(self._attempts, *arguments, effort=effort)

    def repeatedly(self, static: tuple[Hashable, ...], *others: PyTree, effort: Effort) -> PyTree:
        """The same for leading `static` arguments, and quicker once such a call has been made."""
        call = RepeatedCall.of((self, static, effort), others)
        if call and (result := call.result()) is not None:
            return result
        if call:
            with without_fallback():
                flattened = self._attempts._flattened((*static, *others), {})
                call.remember(Executable.of(*flattened, effort))
        return self(*static, *others, effort=effort)


def program_with_lazy_fallback(
    function: Callable[..., PyTree], static: str | Sequence[str] = ()
) -> LazyProgram:
    """Like `program`. An eager call compiles fallbacks only if it gives NaN without them."""
    return LazyProgram(program(noting_omissions(function), static))


@dataclass(frozen=True)
class _Call:
    """A program at its static arguments, as a hashable function of the others' leaves."""

    program: Program
    static: tuple[Hashable, ...]
    structure: PyTreeDef

    @property
    def __name__(self) -> str:
        return self.program.__name__

    def __call__(self, *leaves: Array) -> PyTree:
        dynamic = jax.tree.unflatten(self.structure, leaves)
        return self.program.jitted(*self.program._unflattened(self.static, dynamic))
