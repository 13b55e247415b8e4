"""Find the best of many local optima: race random starts, then vary the leaders."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from .._distributions.absorbing import Absorbing
from .ascent import Run, ascend
from .objective import Objective, padded, without_padding
from .rows import Rows
from .starts import PairStarts, Start, Starts

_GENERATION = 8  # variations tried at a time
_FINALISTS = 3
_TOLERANCE = 1e-8


class Candidate(NamedTuple):
    run: Run
    structure: str


def search(
    rows: Rows,
    like: Absorbing,
    starts: Starts | PairStarts,
    structure: str,
    fastest: float,
    effort: int,
    advance: Callable[[int], Any],
) -> list[Candidate]:
    """The few best optima on `rows`, best first, from `effort` starts and their variations.

    Losers are dropped after a few dozen steps. The variations go on while they find better optima.
    """
    objective = Objective.of(rows, like, fastest)
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def race(field: list[Candidate], **steps: Any) -> list[Candidate]:
        def climb(candidate: Candidate) -> Candidate:
            if candidate.run.converged:
                return candidate
            with jax.enable_x64(x64):
                options: dict[str, Any] = {
                    "tolerance": _TOLERANCE,
                    "persistent": False,
                    "advance": advance,
                } | steps
                return candidate._replace(run=ascend(objective, candidate.run, **options))

        with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
            return list(pool.map(climb, field))

    def heat(fresh: list[Start]) -> list[Candidate]:
        field = [Candidate(Run(padded(s.table, s.ties, like, rows)), s.structure) for s in fresh]
        raced = leaders(race(field, em_steps=5, gradient_steps=35), len(field) // 4)
        if raced[0].run.value == -np.inf:
            return leaders(race(field[:4], em_steps=5, gradient_steps=35, persistent=True), 2)
        return race(raced, gradient_steps=80)

    def variation(field: list[Candidate]) -> Start:
        parent = field[min(starts.rng.geometric(0.6), len(field)) - 1]
        table = without_padding(parent.run.point.table.astype(float), starts.phases)
        return starts.vary(Start(table, parent.structure), structure)

    fresh = [starts.draw(structure) for _ in range(effort)]
    # One evaluation on this thread, or every worker would compile the same code.
    first = Run(padded(fresh[0].table, fresh[0].ties, like, rows))
    ascend(objective, first, tolerance=_TOLERANCE, persistent=False)
    field = leaders(heat(fresh), _GENERATION)
    tried = fruitless = 0
    while starts.phases > 1 and fruitless < effort and tried < 4 * effort:
        best = field[0].run.value
        field = leaders(field + heat([variation(field) for _ in range(_GENERATION)]), _GENERATION)
        tried += _GENERATION
        fruitless = 0 if field[0].run.value > best + 3e-5 else fruitless + _GENERATION
    return leaders(race(field[: _FINALISTS + 1], gradient_steps=300), _FINALISTS)


def leaders(field: list[Candidate], count: int) -> list[Candidate]:
    """The best so many, taking one of each value. Among equals the plainer structure wins."""
    kept: list[Candidate] = []
    for candidate in sorted(field, key=_merit, reverse=True):
        if not kept or kept[-1].run.value - candidate.run.value > 1e-6:
            kept.append(candidate)
    return kept[: max(count, 1)]


def _merit(candidate: Candidate) -> float:
    return candidate.run.value - 1e-9 * (candidate.structure == "general")
