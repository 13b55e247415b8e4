"""The plot of a risk model."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.inputs import Numbers
from ._drawing import axes_of, draw_curve, grid_of, labelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    ax = axes_of(ax)
    if capital is None:
        far = np.median(model.required_capital(1e-3))
        capital = np.linspace(
            0, far if 0 < far < np.inf else 50 * np.median(model.claims.mean()), 100
        )
    capital = grid_of(capital, None)
    values = model.ruin_probability(capital, *([] if horizon is None else [horizon]))
    draw_curve(ax, capital, values, level, label)
    ax.set_yscale("log")
    within = "" if horizon is None else f" by time {horizon:g}"
    return labelled(ax, "initial capital", f"probability of ruin{within}")
