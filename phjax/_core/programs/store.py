"""The folder in which programs are kept between processes. Any fault in it only costs time.

An entry is a file `<key>.program`: a SHA-256 digest of the key and the contents, and then the
contents. Those are machine code, so nothing is read that another user could have written.
"""

import hashlib
import logging
import os
import stat
import tempfile
from contextlib import suppress
from pathlib import Path

import platformdirs

# A program takes from 0.1 to some 20 MB, so this holds a few hundred.
MOST_BYTES = 2**29
_ENTRY = ".program"
_UNFINISHED = ".unfinished-program"
_DIGEST_BYTES = hashlib.sha256().digest_size

_logger = logging.getLogger("phjax")


def folder() -> Path | None:
    """`PHJAX_CACHE_DIR`, or else one in the user's cache folder. An empty value gives `None`."""
    chosen = os.environ.get("PHJAX_CACHE_DIR")
    if chosen is None:
        return platformdirs.user_cache_path("phjax", appauthor=False)
    return Path(os.path.expanduser(chosen)) if chosen else None


def read(key: str) -> bytes | None:
    """The contents that were written under this key, if they are there, whole and private."""
    directory = folder()
    if directory is None:
        return None
    path = directory / f"{key}{_ENTRY}"
    try:
        _require_private(directory.stat(), directory)
        with path.open("rb") as file:
            _require_private(os.fstat(file.fileno()), path)
            digest = file.read(_DIGEST_BYTES)
            contents = file.read()
    except OSError as error:
        _logger.debug("No program was read: %s", error)
        return None
    if digest != _digest(key, contents):
        _logger.info("%s is damaged.", path)
        return None
    with suppress(OSError):
        os.utime(path)  # The entries that go first are those that have been unused for longest.
    return contents


def write(key: str, contents: bytes) -> None:
    """Keep the contents, if the folder allows it. Other processes see all of them or nothing."""
    directory = folder()
    if directory is None:
        return
    try:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        _require_private(directory.stat(), directory)
        descriptor, unfinished = tempfile.mkstemp(_UNFINISHED, dir=directory)
        try:
            with open(descriptor, "wb") as file:
                file.write(_digest(key, contents) + contents)
            os.replace(unfinished, directory / f"{key}{_ENTRY}")
        finally:
            Path(unfinished).unlink(missing_ok=True)
        _trim(directory)
    except OSError as error:
        _logger.info("A program was not kept: %s", error)


def _digest(key: str, contents: bytes) -> bytes:
    return hashlib.sha256(key.encode() + contents).digest()


def _require_private(status: os.stat_result, path: Path) -> None:
    """Windows has no such modes. There a user's cache folder is private by its access list."""
    if not hasattr(os, "geteuid"):
        return
    if status.st_uid != os.geteuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        raise PermissionError(f"other users can write {path}")


def _trim(directory: Path) -> None:
    """Delete the oldest of our files beyond `MOST_BYTES`, those of killed writers included."""
    files = []
    for path in directory.iterdir():
        if path.suffix in (_ENTRY, _UNFINISHED):
            with suppress(FileNotFoundError):  # Another process may be trimming too.
                status = path.stat()
                files.append((status.st_mtime_ns, status.st_size, path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)
