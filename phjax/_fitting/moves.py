"""What moves the data before the chain sees it: a clock, and covariates.

The further parameters of a search are the two coordinates of `clock_search`, and then a coefficient
for each covariate. Under the effect "start" each has a row of them, with one for each phase, and
the first covariate is a constant: its row stands for `pi`, of which a table gives only the sum.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._data import Rows
from .._data.rows import padded_size
from .._distributions.clocks import CLOCKS
from . import clock_search
from .clock_search import TAILS

EFFECTS = ("time", "intensity", "start")


class Move(NamedTuple):
    """Which further parameters a fit has. The default has none.

    Attributes:
        tail: The clock, if there is one.
        effect: How the covariates act, if there are any.
        fits_clock: Whether the clock is fitted, or held where it starts.
        log_reach: The log of the largest value in the data, in the unit of the search.
    """

    tail: str | None = None
    effect: str | None = None
    fits_clock: bool = True
    log_reach: float = 0.0

    @property
    def moves(self) -> bool:
        """Whether there are further parameters."""
        return self.tail is not None or self.effect is not None

    @property
    def settings(self) -> tuple[float, float, float]:
        """What `moved` is told as numbers, so that all clocks share one program."""
        return TAILS.index(self.tail), self.effect == "time", self.log_reach

    def size(self, phases: int, covariates: int) -> int:
        """The number of further parameters."""
        return self.moves * (2 + covariates * (phases if self.effect == "start" else 1))

    def free(self, size: int) -> np.ndarray:
        """Which of so many further parameters are fitted."""
        of_clock = clock_search.fitted(self.tail if self.fits_clock else None)
        return np.append(of_clock, np.ones(size, bool))[:size]

    def scales(self, extras: np.ndarray) -> np.ndarray:
        """The size of each further parameter at which the curvature is about 1."""
        scales = np.ones_like(extras)
        if self.tail is not None:
            scales[..., 0], of_data = clock_search.scales(self.tail, extras)
            scales[..., 2:] = of_data[..., None] if self.effect == "time" else 1
        return scales

    def clock(self, extras: np.ndarray, dtype: Any) -> tuple[float, float]:
        """The unit and the power of the clock."""
        assert self.tail is not None
        return clock_search.unit_and_power(self.tail, extras[:2], self.log_reach, dtype)

    def times(self, x: np.ndarray, extras: np.ndarray, dtype: Any) -> np.ndarray:
        """The clock's time at some points of the search, not yet divided by that at 1."""
        if self.tail is None:
            return x
        unit, power = self.clock(extras, dtype)
        z = np.resize(x / unit, padded_size(len(x), 512)).astype(dtype)
        return np.asarray(_time(TAILS.index(self.tail), z, np.asarray(power, dtype)), float)[
            : len(x)
        ]


class Moved(NamedTuple):
    """Rows as the chain sees them.

    Attributes:
        gains: The log of the derivative of the move, which a density gains. Zero for other rows.
        logits: If the start depends on the row: those of its phases, in place of `pi`.
    """

    rows: Rows
    gains: Any = 0.0
    logits: Float[Array, "rows p"] | None = None


def seen_by_chain(law: Any, rows: Rows) -> Moved:
    """The rows on the clock of a single law, if it has one."""
    if getattr(law, "tail", None) is None:
        return Moved(rows)
    return _on_clock(rows, partial(_reading, law.tail, power=law.power), 1 / law.unit, 0.0)


def moved(rows: Rows, extras: Array, settings: Array, mixes: bool) -> Moved:
    """The rows at some further parameters, for the `settings` of a `Move`."""
    which, scales_time, log_reach = settings
    log_speed = log_intensity = jnp.zeros((), extras.dtype)
    logits = None
    if rows.covariates is not None:
        coefficients = extras[2:].reshape(rows.covariates.shape[1], -1)
        if mixes:
            coefficients = coefficients.at[0].set(log_shares(coefficients[0], extras.dtype))
        effects = jnp.dot(rows.covariates, coefficients, precision=lax.Precision.HIGHEST)
        if mixes:
            logits = effects
        else:
            log_speed = -scales_time * effects[:, 0]
            log_intensity = (1 - scales_time) * effects[:, 0]

    def clock(z: Array) -> tuple[Array, Array]:
        branches = [partial(_searched, tail) for tail in TAILS]
        return lax.switch(which.astype(jnp.int32), branches, z, extras[:2], log_reach)

    return _on_clock(rows, clock, jnp.exp(log_speed), log_intensity)._replace(logits=logits)


def log_shares(intercepts: Any, dtype: Any) -> Any:
    """The logarithms of `pi` at the center, less the largest. None lets its entry underflow."""
    least = 0.8 * float(np.log(np.finfo(dtype).tiny))
    return intercepts.__array_namespace__().maximum(intercepts - intercepts.max(), least)


def _reading(tail: str, z: Array, power: Array) -> tuple[Array, Array]:
    return CLOCKS[tail].time(z, power), CLOCKS[tail].log_rate(z, power)


def _searched(tail: str | None, x: Array, coordinates: Array, log_reach: Array) -> tuple[Any, Any]:
    """The time at x and its log rate, on the clock that shows 1 at 1."""
    if tail is None:
        return x, jnp.zeros_like(x)
    unit, power = clock_search.unit_and_power(tail, coordinates, log_reach, x.dtype)
    time, log_rate = _reading(tail, jnp.append(x, 1) / unit, power)
    # A quotient's derivative would form the square of the time.
    log_norm = jnp.log(time[-1])
    time, log_rate = time[:-1] * jnp.exp(-log_norm), log_rate[:-1] - log_norm - jnp.log(unit)
    return time.reshape(x.shape), log_rate.reshape(x.shape)


@jax.jit
def _time(which: Array, z: Array, power: Array) -> Array:
    return lax.switch(which - 1, [CLOCKS[tail].time for tail in CLOCKS], z, power)


def _on_clock(
    rows: Rows, clock: Callable[[Array], tuple[Array, Array]], speed: Any, log_intensity: Any
) -> Moved:
    """Every positive bound x becomes exp(`log_intensity`) times the time of `clock(speed * x)`."""
    holds, limits = rows.holds, jnp.finfo(rows.weights.dtype)
    needed = [True, holds.intervals, holds.left_truncation, holds.right_truncation]
    bounds = jnp.stack([bound for bound, need in zip(rows.bounds, needed, strict=True) if need])
    speed, intensity = (jnp.broadcast_to(x, bounds.shape) for x in (speed, jnp.exp(log_intensity)))

    def read(bounds: Array) -> tuple[Array, Array, Array]:
        inside = (bounds > 0) & (bounds < jnp.inf)
        return inside, *clock(jnp.where(inside, jnp.where(inside, bounds, 1) * speed, 1))

    if holds.intervals or holds.right_truncation:
        # An upper end at which the clock overflows is as good as none, and must pass no gradient.
        is_upper = np.array([False, True, False, True])[needed, None]
        far = lax.stop_gradient(read(bounds)[1] * intensity) > limits.max**0.9
        bounds = jnp.where(is_upper & far, jnp.inf, bounds)
    inside, time, log_rate = read(bounds)
    # No positive value may turn into an observation of the atom.
    times = iter(jnp.where(inside, jnp.maximum(time * intensity, limits.tiny), bounds))
    lower, upper, left, right = (
        next(times) if need else bound for bound, need in zip(rows.bounds, needed, strict=True)
    )
    exact = rows.lower == rows.upper
    if holds.intervals:  # Nor may an interval turn into a value.
        upper = jnp.maximum(upper, lower * (1 + limits.eps))
        upper = jnp.where((rows.upper > 0) & (upper <= 2 * limits.tiny), jnp.nan, upper)
    gains = jnp.where(exact, log_rate[0] + jnp.log(speed[0]) + log_intensity, 0)
    return Moved(rows.with_bounds([lower, jnp.where(exact, lower, upper), left, right]), gains)
