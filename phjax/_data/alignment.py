"""Columns are paired by position. Warn where their pandas indexes would pair them otherwise."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from jaxtyping import Array

from .._core.warnings import warn
from .frames import index_of
from .side_table import SideTable

if TYPE_CHECKING:
    from pandas import Index

# The row labels of some columns, each under the name by which a message calls it.
Indexes: TypeAlias = dict[str, "Index"]

_REMEMBERED: SideTable[str, "Index"] = SideTable()


def indexes_of(columns: Mapping[str, object]) -> Indexes:
    """The pandas indexes of those `columns` that have one, by name."""
    indexes = {name: index_of(column) for name, column in columns.items()}
    return {name: index for name, index in indexes.items() if index is not None}


def remember_indexes(array: Array, indexes: Indexes) -> None:
    """Keep the indexes of the columns that `array` came with, for as long as it lives."""
    if indexes:
        _REMEMBERED.of(array).update(indexes)


def remembered_indexes(array: Array) -> Indexes:
    """The indexes that `remember_indexes` kept for `array`. There may be none."""
    return _REMEMBERED.of(array)


def warn_if_reordered(indexes: Indexes, checked: Indexes | None = None) -> None:
    """Warn once if an index has the labels of another, or of a `checked` one, in another order."""
    earlier = dict(checked or {})
    for name, index in indexes.items():
        unequal = {other: labels for other, labels in earlier.items() if not index.equals(labels)}
        for other, labels in unequal.items():
            if _is_reordering(index, labels):
                warn(
                    f"The index of `{name}` has the same labels as the index of `{other}`, but in "
                    "another order. Rows are paired by position, not by label. To pair them by "
                    "label, put both in one order, as with `.loc` or `.sort_index()`. To silence "
                    "this, use `.reset_index(drop=True)`."
                )
                return
        # Equal indexes are kept once, so that the columns of one frame cost one comparison each.
        if len(unequal) == len(earlier):
            earlier[name] = index


def _is_reordering(first: "Index", second: "Index") -> bool:
    """Whether two indexes have the same labels, each as often, in another order."""
    if len(first) != len(second):
        return False
    # Labels may repeat, be missing or have no order. Their integer codes can always be sorted.
    codes, _ = first.to_flat_index().append(second.to_flat_index()).factorize()
    codes = codes.reshape(2, -1)
    return not np.array_equal(*codes) and np.array_equal(*np.sort(codes))
