"""Keep distributions and results in `.npz` files, without pickle.

One entry, `manifest`, is JSON that describes the value. Every other entry is one of its arrays.
"""

import dataclasses
import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ._bayes import GibbsState, HyperPrior, Posterior, Prior
from ._bayes.chains import Chains
from ._bayes.metropolis import Paths
from ._bayes.records import Records
from ._distributions import (
    DiscreteMultivariatePhaseType,
    DiscretePhaseType,
    MultivariatePhaseType,
    PhaseType,
)
from ._distributions.absorbing import Absorbing
from ._distributions.ends import Ends
from ._distributions.joint import Joint, checked_sets
from ._distributions.representation import checked
from ._fitting import Fit, Observations
from ._inputs import require_concrete, unchecked

__all__ = ["load", "save"]

_VERSION = 1

# All that a file can make `load` build. These names and those of the fields are part of the format.
_CLASSES: dict[str, type] = {
    "PhaseType": PhaseType,
    "DiscretePhaseType": DiscretePhaseType,
    "MultivariatePhaseType": MultivariatePhaseType,
    "DiscreteMultivariatePhaseType": DiscreteMultivariatePhaseType,
    "Fit": Fit,
    "Observations": Observations,
    "Posterior": Posterior,
    "Prior": Prior,
    "HyperPrior": HyperPrior,
    "GibbsState": GibbsState,
    "Chains": Chains,
    "Paths": Paths,
    "Records": Records,
}
_NAMES = {cls: name for name, cls in _CLASSES.items()}

# What NumPy, zipfile and json raise on a file that is cut short or has wrong bytes in it.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
    *(ValueError, KeyError, TypeError, AttributeError),
)


def save(path: str | os.PathLike[str], value: Any) -> None:
    """Write a distribution, a `Fit` or a `Posterior` to exactly this path.

    The file is replaced in one step, so a crash leaves the old one or the new one, never a part.
    A `Fit` and a `Posterior` contain their data, and so does the file.

    Example:
        >>> ph.save("claims.npz", ph.erlang(2, 4.0))
        >>> print(ph.load("claims.npz").mean())
        0.5
    """
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"`path` is a {type(path).__name__}. Call `save(path, value)`.")
    if type(value) not in _NAMES:
        raise ValueError(
            f"`value` is a {type(value).__name__}, which cannot be saved. "
            "Pass a distribution, a Fit or a Posterior."
        )
    require_concrete(value=value)
    arrays: dict[str, Any] = {}
    manifest = {"format": "phjax", "version": _VERSION, "value": _describe(value, "value", arrays)}
    target = Path(path).resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.npz")
    try:
        with open(draft, "xb") as file:
            np.savez(file, manifest=json.dumps(manifest), **arrays)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    except OSError as error:
        error.filename = os.fspath(path)
        raise
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> Any:
    """The value that `save` wrote. Nothing in the file is ever run.

    Raises:
        ValueError: If the file is damaged, is not from phjax, is from a newer phjax, or holds
            float64 numbers while JAX is set to float32.
    """
    name = f"`path` {os.fspath(path)!r}"
    damaged = f"{name} is damaged, or was not written by `phjax.save` ({{}}). Save it again."
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                manifest = json.loads(archive["manifest"].item())
                if manifest["format"] != "phjax" or manifest["version"] < 1:
                    raise ValueError("its manifest is of another format")
                newer = manifest["version"] > _VERSION
                arrays = {} if newer else dict(archive)
        except _DAMAGE as error:
            raise ValueError(damaged.format(error)) from error
    if newer:
        raise ValueError(
            f"{name} has format {manifest['version']}, newer than format {_VERSION} that this "
            "version of phjax reads. Upgrade phjax."
        )
    has_float64 = any(getattr(array, "dtype", None) == "float64" for array in arrays.values())
    if has_float64 and jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise ValueError(
            f"{name} holds float64 numbers, which JAX would round to float32. "
            'Run jax.config.update("jax_enable_x64", True) first.'
        )
    try:
        return _build(manifest["value"], arrays)
    except _DAMAGE as error:
        raise ValueError(damaged.format(error)) from error


def _describe(value: Any, place: str, arrays: dict[str, Any]) -> Any:
    """The manifest's account of a value. Its arrays are added to `arrays`, by their place."""
    if isinstance(value, jax.Array | np.ndarray):
        arrays[place] = np.asarray(value, jax.dtypes.canonicalize_dtype(value.dtype))
        return {"array": place}
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, tuple):
        return [_describe(item, f"{place}.{i}", arrays) for i, item in enumerate(value)]
    if type(value) not in _NAMES:
        raise ValueError(f"`{place}` is a {type(value).__name__}, which cannot be saved.")
    fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, Absorbing):
        fields["_ends"] = tuple(value._mended()._ends)
    _checked(value)
    parts = {name: _describe(part, f"{place}.{name}", arrays) for name, part in fields.items()}
    return {"class": _NAMES[type(value)], "fields": parts}


def _build(account: Any, arrays: dict[str, Any]) -> Any:
    """The inverse of `_describe`."""
    if isinstance(account, list):
        return tuple(_build(item, arrays) for item in account)
    if not isinstance(account, dict):
        return account
    if "array" in account:
        return jnp.asarray(arrays[account["array"]])
    if account["class"] not in _CLASSES:
        raise ValueError(f"this version of phjax knows no class {account['class']!r}")
    cls = _CLASSES[account["class"]]
    fields = {name: _build(part, arrays) for name, part in account["fields"].items()}
    if issubclass(cls, Absorbing):
        fields["_ends"] = _ends(cls, fields)
    if fields.keys() != {field.name for field in dataclasses.fields(cls)}:
        raise ValueError(f"a {account['class']} does not have the fields {list(fields)}")
    return _checked(unchecked(cls, **fields))


def _ends(cls: type[Absorbing], fields: dict[str, Any]) -> Ends:
    """The ends of a law. A file may hold all of them, the small ones, or none."""
    if "_ends" in fields:
        return Ends(*fields["_ends"])
    ends = Ends.read(fields["pi"], fields["P" if cls._discrete else "T"], cls._discrete)
    if (small := fields.pop("_small", None)) is None:
        return ends
    atom, exits = small[..., -1], small[..., :-1]
    return Ends.of(jnp.where(atom > 0, atom, ends.atom), jnp.where(exits > 0, exits, ends.exits))


def _checked(value: Any) -> Any:
    """A distribution must be valid, unless it has members marked invalid by NaN."""
    if isinstance(value, Absorbing) and not np.isnan(value.pi).any():
        known = value._exits > 0
        checked(value.pi, value._matrix, discrete=value._discrete, known_exits=known)
        if isinstance(value, Joint):
            checked_sets(value.sets, value._matrix, "P" if value._discrete else "T")
    return value
