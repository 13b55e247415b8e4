"""Plots of a law beside its data."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._bayes import Posterior
from .._core.inputs import Numbers
from .._core.warnings import warn
from .._data import Observations, as_observations, concrete_rows
from .._data.empirical import Empirical, empirical
from .._data.observations import require_shape
from .._distributions import Loss
from .._distributions.continuous import ContinuousLoss
from .._distributions.loss import require_loss
from .._fitting import Fit
from ._drawing import axes_of, draw_curve, draw_histogram, grid_of, labelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A curve of so many points looks smooth.
_POINTS = 200
# Axes are logarithmic if the far values are so many times the median, which would vanish otherwise.
_WIDE_RANGE = 40


def density(
    distribution: Loss | Fit | Posterior,
    data: Observations | Numbers | None = None,
    *,
    x: Numbers | None = None,
    level: float = 0.95,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The density at `x`, over a histogram of `data`. An atom at zero is in neither."""
    law = _loss(distribution)
    if not isinstance(law, ContinuousLoss):
        raise ValueError(
            f"`distribution` is a {type(law).__name__}, which has no `pdf`. Use `plots.survival`."
        )
    estimate = _estimate(data)
    ax = axes_of(ax)
    low, high = _window(estimate)
    x = grid_of(x, np.linspace(low, _extent(law, estimate, 0.99)[1], _POINTS))
    heights = np.asarray(law.pdf(x)) / _mass_above(law, np.array([low]), high, closed=True)
    if estimate is not None:
        draw_histogram(ax, estimate, x, heights.max(where=heights < np.inf, initial=0))
    draw_curve(ax, x, heights, level, label)
    return labelled(ax, "x", "density")


def survival(
    distribution: Loss | Fit | Posterior,
    data: Observations | Numbers | None = None,
    *,
    x: Numbers | None = None,
    level: float = 0.95,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """P(X > x) of any `Loss` on a log scale, over the Kaplan-Meier or Turnbull estimate of `data`.

    The x axis is logarithmic too if the data or the law have a heavy tail.
    """
    law = _loss(distribution)
    estimate = _estimate(data)
    ax = axes_of(ax)
    low, high = _window(estimate)
    middle, far = _extent(law, estimate, 1 - 1e-4)
    heavy = far > _WIDE_RANGE * middle or law._has_heavy_tail
    grid = (
        np.geomspace(max(low, middle / 10), far, _POINTS)
        if heavy
        else np.linspace(low, far, _POINTS)
    )
    x = grid_of(x, grid)
    values = _mass_above(law, x, high) / _mass_above(law, np.array([low]), high, closed=True)
    if estimate is not None:
        heights = np.repeat(np.append(np.cumsum(estimate.mass[::-1])[::-1], np.nan), 2)[:-1]
        places = np.append(low, np.column_stack([estimate.lower, estimate.upper]))
        ax.plot(places, heights, color="0.2", linewidth=1, label="data", zorder=3)
    draw_curve(ax, x, values, level, label)
    ax.set(
        xscale="log" if heavy and x.min() > 0 else "linear", yscale="log", xlim=(x.min(), x.max())
    )
    if estimate is not None:
        ax.set_ylim(np.nanmin(heights[heights > 0]) / 10, 1.3)
    return labelled(ax, "x", "P(X > x)" if (low, high) == (0, np.inf) else "P(X > x | recorded)")


def mean_excess(
    distribution: Loss | Fit | Posterior,
    data: Observations | Numbers | None = None,
    *,
    x: Numbers | None = None,
    level: float = 0.95,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """E(X - x | X > x) of any `Loss`, over that of `data`. A line that rises shows a heavy tail.

    If the largest row is censored, the data do not show the mean. Both sides are then those of X
    capped at that censoring point. In a group, the data's mass counts at the middle.
    """
    law = _loss(distribution)
    estimate = _estimate(data)
    ax = axes_of(ax)
    low, high = _window(estimate)
    cap = high
    if estimate is not None and estimate.upper[-1] == np.inf and estimate.mass[-1] > 0:
        cap = estimate.lower[-1]
    x = grid_of(x, np.linspace(low, _extent(law, estimate, 0.995)[1], _POINTS, endpoint=False))
    if cap == np.inf:
        areas = np.asarray(law.stop_loss(x))
    else:
        limited = np.asarray(law.limited_mean(np.append(np.minimum(x, cap), cap)))
        hidden = np.asarray(law.sf(np.array([high]))) * (cap - x).clip(0)
        areas = limited[..., -1:] - limited[..., :-1] - hidden
    if np.isinf(areas).any():
        warn("The mean is infinite, and so is the mean excess. It is not drawn.")
    if estimate is not None:
        values = (estimate.lower + np.minimum(estimate.upper, cap)) / 2
        masses, totals = (
            np.cumsum(each[::-1])[::-1] for each in estimate.mass * [values**0, values]
        )
        thresholds = np.append(low, estimate.upper[:-1])
        is_shown = (masses > 0) & (thresholds <= x.max())
        excesses = totals[is_shown] / masses[is_shown] - thresholds[is_shown]
        ax.plot(thresholds[is_shown], excesses, ".", color="0.2", markersize=3, label="data")
    with np.errstate(invalid="ignore", divide="ignore"):
        draw_curve(ax, x, areas / _mass_above(law, x, high), level, label)
    capped = f", capped at {cap:.4g}" if cap < high else ""
    return labelled(ax, "x", f"mean excess over x{capped}")


def qq(
    distribution: Loss | Fit | Posterior,
    data: Observations | Numbers,
    *,
    level: float = 0.95,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The model's quantiles against those of `data`, at up to 100 levels that include both ends.

    The axes are logarithmic if the data or the law have a heavy tail.
    """
    law = _loss(distribution)
    estimate = _estimate(data)
    ax = axes_of(ax)
    if estimate is None:
        raise ValueError("`data` is None, but a quantile plot needs observations.")
    levels = np.cumsum(estimate.mass) - np.where(
        estimate.lower == estimate.upper, estimate.mass / 2, 0
    )
    shown = np.flatnonzero((estimate.upper > 0) & (estimate.upper < np.inf) & (levels < 1 - 1e-12))
    if not len(shown):
        raise ValueError("`data` has no quantile to show: it needs positive, uncensored values.")
    if len(shown) > 100:
        ranks = len(shown) / (1 + np.geomspace(2 * len(shown), 0.5 / len(shown), 100))
        shown = shown[np.unique(ranks.astype(int))]
    x = estimate.upper[shown]
    levels = levels[shown]
    low, high = estimate.window
    ends = np.asarray(law.cdf([low if low > 0 else -1, high]))
    targets = ends[..., :1] + levels * (ends[..., 1:] - ends[..., :1])
    quantile: Any = type(law).quantile
    for _ in law.batch_shape:
        quantile = jax.vmap(quantile)
    ax.plot(x, x, color="0.2", linewidth=1, label="perfect fit")
    draw_curve(ax, x, quantile(law, targets), level, label, marker=".", linestyle="")
    if x.max() > _WIDE_RANGE * np.median(x) or law._has_heavy_tail:
        ax.set(xscale="log", yscale="log")
    return labelled(ax, "quantile of the data", "quantile of the model")


def _loss(value: object) -> Loss:
    """The argument `distribution`: a loss, or the one that a fit or a posterior holds."""
    law = value.draws if isinstance(value, Posterior) else getattr(value, "distribution", value)
    return require_loss(law, "distribution")


def _estimate(data: Observations | Numbers | None) -> Empirical | None:
    if data is None:
        return None
    data = as_observations(data)
    require_shape(data, (), "data", "a plot")
    return empirical(concrete_rows(data))


def _window(estimate: Empirical | None) -> tuple[float, float]:
    return (0.0, np.inf) if estimate is None else estimate.window


def _extent(law: Loss, estimate: Empirical | None, level: float) -> np.ndarray:
    """The median and a high quantile of the positive values: in the data if any, else the model."""
    if estimate is not None and estimate.upper[-1] > 0:
        values = np.where(estimate.upper < np.inf, estimate.upper, estimate.lower)
        return np.quantile(
            values[values > 0],
            [0.5, level],
            weights=estimate.mass[values > 0],
            method="inverted_cdf",
        )
    positive = np.median(law.sf(0.0))
    quantiles = law.isf(positive * np.array([0.5, 1 - level]))
    return np.median(np.reshape(quantiles, (-1, 2)), axis=0)


def _mass_above(law: Loss, x: np.ndarray, high: float, closed: bool = False) -> np.ndarray:
    """P(x < X <= high), with the atom too if `closed` at zero."""
    tails = np.asarray(law.sf(np.append(np.where(closed & (x == 0), -1, x), high)))
    return np.maximum(tails[..., :-1] - tails[..., -1:], 0)
