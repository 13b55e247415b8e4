"""What it takes to keep and run compiled code outside `jit`."""

import copyreg
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.extend.backend import register_backend_cache
from jax.tree_util import PyTreeDef

# JAX 0.12 tells its default layout by identity, but pickles it by value. The results of a loaded
# program would then match no other type. So it is pickled by its name.
_LAYOUT = getattr(jax.core.ShapedArray((), np.float32), "layout", None)
if repr(_LAYOUT) == "AutoLayout":
    copyreg.pickle(type(_LAYOUT), repr)

# All the settings and contexts for which `jit` would trace anew. This is private to JAX. In a
# version that lacks it, every call goes through `jit`, and no code is kept.
settings_for_tracing: Callable[[], Hashable] | None = None
with suppress(ImportError):
    from jax._src.config import trace_context

    settings_for_tracing = trace_context

# A context that names the queue of this thread's calls. Without it they run one after another.
execution_queue: Callable[[int], AbstractContextManager] = nullcontext
with suppress(ImportError):
    from jaxlib.xla_client import execution_stream_id

    execution_queue = execution_stream_id


def type_of(array: Any) -> tuple[tuple[int, ...], Any, bool]:
    """The shape, the dtype and whether that is weak, of anything that `jit` takes for an array."""
    kind = array.aval if hasattr(array, "aval") else jax.typeof(array)
    return kind.shape, kind.dtype, kind.weak_type


def serialized(compiled: jax.stages.Compiled) -> bytes:
    """The machine code of a function of flat arrays."""
    code, _, _ = serialize(compiled)
    return code


def deserialized(code: bytes, inputs: int, results: PyTreeDef, device: Any) -> jax.stages.Compiled:
    """The inverse of `serialized`, for a function of so many `inputs`."""
    if b"lapack_" in code:
        # JAX links LAPACK when it first lowers a call of it. Code that was loaded would crash.
        jax.jit(jax.lax.linalg.lu).trace(np.eye(2, dtype=np.float32)).lower(
            lowering_platforms=("cpu",)
        )
    arguments = jax.tree.structure(((0,) * inputs, {}))
    return deserialize_and_load(code, arguments, results, device.client, [device])


class _ClearableDict(dict):
    cache_clear = dict.clear
    __hash__ = object.__hash__  # type: ignore[assignment]


def cleared_with_jax_caches() -> dict:
    """A new dictionary, which `jax.clear_caches()` empties."""
    entries = _ClearableDict()
    register_backend_cache(entries, "phjax")
    return entries
