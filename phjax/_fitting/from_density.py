"""Approximate a given density, by turning it into weighted points."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from .._data import Observations
from .._inputs import phase_count
from .from_data import fit
from .result import Fit

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def fit_density(
    pdf: Callable[[Any], Any],
    phases: int,
    *,
    structure: str | None = None,
    key: PRNGKeyArray | None = None,
    progress: bool = True,
) -> Fit:
    """The `PhaseType` nearest to a density in Kullback-Leibler divergence.

    `pdf` maps positive numbers to a density that integrates to 1, with its mass anywhere between
    1e-30 and 1e30. The fit's `log_likelihood` is the expected log density of one observation. The
    other arguments are those of `fit`.

    Example:
        >>> import numpy as np
        >>> fit = ph.fit_density(lambda x: x * np.exp(-x), phases=2)
        >>> print(f"{fit.distribution.mean():.4f} {fit.distribution.var():.4f}")
        2.0000 2.0000
    """
    if not callable(pdf):
        raise ValueError(f"`pdf` is a {type(pdf).__name__}, but it must be a function of x.")
    phases = phase_count(phases)
    # A narrow peak can slip between the first nodes, so missing mass calls for finer ones.
    for panels in (1_000, 100_000):
        x, masses = _quadrature(pdf, np.linspace(-69, 69, panels + 1))
        if abs(masses.sum() - 1) < 1e-4:
            data = Observations(x, weights=masses / masses.sum())
            return fit(data, phases, structure=structure, key=key, progress=progress)
    raise ValueError(
        f"`pdf` integrates to {masses.sum():.6g} over the positive numbers, but it must integrate "
        "to 1. Divide it by its integral, and shift or truncate a law that can be negative."
    )


def _quadrature(pdf: Callable[[Any], Any], edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and masses in log x. A panel is halved until halving changes nothing."""

    def rule(low: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
        x = np.exp(low[:, None] + width * (_NODES + 1) / 2)
        return x, width / 2 * _WEIGHTS * x * _values(pdf, x.ravel()).reshape(x.shape)

    low, width, nodes, masses = edges[:-1], edges[1] - edges[0], [], []
    for depth in range(40):
        x, whole = rule(low, width)
        halves = rule(low, width / 2)[1] + rule(low + width / 2, width / 2)[1]
        # A jump close to an edge hides from both rules, but not from the values at the edges.
        edge = np.exp(np.column_stack([low, low + width]))
        ends = _values(pdf, edge.ravel()).reshape(edge.shape) * edge * width
        outer = whole[:, [0, -1]] * 2 / _WEIGHTS[0]
        rough = np.abs(whole.sum(-1) - halves.sum(-1)) > 1e-11
        rough |= ((ends == 0) != (outer == 0)).any(-1) & ((ends + outer).max(-1) > 1e-11)
        rough &= depth < 39 and len(low) * depth < 10**5
        nodes.append(x[~rough].ravel())
        masses.append(whole[~rough].ravel())
        low, width = np.concatenate([low[rough], low[rough] + width / 2]), width / 2
        if not len(low):
            break
    x, mass = np.concatenate(nodes), np.concatenate(masses)
    order = np.argsort(x)
    x, mass = x[order], mass[order]
    inside = (np.cumsum(mass) > 1e-10) & (np.cumsum(mass[::-1])[::-1] > 1e-10) & (mass > 0)
    return x[inside], mass[inside]


def _values(pdf: Callable[[Any], Any], x: np.ndarray) -> np.ndarray:
    """The density at each x. Far out a formula may overflow to NaN, which counts as zero."""

    def one(point: float) -> float:
        try:
            return float(pdf(point))
        except OverflowError:
            return 0.0

    with np.errstate(all="ignore"):
        try:
            values = np.broadcast_to(np.asarray(pdf(x), float), x.shape)
        except (TypeError, ValueError):  # a function of one number at a time
            values = np.array([one(point) for point in x.tolist()])
    if (values < 0).any():
        where = (values < 0).argmax()
        raise ValueError(
            f"`pdf` is {values[where]} at {x[where]}, but a density cannot be negative."
        )
    return np.where(np.isfinite(values), values, 0)
