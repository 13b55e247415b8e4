"""Independent work on all cores. XLA runs a small program on one, and mostly compiles on one."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import jax

from .transforms.machine_code import execution_queue

Output = TypeVar("Output")

# Beyond 8 threads, the Python between the calls, which holds the interpreter's lock, is the limit.
THREADS = min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 4, 8)


def side_by_side(calls: Sequence[Callable[[], Output]]) -> list[Output]:
    """The results of calls of compiled code, which XLA's own threads may still be working on.

    XLA runs the calls of one queue in turn, so these are dealt out to a queue for each core.
    """
    first_queue = threading.get_native_id() * THREADS
    results = []
    for index, call in enumerate(calls):
        with execution_queue(first_queue + index % THREADS):
            results.append(call())
    return results


def submit(task: Callable[[], Output]) -> Future[Output]:
    """Start the task in another thread, with this one's precision and default device."""
    config: Any = jax.config
    x64 = config.jax_enable_x64
    device = config.jax_default_device

    def with_settings() -> Output:
        with jax.enable_x64(x64), jax.default_device(device):
            return task()

    return _pool().submit(with_settings)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1, thread_name_prefix="phjax")
