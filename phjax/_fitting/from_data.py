"""Fit with no starting point."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from .._data import Observations, as_observations
from .._distributions import DiscretePhaseType, MultivariatePhaseType, PhaseType
from .._inputs import Numbers, phase_count, require_concrete, whole
from .._progress import progress_bar
from .._warnings import warn
from . import cautions
from .family import Family
from .likelihood import describe
from .problem import Problem, typical
from .result import Fit, announced
from .search import best_fit
from .starts import DiscreteStarts, PairStarts, Starts, generator
from .structures import STRUCTURES, require_structure


def fit(
    data: Observations | Numbers,
    phases: int | Iterable[int],
    *,
    structure: str | None = None,
    key: PRNGKeyArray | None = None,
    criterion: str = "bic",
    progress: bool = True,
) -> Fit:
    """The maximum-likelihood `PhaseType`, from many starts: EM first, then L-BFGS.

    Args:
        data: Exact values, or `Observations` of any kind, in any unit.
        phases: The number of phases, or several numbers to choose from.
        structure: "general", "coxian", "canonical" (a chain entered anywhere), "hyperexponential"
            or "hyper_erlang". `None` takes the best that it finds.
        key: For other random starts than the default, which are always the same.
        criterion: "aic" or "bic": how to choose among several numbers of phases.
        progress: Whether to show a bar, on a terminal or in a notebook.

    Example:
        >>> fit = ph.fit([2.0] * 50, phases=3)
        >>> print(f"{fit.distribution.mean():.3f} {fit.distribution.var():.3f} {fit.converged}")
        2.000 1.333 True
    """
    require_structure(structure, (None, *STRUCTURES))
    return _choose(data, Family(PhaseType), phases, structure, key, criterion, progress)


def fit_discrete(
    data: Observations | Numbers,
    phases: int | Iterable[int],
    *,
    key: PRNGKeyArray | None = None,
    criterion: str = "bic",
    progress: bool = True,
) -> Fit:
    """The maximum-likelihood `DiscretePhaseType` for counts. The arguments are those of `fit`.

    For a table of counts, pass `Observations(counts, weights=frequencies)`.
    """
    return _choose(data, Family(DiscretePhaseType), phases, "general", key, criterion, progress)


def fit_bivariate(
    pairs: Observations | Numbers,
    phases: Sequence[int],
    *,
    key: PRNGKeyArray | None = None,
    progress: bool = True,
) -> Fit:
    """The maximum-likelihood `MultivariatePhaseType` for pairs, with their zeros and ties.

    Args:
        pairs: Of shape (rows, 2), or `Observations(pairs, weights=...)`. They cannot be censored.
        phases: The numbers of phases in which both run, the first only, and the second only.
        key: For other random starts than the default, which are always the same.
        progress: Whether to show a bar, on a terminal or in a notebook.
    """
    if np.shape(phases) != (3,):
        raise ValueError(
            f"`phases` is {phases!r}, but it must be three numbers: (both running, first only, "
            "second only)."
        )
    sizes = tuple(whole(size, "phases", least=0) for size in phases)
    phase_count(sum(sizes))
    blocks = np.repeat(np.arange(3), sizes)
    sets = tuple(tuple((blocks != other).tolist()) for other in (2, 1))
    if isinstance(pairs, list | tuple) and any(isinstance(part, Observations) for part in pairs):
        raise ValueError(_ONLY_EXACT)
    if isinstance(pairs, Observations) and pairs.x.ndim == 1 and pairs._tails:
        raise ValueError(_ONLY_EXACT)
    problem = _problem(pairs, Family(MultivariatePhaseType, sets), "pairs")

    points = problem.data.lower
    first, second = points.T
    needs = {
        "both run": (first > 0) & (second > 0),
        "only the first runs": first > second,
        "only the second runs": second > first,
    }
    for size, (which, needed) in zip(sizes, needs.items(), strict=True):
        if size == 0 and needed.any():
            example = points[needed.argmax()]
            raise ValueError(
                f"`pairs` has the pattern {describe(example)}, as in {example}, which "
                f"needs a phase in which {which}. `phases` is {sizes}: raise that number to 1."
            )
    summaries = problem.summaries()
    with progress_bar(None, "Fitting", progress) as bar:
        starts = PairStarts(generator(key), sizes, summaries[0])
        return announced(best_fit(problem, summaries, starts, "general", 16, bar.update))


_ONLY_EXACT = (
    "`pairs` cannot be censored or truncated. Pass exact values of shape (rows, 2), or fit one "
    "component at a time with `fit`."
)


def _choose(
    data: Any,
    family: Family,
    phases: Any,
    structure: str | None,
    key: Any,
    criterion: str,
    show: bool,
) -> Fit:
    if criterion not in ("aic", "bic"):
        raise ValueError(f"`criterion` is {criterion!r}, but it must be 'aic' or 'bic'.")
    several = isinstance(phases, Iterable) and getattr(phases, "ndim", 1) > 0
    orders = sorted({phase_count(order) for order in (phases if several else [phases])})
    if not orders:
        raise ValueError("`phases` is empty. Pass a number of phases, or several to choose from.")
    problem = _problem(data, family, "data")
    if len(orders) > 1 and (caution := cautions.of_weights(problem.data)):
        warn(caution)
    summaries, fits = problem.summaries(), []
    with progress_bar(None, "Fitting", show) as bar:
        for order in orders:
            kind = DiscreteStarts if family.discrete else Starts
            starts = kind(generator(key), order, *typical(summaries[0], family.discrete))
            effort = int(np.clip(8 + 4 * order, 4, 48)) if order > 1 else 2
            fits.append(best_fit(problem, summaries, starts, structure, effort, bar.update))
    chosen = min(fits, key=lambda fit: getattr(fit, criterion))
    table = tuple((fit.distribution.phases, fit.log_likelihood, fit.aic, fit.bic) for fit in fits)
    return announced(replace(chosen, comparison=table if several else ()))


def _problem(data: Any, family: Family, name: str) -> Problem:
    require_concrete(**{name: data})
    data = as_observations(data, name)
    family.require_suited(data, name)
    return Problem.of(data, family)
