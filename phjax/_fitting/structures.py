"""The structures that a fit or a prior can have: which starts, jumps and exits may be positive.

The canonical structure is a series of phases that is entered anywhere. It holds every acyclic law:
Cumani (1982), "On the canonical representation of homogeneous Markov processes modelling
failure-time distributions". So does the Coxian one, which is that series run backwards.
"""

from collections.abc import Callable, Iterable

import numpy as np

from .._expm import Chain

_Masks = tuple[np.ndarray, np.ndarray, np.ndarray]

# From the numbers of the phases, as a column i and as a row j, each entry gives three masks: where
# a chain may start, where it may jump from i to j, and where it may exit. The last phase is j[-1].
_PATTERNS: dict[str, Callable[[np.ndarray, np.ndarray], _Masks]] = {
    "general": lambda i, j: (j >= 0, j != i, j >= 0),
    "coxian": lambda i, j: (j == 0, j == i + 1, j >= 0),
    "canonical": lambda i, j: (j >= 0, j == i + 1, j == j[-1]),
    "hyperexponential": lambda i, j: (j >= 0, np.zeros((len(i), len(j)), bool), j >= 0),
}
PATTERNS = tuple(_PATTERNS)
# A mixture of Erlang laws has no fixed pattern, and ties rates together, so it has no conjugate
# prior and can only be fitted.
STRUCTURES = (*PATTERNS, "hyper_erlang")


def pattern(structure: str, phases: int) -> Chain:
    """A `Chain` of Booleans, true where a structure may be positive.

    The atom is false: the data decide whether there is one.
    """
    numbers = np.arange(phases)
    starts, jumps, exits = _PATTERNS[structure](numbers[:, None], numbers)
    return Chain(np.append(starts, False), jumps, exits)  # type: ignore[arg-type]


def require_structure(structure: object, among: Iterable[str | None]) -> None:
    """Raise `ValueError` unless the argument `structure` is one of `among`."""
    among = tuple(among)
    if not isinstance(structure, str | None) or structure not in among:
        raise ValueError(f"`structure` is {structure!r}, but it must be one of {among}.")
