"""A fitted law together with its data, and where those data lie on the law's clock."""

from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from ..._data import Rows
from ..._distributions.clocks.clock_types import ClockType
from ..._likelihood.model import Distribution
from ..parameters.clock_coordinates import clock_times
from ..parameters.laws import clocked


class FittedLaw(NamedTuple):
    """A single concrete law, and the rows that it was fitted to. All diagnostics read only this.

    The methods about sizes and times need a law on a clock. A size is what the clock is given,
    x / `unit`, and a time is what the chain is given.

    Attributes:
        law: The law, which in a regression is the baseline.
        rows: The data, as NumPy arrays in their own unit.
        effect: How the covariates act, if there are any.
        predictor: For the effects "time" and "intensity", each row's (w - center) . b + offset.
    """

    law: Distribution
    rows: Rows
    effect: str | None = None
    predictor: np.ndarray | float = 0.0

    @classmethod
    def of_regression(
        cls,
        baseline: Distribution,
        rows: Rows,
        effect: str,
        center: np.ndarray,
        coefficients: ArrayLike,
    ) -> "FittedLaw":
        """The fitted law of a regression whose `baseline` holds at the covariates `center`."""
        if effect == "start":
            return cls(baseline, rows, effect)
        predictor = (rows.covariates - center) @ np.asarray(coefficients, float).ravel()
        if rows.offset is not None:
            predictor = predictor + rows.offset
        return cls(baseline, rows, effect, predictor)

    @property
    def clock_type(self) -> ClockType:
        """The type of the law's clock, which is `PLAIN` if it has none."""
        return self.law._clock_type

    @property
    def unit(self) -> float:
        """The unit of the clock."""
        return float(clocked(self.law).unit)

    @property
    def power(self) -> float:
        """The power of the clock."""
        return float(clocked(self.law).power)

    @property
    def dtype(self) -> np.dtype:
        """The precision of the data."""
        return self.rows.weights.dtype

    def times(self, sizes: np.ndarray) -> np.ndarray:
        """The time that the clock shows at each of a flat array of sizes."""
        return clock_times(self.clock_type, sizes, self.power, self.dtype)

    @np.errstate(divide="ignore")
    def log_sizes(self, x: np.ndarray) -> np.ndarray:
        """For a bound x of each row, log(x / `unit`), less the effect "time" of its covariates."""
        logs = np.log(np.maximum(x, 0), dtype=float) - np.log(self.unit)
        return logs - self.predictor if self.effect == "time" else logs

    def finite_log_sizes(self) -> np.ndarray:
        """`log_sizes` of every positive, finite bound and truncation point, in a flat array."""
        logs = np.concatenate([self.log_sizes(bound) for bound in self.rows.bounds])
        return logs[np.isfinite(logs)]

    @np.errstate(divide="ignore", over="ignore")
    def log_times(self, x: np.ndarray) -> np.ndarray:
        """For a bound x of each row, the log of the time that the baseline's chain has run."""
        logs = np.log(self.times(np.exp(self.log_sizes(x))))
        return logs + self.predictor if self.effect == "intensity" else logs

    def median_bound(self) -> float:
        """The median of all lower and upper bounds, as values of the baseline, or else NaN.

        As many rows are known to lie below it as above it. A row that was censored early has a
        bound on each side, so it does not draw this median away from the events.
        """
        rows = self.rows
        # The effect "intensity" acts on times, so only times can be compared across rows.
        compares_times = self.effect == "intensity"
        logs_of = self.log_times if compares_times else self.log_sizes
        logs = np.append(logs_of(rows.lower), logs_of(rows.upper))
        finite = logs[np.isfinite(logs)]
        if not len(finite):
            return np.nan
        order = np.argsort(logs)
        weights = np.tile(np.where(rows.is_zero, 0, rows.weights), 2)
        log_median = weighted_median(logs[order], weights[order])
        median = np.exp(np.clip(log_median, finite.min(), finite.max()))
        if compares_times:
            median = self.clock_type.size(median.astype(self.dtype), clocked(self.law).power)
        positive = rows.largest_bound[rows.largest_bound > 0]
        return float(np.clip(self.unit * float(median), positive.min(), positive.max()))

    def with_rows_at(self, index: np.ndarray) -> "FittedLaw":
        """The same law, with some of its rows."""
        predictor = np.broadcast_to(self.predictor, len(self.rows))[index]
        return self._replace(rows=self.rows[index], predictor=predictor)


def weighted_median(rising: np.ndarray, weights: np.ndarray) -> np.float64:
    """The median of rising values. Of two middle ones it is the lower."""
    almost_half = 0.4999  # At exactly a half, rounding would decide between the two.
    return rising[np.searchsorted(np.cumsum(weights), almost_half * weights.sum())]
