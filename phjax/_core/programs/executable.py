"""One function at one set of shapes. Its machine code comes from memory, disk or the compiler."""

import logging
import pickle
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, PyTree

from ..platform import default_device, laid_out_for
from ..progress import notice_if_slow
from ..transforms.machine_code import (
    cleared_with_jax_caches,
    deserialized,
    serialized,
    settings_for_tracing,
    type_of,
)
from ..transforms.tracing import without_garbage_collection
from . import store
from .fallback import is_left_out
from .keys import description_of, key_of, skeleton_of, source_is_unchanged
from .memory_maps import make_room
from .options import Effort, compile_with, compiler_options
from .rehearsals import start_rehearsal

# Each new function of a user's adds an executable, which keeps that function alive.
MOST_KNOWN = 4096
_NOTICE = "phjax is compiling, which only a first call needs"

_logger = logging.getLogger("phjax")


class ArrayType(NamedTuple):
    """All that a program knows of an array, but for its device."""

    shape: tuple[int, ...]
    dtype: Any
    weak_type: bool

    def __reduce__(self) -> tuple[Any, ...]:
        # The dtype of a random key holds functions. Its name tells them too.
        dtype = self.dtype.name if isinstance(self.dtype, np.dtype) else repr(self.dtype)
        return _named_type, (self.shape, dtype, self.weak_type)


class Executable:
    """A hashable function of flat arrays of fixed types, under the settings of its first call.

    Args:
        function: It takes the arrays, and gives any pytree.
        types: Those of the arrays.
        place: The sharding, on one device, to which some of them are committed, if any.
        effort: How hard the compiler works.
    """

    def __init__(
        self, function: Callable, types: tuple[ArrayType, ...], place: Any, effort: Effort
    ):
        self.function = function
        self.types = types
        self.effort = effort
        self._place = place
        self._device = default_device() if place is None else next(iter(place.device_set))
        self._settings = _settings()
        self._options = compiler_options(self._device.platform, effort)
        self._compiled: jax.stages.Compiled | None = None
        self._lock = threading.Lock()

    @classmethod
    def of(
        cls, function: Callable, arrays: Sequence[Array], effort: Effort = Effort.FULL
    ) -> Self | None:
        """The one for these concrete arrays, or `None` if they lie on a mesh or several devices."""
        if settings_for_tracing is None:
            return None
        places = {array.sharding for array in arrays if getattr(array, "committed", False)}
        place = places.pop() if places else None
        if places or (place is not None and (hasattr(place, "mesh") or place.num_devices > 1)):
            return None
        key = function, tuple(map(type_of, arrays)), place, effort, settings_for_tracing()
        if found := _known.get(key):
            return found
        if len(_known) >= MOST_KNOWN:
            _known.clear()
        types = tuple(map(ArrayType._make, key[1]))
        return _known.setdefault(key, cls(function, types, place, effort))

    def __call__(self, *arrays: Array) -> PyTree:
        return (self._compiled or self.compiled())(*arrays)

    @cached_property
    def description(self) -> bytes | None:
        """See `description_of`. Without one, nothing is stored."""
        return description_of((self.function, self.types))

    def compiled(self) -> jax.stages.Compiled:
        """The machine code. Threads that want it at the same time wait for the first."""
        with notice_if_slow(_NOTICE), self._lock:
            if self._compiled is None:
                make_room()
                self._compiled = self._loaded() or self._newly_compiled()
        return self._compiled

    @cached_property
    def traced(self) -> jax.stages.Traced:
        """The traced function. A derivative may ask for it once the caller's contexts are over."""
        examples = [
            jax.ShapeDtypeStruct(shape, dtype, weak_type=weak_type, sharding=self._place)
            for shape, dtype, weak_type in self.types
        ]
        x64, layout, leaves_out, _ = self._settings

        # For a function that it has seen, JAX would give code from its memory, and `compile_with`
        # could not tell whether that is fit to be stored.
        def function(*arrays: Array) -> PyTree:
            return self.function(*arrays)

        function.__name__ = getattr(self.function, "__name__", "call")
        with jax.enable_x64(x64), laid_out_for(layout), is_left_out(leaves_out):
            return jax.jit(function).trace(*examples)

    @cached_property
    def result_types(self) -> tuple[list[ArrayType], jax.tree_util.PyTreeDef]:
        """The types of the result's leaves, and its structure. They too are kept on disk."""
        if stored := self._read("types"):
            types, skeleton = stored
            return types, jax.tree.structure(skeleton)
        with notice_if_slow(_NOTICE), without_garbage_collection():
            leaves, structure = jax.tree.flatten(self.traced.out_info)
        types = [ArrayType(leaf.shape, leaf.dtype, leaf.weak_type) for leaf in leaves]
        self._write("types", lambda: (types, skeleton_of(structure)))
        return types, structure

    def _loaded(self) -> jax.stages.Compiled | None:
        with _costing_only_time("loaded"):
            if stored := self._read("code"):
                code, skeleton = stored
                structure = jax.tree.structure(skeleton)
                return deserialized(code, len(self.types), structure, self._device)
        return None

    def _newly_compiled(self) -> jax.stages.Compiled:
        with without_garbage_collection():
            lowered = self.traced.lower()
        start_rehearsal()
        compiled, is_new = compile_with(lowered, self._options)
        if is_new:
            self._write("code", lambda: (serialized(compiled), skeleton_of(compiled.out_tree)))
        return compiled

    def _read(self, part: str) -> Any:
        with _costing_only_time("read"):
            if (key := self._key(part)) and (contents := store.read(key)):
                return pickle.loads(contents)
        return None

    def _write(self, part: str, contents: Callable[[], object]) -> None:
        with _costing_only_time("kept"):
            if (key := self._key(part)) and source_is_unchanged():
                store.write(key, pickle.dumps(contents()))

    def _key(self, part: str) -> str | None:
        if store.folder() is None or self.description is None:
            return None
        details = part, self._place, self._options, self._settings
        return key_of(self.description, self._device, *details)


def allows_executables() -> bool:
    """JAX's modes for debugging, and its meshes, need `jit` itself."""
    config: Any = jax.config
    is_debugging = config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs
    return not is_debugging and jax.sharding.get_abstract_mesh().empty


def _settings() -> tuple[bool, str | None, bool, tuple[Hashable, ...]]:
    """The precision, our two contexts, and all of JAX's settings, as this thread sees them."""
    config: Any = jax.config
    everything = tuple(config.values.values())
    return config.jax_enable_x64, laid_out_for.value, is_left_out.value, everything


def _named_type(shape: tuple[int, ...], dtype: str, weak_type: bool) -> ArrayType:
    return ArrayType(shape, jax.numpy.dtype(dtype), weak_type)


@contextmanager
def _costing_only_time(action: str) -> Iterator[None]:
    """JAX does not say which errors its serialisation raises, and none may stop a call."""
    try:
        yield
    except Exception as error:
        _logger.debug("A program could not be %s: %r", action, error)


_known: dict[Hashable, Any] = cleared_with_jax_caches()
