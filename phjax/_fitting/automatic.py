"""Fit with no starting point."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._distributions import DiscretePhaseType, MultivariatePhaseType, PhaseType
from .._distributions.absorbing import Absorbing
from .._inputs import Numbers, phase_count, require_concrete, unchecked, warn_if_float32, whole
from .._progress import progress_bar
from .ascent import Run, ascend
from .likelihood import describe, require_suited
from .local import MAX_STEPS, TOLERANCE, announced, result
from .objective import Objective, padded, without_padding
from .observations import Observations, as_observations
from .result import Fit
from .rows import Rows
from .search import Candidate, leaders, search
from .starts import STRUCTURES, DiscreteStarts, PairStarts, Starts, as_coxian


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
    if structure is not None and structure not in STRUCTURES:
        raise ValueError(
            f"`structure` is {structure!r}, but it must be None or one of {STRUCTURES}."
        )
    like = unchecked(PhaseType, pi=None, T=None, _ends=None)
    return _choose(data, like, phases, structure, key, criterion, progress)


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
    like = unchecked(DiscretePhaseType, pi=None, P=None, _ends=None)
    return _choose(data, like, phases, "general", key, criterion, progress)


def fit_bivariate(
    pairs: Observations | Numbers,
    phases: Sequence[int],
    *,
    key: PRNGKeyArray | None = None,
    progress: bool = True,
) -> Fit:
    """The maximum-likelihood `MultivariatePhaseType` for pairs, with their zeros and ties.

    Args:
        pairs: Of shape (rows, 2), or `Observations(pairs, weights=...)`.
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
    like = unchecked(MultivariatePhaseType, pi=None, T=None, _ends=None, _sets=sets)
    rows = _rows(pairs, like, "pairs")

    first, second = rows.x.T
    needs = {
        "both run": (first > 0) & (second > 0),
        "only the first runs": first > second,
        "only the second runs": second > first,
    }
    for size, (which, needed) in zip(sizes, needs.items(), strict=True):
        if size == 0 and needed.any():
            example = rows.x[needed.argmax()]
            raise ValueError(
                f"`pairs` has the pattern {describe(example)}, as in {example * rows.unit}, which "
                f"needs a phase in which {which}. `phases` is {sizes}: raise that number to 1."
            )
    summaries = rows.summaries()
    with progress_bar(None, "Fitting", progress) as bar:
        starts = PairStarts(_generator(key), sizes, summaries[0])
        return announced(_best(rows, summaries, like, starts, "general", 16, bar))


def _choose(
    data: Any,
    like: Absorbing,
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
    rows = _rows(data, like, "data")
    summaries, fits = rows.summaries(), []
    with progress_bar(None, "Fitting", show) as bar:
        for order in orders:
            starts = (DiscreteStarts if like._discrete else Starts)(
                _generator(key), order, *summaries[0].typical()
            )
            effort = int(np.clip(8 + 4 * order, 4, 48)) if order > 1 else 2
            fits.append(_best(rows, summaries, like, starts, structure, effort, bar))
    chosen = min(fits, key=lambda fit: getattr(fit, criterion))
    table = tuple((fit.distribution.phases, fit.log_likelihood, fit.aic, fit.bic) for fit in fits)
    return announced(replace(chosen, comparison=table if several else ()))


def _rows(data: Any, like: Absorbing, name: str) -> Rows:
    require_concrete(**{name: data})
    data = as_observations(data, name)
    require_suited(like, data, name)
    warn_if_float32(data.x.dtype)
    return Rows.of(data, like._discrete)


def _generator(key: Any) -> np.random.Generator:
    if key is not None and not isinstance(key, jax.Array):
        raise ValueError(f"`key` is {key!r}, but it must be a key, such as `jax.random.key(0)`.")
    return np.random.default_rng(
        np.asarray(jax.random.key_data(jax.random.key(0) if key is None else key))
    )


def _best(
    rows: Rows,
    summaries: tuple[Rows, Rows],
    like: Absorbing,
    starts: Starts | PairStarts,
    structure: str | None,
    effort: int,
    bar: Any,
) -> Fit:
    """Search on a summary, and take the finalists to convergence on all rows."""
    summary, fine = summaries
    phases, fastest = starts.phases, rows.fastest_rate(starts.phases)
    # Coxian and canonical chains describe the same laws, and the search knows the canonical.
    searched = {None: "general", "coxian": "canonical"}.get(structure, structure)
    finalists = search(summary, like, starts, str(searched), fastest, effort, bar.update)
    # The long crawl along a ridge is over before every step has to pay for all rows.
    stages = [fine, rows] if len(rows.x) > 4 * len(fine.x) else [rows]
    objectives = [Objective.of(stage, like, fastest) for stage in stages]

    def finished(candidate: Candidate) -> Candidate:
        point = candidate.run.point
        if structure == "coxian":
            point = padded(
                as_coxian(without_padding(point.table, phases).astype(float)), None, like, rows
            )
        for objective in objectives:
            run = ascend(
                objective,
                Run(point),
                em_steps=1,
                gradient_steps=MAX_STEPS,
                tolerance=TOLERANCE,
                advance=bar.update,
            )
            point = run.point
        return candidate._replace(run=run)

    # The summary may misjudge a small lead. On large data it is not worth three ascents to see.
    margin = 1e-3 if len(summary.x) < len(rows.x) < 10**4 else 0
    close = [one for one in finalists if one.run.value >= finalists[0].run.value - margin]
    best = leaders([finished(candidate) for candidate in close], 1)[0]
    return result(best.run, rows, like, phases, structure or best.structure, best.run.point)
