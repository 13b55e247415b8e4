"""A short way for an eager call that repeats an earlier one with other numbers.

Choosing a program takes some hundred calls in Python, which is as long as a kernel takes for
thousands of points. The choice depends only on shapes and settings, so it can be looked up.
"""

from collections.abc import Hashable
from typing import NamedTuple, Self

import jax
from jaxtyping import Array, PyTree

from ..transforms.machine_code import cleared_with_jax_caches, settings_for_tracing, type_of
from ..transforms.tracing import is_tracer, is_transforming
from .executable import MOST_KNOWN, Executable, allows_executables


class RepeatedCall(NamedTuple):
    """An eager call on the default device: all that decides its program, and its arrays."""

    key: Hashable
    arrays: list[Array]

    @classmethod
    def of(cls, options: Hashable, arguments: PyTree) -> Self | None:
        """The call with these static `options`, or `None` if it is of any other kind."""
        if settings_for_tracing is None or is_transforming() or not allows_executables():
            return None
        arrays, structure = jax.tree_util.tree_flatten(arguments)
        for array in arrays:
            if is_tracer(array) or getattr(array, "committed", False):
                return None
        return cls((options, structure, *map(type_of, arrays), settings_for_tracing()), arrays)

    def remember(self, first_attempt: Executable | None) -> None:
        """Keep the `first_attempt` of a `LazyProgram`, which takes the same arrays."""
        if len(_first_attempts) >= MOST_KNOWN:
            _first_attempts.clear()
        _first_attempts.setdefault(self.key, first_attempt)

    def result(self) -> PyTree | None:
        """The result, or `None` if the call is new or needs a fallback."""
        if first_attempt := _first_attempts.get(self.key):
            attempt = first_attempt(*self.arrays)
            if attempt.is_final:
                return attempt.result
            _first_attempts[self.key] = None  # The long way would make that attempt a second time.
        return None


_first_attempts: dict[Hashable, Executable | None] = cleared_with_jax_caches()
