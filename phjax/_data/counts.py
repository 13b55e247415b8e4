"""Data on arrivals: successive gaps, or `Counts` of successive periods."""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from .._core.inputs import (
    Numbers,
    as_float,
    as_floats,
    numpy_if_concrete,
    require,
    require_nonnegative,
    require_positive,
)
from .._core.namespaces import EitherArray, namespace
from .._core.padding import padded_length
from .observations import Observations

# The lengths that short records share. Padding that far costs about a millisecond.
_SHARED_LENGTHS = (16, 64, 256)


class Counts(eqx.Module):
    """The numbers of arrivals in successive periods, with no time between one and the next.

    Args:
        counts: A whole number for each period, in order.
        lengths: The length of each period, or one for all.

    Example:
        >>> months = ph.Counts([12, 7, 19], lengths=[31, 28, 31])
        >>> print(len(months), months.lengths.sum())
        3 90.0
    """

    counts: Float[Array, " periods"]
    lengths: Float[Array, " periods"]

    def __init__(self, counts: Numbers, lengths: Numbers = 1.0):
        counts, lengths = as_floats(counts=counts, lengths=lengths)
        if counts.ndim != 1 or lengths.shape not in ((), counts.shape):
            raise ValueError(
                f"`counts` has shape {counts.shape} and `lengths` {lengths.shape}, but `counts` "
                "must be one sequence of periods, with a length for each or one for all."
            )
        counts = require_nonnegative(counts, "counts")
        demand = "it must be a whole number. Pass the arrivals that were counted in each period"
        self.counts = require(numpy_if_concrete(counts) % 1 == 0, counts, "counts", demand)
        self.lengths = jnp.broadcast_to(require_positive(lengths, "lengths"), counts.shape)

    def __len__(self) -> int:
        return len(self.counts)


class Record(NamedTuple):
    """The one prepared form of gaps and of counts: a sequence of observations.

    Attributes:
        values: The gaps; or the counts, with a row for those that share a length.
        lengths: The length of each row of counts. `None` for gaps.
        places: That of each observation in the flattened values. `None` if they are in order.
        size: The number of observations. Any beyond that are padding.
    """

    values: Float[EitherArray, " n"] | Float[EitherArray, "rows members"]
    lengths: Float[EitherArray, " rows"] | None
    places: Int[EitherArray, " steps"] | None
    size: Int[EitherArray, ""]

    @classmethod
    def of(cls, data: Counts | Numbers, like: DTypeLike | None = None) -> Self:
        """The argument `data`, checked, and at least as precise as the dtype `like`."""
        if isinstance(data, Counts):
            counts = as_float(data.counts, "counts", like)
            counts, lengths = numpy_if_concrete((counts, data.lengths.astype(counts.dtype)))
            return cls(counts[:, None], lengths, None, np.int32(len(counts)))
        if isinstance(data, Observations):
            raise ValueError(
                "`data` are `Observations`, which have no order. Pass an array of successive gaps, "
                "or `Counts`."
            )
        gaps = as_float(data, "data", like)
        if gaps.ndim != 1:
            raise ValueError(
                f"`data` has shape {gaps.shape}, but it must be one sequence of gaps, or `Counts`."
            )
        x = numpy_if_concrete(gaps)
        demand = "a gap must be finite and not negative. Sort the times, and take their differences"
        gaps = require((x >= 0) & (x < np.inf), x, "data", demand)
        return cls(gaps, None, None, np.int32(len(gaps)))

    @property
    def is_counts(self) -> bool:
        """Whether it holds counts, and not gaps."""
        return self.lengths is not None

    @property
    def steps(self) -> int:
        """The number of observations with their padding."""
        return len(self.values if self.places is None else self.places)

    def durations(self) -> EitherArray:
        """For a record in order: the time that each observation takes."""
        return self.values if self.lengths is None else self.lengths

    def arrivals(self) -> EitherArray:
        """For a record in order: the number of arrivals in each observation."""
        return self.values[:, 0] if self.is_counts else np.ones_like(self.values)

    def in_unit(self, unit: float) -> Self:
        """The record with its times divided by a unit."""
        if self.lengths is None:
            return self._replace(values=self.values / unit)
        return self._replace(lengths=self.lengths / unit)

    def padded(self) -> Self:
        """The record at one of the few lengths that programs are compiled for."""
        length = padded_length(self.steps, _SHARED_LENGTHS)
        if self.places is not None:
            return self._replace(places=extended(self.places, length))
        values, lengths = jax.tree.map(lambda x: extended(x, length), (self.values, self.lengths))
        return self._replace(values=values, lengths=lengths)


def extended(values: EitherArray, length: int) -> EitherArray:
    """The values, with the last repeated up to this length. Ones stand in if there are none."""
    xp = namespace(values)
    if not len(values):
        return xp.ones((length, *values.shape[1:]), values.dtype)
    return xp.pad(values, [(0, length - len(values))] + [(0, 0)] * (values.ndim - 1), mode="edge")
