"""Compiling side by side: while a thread waits for XLA, another prepares what is needed next."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from ..threads import THREADS, submit
from ..transforms.tracing import is_transforming

_waiting: ContextVar[list[Callable[[], object]] | None] = ContextVar("waiting", default=None)


@contextmanager
def rehearsing(task: Callable[[], object]) -> Iterator[None]:
    """If this context has to compile, another core runs the task, to compile its programs too.

    The task's result and errors are dropped: they come again when the work is done for real.
    Nothing is rehearsed within a transformation, whose tracers belong to this thread.
    """
    token = _waiting.set([task] if THREADS > 1 and not is_transforming() else [])
    try:
        yield
    finally:
        _waiting.reset(token)


def start_rehearsal() -> None:
    """Call this just before XLA. Any earlier, the two threads would only take turns at Python."""
    if tasks := _waiting.get():
        submit(tasks.pop())
