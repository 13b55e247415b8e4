"""The nonparametric maximum-likelihood estimate of a law, to compare a fit with.

Turnbull (1976), "The empirical distribution function with arbitrarily grouped, censored and
truncated data". For truncation, with the correction of Frydman (1994), "A note on nonparametric
estimation of the distribution function from interval-censored and truncated observations".
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._core.warnings import warn
from .rows import Rows

# EM converges slowly on wide intervals. It stops at a change that no plot could show.
_MOST_ITERATIONS = 20_000
_TOLERANCE = 1e-8
_ROUGH_TOLERANCE = 1e-6


class Empirical(NamedTuple):
    """The `mass` on some rising, disjoint intervals or points, given the `window` of the data.

    The last interval may reach to infinity. The data do not say where in an interval its mass lies.
    """

    lower: Float[np.ndarray, " m"]
    upper: Float[np.ndarray, " m"]
    mass: Float[np.ndarray, " m"]
    window: tuple[float, float]


class _Support(NamedTuple):
    """Turnbull's innermost intervals, which alone can have mass, and the rows in their terms.

    Attributes:
        lower: The lower bound of each interval.
        upper: Its upper bound.
        event: For each row, the start and the stop of the range of intervals that it may lie in.
        window: The same for the range in which it could have been recorded.
        is_bounded: Whether the event has a finite upper bound.
    """

    lower: Float[np.ndarray, " m"]
    upper: Float[np.ndarray, " m"]
    event: tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " rows"]]
    window: tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " rows"]]
    is_bounded: Bool[np.ndarray, " rows"]


def empirical(rows: Rows, rough: bool = False) -> Empirical:
    """Turnbull's estimate from concrete rows. Without intervals it is Kaplan and Meier's.

    A `rough` one is for simulated rows. It stops sooner, and gives no warning.
    """
    tolerance = _ROUGH_TOLERANCE if rough else _TOLERANCE
    lower, upper, left, right = (np.asarray(bound, float) for bound in rows.bounds)
    left = left.clip(0)
    weights = np.asarray(rows.weights, float)
    support = _support(lower, upper, left, right)
    needs_one_step = not (rows.kinds.intervals or rows.kinds.right_truncation)
    survival = np.linspace(1, 0, len(support.lower) + 1)
    for _ in range(_MOST_ITERATIONS):
        previous = survival
        survival = _em_step(previous, support, weights)
        if needs_one_step or np.abs(survival - previous).max() < tolerance:
            break
    else:
        if not rough:
            warn("The empirical survival function has not converged.")
    window_start, _ = support.window
    if not rough and (survival[window_start] == 0).any():
        warn(
            "At some point no row of `data` is at risk, so the estimate ends there and leaves out "
            "the rows whose `left_truncation` is later. Take those rows on their own."
        )
    return Empirical(support.lower, support.upper, -np.diff(survival), (left.min(), right.max()))


def _support(lower: np.ndarray, upper: np.ndarray, left: np.ndarray, right: np.ndarray) -> _Support:
    """The innermost intervals of events (lower, upper] within windows from `left` to `right`."""
    x = lower.clip(0)
    edges = np.unique(np.concatenate([x, upper, left, right, [np.inf]]))

    # The line is cut into pieces: 2j is the point edges[j], and 2j + 1 the open interval after it.
    def piece(points: np.ndarray) -> np.ndarray:
        return 2 * np.searchsorted(edges, points)

    infinity = 2 * len(edges) - 2
    window_first = piece(left)
    window_last = piece(right)
    excludes_lower = (lower < upper) & (lower >= 0)
    event_first = np.maximum(piece(x) + excludes_lower, window_first)
    event_last = np.minimum(piece(upper), window_last)

    # An innermost interval runs from a piece that opens an event or follows a window, to the next
    # that closes an event or precedes a window, with no other opening between.
    opens = np.unique([*event_first, *window_last[window_last < infinity] + 1])
    closes = np.unique([*event_last, *window_first - 1, infinity])
    closes = closes[np.searchsorted(closes, opens)]
    is_innermost = np.append(closes[:-1] < opens[1:], True)
    opens = opens[is_innermost]
    closes = closes[is_innermost]

    def intervals(first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.searchsorted(opens, first), np.searchsorted(opens, last, "right")

    return _Support(
        lower=edges[opens // 2],
        upper=edges[(closes + 1) // 2],
        event=intervals(event_first, event_last),
        window=intervals(window_first, window_last),
        is_bounded=event_last < infinity,
    )


def _em_step(
    survival: Float[np.ndarray, " m+1"], support: _Support, weights: Float[np.ndarray, " rows"]
) -> Float[np.ndarray, " m+1"]:
    """The next survival function before each interval: hazard = expected events / number at risk.

    On the hazards, right censoring and left truncation hide nothing, so they need no iteration.
    """
    count = len(support.lower)
    event_start, event_stop = support.event
    window_start, window_stop = support.window
    tiny = np.finfo(float).tiny

    def over(start: np.ndarray, stop: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """For each interval, the sum of the `amounts` of the rows whose range holds it."""
        changes = np.bincount(start, amounts, count + 1) - np.bincount(stop, amounts, count + 1)
        return np.cumsum(changes)[:count]

    event_probability = np.maximum(survival[event_start] - survival[event_stop], tiny)
    window_probability = np.maximum(survival[window_start] - survival[window_stop], tiny)
    weight_per_mass = support.is_bounded * weights / event_probability
    total_per_mass = over(event_start, event_stop, weight_per_mass)
    events = -np.diff(survival) * total_per_mass

    # At risk are the rows before their event, the values that right truncation hid, and the rows
    # within their event, by the probability that they have lasted so far.
    hidden = weights * survival[window_stop] / window_probability
    at_risk = over(window_start, event_start, weights) + over(window_start, window_stop, hidden)
    beyond_event = over(event_start, event_stop, weight_per_mass * survival[event_stop])
    at_risk += total_per_mass * survival[:-1] - beyond_event
    hazard = np.clip(events / np.maximum(at_risk, tiny), 0, 1)
    return np.cumprod([1, *(1 - hazard[:-1]), 0])
