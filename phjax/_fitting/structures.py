"""The structures that a fit or a prior can have: which starts, jumps and exits may be positive."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .._expm import Chain

# From the phases' numbers i, as a column, and j, as a row: where a chain may start, jump from i to
# j, and exit. The last phase is j[-1].
_PATTERNS: dict[str, Callable[[Any, Any], tuple[Any, Any, Any]]] = {
    "general": lambda i, j: (j >= 0, j != i, j >= 0),
    "coxian": lambda i, j: (j == 0, j == i + 1, j >= 0),
    "canonical": lambda i, j: (j >= 0, j == i + 1, j == j[-1]),
    "hyperexponential": lambda i, j: (j >= 0, i + j < 0, j >= 0),
}
PATTERNS = tuple(_PATTERNS)
# This one has no fixed pattern, and ties rates together, so it has no conjugate prior.
STRUCTURES = (*PATTERNS, "hyper_erlang")


def pattern(structure: str, phases: int) -> Chain:
    """The entries that a structure may use. The atom is not among them: the data decide on it."""
    numbers = np.arange(phases)
    starts, jumps, exits = _PATTERNS[structure](numbers[:, None], numbers)
    return Chain(np.append(starts, False), jumps, exits)  # type: ignore[arg-type]


def require_structure(structure: Any, among: Iterable[str | None]) -> None:
    """`structure` must be one of these."""
    if not isinstance(structure, str | None) or structure not in (among := tuple(among)):
        raise ValueError(f"`structure` is {structure!r}, but it must be one of {among}.")
