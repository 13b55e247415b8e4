"""Arrays in a `.npz` file: written in one step, and read without trusting a byte of it."""

import io
import math
import os
import stat
import uuid
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

_HEADERS = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
}


def require_plain_file(path: str | os.PathLike[str]) -> None:
    """A pipe or a device can be neither replaced nor searched."""
    if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
        raise ValueError(
            f"`path` {os.fspath(path)!r} is a pipe, a socket or a device. Name an ordinary file."
        )


def write(path: str | os.PathLike[str], arrays: dict[str, Any]) -> None:
    """Write a draft beside the target and rename it. It never has wider rights than the target."""
    require_plain_file(path)
    target = Path(path).resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.npz")
    try:
        old = target.stat() if target.exists() else None
        mode = 0o666 if old is None else old.st_mode & 0o600
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            _inherit_rights(draft, old)
        os.replace(draft, target)
    except OSError as error:
        error.filename = os.fspath(path)
        raise
    finally:
        draft.unlink(missing_ok=True)


def _inherit_rights(draft: Path, old: os.stat_result) -> None:
    mode = stat.S_IMODE(old.st_mode)
    if draft.stat().st_gid != old.st_gid:
        try:
            os.chown(draft, -1, old.st_gid)
        except PermissionError:  # The rights of one group must not pass to another.
            mode &= ~stat.S_IRWXG
    draft.chmod(mode)


class Archive:
    """Reads only the entries that are asked for, and no more than the file's size accounts for."""

    def __init__(self, file: BinaryIO):
        self._zip = zipfile.ZipFile(file)
        # `write` does not compress. This leaves room for a file that its owner has compressed.
        # Arrays of rates shrink by far less than fifty times, and small files get a megabyte.
        self._allowance = 50 * os.fstat(file.fileno()).st_size + 2**20

    def __getitem__(self, name: str) -> np.ndarray:
        member = self._zip.getinfo(f"{name}.npy")
        self._allowance -= member.file_size
        packed_plainly = member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        if self._allowance < 0 or not packed_plainly:
            raise ValueError(f"the entry {name} claims more than the file can hold")
        # Only a member that is read to its end has its checksum tested, so that comes first.
        with self._zip.open(member) as stream:
            content = stream.read(member.file_size + 1)
        header = io.BytesIO(content)
        shape, fortran, dtype = _HEADERS[np.lib.format.read_magic(header)](header)
        if dtype.kind not in "biufU":
            raise ValueError(f"the entry {name} holds {dtype}, and not numbers")
        if math.prod(shape) * dtype.itemsize != len(content) - header.tell():
            raise ValueError(f"the entry {name} does not hold the shape {shape} that it claims")
        values = np.frombuffer(content, dtype, offset=header.tell())
        values = values.reshape(shape, order="F" if fortran else "C")
        return values.astype(dtype.newbyteorder("="), order="C")
