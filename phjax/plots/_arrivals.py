"""Plots of an arrival process beside its data."""

import math
from typing import TYPE_CHECKING

import jax
import numpy as np

from .._bayes import ArrivalPosterior
from .._core.inputs import Numbers, as_whole_number
from .._data.counts import Counts, Record
from .._fitting import ArrivalFit
from .._processes import ArrivalProcess
from ._drawing import axes_of, draw_curve, labelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More steps than this cannot be told apart, so neighbours are averaged.
_MOST_STEPS = 2000
# The regimes are averaged over at most so many members of a batch, which are evenly spread.
_MOST_MEMBERS = 200


def autocorrelation(
    process: ArrivalProcess | ArrivalFit | ArrivalPosterior,
    data: Counts | Numbers | None = None,
    *,
    lags: int = 30,
    level: float = 0.95,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The autocorrelation of gaps or of `Counts` up to so many `lags`, over that of the `data`.

    A fit brings its own data. Counts are divided by their lengths, and compared with those of the
    process in periods of the mean length.
    """
    process, data = _process_and_data(process, data)
    x = np.arange(1, as_whole_number(lags, "lags") + 1)
    record = None if data is None else jax.device_get(Record.of(data))
    if record is not None and record.is_counts:
        values = _of_counts(process, record.durations().mean(), len(x))
    else:
        values = np.asarray(process.autocorrelation(x))
    ax = axes_of(ax)
    if record is not None:
        series = record.arrivals() / record.durations() if record.is_counts else record.values
        found = _of_series(series, len(x))
        ax.bar(x[: len(found)], found, color="0.8", label="data")
    draw_curve(ax, x, values, level, label)
    kind = "counts" if isinstance(data, Counts) else "gaps"
    return labelled(ax, "lag", f"autocorrelation of {kind}")


def regimes(
    process: ArrivalProcess | ArrivalFit | ArrivalPosterior,
    data: Counts | Numbers | None = None,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """The `regimes` of the `data` over time, stacked. A fit brings its own data.

    A batch appears as the mean over up to 200 of its members.
    """
    process, data = _process_and_data(process, data)
    record = None if data is None else jax.device_get(Record.of(data))
    if record is None or not record.size:
        raise ValueError("There are no `data`. Pass the gaps or `Counts` whose regimes you want.")
    count = math.prod(process.batch_shape)
    chosen = np.linspace(0, count - 1, min(count, _MOST_MEMBERS)).astype(int)
    members = jax.tree.map(lambda D: np.reshape(D, (count, *D.shape[-2:]))[chosen], process)
    shares = sum(np.asarray(member.regimes(data)) for member in members) / len(chosen)
    firsts = np.arange(0, record.steps, math.ceil(record.steps / _MOST_STEPS))
    sizes = np.diff(firsts, append=record.steps)
    heights = np.add.reduceat(shares, firsts) / sizes[:, None]
    edges = np.append(0, np.add.reduceat(record.durations(), firsts).cumsum())
    rates = members.D1.sum(-1).mean(0)
    labels = [f"state {state}, rate {rate:.3g}" for state, rate in enumerate(rates)]
    ax = axes_of(ax)
    ax.stackplot(edges, np.vstack([heights[:1], heights]).T, labels=labels, step="pre", alpha=0.8)
    ax.set(xlim=(0, edges[-1]), ylim=(0, 1))
    return labelled(ax, "time", "probability of each state")


def _process_and_data(
    process: object, data: Counts | Numbers | None
) -> tuple[ArrivalProcess, Counts | Numbers | None]:
    if isinstance(process, ArrivalFit):
        return process.process, process._data if data is None else data
    if isinstance(process, ArrivalPosterior):
        return process.draws, data
    if not isinstance(process, ArrivalProcess):
        raise ValueError(
            f"`process` is a {type(process).__name__}, but it must be an `ArrivalProcess`, or the "
            "result of `fit_arrivals` or `gibbs_arrivals`."
        )
    return process, data


def _of_counts(process: ArrivalProcess, length: float, lags: int) -> np.ndarray:
    """The covariance of two counts is half the second difference of the variance of their sum."""
    variances = np.asarray(process.count_variance(length * np.arange(lags + 2)))
    return np.diff(variances, 2) / (2 * variances[..., 1:2])


def _of_series(series: np.ndarray, lags: int) -> np.ndarray:
    """The sample autocorrelation, as far as the series reaches. A constant one has none."""
    if len(np.unique(series)) < 2:
        return np.zeros(0)
    scores = series / series.mean(dtype=float) - 1
    products = [scores[lag:] @ scores[:-lag] for lag in range(1, min(lags + 1, len(series)))]
    return np.array(products) / (scores @ scores)
