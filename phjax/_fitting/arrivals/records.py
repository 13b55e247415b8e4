"""Gaps or counts as a fit needs them: in a unit of their own, with summaries that cost less."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from ..._core.inputs import Numbers, require_concrete, warn_if_float32
from ..._core.padding import padded_length
from ..._core.sharding import gathered
from ..._data.counts import Counts, Record, extended
from ..._data.rounding import residue_of_zero

# A search sees so many observations at most, and its finalists so many. A longer record is cut down
# to stretches that are spread evenly over it, so that slow regimes are seen too.
SEARCHED_STEPS = 2**13
FINALIST_STEPS = 2**17
_STRETCHES = 16
# Summaries replace each gap by the mean of its bin. The bins are equally wide in the logarithm.
COARSE_BINS = 64
FINE_BINS = 1024
# The square root of a Poisson count has a deviation of 1/2. Counts whose roots lie within this of
# each other lose two digits at most by sharing a circle.
_ROOT_WIDTH = 3.0
# So few circles for each length cost too little to try fewer first.
_FEW_CIRCLES = 3
# A state that is left within a tenth of the shortest positive gap explains only gaps of zero.
_SPIKE = 10.0
# Without zeros, no rate beyond so many times the fastest that the data show changes a likelihood.
_UNSEEN = 1e6


class ArrivalData(NamedTuple):
    """A concrete `record` in order, whose mean gap or period is 1, and the `unit` of that."""

    record: Record
    unit: float

    @classmethod
    def of(cls, data: Counts | Numbers) -> Self:
        """The argument `data`, which must take some time."""
        require_concrete(data=data)
        record = gathered(Record.of(data))
        warn_if_float32(record.values.dtype)
        if not record.is_counts and (residue := residue_of_zero(record.values)):
            record = record._replace(values=np.where(record.values > residue, record.values, 0))
        if not record.durations().any():
            raise ValueError("`data` take no time. Pass at least one positive gap, or one period.")
        unit = float(record.durations().mean(dtype=float))
        return cls(record.in_unit(unit), unit)

    @property
    def size(self) -> int:
        """The number of gaps or periods."""
        return int(self.record.size)

    @property
    def has_zeros(self) -> bool:
        """Whether some gaps are zero, so that the likelihood has no bound."""
        return not self.record.durations().all()

    @property
    def spike_rate(self) -> float:
        """The total rate of a state from which on it explains nothing but gaps of zero, if any."""
        durations = self.record.durations()
        fastest = max(self.record.arrivals().max(), 1) / durations[durations > 0].min()
        return float(fastest) * (_SPIKE if self.has_zeros else _UNSEEN)

    def in_own_unit(self, log_likelihood: float) -> float:
        """A log-likelihood of the record, as that of the data."""
        return log_likelihood - (0 if self.record.is_counts else self.size * np.log(self.unit))

    def forms(self, steps: int | None = None, bins: int | None = None) -> list[Record]:
        """Padded records of up to so many `steps`, with gaps in so many `bins` or else exact.

        All have one likelihood. Each is slower than the one before, and fails less often.
        """
        record = self.record if steps is None else _stretches(self.record, steps)
        if not record.is_counts:
            return [(record if bins is None else _binned(record, bins)).padded()]
        together = _grouped(record, np.zeros_like)
        near = _grouped(record, lambda counts: np.sqrt(counts) // _ROOT_WIDTH)
        alone = _grouped(record, lambda counts: counts)
        is_cheap = len(near.values) <= _FEW_CIRCLES * len(together.values)
        return [near, alone] if is_cheap else [together, near, alone]


def _stretches(record: Record, steps: int) -> Record:
    if record.steps <= steps:
        return record
    length = steps // _STRETCHES
    firsts = np.linspace(0, record.steps - length, _STRETCHES).astype(int)
    kept = (firsts[:, None] + np.arange(length)).ravel()
    lengths = None if record.lengths is None else record.lengths[kept]
    return Record(record.values[kept], lengths, None, np.int32(len(kept)))


def _binned(record: Record, bins: int) -> Record:
    """Zeros have a bin of their own. So have the shortest gaps, however far they reach."""
    gaps = record.values
    logs = np.log(gaps[gaps > 0])
    edges = np.exp(np.linspace(np.quantile(logs, 0.1 / bins), logs.max(), bins - 1)[:-1])
    index = np.searchsorted(np.append(0, edges), gaps).astype(np.int32)
    means = np.bincount(index, gaps, bins) / np.maximum(np.bincount(index, minlength=bins), 1)
    return Record(means.astype(gaps.dtype), None, index, record.size)


def _grouped(record: Record, label: Callable[[np.ndarray], np.ndarray]) -> Record:
    """The distinct counts, in a row for each length and each `label`."""
    pairs = np.stack([record.durations(), record.arrivals()], axis=1)
    distinct, of_step = np.unique(pairs, axis=0, return_inverse=True)
    lengths, counts = distinct.T
    is_first = np.append(True, (np.diff(lengths) != 0) | (np.diff(label(counts)) != 0))
    firsts = np.flatnonzero(is_first)
    rows = np.split(counts, firsts[1:])
    members = max(map(len, rows))
    width = padded_length(members, (1, 32))
    height = padded_length(len(rows), (1, 2, 4))
    values = extended(np.stack([extended(row, width) for row in rows]), height)
    row = np.cumsum(is_first) - 1
    places = (row * width + np.arange(len(counts)) - firsts[row]).astype(np.int32)
    index = places[of_step.ravel()]
    return Record(values, extended(lengths[firsts], height), index, record.size).padded()
