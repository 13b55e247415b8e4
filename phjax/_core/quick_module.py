"""An Equinox module for the arguments of calls that last well under a millisecond."""

from collections.abc import Callable
from types import MethodType
from typing import TYPE_CHECKING, Any

import equinox as eqx

# For each method that has been looked up: the class and the attributes of what Equinox made of it.
_patterns: dict[Callable, tuple[type, dict[str, Any]]] = {}


class QuickModule(eqx.Module):
    """A module whose attributes are quick to look up.

    Equinox builds a pytree of each method that it hands out, so that it can be passed to `jit`.
    That takes as long as a small kernel. Here private methods do without, and a public one is a
    copy of the first that was built.
    """

    if not TYPE_CHECKING:  # or any misspelt attribute would pass

        def __getattribute__(self, name: str) -> Any:
            value = object.__getattribute__(self, name)
            if type(value) is MethodType and name[0] != "_" and value.__self__ is self:
                return _as_pytree(value, name)
            return value


def _as_pytree(method: MethodType, name: str) -> Callable:
    if method.__func__ not in _patterns:
        first = eqx.Module.__getattribute__(method.__self__, name)
        _patterns[method.__func__] = type(first), vars(first) | {"__self__": None}
    cls, attributes = _patterns[method.__func__]
    bound: Any = object.__new__(cls)
    vars(bound).update(attributes, __self__=method.__self__)
    return bound
