"""Approximate a given density, by fitting the nodes of a quadrature rule as weighted data.

Maximising the likelihood of those minimises the Kullback-Leibler divergence: Asmussen, Nerman and
Olsson (1996), "Fitting phase-type distributions via the EM algorithm".
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from .._core.inputs import as_phase_count
from .._data import Observations
from .from_data import fit
from .results.fit import Fit

# A user's density, of an array or of one number at a time.
Density = Callable[[Any], ArrayLike]

# Few nodes to a panel, since the panels adapt and every node becomes a row of data.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
# The log of 1e30: the range in which mass is looked for.
_LOG_RANGE = 69
# The numbers of panels to begin with. A narrow peak can slip between the nodes of the first.
_INITIAL_PANELS = (1_000, 100_000)
# A density may miss an integral of 1 by this, as one with rounded constants does.
_MASS_TOLERANCE = 1e-4
# The error in the mass of one panel, well below the tolerance of the fit.
_PANEL_TOLERANCE = 1e-11
# Each end loses this mass. Nodes further out would make the rates stiff, and change nothing.
_NEGLECTED_TAIL = 1e-10
# After so many halvings, a panel is about as narrow as the rounding of log x.
_MAX_DEPTH = 39
# A bound on the panels times their depth, which ends the halving of a noisy density.
_MAX_WORK = 10**5


def fit_density(
    pdf: Density,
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
    phases = as_phase_count(phases)
    for panels in _INITIAL_PANELS:
        edges = np.linspace(-_LOG_RANGE, _LOG_RANGE, panels + 1)
        x, masses = _trim_tails(*_adaptive_quadrature(pdf, edges))
        if abs(masses.sum() - 1) < _MASS_TOLERANCE:
            data = Observations(x, weights=masses / masses.sum())
            return fit(data, phases, structure=structure, key=key, progress=progress)
    raise ValueError(
        f"`pdf` integrates to {masses.sum():.6g} over the positive numbers, but it must integrate "
        "to 1. Divide it by its integral, and shift or truncate a law that can be negative."
    )


def _adaptive_quadrature(pdf: Density, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Nodes x and their masses under `pdf`, from equal panels in log x with these `edges`.

    A panel is halved until that no longer changes its mass.
    """
    left_edges = edges[:-1]
    width = edges[1] - edges[0]
    all_nodes = []
    all_masses = []
    for depth in range(_MAX_DEPTH + 1):
        nodes, masses = _gauss_legendre(pdf, left_edges, width)
        halve = _is_inexact(pdf, left_edges, width, masses)
        halve &= depth < _MAX_DEPTH and len(left_edges) * depth < _MAX_WORK
        all_nodes.append(nodes[~halve].ravel())
        all_masses.append(masses[~halve].ravel())
        if not halve.any():
            break
        width = width / 2
        left_edges = np.concatenate([left_edges[halve], left_edges[halve] + width])
    return np.concatenate(all_nodes), np.concatenate(all_masses)


def _gauss_legendre(
    pdf: Density, left_edges: np.ndarray, width: float
) -> tuple[np.ndarray, np.ndarray]:
    """The nodes x and the masses of some panels in log x, each of shape (panels, 4)."""
    x = np.exp(left_edges[:, None] + width * (_NODES + 1) / 2)
    return x, width / 2 * _WEIGHTS * x * _evaluate(pdf, x)


def _is_inexact(
    pdf: Density, left_edges: np.ndarray, width: float, masses: np.ndarray
) -> np.ndarray:
    """For each panel, whether its `masses` are shown wrong by its halves or by its edges."""
    _, first_half = _gauss_legendre(pdf, left_edges, width / 2)
    _, second_half = _gauss_legendre(pdf, left_edges + width / 2, width / 2)
    differs = np.abs(masses.sum(-1) - (first_half + second_half).sum(-1)) > _PANEL_TOLERANCE
    # Where the support ends close to an edge, both rules miss that. These are the masses that the
    # panel would have at the density of its edges, and at that of its outer nodes.
    edges = np.exp(np.column_stack([left_edges, left_edges + width]))
    by_edges = _evaluate(pdf, edges) * edges * width
    by_outer_nodes = masses[:, [0, -1]] * 2 / _WEIGHTS[0]
    support_ends = ((by_edges == 0) != (by_outer_nodes == 0)).any(-1)
    matters = (by_edges + by_outer_nodes).max(-1) > _PANEL_TOLERANCE
    return differs | (support_ends & matters)


def _trim_tails(x: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rising nodes and their masses, without those of no mass and those far out."""
    order = np.argsort(x)
    x = x[order]
    masses = masses[order]
    below = np.cumsum(masses)
    above = np.cumsum(masses[::-1])[::-1]
    kept = (below > _NEGLECTED_TAIL) & (above > _NEGLECTED_TAIL) & (masses > 0)
    return x[kept], masses[kept]


def _evaluate(pdf: Density, points: np.ndarray) -> np.ndarray:
    """The density at points of any shape. Far out a formula may overflow, which counts as zero."""

    def at_one_point(point: float) -> float:
        try:
            return float(np.asarray(pdf(point)))
        except OverflowError:
            return 0.0

    x = points.ravel()
    with np.errstate(all="ignore"):
        try:
            values = np.broadcast_to(np.asarray(pdf(x), float), x.shape)
        except (TypeError, ValueError):  # a function of one number at a time
            values = np.array([at_one_point(point) for point in x.tolist()])
    if (values < 0).any():
        first = (values < 0).argmax()
        raise ValueError(
            f"`pdf` is {values[first]} at {x[first]}, but a density cannot be negative."
        )
    return np.where(np.isfinite(values), values, 0).reshape(points.shape)
