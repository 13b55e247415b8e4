"""Keeps compiled code from using up the memory maps of a process.

Linux gives a process 65,530 maps, and a large program holds up to a few thousand. With none left,
the next compilation ends in a segmentation fault. So all compiled code is dropped shortly before,
and is then compiled or loaded again as it is needed.
"""

import gc
from functools import cache
from pathlib import Path

import jax

# Room for the largest program, and for those that other threads compile beside it.
_RESERVE = 7000
# Dropping code is pointless if other code holds the maps. So many must have been added since.
_LEAST_GROWTH = 500
# Counting takes up to some hundredths of a second. It follows each stretch of so much compiling.
_SECONDS_BETWEEN_COUNTS = 0.1
_COMPILED = "/jax/core/compile/backend_compile_duration"


class _Guard:
    def __init__(self, limit: int):
        self._limit = limit
        self._fewest = 0
        self._seconds = 0.0

    def make_room(self) -> None:
        count = _count()
        self._fewest = min(self._fewest, count)
        if self._limit - count < _RESERVE and count - self._fewest >= _LEAST_GROWTH:
            jax.clear_caches()
            gc.collect()
            self._fewest = _count()

    def after_event(self, event: str, duration_secs: float, **_: str | int) -> None:
        if event == _COMPILED:
            self._seconds += duration_secs
            if self._seconds > _SECONDS_BETWEEN_COUNTS:
                self._seconds = 0.0
                self.make_room()


def make_room() -> None:
    """See that there are maps for one more program."""
    if guard := watch_compilations():
        guard.make_room()


@cache
def watch_compilations() -> _Guard | None:
    """From now on, make room after each compilation: a user's `jit` of our code is as large."""
    try:
        guard = _Guard(int(Path("/proc/sys/vm/max_map_count").read_text()))
        guard.make_room()
    except (OSError, ValueError):  # Other systems have no such limit.
        return None
    jax.monitoring.register_event_duration_secs_listener(guard.after_event)
    return guard


def _count() -> int:
    return Path("/proc/self/maps").read_bytes().count(b"\n")
