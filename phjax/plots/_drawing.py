"""What all plots share: axes, curves with bands, and histograms."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.inputs import Numbers, as_float, require_probability
from .._data.empirical import Empirical

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes_of(ax: "Axes | None") -> "Axes":
    """The argument `ax`, or the axes of a new figure."""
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


def grid_of(given: Numbers | None, default: Numbers) -> np.ndarray:
    """The points that were `given`, or else the default."""
    return default if given is None else np.ravel(as_float(given, "x"))


def draw_curve(
    ax: "Axes", x: np.ndarray, values: Numbers, level: float, label: str | None, **style: Any
) -> None:
    """One model's values, or the mean of a batch with its band."""
    outside = (1 - float(require_probability(as_float(level, "level"), "level"))) / 2
    members = np.reshape(np.asarray(values), (-1, len(x)))
    batch = len(members) > 1
    (line,) = ax.plot(x, members.mean(0), label=label or ("mean" if batch else "model"), **style)
    if batch:
        band = np.quantile(members, [outside, 1 - outside], axis=0)
        shade: dict[str, Any] = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0}
        ax.fill_between(x, *band, label=f"{100 * level:g}% band", **shade)


def labelled(ax: "Axes", horizontal: str, vertical: str) -> "Axes":
    """The axes, with these labels and a legend."""
    ax.set(xlabel=horizontal, ylabel=vertical)
    ax.legend()
    return ax


def draw_histogram(ax: "Axes", estimate: Empirical, x: np.ndarray, peak: float) -> None:
    """A bar for each group of grouped data, and otherwise equal bins over the range of `x`."""
    is_seen = (estimate.upper > 0) & (estimate.upper < np.inf)
    lower, upper, mass = (part[is_seen] for part in estimate[:3])
    style: dict[str, Any] = {"color": "0.8", "label": "data"}
    if len(mass) and (lower < upper).all():
        edges, masses = _bars(lower, upper, mass, ceiling=3 * peak)
        widths = np.diff(edges)
        ax.bar(edges[:-1], masses / widths, widths, align="edge", **style)
        return
    bins = np.linspace(x.min(), x.max(), int(np.clip(2 * len(mass) ** 0.5, 5, 60)))
    share_below = np.clip((bins[:, None] - lower) / np.maximum(upper - lower, 1e-300), 0, 1)
    share_below[-1, upper <= bins[-1]] = 1
    ax.stairs(np.diff(share_below @ mass) / np.diff(bins), bins, fill=True, **style)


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
        bar = np.argmax(slivers * masses / widths)
        beside = np.pad(widths, 1, constant_values=np.inf)
        inner = bar + (beside[bar + 2] < beside[bar])
        masses[inner - 1] += masses[inner]
        edges = np.delete(edges, inner)
        masses = np.delete(masses, inner)
