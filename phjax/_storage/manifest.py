"""A value as a manifest and its arrays, and back.

One entry of a file, `manifest`, is JSON that describes the value. Every other is one of its arrays.
"""

import json
import os
import tokenize
import zipfile
import zlib
from typing import Any

import jax
import numpy as np

from .._core.inputs import require_concrete
from .._core.sharding import gathered
from .._distributions.derived import UserLaw
from . import format_1, format_2
from .archive import Archive, require_plain_file, write
from .schema import KINDS, NAMES

_VERSION = 3

# What NumPy, zipfile and json raise on a file that is cut short or has wrong bytes in it.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, tokenize.TokenError, EOFError, OSError, RuntimeError),
    *(ValueError, LookupError, TypeError, AttributeError, SyntaxError, OverflowError),
)


class _Unreadable(Exception):
    """The file is sound, but this process cannot take it."""


def save(path: str | os.PathLike[str], value: Any) -> None:
    """Write a distribution, a treaty, an arrival process, a fit or a posterior to this path.

    The file is replaced in one step, so a crash leaves the old one or the new one, never a part.
    A fit and a `Posterior` contain their data, and so does the file.

    Example:
        >>> ph.save("claims.npz", ph.erlang(2, 4.0))
        >>> print(ph.load("claims.npz").mean())
        0.5
    """
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"`path` is a {type(path).__name__}. Call `save(path, value)`.")
    if type(value) not in (*NAMES, UserLaw):
        raise ValueError(
            f"`value` is a {type(value).__name__}, which cannot be saved. "
            "Pass a distribution, an arrival process, a fit or a posterior."
        )
    require_concrete(value=value)
    arrays: dict[str, Any] = {}
    manifest = {"format": "phjax", "version": _VERSION, "value": _describe(value, "value", arrays)}
    write(path, {"manifest": json.dumps(manifest), **arrays})


def load(path: str | os.PathLike[str]) -> Any:
    """The value that `save` wrote. Nothing in the file is ever run.

    Raises:
        ValueError: If the file is damaged, is not from phjax, is from a newer phjax, or holds
            float64 numbers while JAX is set to float32.
    """
    require_plain_file(path)
    name = f"`path` {os.fspath(path)!r}"
    with open(path, "rb") as file:
        try:
            archive = Archive(file)
            manifest = json.loads(archive["manifest"].item())
            if manifest["format"] != "phjax" or (version := manifest["version"]) < 1:
                raise ValueError("its manifest is of another format")
            if version > _VERSION:
                raise _Unreadable(
                    f"has format {version}, newer than format {_VERSION} that this version of "
                    "phjax reads. Upgrade phjax."
                )
            if "class" not in manifest["value"]:
                raise ValueError("its manifest names no class")
            return _build(manifest["value"], archive, version)
        except _Unreadable as reason:
            raise ValueError(f"{name} {reason}") from None
        except _DAMAGE as error:
            raise ValueError(
                f"{name} is damaged, or was not written by `phjax.save` ({error}). Save it again."
            ) from error


def _describe(value: Any, place: str, arrays: dict[str, Any]) -> Any:
    """The manifest's account of a value. Its arrays are added to `arrays`, by their place."""
    if isinstance(value, jax.Array | np.ndarray):
        arrays[place] = np.asarray(gathered(value), jax.dtypes.canonicalize_dtype(value.dtype))
        return {"array": place}
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, tuple):
        return [_describe(item, f"{place}.{i}", arrays) for i, item in enumerate(value)]
    if isinstance(value, UserLaw):
        raise ValueError(
            f"`{place}` is from `from_survival`, and cannot be saved, since a file holds no code. "
            "Keep its parameters, for instance with `numpy.savez`, and build it again."
        )
    if type(value) not in NAMES:
        raise ValueError(f"`{place}` is a {type(value).__name__}, which cannot be saved.")
    kind = KINDS[NAMES[type(value)]]
    kind.check(value)
    fields = kind.fields(value).items()
    parts = {name: _describe(part, f"{place}.{name}", arrays) for name, part in fields}
    return {"class": NAMES[type(value)], "fields": parts}


def _build(account: Any, archive: Archive, version: int) -> Any:
    """The inverse of `_describe`."""
    if isinstance(account, list):
        return tuple(_build(item, archive, version) for item in account)
    if not isinstance(account, dict):
        return account
    if "array" in account:
        array = archive[account["array"]]
        if array.dtype == np.float64 != jax.dtypes.canonicalize_dtype(np.float64):
            raise _Unreadable(
                "holds float64 numbers, which JAX would round to float32. "
                'Run jax.config.update("jax_enable_x64", True) first.'
            )
        return jax.device_put(array)
    name = account["class"]
    fields = {key: _build(part, archive, version) for key, part in account["fields"].items()}
    for upgraded in (format_1.upgraded, format_2.upgraded)[version - 1 :]:
        name, fields = upgraded(name, fields)
    if name not in KINDS:
        raise ValueError(f"this version of phjax knows no class {name!r}")
    value = KINDS[name].value(fields)
    KINDS[name].check(value)
    return value
