"""The nonparametric maximum-likelihood estimate of a law, to hold a fit against."""

from typing import NamedTuple

import numpy as np

from .._warnings import warn
from .rows import Rows


class Empirical(NamedTuple):
    """Masses on rising, disjoint stretches, each a point or an interval, given the `window`.

    The last stretch may reach to infinity. Within a stretch the data says nothing.
    """

    lower: np.ndarray
    upper: np.ndarray
    mass: np.ndarray
    window: tuple[float, float]


def empirical(rows: Rows) -> Empirical:
    """Turnbull's estimate, by EM on the hazards. Without intervals one step is Kaplan-Meier."""
    lower, upper, left, right = (np.asarray(bound, float) for bound in rows.bounds)
    x, left, weights = lower.clip(0), left.clip(0), np.asarray(rows.weights, float)
    # Cell 2j is the point edges[j], and cell 2j + 1 the open interval after it. A row could lie in
    # the cells first to last, and was at risk of being recorded in the cells entry to leave.
    edges = np.unique(np.concatenate([x, upper, left, right, [np.inf]]))
    entry, leave = 2 * np.searchsorted(edges, left), 2 * np.searchsorted(edges, right)
    is_open = (lower < upper) & (lower >= 0)
    first = np.maximum(2 * np.searchsorted(edges, x) + is_open, entry)
    last = np.minimum(2 * np.searchsorted(edges, upper), leave)
    end = 2 * len(edges) - 2

    # Mass belongs only where a stretch that some row opens is closed before another opens.
    opens, closes = (
        np.unique([*first, *leave[leave < end] + 1]),
        np.unique([*last, *entry - 1, end]),
    )
    closes = closes[np.searchsorted(closes, opens)]
    innermost = np.append(closes[:-1] < opens[1:], True)
    opens, closes = opens[innermost], closes[innermost]
    bounded, size = last < end, len(opens)
    first, entry = np.searchsorted(opens, first), np.searchsorted(opens, entry)
    after, beyond = np.searchsorted(opens, last, "right"), np.searchsorted(opens, leave, "right")

    def spread(start: np.ndarray, stop: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        steps = np.bincount(start, amounts, size + 1) - np.bincount(stop, amounts, size + 1)
        return np.cumsum(steps)[:size]

    survival = np.linspace(1, 0, size + 1)
    for _ in range(20_000):
        tiny = np.finfo(float).tiny
        shares = bounded * weights / np.maximum(survival[first] - survival[after], tiny)
        unseen = weights * survival[beyond] / np.maximum(survival[entry] - survival[beyond], tiny)
        density = spread(first, after, shares)
        at_risk = spread(entry, first, weights) + spread(entry, beyond, unseen)
        at_risk += density * survival[:-1] - spread(first, after, shares * survival[after])
        hazard = np.clip(-np.diff(survival) * density / np.maximum(at_risk, tiny), 0, 1)
        previous, survival = survival, np.cumprod([1, *(1 - hazard[:-1]), 0])
        if (
            not (rows.holds.intervals or rows.holds.right_truncation)
            or np.abs(survival - previous).max() < 1e-8
        ):
            break
    else:
        warn("The empirical survival function has not converged.")
    if (survival[entry] == 0).any():
        warn(
            "At some point no row of `data` is at risk, so the estimate ends there and leaves out "
            "the rows whose `left_truncation` is later. Plot those rows on their own."
        )
    bounds = edges[opens // 2], edges[(closes + 1) // 2]
    return Empirical(*bounds, -np.diff(survival), (left.min(), right.max()))
