"""Covariates as people have them, as columns of numbers. No data-frame library is needed."""

from collections.abc import Mapping, Set
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._inputs import is_traced, poisoned, to_numpy


class Column(NamedTuple):
    """A covariate. One with `levels` becomes an indicator of each but the first."""

    name: str
    levels: tuple[str, ...] | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """The names of its columns of numbers."""
        if self.levels is None:
            return (self.name,)
        return tuple(f"{self.name}[{level}]" for level in self.levels[1:])


def names_of(columns: tuple[Column, ...]) -> tuple[str, ...]:
    """The names of the columns that `encoded` gives."""
    return tuple(name for column in columns for name in column.names)


def columns_of(covariates: Any) -> tuple[Column, ...]:
    """What each column of some concrete covariates is. Those of an array are x0, x1 and so on."""
    given = _by_name(covariates)
    if given is None:
        array = _array(covariates)
        given = {f"x{j}": 0 for j in range(array.shape[1] if array.ndim == 2 else 1)}
    if not given:
        raise ValueError("`covariates` has no column. Without covariates, use `fit`.")
    columns = tuple(Column(name, _levels(name, values)) for name, values in given.items())
    for name, levels in columns:
        if levels is not None and len(levels) < 2:
            raise _constant(name)
    return columns


def encoded(covariates: Any, columns: tuple[Column, ...]) -> Any:
    """The numbers, of shape (rows, k). Named columns are matched by name, and may be scalars."""
    given, names = _by_name(covariates, {column.name for column in columns}), names_of(columns)
    unnamed = columns == tuple(Column(f"x{j}") for j in range(len(columns)))
    if given is None:
        array = _array(covariates)
        array = array if array.ndim == 2 else array.reshape((-1, 1) if len(names) == 1 else (1, -1))
        if array.shape[1] != len(names):
            raise ValueError(
                f"`covariates` has shape {array.shape}, but it needs the {len(names)} columns "
                f"{', '.join(names)}."
            )
        given, columns = dict(zip(names, array.T, strict=True)), tuple(map(Column, names))
    elif unnamed and len(given) == len(names) and not given.keys() & set(names):
        given = dict(zip(names, given.values(), strict=True))
    parts: list[Any] = []
    for name, levels in columns:
        if name not in given:
            raise ValueError(f"`covariates` has no column {name!r}. It has {list(given)}.")
        values = given[name]
        parts += [_numbers(name, values)] if levels is None else _indicators(name, values, levels)
    if len({len(part) for part in parts if part.ndim}) > 1:
        lengths = {name: len(part) for name, part in zip(names, parts, strict=True) if part.ndim}
        raise ValueError(f"The columns of `covariates` differ in their rows: {lengths}.")
    xp = jnp if is_traced(parts) else np
    return xp.stack(xp.broadcast_arrays(*map(xp.atleast_1d, parts)), axis=1)


def whitening(covariates: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means, and the matrix that makes the centred columns uncorrelated, of variance 1."""
    center, spreads, triangle = _factors(covariates, weights)
    return center, np.linalg.inv(triangle) / spreads[:, None]


def require_independent(
    covariates: np.ndarray, weights: np.ndarray, names: tuple[str, ...]
) -> None:
    """No column may be constant, or follow from the columns before it."""
    sizes, eps = np.abs(covariates).max(0), np.finfo(float).eps
    for name in np.array(names)[np.ptp(covariates, axis=0) <= 8 * eps * sizes]:
        raise _constant(str(name))
    triangle = _factors(covariates, weights)[2]
    for j in np.flatnonzero(np.diag(triangle) < 1e-6):
        shares = np.linalg.solve(triangle[:j, :j], triangle[:j, j])
        others = ", ".join(repr(names[i]) for i in np.flatnonzero(np.abs(shares) > 1e-4))
        raise ValueError(
            f"The column {names[j]!r} of `covariates` is collinear with {others}, so their "
            "coefficients cannot be told apart. Leave one of them out."
        )


def _factors(covariates: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """Means, standard deviations, and the triangular root of the correlations."""
    shares, count = weights.astype(float) / weights.sum(dtype=float), covariates.shape[1]
    center = shares @ covariates
    scaled = covariates - center
    sizes = np.abs(scaled).max(0)
    scaled *= np.sqrt(shares)[:, None]
    scaled /= sizes
    triangle = np.zeros((count, count))
    triangle[: len(scaled)] = np.linalg.qr(scaled, "r")
    spreads = np.linalg.norm(triangle, axis=0)
    return center, spreads * sizes, np.copysign(1, np.diag(triangle))[:, None] * triangle / spreads


def _constant(name: str) -> ValueError:
    return ValueError(
        f"The column {name!r} of `covariates` is constant on the rows that count. Leave it out: "
        "the baseline law is the intercept."
    )


def _by_name(covariates: Any, wanted: Set[str] = frozenset()) -> dict[str, Any] | None:
    """The columns of a mapping, a data frame, a record array or a series. An array has none."""
    if isinstance(covariates, Mapping):
        keys = list(covariates)
    elif hasattr(covariates, "columns"):
        keys = list(getattr(covariates, "column_names", covariates.columns))
    elif getattr(getattr(covariates, "dtype", None), "names", None):
        keys = list(covariates.dtype.names)
    elif hasattr(covariates, "to_frame"):
        # A row of a frame is a series too, whose index has the names.
        if wanted and wanted <= set(map(str, getattr(covariates, "index", ())[:10_000])):
            return {str(name): entry for name, entry in covariates.items()}
        return {"x0" if covariates.name is None else str(covariates.name): covariates}
    else:
        return None
    if len(set(map(str, keys))) < len(keys):
        raise ValueError(f"`covariates` has two columns of one name, among {keys}. Rename one.")
    return {str(key): covariates[key] for key in keys}


def _array(covariates: Any) -> Any:
    try:
        array = jnp.asarray(covariates) if is_traced(covariates) else to_numpy(covariates, "x")
    except ValueError as error:
        raise ValueError(
            "`covariates` must be an array of numbers, of shape (rows, k). Pass columns of text in "
            "a mapping or a data frame."
        ) from error
    if array.ndim > 2:
        raise ValueError(f"`covariates` has shape {array.shape}, but it must be (rows, k).")
    return array


def _levels(name: str, values: Any) -> tuple[str, ...] | None:
    """Those that occur: in their own order for categories, and sorted for text."""
    dtype = getattr(values, "dtype", None)
    if (categories := getattr(dtype, "categories", None)) is not None:
        present = set(_labels(name, values)[0])
        return tuple(label for label in map(_label, categories) if label in present)
    if getattr(dtype, "kind", "O") in "biufmM":
        return None
    if any(isinstance(entry, str | bytes) for entry in np.asarray(values, object).flat):
        return tuple(sorted(set(_labels(name, values)[0])))
    return None


def _label(entry: Any) -> str:
    if isinstance(entry, float | np.floating) and float(entry).is_integer():
        return str(int(entry))
    return entry.decode() if isinstance(entry, bytes) else str(entry)


def _labels(name: str, values: Any) -> tuple[list[str], np.ndarray]:
    """The distinct entries of a column as text, and the place of each row's among them."""
    entries, places = _flat(name, np.asarray(values, object)), dict[Any, int]()
    index = np.array([places.setdefault(entry, len(places)) for entry in entries.flat], int)
    for entry, place in places.items():
        absent = entry is None or type(entry).__name__ in ("NAType", "NaTType")
        if absent or (isinstance(entry, Real) and entry != entry):
            raise _missing(name, int(np.argmax(index == place)), entry)
    return list(map(_label, places)), index.reshape(entries.shape)


def _indicators(name: str, values: Any, levels: tuple[str, ...]) -> list[np.ndarray]:
    labels, index = _labels(name, values)
    for label in (label for label in labels if label not in levels):
        raise ValueError(
            f"The column {name!r} of `covariates` has the level {label!r}, which the fit has not "
            f"seen. It knows {', '.join(map(repr, levels))}."
        )
    codes = np.array([levels.index(label) for label in labels], int)[index]
    return [np.asarray(codes == code, float) for code in range(1, len(levels))]


def _numbers(name: str, values: Any) -> Any:
    if is_traced(values):
        values = _flat(name, jnp.asarray(values, jax.dtypes.canonicalize_dtype(float)))
        return poisoned(values, jnp.isfinite(values))
    values = _flat(name, to_numpy(values, f"covariates[{name!r}]"))
    if values.dtype.kind == "c":
        raise ValueError(f"The column {name!r} of `covariates` is complex. Pass real numbers.")
    values = values.astype(float)
    for row in np.flatnonzero(~np.isfinite(values)):
        raise _missing(name, int(row), values.flat[row])
    return values


def _flat(name: str, values: Any) -> Any:
    if values.ndim > 1:
        raise ValueError(
            f"The column {name!r} of `covariates` has shape {values.shape}. Pass a flat array."
        )
    return values


def _missing(name: str, row: int, entry: Any) -> ValueError:
    return ValueError(
        f"The column {name!r} of `covariates` has a missing or infinite value, {entry} in row "
        f"{row}. Drop such rows from it and from `data`, or fill them in."
    )
