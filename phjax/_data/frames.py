"""Data frames and their columns, of any library that Narwhals reads.

Narwhals is imported on first use, so that a program without data frames never loads it.
"""

from collections.abc import Set
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np

if TYPE_CHECKING:
    from narwhals.stable.v2 import Series
    from pandas import Index

# What a user passed: perhaps a frame or a column of some library, whose types are not imported.
Native: TypeAlias = Any

# These are no frames or series, which can be told without loading Narwhals.
_PLAIN = (type(None), int, float, str, bytes, list, tuple, dict, np.ndarray, np.generic, jax.Array)
# A longer series is a column, and its labels are not searched for the names of covariates.
_WIDEST_ROW = 10_000


def named_columns(value: Native) -> list[tuple[object, Native]] | None:
    """The names and columns of a data frame, or `None` for anything else. Names may repeat."""
    if isinstance(value, _PLAIN):
        return None
    import narwhals.stable.v2 as nw

    pyarrow = nw.dependencies.get_pyarrow()
    if pyarrow and isinstance(value, pyarrow.RecordBatch):
        value = pyarrow.table(value)
    try:
        frame = nw.from_native(value, pass_through=True)
    except nw.exceptions.DuplicateError:  # The caller says which argument has them.
        return [(name, None) for name in getattr(value, "column_names", value.columns)]
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if isinstance(frame, nw.DataFrame):
        return [(name, frame.get_column(name).to_native()) for name in frame.columns]
    # A table of a library that Narwhals does not know still has columns by name.
    return [(name, value[name]) for name in value.columns] if hasattr(value, "columns") else None


def as_series(value: Native) -> "Series | None":
    """A column of a data-frame library as a Narwhals series, or `None` for anything else."""
    if isinstance(value, _PLAIN):
        return None
    import narwhals.stable.v2 as nw

    pandas = nw.dependencies.get_pandas()
    pyarrow = nw.dependencies.get_pyarrow()
    # Narwhals takes neither the arrays within a pandas series, nor a single chunk of Arrow.
    if pandas and isinstance(value, pandas.Index | pandas.api.extensions.ExtensionArray):
        value = pandas.Series(value)
    # Nor can it read the categories of an Arrow dictionary through pandas.
    arrow_dtype = getattr(getattr(value, "dtype", None), "pyarrow_dtype", None)
    if pandas and hasattr(arrow_dtype, "ordered"):
        value = pyarrow.array(value)
    if pyarrow and isinstance(value, pyarrow.Array):
        value = pyarrow.chunked_array([value])
    try:
        series = nw.from_native(value, allow_series=True, pass_through=True)
    except nw.exceptions.DuplicateError:  # Only a frame has columns that could share a name.
        return None
    return series if isinstance(series, nw.Series) else None


def series_name(value: Native, default: str) -> str | None:
    """The name of a series, or `default` if it has none. An array is no series, and gives `None`.

    An Arrow array counts as a series unless it holds numbers.
    """
    series = as_series(value)
    if series is None:
        return None
    if hasattr(value, "name"):
        return default if value.name is None else str(value.name)
    import narwhals.stable.v2 as nw

    holds_numbers = series.dtype.is_numeric() or series.dtype == nw.Boolean
    return None if holds_numbers or series.implementation.is_pandas_like() else default


def as_row(value: Native, names: Set[str]) -> dict[str, object] | None:
    """The entries by name, if `value` is a row of a pandas frame that has all these columns."""
    index = index_of(value)
    if index is None or not names or not names <= set(map(str, index[:_WIDEST_ROW])):
        return None
    return {str(name): entry for name, entry in value.items()}


def is_categorical(series: "Series") -> bool:
    """Whether a series holds categories, whatever the type of their labels."""
    import narwhals.stable.v2 as nw

    return series.dtype in (nw.Categorical, nw.Enum)


def categories(series: "Series") -> list[object]:
    """The labels of a categorical series without nulls, perhaps with some that do not occur.

    They are in their own order in pandas, in an ordered dictionary and in an `Enum`. Elsewhere that
    order is an accident of reading, so they are sorted.
    """
    import narwhals.stable.v2 as nw

    if series.implementation.is_pandas_like():
        return list(series.to_native().cat.categories)
    if isinstance(series.dtype, nw.Enum):
        return list(series.dtype.categories)
    if series.implementation.is_pyarrow() and nw.is_ordered_categorical(series):
        return series.cat.get_categories().to_list()
    return sorted(set(series.to_list()))


def index_of(value: Native) -> "Index | None":
    """The row labels of a pandas series or frame, or `None` for anything that has none."""
    if isinstance(value, _PLAIN):
        return None
    import narwhals.stable.v2 as nw

    if nw.dependencies.is_pandas_like_series(value):
        return value.index
    return value.index if nw.dependencies.is_pandas_like_dataframe(value) else None
