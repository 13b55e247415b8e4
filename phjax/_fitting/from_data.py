"""Fit with no starting point."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from .._data import Observations, Rows, as_observations
from .._distributions import DiscretePhaseType, MultivariatePhaseType, PhaseType
from .._inputs import Numbers, phase_count, require_concrete, whole
from .._progress import progress_bar
from .._warnings import warn
from . import candidates, cautions
from .candidates import Candidate
from .clock_search import TAILS, require_tail
from .family import Family
from .likelihood import describe
from .moves import Move
from .problem import Problem, prepared
from .result import Fit, announced, fit_of
from .search import best_run
from .starts import AnyStarts, PairStarts, generator, starts_for
from .structures import STRUCTURES, require_structure


def fit(
    data: Observations | Numbers,
    phases: int | Iterable[int],
    *,
    tail: str | Iterable[str | None] | None = None,
    structure: str | None = None,
    key: PRNGKeyArray | None = None,
    criterion: str = "bic",
    progress: bool = True,
) -> Fit:
    """The maximum-likelihood phase-type law, from many starts: EM first, then L-BFGS.

    Args:
        data: Exact values, or `Observations` of any kind, in any unit.
        phases: The number of phases, or several numbers to choose from.
        tail: `None` for a `PhaseType`; or "pareto", "burr", "lognormal", "weibull" or "gompertz"
            for an `InhomogeneousPhaseType` on that clock; or several to choose from. "auto" is
            all six. On a clock, a phase that adds no likelihood is dropped.
        structure: "general", "coxian", "canonical" (a chain entered anywhere), "hyperexponential"
            or "hyper_erlang". `None` takes the best that it finds.
        key: For other random starts than the default, which are always the same.
        criterion: "aic" or "bic": how to choose among several orders or tails.
        progress: Whether to show a bar, on a terminal or in a notebook.

    Example:
        >>> fit = ph.fit([2.0] * 50, phases=3)
        >>> print(f"{fit.distribution.mean():.3f} {fit.distribution.var():.3f} {fit.converged}")
        2.000 1.333 True
    """
    require_structure(structure, (None, *STRUCTURES))
    if isinstance(tail, str) or not isinstance(tail, Iterable):
        tail = TAILS if tail == "auto" else [tail]
    tails = tuple(dict.fromkeys(require_tail(one, ", several, or 'auto'") for one in tail))
    if not tails:
        raise ValueError("`tail` is empty. Pass `None`, a clock, or several to choose from.")
    return _choose(data, Family(PhaseType), phases, tails, structure, key, criterion, progress)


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
    family = Family(DiscretePhaseType)
    return _choose(data, family, phases, (None,), "general", key, criterion, progress)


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
    family = Family(MultivariatePhaseType, sets)
    problem = Problem.of(_rows(pairs, family, "pairs"), family, Move())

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
    with progress_bar(None, "Fitting", progress) as bar:
        starts = PairStarts(generator(key), sizes, problem.summaries[0])
        return announced(_best_fit(problem, starts, "general", bar.update))


_ONLY_EXACT = (
    "`pairs` cannot be censored or truncated. Pass exact values of shape (rows, 2), or fit one "
    "component at a time with `fit`."
)


def _choose(
    data: Any,
    family: Family,
    phases: Any,
    tails: tuple[str | None, ...],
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
    rows = _rows(data, family, "data")
    if len(orders) * len(tails) > 1 and (caution := cautions.of_weights(rows)):
        warn(caution)
    problems = [Problem.of(rows, family, Move(tail)) for tail in tails]
    with progress_bar(None, "Fitting", show) as bar:
        fits = [
            (order, _best_fit(problem, starts_for(problem, order, key), structure, bar.update))
            for order in orders
            for problem in problems
        ]
    tried = tuple(Candidate(p, f.distribution, f.log_likelihood, f.aic, f.bic) for p, f in fits)
    chosen = candidates.best(tried, criterion)
    winners = (candidates.best([c for c in tried if c.phases == p], criterion) for p in orders)
    table = tuple((c.phases, c.log_likelihood, c.aic, c.bic) for c in winners if several)
    if caution := candidates.of_rivals(tried, criterion, rows):
        warn(caution)
    fit = next(fit for one, (_, fit) in zip(tried, fits, strict=True) if one is chosen)
    return announced(replace(fit, comparison=table, candidates=tried, _criterion=criterion))


def _best_fit(problem: Problem, starts: AnyStarts, structure: str | None, advance: Any) -> Fit:
    run, table, found = best_run(problem, starts, structure, advance)
    return fit_of(problem, run, table, table > 0, found)


def _rows(data: Any, family: Family, name: str) -> Rows:
    require_concrete(**{name: data})
    data = as_observations(data, name)
    family.require_suited(data, name)
    return prepared(data, family)
