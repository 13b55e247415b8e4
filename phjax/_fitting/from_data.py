"""Fit with no starting point: a search for each order and tail, and the choice among them."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from jaxtyping import PRNGKeyArray

from .._core.inputs import Numbers, as_phase_count, as_whole_number, require_concrete
from .._core.platform import device_for
from .._core.progress import progress_bar
from .._data import Observations, Rows, as_observations, given_rows
from .._distributions import DiscretePhaseType, MultivariatePhaseType, PhaseType
from .._likelihood import Family
from .._likelihood.api import describe
from .choice import Choice
from .optimize.problem import Problem, prepare_rows, work_of
from .parameters.specification import Specification
from .results.assembly import make_fit, warn_unless_converged
from .results.fit import Fit
from .search.search import search, univariate_starts
from .search.starts import BivariateStarts, random_generator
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
    choice = Choice.of(phases, tail, criterion)
    return _fit_best(data, Family(PhaseType), choice, structure, key, progress)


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
    choice = Choice.of(phases, None, criterion)
    return _fit_best(data, Family(DiscretePhaseType), choice, "general", key, progress)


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
    sizes = _as_block_sizes(phases)
    _require_exact_pairs(pairs)
    # The first component runs in all blocks but the last, and the second in all but the middle one.
    block_of_phase = np.repeat(np.arange(3), sizes)
    sets = tuple(tuple((block_of_phase != block).tolist()) for block in (2, 1))
    family = Family(MultivariatePhaseType, sets)
    given = _as_rows(pairs, family, "pairs")
    problem = Problem.of(prepare_rows(given, family), family, Specification())
    _require_needed_blocks(problem.data.lower, sizes)
    starts = BivariateStarts(random_generator(key), sizes, problem.coarse_rows)
    work = work_of(problem.rows, sum(sizes))
    with device_for(work, pairs), progress_bar(None, "Fitting", progress) as bar:
        result = make_fit(search(problem, starts, "general", bar.update), given)
    warn_unless_converged(result)
    return result


def _fit_best(
    data: Observations | Numbers,
    family: Family,
    choice: Choice,
    structure: str | None,
    key: PRNGKeyArray | None,
    progress: bool,
) -> Fit:
    """Search every order with every tail, and return the fit that the criterion prefers."""
    given = _as_rows(data, family, "data")
    rows = prepare_rows(given, family)
    choice.warn_of_weights(rows)

    problems = [Problem.of(rows, family, Specification(tail)) for tail in choice.tails]
    fits = []
    candidates = []
    work = work_of(rows, max(choice.orders))
    with device_for(work, data), progress_bar(None, "Fitting", progress) as bar:
        for order, problem in product(choice.orders, problems):
            starts = univariate_starts(problem, order, key)
            result = make_fit(search(problem, starts, structure, bar.update), given)
            collapses = not result.converged and result._collapses
            candidates.append(result._as_candidate(order, collapses))
            fits.append(result)

    best = fits[choice.best(candidates, [each.converged for each in fits], rows)]
    warn_unless_converged(best)
    return replace(
        best,
        comparison=choice.comparison(candidates),
        candidates=tuple(candidates),
        _criterion=choice.criterion,
    )


def _as_rows(data: Observations | Numbers, family: Family, name: str) -> Rows:
    """The `given_rows` of the argument `name`."""
    require_concrete(**{name: data})
    observations = as_observations(data, name)
    family.require_suited(observations, name)
    return given_rows(observations, family.discrete)


def _as_block_sizes(phases: Sequence[int]) -> tuple[int, ...]:
    """The argument `phases` of `fit_bivariate`, as three whole numbers."""
    if np.shape(phases) != (3,):
        raise ValueError(
            f"`phases` is {phases!r}, but it must be three numbers: (both running, first only, "
            "second only)."
        )
    sizes = tuple(as_whole_number(size, "phases", least=0) for size in phases)
    as_phase_count(sum(sizes))
    return sizes


def _require_exact_pairs(pairs: Observations | Numbers) -> None:
    """Refuse the two ways in which a user may try to pass censored pairs."""
    parts = pairs if isinstance(pairs, list | tuple) else ()
    by_component = any(isinstance(part, Observations) for part in parts)
    one_censored = isinstance(pairs, Observations) and pairs.x.ndim == 1 and pairs._tails
    if by_component or one_censored:
        raise ValueError(
            "`pairs` cannot be censored or truncated. Pass exact values of shape (rows, 2), or fit "
            "one component at a time with `fit`."
        )


def _require_needed_blocks(points: np.ndarray, sizes: tuple[int, ...]) -> None:
    """Refuse pairs that need a block which has no phases."""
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
