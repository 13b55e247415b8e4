"""Random starts for a model with a clock or covariates.

The auxiliary parameters are drawn first. They turn the data into times of the chain, and the chain
is then drawn to suit those times. As in `starts.py`, the ranges are empirical.

Covariates have one of three effects, which `_likelihood.Coefficients` defines: they scale the
"time" or the "intensity", or they choose the "start" of the chain.
"""

import numpy as np

from ..._distributions.clocks.clock_types import ClockType, Growth
from ..optimize.problem import Problem
from ..parameters.clock_coordinates import COORDINATES, free_coordinates, size_scale
from .starts import ContinuousStarts, Start

# The times of a start stay within this factor of 1, so that its rates stay within their bound.
_TIME_RANGE = 1e15
# The least entry of `pi` at a start of the effect "start". A logit far out has no gradient.
_LEAST_SHARE = 1e-3


class AuxiliaryStarts:
    """`Starts` for a problem with auxiliary parameters."""

    def __init__(self, rng: np.random.Generator, phases: int, problem: Problem):
        self.rng = rng
        self.phases = phases
        self._specification = problem.specification
        self._clock_type = problem.specification.clock_type
        self._effect = problem.specification.effect
        self._dtype = problem.dtype
        rows = problem.coarse_rows
        if (rows.midpoints > 0).any():
            rows = rows[rows.midpoints > 0]
        self._weights = rows.weights
        self._log_values = np.log(np.where(rows.midpoints > 0, rows.midpoints, 1))
        self._covariates = np.zeros((len(rows), 0)) if rows.covariates is None else rows.covariates
        self._offset = np.zeros(len(rows)) if rows.offset is None else rows.offset
        if self._effect == "time":
            self._log_values = self._log_values - self._offset
        # For whitened covariates, least squares on the logarithms is this one product.
        centered = self._log_values - np.average(self._log_values, weights=self._weights)
        self._least_squares = centered * self._weights @ self._covariates

    def draw(self, structure: str) -> Start:
        """A new random start, with coefficients near those of least squares."""
        coefficients = self._least_squares * self.rng.uniform(0.5, 1.2)
        if self._effect == "start":
            coefficients = np.zeros_like(coefficients)
        residuals = np.exp(self._log_values - self._covariates @ coefficients)
        clock = _draw_clock(self.rng, self._clock_type, *_sort(residuals, self._weights))
        if self._effect == "intensity":  # Larger values have lower rates.
            coefficients = -coefficients / size_scale(self._clock_type, clock)
        start = self._chain_starts(clock, coefficients).draw(structure)
        return self._with_auxiliary(start, clock, coefficients)

    def vary(self, parent: Start, structure: str) -> Start:
        """A random neighbour of a good model, with a clock nearby and a varied chain."""
        old_clock, old_coefficients = np.split(parent.auxiliary, [COORDINATES])
        clock = _perturb_clock(
            self.rng, self._clock_type, old_clock, self._specification.log_largest
        )
        coefficients = old_coefficients
        if self._effect == "intensity":  # Keep the ratios of the values that the coefficients give.
            change = size_scale(self._clock_type, old_clock) / size_scale(self._clock_type, clock)
            coefficients = old_coefficients * change
        if self._effect == "start":
            starts = np.append(self._mean_pi(old_coefficients), 0)
            parent = parent._replace(table=np.vstack([starts, parent.table[1:]]))
            coefficients = np.zeros_like(self._least_squares)
        start = self._chain_starts(clock, coefficients).vary(parent, structure)
        return self._with_auxiliary(start, clock, coefficients)

    def _mean_pi(self, coefficients: np.ndarray) -> np.ndarray:
        """Under the effect "start", the mean of `pi` over the rows."""
        logits = self._covariates @ coefficients.reshape(-1, self.phases)
        shares = np.exp(logits - logits.max(-1, keepdims=True))
        return np.average(shares / shares.sum(-1, keepdims=True), 0, self._weights)

    @np.errstate(all="ignore")
    def _chain_starts(self, clock: np.ndarray, coefficients: np.ndarray) -> ContinuousStarts:
        """Starts for the times that the chain sees under this clock and these coefficients."""
        predictor = self._covariates @ coefficients
        log_values = self._log_values - predictor if self._effect == "time" else self._log_values
        values_and_one = np.exp(np.append(log_values, 0))
        readings = self._specification.times(values_and_one, clock, self._dtype)
        times = readings[:-1] / readings[-1]
        if self._effect == "intensity":
            times = times * np.exp(predictor + self._offset)
        times = np.nan_to_num(times, nan=1).clip(1 / _TIME_RANGE, _TIME_RANGE)
        return ContinuousStarts(self.rng, self.phases, *_sort(times, self._weights))

    def _with_auxiliary(self, start: Start, clock: np.ndarray, coefficients: np.ndarray) -> Start:
        if self._effect != "start":
            return start._replace(auxiliary=np.append(clock, coefficients))
        # The intercepts take over `pi`. The phases have new roles, so all else starts at zero.
        by_phase = np.zeros((len(coefficients), self.phases))
        by_phase[0] = np.log(start.table[0, :-1].clip(_LEAST_SHARE))
        table = start.table.copy()
        table[0, :-1] = 1
        return start._replace(table=table, auxiliary=np.append(clock, by_phase))


def _draw_clock(
    rng: np.random.Generator, clock_type: ClockType, values: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Random coordinates of a clock, for data that are like rising `values` around 1."""
    logs = np.log(values)
    centered = logs - np.average(logs, weights=weights)
    # The floor keeps the power below about 100 for data that do not vary.
    spread = np.sqrt(np.average(centered**2, weights=weights)).clip(0.02)
    # The unit lies anywhere from the low end of the data to just beyond them.
    log_unit = rng.uniform(-1.5 * spread, max(logs[-1], 0) + 0.5)
    # The logarithm of a Weibull value has the spread 1.28 / power, and of a log-logistic 1.81.
    shape = np.log(1.5 / spread) + 0.35 * rng.normal()
    if (
        clock_type.growth is Growth.EXPONENTIAL
    ):  # Its time overflows unless the unit is near the largest value.
        log_unit = logs[-1] + rng.uniform(-2, 1.5)
    elif clock_type.least_power > 0:  # The coordinate is the root of the excess over that power.
        shape = np.sqrt(min(np.exp(shape), 10) * rng.uniform(0.1, 1.5))
    return np.where(free_coordinates(clock_type), [log_unit, shape], 0)


def _perturb_clock(
    rng: np.random.Generator, clock_type: ClockType, clock: np.ndarray, log_largest: float
) -> np.ndarray:
    """Random coordinates near those of a clock, and back from any limit, which has no gradient."""
    spreads = [0.3 * size_scale(clock_type, clock), 0.1]
    log_unit, shape = clock + rng.normal(size=COORDINATES) * spreads
    log_unit = np.clip(log_unit, -10, log_largest + 1)
    return np.where(free_coordinates(clock_type), [log_unit, shape], 0)


def _sort(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values in rising order, and their weights."""
    order = np.argsort(values, kind="stable")
    return values[order], weights[order]
