"""Plots of fits, posterior draws and ruin curves. They need the `plot` extra.

Each function draws on `ax`, or on a new figure, and returns the axes. A batch of models, such as
posterior draws, appears as its mean with a pointwise credible band of probability `level`. Data may
be censored and truncated. Truncated data shows only the law within its window, so the model is then
drawn conditional on that window too.
"""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ._bayes import Posterior
from ._data import Observations, as_observations, settled
from ._data.empirical import Empirical, empirical
from ._data.observations import require_shape
from ._distributions import PhaseType
from ._distributions.arguments import require_distribution
from ._distributions.clocked import Clocked
from ._fitting import Fit
from ._inputs import Numbers, as_float, probability

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["density", "qq", "ruin", "survival", "trace"]

_POINTS = 200
Law = PhaseType | Clocked


def density(
    distribution: Law | Fit | Posterior,
    data: Observations | Numbers | None = None,
    *,
    x: Numbers | None = None,
    level: float = 0.95,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The density at `x`, over a histogram of `data`. An atom at zero is in neither."""
    law, estimate, ax = _law(distribution), _estimate(data), _axes(ax)
    low, high = _window(estimate)
    x = _grid(x, np.linspace(low, _extent(law, estimate, 0.99)[1], _POINTS))
    heights = np.asarray(law.pdf(x)) / _mass_above(law, np.array([low]), high, closed=True)
    if estimate is not None:
        seen = (estimate.upper > 0) & (estimate.upper < np.inf)
        lower, upper, mass = (part[seen] for part in estimate[:3])
        if len(mass) and (lower < upper).all():
            edges, masses = _bars(
                lower, upper, mass, 3 * heights.max(where=heights < np.inf, initial=0)
            )
            widths = np.diff(edges)
            ax.bar(edges[:-1], masses / widths, widths, align="edge", color="0.8", label="data")
        else:
            bins = np.linspace(x.min(), x.max(), int(np.clip(2 * len(mass) ** 0.5, 5, 60)))
            covered = np.clip((bins[:, None] - lower) / np.maximum(upper - lower, 1e-300), 0, 1)
            covered[-1, upper <= bins[-1]] = 1
            ax.stairs(
                np.diff(covered @ mass) / np.diff(bins), bins, fill=True, color="0.8", label="data"
            )
    _curve(ax, x, heights, level, label)
    return _labelled(ax, "x", "density")


def survival(
    distribution: Law | Fit | Posterior,
    data: Observations | Numbers | None = None,
    *,
    x: Numbers | None = None,
    level: float = 0.95,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """P(X > x) on a log scale, over the Kaplan-Meier or Turnbull estimate from `data`.

    The x axis is logarithmic too if the data or the law have a heavy tail.
    """
    law, estimate, ax = _law(distribution), _estimate(data), _axes(ax)
    low, high = _window(estimate)
    middle, far = _extent(law, estimate, 1 - 1e-4)
    heavy = far > 40 * middle or _is_heavy(law)
    grid = (
        np.geomspace(max(low, middle / 10), far, _POINTS)
        if heavy
        else np.linspace(low, far, _POINTS)
    )
    x = _grid(x, grid)
    values = _mass_above(law, x, high) / _mass_above(law, np.array([low]), high, closed=True)
    if estimate is not None:
        heights = np.repeat(np.append(np.cumsum(estimate.mass[::-1])[::-1], np.nan), 2)[:-1]
        places = np.append(low, np.column_stack([estimate.lower, estimate.upper]))
        ax.plot(places, heights, color="0.2", linewidth=1, label="data", zorder=3)
    _curve(ax, x, values, level, label)
    ax.set(
        xscale="log" if heavy and x.min() > 0 else "linear", yscale="log", xlim=(x.min(), x.max())
    )
    if estimate is not None:
        ax.set_ylim(np.nanmin(heights[heights > 0]) / 10, 1.3)
    return _labelled(ax, "x", "P(X > x)" if (low, high) == (0, np.inf) else "P(X > x | recorded)")


def qq(
    distribution: Law | Fit | Posterior,
    data: Observations | Numbers,
    *,
    level: float = 0.95,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The model's quantiles against those of `data`, at up to 100 levels that include both ends.

    The axes are logarithmic if the data or the law have a heavy tail.
    """
    law, estimate, ax = _law(distribution), _estimate(data), _axes(ax)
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
    x, levels, (low, high) = estimate.upper[shown], levels[shown], estimate.window
    ends = np.asarray(law.cdf([low if low > 0 else -1, high]))
    targets = ends[..., :1] + levels * (ends[..., 1:] - ends[..., :1])
    quantile: Any = type(law).quantile
    for _ in law.batch_shape:
        quantile = jax.vmap(quantile)
    ax.plot(x, x, color="0.2", linewidth=1, label="perfect fit")
    _curve(ax, x, quantile(law, targets), level, label, marker=".", linestyle="")
    if x.max() > 40 * np.median(x) or _is_heavy(law):
        ax.set(xscale="log", yscale="log")
    return _labelled(ax, "quantile of the data", "quantile of the model")


def ruin(
    model: Any,
    capital: Numbers | None = None,
    *,
    horizon: float | None = None,
    level: float = 0.95,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The ruin probability of any risk model against `capital`, on a log scale.

    By default the capitals reach to where ruin has probability 0.001 in the typical member.
    """
    if not hasattr(model, "ruin_probability"):
        raise ValueError(
            f"`model` is a {type(model).__name__}, but it must be a risk model, such as "
            "`CramerLundberg(claims, arrival_rate, premium_rate)`."
        )
    ax = _axes(ax)
    if capital is None:
        far = np.median(model.required_capital(1e-3))
        capital = np.linspace(
            0, far if 0 < far < np.inf else 50 * np.median(model.claims.mean()), 100
        )
    capital = _grid(capital, None)
    values = model.ruin_probability(capital, *([] if horizon is None else [horizon]))
    _curve(ax, capital, values, level, label)
    ax.set_yscale("log")
    within = "" if horizon is None else f" by time {horizon:g}"
    return _labelled(ax, "initial capital", f"probability of ruin{within}")


def trace(
    values: Posterior | Numbers, *, label: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """A line for each chain of (chains, draws) `values`. A `Posterior` shows its median."""
    if isinstance(values, Posterior):
        values, label = values.draws.quantile(0.5), label or "median of the distribution"
    values = np.atleast_2d(as_float(values, "values"))
    if values.ndim != 2:
        raise ValueError(
            f"`values` has shape {values.shape}, but it must be (chains, draws). Pick one quantity."
        )
    ax = _axes(ax)
    for chain, draws in enumerate(values):
        ax.plot(draws, linewidth=0.5, alpha=0.7, label=f"chain {chain}")
    return _labelled(ax, "draw", label or "value")


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "phjax.plots needs matplotlib. Install it with `pip install matplotlib`, or with "
            "phjax's `plot` extra: `pip install '.[plot]'` in its checkout."
        ) from error
    return pyplot.subplots(layout="constrained")[1]


def _law(value: Any) -> Law:
    law = value.draws if isinstance(value, Posterior) else getattr(value, "distribution", value)
    return (
        law._mended()
        if isinstance(law, Clocked)
        else require_distribution(law, "distribution", PhaseType)
    )


def _is_heavy(law: Law) -> bool:
    return getattr(law, "tail", None) in ("pareto", "burr", "lognormal")


def _estimate(data: Any) -> Empirical | None:
    if data is None:
        return None
    data = as_observations(data)
    require_shape(data, (), "data", "a plot")
    return empirical(settled(data))


def _bars(
    lower: np.ndarray, upper: np.ndarray, mass: np.ndarray, ceiling: float
) -> tuple[np.ndarray, np.ndarray]:
    """The edges and masses of bars for disjoint intervals, and for the gaps between them.

    A sliver above the `ceiling` would flatten the plot, so it shares its mass with a neighbour.
    """
    edges = np.unique([lower, upper])
    masses = np.bincount(np.searchsorted(edges, lower), mass, len(edges) - 1)
    while True:
        widths = np.diff(edges)
        slivers = (masses > ceiling * widths) & (widths < widths.sum() / 20)
        if not slivers.any():
            return edges, masses
        bar, beside = (
            np.argmax(slivers * masses / widths),
            np.pad(widths, 1, constant_values=np.inf),
        )
        inner = bar + (beside[bar + 2] < beside[bar])
        masses[inner - 1] += masses[inner]
        edges, masses = np.delete(edges, inner), np.delete(masses, inner)


def _window(estimate: Empirical | None) -> tuple[float, float]:
    return (0.0, np.inf) if estimate is None else estimate.window


def _extent(law: Law, estimate: Empirical | None, level: float) -> np.ndarray:
    """The median and a high quantile of the positive values: in the data if any, else the model."""
    if estimate is not None and estimate.upper[-1] > 0:
        values = np.where(estimate.upper < np.inf, estimate.upper, estimate.lower)
        return np.quantile(
            values[values > 0],
            [0.5, level],
            weights=estimate.mass[values > 0],
            method="inverted_cdf",
        )
    return np.median(np.reshape(law.excess(0.0).quantile([0.5, level]), (-1, 2)), axis=0)


def _grid(given: Numbers | None, default: Any) -> np.ndarray:
    return default if given is None else np.ravel(as_float(given, "x"))


def _mass_above(law: Law, x: np.ndarray, high: float, closed: bool = False) -> np.ndarray:
    """P(x < X <= high), with the atom too if `closed` at zero."""
    tails = np.asarray(law.sf(np.append(np.where(closed & (x == 0), -1, x), high)))
    return np.maximum(tails[..., :-1] - tails[..., -1:], 0)


def _curve(
    ax: "Axes", x: np.ndarray, values: Any, level: float, label: str | None, **style: Any
) -> None:
    """One model's values, or the mean of a batch with its band."""
    outside = (1 - float(probability(as_float(level, "level"), "level"))) / 2
    members = np.reshape(np.asarray(values), (-1, len(x)))
    batch = len(members) > 1
    (line,) = ax.plot(x, members.mean(0), label=label or ("mean" if batch else "model"), **style)
    if batch:
        band = np.quantile(members, [outside, 1 - outside], axis=0)
        shade: dict[str, Any] = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0}
        ax.fill_between(x, *band, label=f"{100 * level:g}% band", **shade)


def _labelled(ax: "Axes", horizontal: str, vertical: str) -> "Axes":
    ax.set(xlabel=horizontal, ylabel=vertical)
    ax.legend()
    return ax
