"""Code for rare inputs, which is compiled only once such an input has turned up.

The kernel's remedy for underflow doubles the time to compile it, and few calls ever need it. So
code with such a fallback asks `wants_fallback()` while it is traced. Without its fallback it must
give NaN, and never a wrong number, for the inputs that needed it.

- By default the fallback is there, since a user's `jit` cannot look at its results.
- An eager call of a `program_with_lazy_fallback` leaves it out, and runs again with it on a NaN.
  So does one within an eager `grad`.
- Within `without_fallback()` it is left out for good. That is for callers to whom NaN is harmless.
"""

import dataclasses
from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from functools import wraps
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from ..sharding import runs_at_once
from ..transforms.tracing import known_value
from .options import Effort

# This is part of the key of JAX's caches, so the two versions of a program are kept apart.
is_left_out = jax.make_user_context(False)
# While a program is traced: a list that gains an entry whenever a fallback is left out.
_omissions: ContextVar[list[bool] | None] = ContextVar("omissions", default=None)


def without_fallback() -> AbstractContextManager:
    """A context for this thread, in which all that is traced leaves its fallback out."""
    return is_left_out(True)


def wants_fallback() -> bool:
    """Whether the code that is being traced must include its fallback."""
    if is_left_out.value:
        _record_omission()
    return not is_left_out.value


def noting_omissions(function: Callable[..., PyTree]) -> Callable[..., "_Attempt"]:
    """The function, with a result that also tells whether a fallback was left out of it."""

    @wraps(function)
    def attempted(*arguments: PyTree) -> _Attempt:
        omissions: list[bool] = []
        token = _omissions.set(omissions)
        try:
            return _Attempt(function(*arguments), any(omissions))
        finally:
            _omissions.reset(token)

    return attempted


def with_fallback_if_needed(
    compiled: Callable[..., "_Attempt"], *arguments: PyTree, effort: Effort = Effort.FULL
) -> PyTree:
    """The result of a program that is `noting_omissions`. If it can be read, it is tried first."""
    config: Any = jax.config
    if not is_left_out.value and not config.jax_debug_nans and runs_at_once(arguments):
        with without_fallback():
            attempt = compiled(*arguments, effort=effort)
        if attempt.is_final:
            return attempt.result
    attempt = compiled(*arguments, effort=effort)
    if attempt.has_omission:
        _record_omission()
    return attempt.result


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class _Attempt:
    """The result of a program, and whether some fallback was left out of it."""

    result: PyTree
    has_omission: bool = dataclasses.field(metadata={"static": True})

    @property
    def is_final(self) -> bool:
        """Whether a fallback would change nothing."""
        return not (self.has_omission and _may_have_nan(self.result))


def _record_omission() -> None:
    if (omissions := _omissions.get()) is not None:
        omissions.append(True)


def _may_have_nan(tree: PyTree) -> bool:
    """A result cannot be read if a user's function has closed over the argument of a `vmap`."""
    values = map(known_value, jax.tree.leaves(tree))
    return any(value is None or np.count_nonzero(np.isnan(value)) for value in values)
