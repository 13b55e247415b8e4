"""Notes attached to an array or a pytree, where an attribute would change its structure."""

import weakref
from typing import Generic, TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")


class SideTable(Generic[Key, Value]):
    """A dictionary for each owner, which lives as long as that very object does.

    Owners are told apart by identity. A `WeakKeyDictionary` would hash and compare them, which
    arrays do not allow.
    """

    def __init__(self) -> None:
        self._by_identity: dict[int, dict[Key, Value]] = {}

    def of(self, owner: object) -> dict[Key, Value]:
        """The dictionary of `owner`, which is empty at first."""
        if id(owner) not in self._by_identity:
            self._by_identity[id(owner)] = {}
            weakref.finalize(owner, self._by_identity.pop, id(owner), None)
        return self._by_identity[id(owner)]
