"""The key of a stored program: a digest of all that its machine code depends on.

That is the call (the function, its options, and the types of its arguments), our source, the
versions of the libraries, JAX's settings and the hardware. None of it needs any tracing.
"""

import hashlib
import io
import os
import pickle
import platform
import sys
from functools import cache
from pathlib import Path
from types import BuiltinFunctionType, FunctionType
from typing import Any

import jax
from jax.tree_util import PyTreeDef

_PACKAGE = Path(__file__).parents[2]
_LIBRARIES = ("jax", "jaxlib", "equinox", "numpy", "scipy", "ml_dtypes")
# Where the classes in a call may come from. The key holds the version of each.
_KNOWN_MODULES = {"phjax", "builtins", "functools", "copyreg", *_LIBRARIES}
_ENVIRONMENT_PREFIXES = ("XLA_", "TF_", "LIBTPU_", "NPROC")
# The lines of /proc/cpuinfo that tell which instructions a processor has, on x86 and on ARM.
_PROCESSOR_FIELDS = ("model name", "flags", "Features", "CPU implementer", "CPU part")


def description_of(call: object) -> bytes | None:
    """Bytes that are equal only for equal calls; or `None` for one that holds a user's code.

    A function or a class is described by its name. That is safe only for our own, since their
    source is in the key.
    """
    file = io.BytesIO()
    try:
        _Describer(file).dump(call)
    except (pickle.PicklingError, AttributeError, TypeError, ValueError):
        return None
    return file.getvalue()


def key_of(description: bytes, device: Any, *others: object) -> str | None:
    """The key of a call on a device. `others` must show all that they hold in their `repr`."""
    if _SOURCE_DIGEST is None:
        return None
    variables = sorted(x for x in os.environ.items() if x[0].startswith(_ENVIRONMENT_PREFIXES))
    client = device.client
    hardware = device.id, device.device_kind, client.platform_version, client.device_count()
    defaults = jax.default_backend(), jax.device_count()
    context = _SOURCE_DIGEST, _versions(), _processor(), hardware, defaults, variables, others
    return hashlib.sha256(description + repr(context).encode()).hexdigest()


def source_is_unchanged() -> bool:
    """Whether the files are those of the import. If not, a module may have been reloaded."""
    return _source_digest() == _SOURCE_DIGEST


def skeleton_of(structure: PyTreeDef) -> object:
    """A pytree of this structure with numbers for leaves. Unlike the structure, it pickles."""
    return jax.tree.unflatten(structure, range(structure.num_leaves))


class _Describer(pickle.Pickler):
    """A pickler that refuses foreign code, and whose output is never loaded."""

    def __init__(self, file: io.BytesIO):
        super().__init__(file, protocol=5)
        self.fast = True  # Or the bytes would show which equal objects are also identical.

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, PyTreeDef):
            return tuple, ((value.node_data(), value.children()),)
        is_code = isinstance(value, type | FunctionType | BuiltinFunctionType)
        module = (value if is_code else type(value)).__module__ or ""
        if module.partition(".")[0] not in _KNOWN_MODULES:
            raise pickle.PicklingError(f"{value!r} comes from {module}")
        return NotImplemented


def _source_digest() -> str | None:
    """`None` where the source cannot be read, as in a zipped or frozen application."""
    digest = hashlib.sha256()
    paths = sorted(_PACKAGE.rglob("*.py"))
    try:
        for path in paths:
            digest.update(path.relative_to(_PACKAGE).as_posix().encode() + b"\0")
            digest.update(path.read_bytes())
    except OSError:
        return None
    return digest.hexdigest() if paths else None


@cache
def _versions() -> tuple[str, ...]:
    return sys.version, *(__import__(name).__version__ for name in _LIBRARIES)


@cache
def _processor() -> tuple[object, ...]:
    """Where the processor's instructions are not listed, the name of the machine stands in."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    model = sorted({line for line in lines if line.startswith(_PROCESSOR_FIELDS)})
    # XLA splits a large loop into as many parts as it has cores.
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
    return platform.system(), platform.machine(), model or platform.node(), os.cpu_count(), usable


# Read at the import, since an upgrade may replace the files under a running process.
_SOURCE_DIGEST = _source_digest()
