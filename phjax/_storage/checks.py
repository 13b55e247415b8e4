"""What a value must satisfy to be saved or loaded. A checksum says only that the bytes arrived."""

from typing import Any

import jax
import numpy as np

from .._data import Observations, Rows
from .._distributions import PhaseType
from .._distributions.absorbing import Absorbing
from .._distributions.clocks import clock_named
from .._distributions.joint import Joint, checked_sets
from .._distributions.representation import checked


def invalid_members(pi: Any) -> int:
    """How many members of a batch are marked as invalid, by NaN throughout their `pi`."""
    return int(np.isnan(pi).all(-1).sum())


def law(value: Absorbing) -> None:
    """Every member is valid, or is marked as invalid."""
    host = jax.tree.map(np.asarray, value._mended())
    if (unmarked := ~np.isnan(host.pi).all(-1)).any():
        kept = ... if unmarked.all() else unmarked
        pi, matrix, exits = host.pi[kept], host._matrix[kept], host._ends.exits[kept]
        # An exit that the matrix is too coarse to show still counts as a way out.
        lost = np.abs(matrix.sum(-1) + exits - value._discrete)
        known = (exits > 0) & (lost <= 64 * np.finfo(pi.dtype).eps * np.abs(matrix).sum(-1))
        checked(pi, matrix, discrete=value._discrete, known_exits=known)
        if isinstance(value, Joint):
            checked_sets(value.sets, matrix, "P" if value._discrete else "T")


def clocked(value: Any) -> None:
    """The clock is known, and each member has parameters in its range, or is marked by NaN."""
    clock, value = clock_named(value.tail), value._mended()
    unit, power = np.asarray(value.unit), np.asarray(value.power)
    wrong = (unit <= 0) | (power <= 0) | (power < clock.least_power) | np.isinf(unit + power)
    wrong |= (np.abs(power - 1) > 0) & (not clock.has_power)
    wrong |= np.asarray(getattr(value, "threshold", 0)) < 0
    if wrong.any() or not isinstance(value.base, PhaseType):
        raise ValueError(f"the {value.tail} clock has a parameter outside its range")


def observations(value: Observations) -> None:
    """The constructor accepts them."""
    names = ("upper", "left_truncation", "right_truncation") if value.x.ndim == 1 else ()
    options = {name: getattr(value, name) for name in names}
    Observations(value.x, weights=value.weights, includes_zero=True if names else None, **options)


def rows(value: Rows) -> None:
    """They are events of positive weight."""
    value = jax.tree.map(np.asarray, value)
    if len({len(column) for column in jax.tree.leaves(value)}) > 1:
        raise ValueError("the columns of the data differ in length")
    if not ((value.lower <= value.upper).all() and (value.weights > 0).all()):
        raise ValueError("the data has an empty interval, or a weight that is not positive")


def fit(value: Any) -> None:
    """Its parts belong together."""
    if len(value._ties) != value.distribution.phases or not isinstance(value._rows, Rows):
        raise ValueError("the parts of a fit do not belong together")


def regression(value: Any) -> None:
    """It has a coefficient, and a column of data, for each name."""
    count, phases = len(value.names), value.baseline.phases
    shape = {"time": (count,), "intensity": (count,), "start": (count, phases - 1)}[value.effect]
    found = value.coefficients.shape, value.standard_errors.shape, value._center.shape
    columns = value._rows.covariates.shape[1:]
    if (*found, columns, len(value._ties)) != (shape, shape, (count,), (count,), phases):
        raise ValueError("the parts of a regression do not belong together")
