"""Which clock and which effect of covariates a fit has, and the auxiliary parameters that follow.

The auxiliary parameters are all but the chain, in one flat vector. A model with neither a clock nor
covariates has none. Otherwise they are:

- The two coordinates of the clock (`clock_coordinates.py`). Without a clock they are zero.
- A coefficient for each whitened covariate. Under the effect "start" each covariate has a row of
  them, with one for each phase, and the first covariate is the constant 1. Its row, the
  intercepts, stands for `pi`, of which the table then gives only the sum.
"""

from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array

from ..._core.namespaces import EitherArray, assigned, namespace
from ..._distributions.clocks.clock_types import CLOCKS, ClockType, clock_or_plain
from .clock_coordinates import (
    COORDINATES,
    clock_times,
    free_coordinates,
    size_scale,
    unit_and_power,
)

# The values of the argument `tail`.
TAILS = (None, *CLOCKS)
# The values of the argument `effect`, and what a report says of the coefficients under each.
EFFECTS = {
    "time": "exp(coefficient) scales the variable",
    "intensity": "exp(coefficient) scales every rate",
    "start": "log odds of starting in a phase, against phase 0",
}

Vector = TypeVar("Vector", np.ndarray, Array)


def require_tail(tail: object, other_choices: str = "") -> str | None:
    """The argument `tail`, which must name a clock or be `None`."""
    if not isinstance(tail, str | None) or tail not in TAILS:
        raise ValueError(f"`tail` is {tail!r}, but it must be one of {TAILS}{other_choices}.")
    return tail


class Specification(NamedTuple):
    """What a fitted model has beside its chain. The default has nothing.

    Attributes:
        tail: The name of its clock, if it has one.
        effect: How its covariates act, if it has any.
        fits_clock: Whether the clock is fitted, or held where it starts.
        log_largest: The log of the largest bound in the data, in the unit of the problem. It
            limits the unit of the clock, and `Problem.of` sets it.
    """

    tail: str | None = None
    effect: str | None = None
    fits_clock: bool = True
    log_largest: EitherArray = 0.0

    @property
    def clock_type(self) -> ClockType:
        """The type of the clock, which is `PLAIN` if there is none."""
        return clock_or_plain(self.tail)

    @property
    def has_clock(self) -> bool:
        """Whether there is a clock."""
        return self.tail is not None

    @property
    def has_free_clock(self) -> bool:
        """Whether there is a clock, and it is fitted."""
        return self.has_clock and self.fits_clock

    @property
    def has_auxiliary(self) -> bool:
        """Whether there are auxiliary parameters."""
        return self.has_clock or self.effect is not None

    def auxiliary_count(self, phases: int, covariates: int) -> int:
        """The number of auxiliary parameters, for so many phases and columns of covariates."""
        if not self.has_auxiliary:
            return 0
        return COORDINATES + covariates * (phases if self.effect == "start" else 1)

    def is_free(self, count: int) -> np.ndarray:
        """For each of so many auxiliary parameters, whether it is fitted."""
        is_free = np.ones(count, bool)
        if count:
            is_free[:COORDINATES] = free_coordinates(self.clock_type) if self.fits_clock else False
        return is_free

    def scales(self, auxiliary: EitherArray) -> EitherArray:
        """For each auxiliary parameter, the step over which the objective bends by about 1."""
        scales = namespace(auxiliary).ones_like(auxiliary)
        if self.has_clock:
            # The unit and the effect "time" both shift the log of the size that the clock is given.
            scale = size_scale(self.clock_type, auxiliary)
            scales = assigned(scales, np.s_[..., 0], scale)
            if self.effect == "time":
                scales = assigned(scales, np.s_[..., COORDINATES:], scale[..., None])
        return scales

    def unit_and_power(self, auxiliary: EitherArray, dtype: np.dtype) -> tuple[EitherArray, ...]:
        """The parameters of the clock, in the unit of the problem. Without a clock both are 1."""
        if not self.has_clock:
            return np.float64(1), np.float64(1)
        return unit_and_power(self.clock_type, auxiliary[:COORDINATES], self.log_largest, dtype)

    def times(self, x: np.ndarray, auxiliary: EitherArray, dtype: np.dtype) -> EitherArray:
        """The clock's own time at a flat array of values, in the unit of the problem."""
        if not self.has_clock:
            return x
        unit, power = self.unit_and_power(auxiliary, dtype)
        return clock_times(self.clock_type, x / unit, power, dtype)


def bounded_intercepts(intercepts: Vector, dtype: np.dtype) -> Vector:
    """The intercepts of the effect "start", less the largest, and above where `pi` underflows."""
    least = 0.8 * float(np.log(np.finfo(dtype).tiny))  # The rest of the range is for covariates.
    return intercepts.__array_namespace__().maximum(intercepts - intercepts.max(), least)
