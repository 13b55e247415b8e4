"""What can be learned about the trace in progress, and about the arrays in it."""

import gc
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax.core import Tracer
from jax.extend.core import get_opaque_trace_state
from jax.interpreters.ad import JVPTracer
from jaxtyping import Array, PyTree

with jax.core.eval_context():
    _NO_TRANSFORMATION = get_opaque_trace_state()


def is_tracer(value: object) -> bool:
    """Whether a single value is a tracer."""
    return isinstance(value, Tracer)


def is_traced(*values: PyTree) -> bool:
    """Whether any array in these pytrees is a tracer, whose value cannot be read."""
    types = set(map(type, jax.tree_util.tree_leaves(values)))
    return any(issubclass(cls, Tracer) for cls in types)


def is_transforming() -> bool:
    """Whether the caller runs within `jit`, `vmap`, `grad` or another transformation."""
    return get_opaque_trace_state() != _NO_TRANSFORMATION


def known_value(array: Array) -> Array | None:
    """An array's numbers, if they exist yet. They do under an eager `grad`, but not under `jit`."""
    return array.to_concrete_value() if isinstance(array, Tracer) else array


def is_staging() -> bool:
    """Whether work is being put off, as within `jit`, where even a function of constants is."""
    return is_transforming() and is_traced(jax.device_put(np.float32(0)))


def first_order_values(arrays: Sequence[Array]) -> list[Array] | None:
    """The arrays' numbers, if all their tracers belong to one eager `grad` or `jvp`."""
    tracers: list[Any] = [array for array in arrays if isinstance(array, Tracer)]
    values = [getattr(array, "primal", array) for array in arrays]
    if is_traced(values) or len({id(tracer._trace) for tracer in tracers}) > 1 or is_staging():
        return None
    return values


def is_forward_mode(arrays: Sequence[Array]) -> bool:
    """Whether they are differentiated by `jvp` or `jacfwd`, and not by `grad` or `vjp`."""
    return any(isinstance(array, JVPTracer) for array in arrays)


def gathered_from_processes(array: Array) -> np.ndarray:
    """The whole of an array of which each process holds a part. All processes must call this."""
    from jax.experimental.multihost_utils import process_allgather

    return process_allgather(array, tiled=True)


@contextmanager
def without_garbage_collection() -> Iterator[None]:
    """Tracing makes millions of objects that stay. Searching them again takes a sixth of it."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
