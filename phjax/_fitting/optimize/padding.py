"""Rows, covariates and phases, padded to a few sizes so that most fits share one compiled program.

Compiling takes seconds, which is several times as long as a whole small fit. Padded rows have no
weight, padded covariates are zero, and padded phases are never entered, so no result changes.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import jax
import numpy as np

from ..._core.padding import padded_length
from ..._data.rows import Rows, padded
from ..._likelihood import Family
from ..parameters.specification import Specification
from ..parameters.tables import diagonal_of_jumps

# The lengths of a block of rows. A call on the longest is still short enough for Ctrl-C.
_BLOCK_LENGTHS = (512, 4096, 32768)
# Data take the shortest of those that needs no more blocks than this, the ratio of the lengths.
_MAX_BLOCKS = 8
_COVARIATE_STEP = 4
_PHASE_STEP = 5
# With a clock or covariates most fits have up to three phases, which get a size of their own.
_FEW_PHASES = 3


def row_blocks(rows: Rows, dtype: np.dtype) -> list[Rows]:
    """The rows in `dtype`, in blocks of one shared length, with a shared number of covariates."""
    rows = jax.tree.map(lambda column: column.astype(dtype), replace(rows, mean_weights=None))
    if rows.covariates is not None:
        count = rows.covariates.shape[1]
        spare = _next_multiple(count, _COVARIATE_STEP) - count
        rows = replace(rows, covariates=np.pad(rows.covariates, ((0, 0), (0, spare))))
    least_length = min(-(-len(rows) // _MAX_BLOCKS), _BLOCK_LENGTHS[-1])
    length = padded_length(least_length, _BLOCK_LENGTHS)
    return [padded(rows[first : first + length], length) for first in range(0, len(rows), length)]


def shared_phases(phases: int) -> int:
    """The number of phases to which a univariate chain is padded."""
    return _next_multiple(phases, _PHASE_STEP)


def phases_to_compile(phases: int, family: Family, specification: Specification) -> int:
    """The number of phases for which the likelihood of a model is compiled."""
    # The `sets` of a family and the coefficients of the effect "start" belong to each phase.
    has_closed_form = phases == 1 and not family.discrete
    if family.sets is not None or specification.effect == "start" or has_closed_form:
        return phases
    if specification.has_auxiliary and phases <= _FEW_PHASES:
        return _FEW_PHASES
    return shared_phases(phases)


class TablePadding(NamedTuple):
    """The way from a table to one with idle phases after its own, and back.

    Attributes:
        idle: The larger table, with zeros for the real phases. An idle phase exits at the rate 1.
        rows: The rows of the larger table that are real, as a column.
        columns: Its real columns.
    """

    idle: np.ndarray
    rows: np.ndarray
    columns: np.ndarray

    def pad(self, tables: np.ndarray, length: int) -> np.ndarray:
        """A batch of tables as one of larger tables, filled up to `length` with idle ones."""
        larger = np.repeat(self.idle[None], length, axis=0)
        larger[: len(tables), self.rows, self.columns] = tables
        return larger

    def unpad(self, tables: np.ndarray) -> np.ndarray:
        """The real entries of a batch of larger tables."""
        return tables[:, self.rows, self.columns]


@cache
def table_padding(phases: int, total: int, has_diagonal: bool, dtype: np.dtype) -> TablePadding:
    """The padding from so many phases to `total`, for tables with or without the diagonal of T."""
    idle = np.zeros((total + 1, total + 1), dtype)
    idle[1:, -1] = 1
    if has_diagonal:
        idle[diagonal_of_jumps(total)] = -1
    idle[: phases + 1] = 0
    return TablePadding(idle, np.arange(phases + 1)[:, None], np.append(np.arange(phases), total))


def _next_multiple(count: int, step: int) -> int:
    return padded_length(count, range(step, count + step, step))
