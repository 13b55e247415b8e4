"""Progress bars for long runs, shown only where a person is watching."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tqdm import tqdm

# A wait is worth a word from so many seconds on.
PATIENCE = 3.0

_is_silenced = ContextVar("is_silenced", default=False)


@contextmanager
def progress_bar(total: int | None, description: str, enabled: bool) -> Iterator["tqdm"]:
    """A tqdm bar on a terminal or in a notebook, and a silent one anywhere else."""
    with silenced(not enabled), _bar(total=total, desc=description) as bar:
        yield bar


@contextmanager
def silenced(is_silent: bool = True) -> Iterator[None]:
    """A context in which this thread shows no progress."""
    token = _is_silenced.set(is_silent or _is_silenced.get())
    try:
        yield
    finally:
        _is_silenced.reset(token)


@contextmanager
def notice_if_slow(description: str) -> Iterator[None]:
    """A line that shows while the main thread is in this context, once that has lasted long."""
    if not _is_watched() or threading.current_thread() is not threading.main_thread():
        yield
        return
    has_ended = threading.Event()

    def show() -> None:
        if not has_ended.wait(PATIENCE):
            with _bar(desc=description, bar_format="{desc}"):
                has_ended.wait()

    watcher = threading.Thread(target=show, daemon=True)
    watcher.start()
    try:
        with silenced():  # One line serves all that is nested.
            yield
    finally:
        has_ended.set()
        watcher.join()


def _is_watched() -> bool:
    has_screen = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return has_screen and not _is_silenced.get()


def _bar(**options: Any) -> "tqdm":
    from tqdm.auto import tqdm

    return tqdm(disable=not _is_watched(), leave=False, **options)
