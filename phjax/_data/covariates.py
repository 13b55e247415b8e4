"""Covariates as users give them, turned into a design matrix of numbers."""

from collections.abc import Mapping, Set
from numbers import Real
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core.inputs import is_traced, nan_unless, require, to_numpy
from . import frames
from .alignment import Indexes, indexes_of, warn_if_reordered
from .collinearity import constant_column_error
from .frames import Native

# The `dtype.kind` of booleans, integers, floats, durations and dates, none of which hold text.
_KINDS_WITHOUT_TEXT = "biufmM"


class Column(NamedTuple):
    """A covariate. One with `levels` is categorical, with an indicator of each but the first."""

    name: str
    levels: tuple[str, ...] | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """The names of its columns in the design matrix."""
        if self.levels is None:
            return (self.name,)
        return tuple(f"{self.name}[{level}]" for level in self.levels[1:])


def names_of(columns: tuple[Column, ...]) -> tuple[str, ...]:
    """The names of the columns of the design matrix that `encoded` gives."""
    return tuple(name for column in columns for name in column.names)


def columns_of(covariates: Native) -> tuple[Column, ...]:
    """The name and levels of each concrete covariate. Those of an array are x0, x1 and so on."""
    given = _by_name(covariates)
    if given is None:
        array = _array(covariates)
        columns = _unnamed_columns(array.shape[1] if array.ndim == 2 else 1)
    else:
        columns = tuple(Column(name, _levels(name, values)) for name, values in given.items())
    if not columns:
        raise ValueError("`covariates` has no column. Without covariates, use `fit`.")
    for name, levels in columns:
        if levels is not None and len(levels) < 2:
            raise constant_column_error(name)
    return columns


def encoded(
    covariates: Native, columns: tuple[Column, ...], of_data: Indexes | None = None
) -> Float[np.ndarray | Array, "rows k"]:
    """The design matrix of `covariates`, whose `columns` are known. It is NumPy's unless traced.

    Named columns are matched by name, and may be scalars. An array is a design matrix already. It
    warns if the index of a column reorders that of another, or one of the indexes `of_data`.
    """
    names = names_of(columns)
    given = _by_name(covariates, {column.name for column in columns})
    if given is None:
        given = _split_design_matrix(covariates, names)
        columns = tuple(map(Column, names))
    elif columns == _unnamed_columns(len(given)) and not given.keys() & set(names):
        # The fit saw an array, so these columns can only be matched by position.
        given = dict(zip(names, given.values(), strict=True))
    parts: list[np.ndarray | Array] = []
    for name, levels in columns:
        if name not in given:
            raise ValueError(f"`covariates` has no column {name!r}. It has {list(given)}.")
        if levels is None:
            parts.append(_numbers(name, given[name]))
        else:
            parts.extend(_indicators(name, given[name], levels))
    if len({len(part) for part in parts if part.ndim}) > 1:
        lengths = {name: len(part) for name, part in zip(names, parts, strict=True) if part.ndim}
        raise ValueError(f"The columns of `covariates` differ in their rows: {lengths}.")
    used = {f"covariates[{name!r}]": given[name] for name, _ in columns}
    warn_if_reordered(indexes_of(used), of_data)
    xp = jnp if is_traced(parts) else np
    return xp.stack(xp.broadcast_arrays(*map(xp.atleast_1d, parts)), axis=1)


def as_offset(offset: Native, rows: int | None) -> np.ndarray | Array:
    """The argument `offset`: a scalar, or a column of so many `rows` if that number is known."""
    values: np.ndarray | Array
    if is_traced(offset):
        values = jnp.asarray(offset, jax.dtypes.canonicalize_dtype(float))
    else:
        values = to_numpy(offset, "offset").astype(float)
    if values.ndim > 1 or (values.ndim and rows not in (None, len(values))):
        raise ValueError(
            f"`offset` has shape {values.shape}. Pass a scalar, or one entry for each row."
        )
    return require((values > -np.inf) & (values < np.inf), values, "offset", "it must be finite")


def _unnamed_columns(count: int) -> tuple[Column, ...]:
    """The covariates of an array with so many columns."""
    return tuple(Column(f"x{j}") for j in range(count))


def _split_design_matrix(covariates: Native, names: tuple[str, ...]) -> dict[str, Native]:
    """The columns of an array, under these `names`. A flat array is one column, or else one row."""
    array = _array(covariates)
    if array.ndim < 2:
        array = array.reshape((-1, 1) if len(names) == 1 else (1, -1))
    if array.shape[1] != len(names):
        raise ValueError(
            f"`covariates` has shape {array.shape}, but it needs the {len(names)} columns "
            f"{', '.join(names)}."
        )
    return dict(zip(names, array.T, strict=True))


def _by_name(covariates: Native, wanted: Set[str] = frozenset()) -> dict[str, Native] | None:
    """The columns of a mapping, a data frame, a record array or a series. An array gives `None`.

    A pandas series whose labels include the `wanted` names is a row of a frame.
    """
    pairs: list[tuple[object, Native]] | None
    if isinstance(covariates, Mapping):
        pairs = list(covariates.items())
    elif fields := getattr(getattr(covariates, "dtype", None), "names", None):
        pairs = [(field, covariates[field]) for field in fields]
    elif (name := frames.series_name(covariates, "x0")) is not None:
        return frames.as_row(covariates, wanted) or {name: covariates}
    else:
        pairs = frames.named_columns(covariates)
    if pairs is None:
        return None
    columns = {str(key): column for key, column in pairs}
    if len(columns) < len(pairs):
        keys = [key for key, _ in pairs]
        raise ValueError(f"`covariates` has two columns of one name, among {keys}. Rename one.")
    return columns


def _array(covariates: Native) -> np.ndarray | Array:
    """Covariates without names, as an array of at most two axes."""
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


def _levels(name: str, values: Native) -> tuple[str, ...] | None:
    """The levels that occur in a column, or `None` if it holds numbers.

    Categories are in the order of `frames.categories`, and text is sorted.
    """
    series = frames.as_series(values)
    if series is not None and frames.is_categorical(series):
        labels, _ = _factorised(name, values)
        present = set(labels)
        return tuple(label for label in map(_label, frames.categories(series)) if label in present)
    if series is not None and series.dtype.is_numeric():
        return None
    if getattr(getattr(values, "dtype", None), "kind", "O") in _KINDS_WITHOUT_TEXT:
        return None
    if any(isinstance(entry, str | bytes) for entry in _entries(values).flat):
        labels, _ = _factorised(name, values)
        return tuple(sorted(set(labels)))
    return None


def _entries(values: Native) -> np.ndarray:
    """A column as an array of Python objects, with `None` where it is null or masked."""
    series = frames.as_series(values)
    if series is not None:
        return np.fromiter(series.to_list(), object, len(series))
    if isinstance(values, np.ma.MaskedArray):
        return np.array(values.tolist(), object)
    return np.asarray(values, object)


def _label(entry: object) -> str:
    """An entry as the text of its level. The numbers 2 and 2.0 are one level."""
    if isinstance(entry, float | np.floating) and float(entry).is_integer():
        return str(int(entry))
    return entry.decode() if isinstance(entry, bytes) else str(entry)


def _factorised(name: str, values: Native) -> tuple[list[str], Int[np.ndarray, "*rows"]]:
    """The distinct entries of a column as text, and for each row the index of its entry."""
    entries = _entries(values)
    _require_flat(name, entries)
    codes: dict[object, int] = {}
    index = np.array([codes.setdefault(entry, len(codes)) for entry in entries.flat], int)
    for entry, code in codes.items():
        is_null = entry is None or type(entry).__name__ in ("NAType", "NaTType")
        is_nan = isinstance(entry, Real) and entry != entry
        if is_null or is_nan:
            raise _missing_value_error(name, int(np.argmax(index == code)), entry)
    return list(map(_label, codes)), index.reshape(entries.shape)


def _indicators(name: str, values: Native, levels: tuple[str, ...]) -> list[np.ndarray]:
    """For each of the `levels` but the first, a column that is 1 in the rows that have it."""
    labels, index = _factorised(name, values)
    for label in labels:
        if label not in levels:
            raise ValueError(
                f"The column {name!r} of `covariates` has the level {label!r}, which the fit has "
                f"not seen. It knows {', '.join(map(repr, levels))}."
            )
    codes = np.array([levels.index(label) for label in labels], int)[index]
    return [np.asarray(codes == code, float) for code in range(1, len(levels))]


def _numbers(name: str, values: Native) -> np.ndarray | Array:
    """A column of finite real numbers. Any other entry raises, or is NaN if traced."""
    if is_traced(values):
        values = jnp.asarray(values, jax.dtypes.canonicalize_dtype(float))
        _require_flat(name, values)
        return nan_unless(values, jnp.isfinite(values))
    values = to_numpy(values, f"covariates[{name!r}]")
    _require_flat(name, values)
    if values.dtype.kind == "c":
        raise ValueError(f"The column {name!r} of `covariates` is complex. Pass real numbers.")
    values = values.astype(float)
    is_missing = ~np.isfinite(values)
    if is_missing.any():
        row = int(is_missing.argmax())
        raise _missing_value_error(name, row, values.flat[row])
    return values


def _require_flat(name: str, values: np.ndarray | Array) -> None:
    if values.ndim > 1:
        raise ValueError(
            f"The column {name!r} of `covariates` has shape {values.shape}. Pass a flat array."
        )


def _missing_value_error(name: str, row: int, entry: object) -> ValueError:
    return ValueError(
        f"The column {name!r} of `covariates` has a missing or infinite value, {entry} in row "
        f"{row}. Drop such rows from it and from `data`, or fill them in."
    )
