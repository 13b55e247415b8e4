"""The smallest acyclic phase-type law with three given moments."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.polynomial import Polynomial

from .._distributions import PhaseType
from .._inputs import MAX_PHASES, Numbers, as_float, positive, require_concrete


def match_moments(moments: Numbers) -> PhaseType:
    """A `PhaseType` with the given E X, E X^2 and E X^3, or with only the first one or two.

    It has as few phases as an acyclic law without an atom can: an Erlang law and an exponential in
    series, of which the first may be skipped (Bobbio, Horváth and Telek, 2005).

    Example:
        >>> law = ph.match_moments([1.0, 1.5, 3.2])
        >>> print(law.phases, f"{law.moment(3):.4f}")
        4 3.2000
    """
    require_concrete(moments=moments)
    given = as_float(moments, "moments")
    if given.ndim != 1 or not 1 <= len(given) <= 3:
        raise ValueError(
            f"`moments` has shape {given.shape}. Pass the first 1, 2 or 3 raw moments."
        )
    raw = np.asarray(positive(given, "moments"), float)
    mean = raw[0]
    scaled = np.array(
        [value / mean / mean ** (k // 2) / mean ** (k - k // 2) for k, value in enumerate(raw)]
    )
    if len(raw) > 1 and scaled[1] <= 1:
        raise ValueError(
            f"`moments[1]` is {raw[1]}, but it must exceed the squared mean, {mean**2}: no "
            "phase-type distribution has a variance of zero or less. Pass raw moments, not central."
        )
    if len(raw) > 2 and scaled[2] <= scaled[1] ** 2:
        raise ValueError(
            f"`moments[2]` is {raw[2]}, but it must exceed m2^2 / m1 = {raw[1] ** 2 / mean}, as "
            "for any spread-out distribution of positive values. Pass raw moments, not central."
        )

    tolerance = max(1e-11, 8 * float(np.finfo(given.dtype).eps))
    for phases in range(1, MAX_PHASES + 1):
        for chance, first, second in _candidates(phases, scaled, tolerance):
            if np.allclose(_moments(chance, first, second)[: len(raw)], scaled, tolerance, 0):
                rates = np.repeat([1 / first[1], 1 / second[1]], [first[0], second[0]]) / mean
                pi = chance * (np.arange(phases) == 0) + (1 - chance) * (
                    np.arange(phases) == first[0]
                )
                T = np.diag(rates[:-1], 1) - np.diag(rates)
                return PhaseType(pi.astype(given.dtype), T.astype(given.dtype))
    raise ValueError(
        f"`moments` {raw} need more than {MAX_PHASES} phases: they are too close to those of a "
        "constant, or of a constant and zero. Match fewer moments, or use `fit_density`."
    )


Erlang = tuple[int, float]  # the number of phases, and the mean of each


def _candidates(
    phases: int, moments: np.ndarray, slack: float
) -> Iterator[tuple[float, Erlang, Erlang]]:
    """Laws of mean 1 that may have the moments: the chance of the first part, and both parts."""
    yield 0.0, (0, 1.0), (phases, 1 / phases)
    if phases == 1 or len(moments) == 1 or moments[1] < (1 + 1 / phases) * (1 - slack):
        return
    m2 = moments[1]
    if len(moments) == 2:
        if m2 > 2:
            yield 0.5 / (m2 - 1), (1, m2 - 1), (1, 0.5)
        else:  # Erlang laws of neighbouring orders, with one rate
            skip = (phases * (m2 - 1) - math.sqrt(max(phases * m2 - phases**2 * (m2 - 1), 0))) / m2
            skip = min(max(skip, 0), 1)
            yield 1 - skip, (1, 1 / (phases - skip)), (phases - 1, 1 / (phases - skip))
        return

    # Take the certain part's cumulants away. What is left must be an Erlang law or else zero, and
    # that fixes the ratio w1 w3 / w2^2 of its moments: a quartic in the certain part's scale.
    scale = Polynomial([0, 1])
    for optional, certain in ((1, phases - 1), (phases - 1, 1)):
        w1 = 1 - certain * scale
        k2 = m2 - 1 - certain * scale**2
        k3 = moments[2] - 3 * m2 + 2 - 2 * certain * scale**3
        w2, w3 = k2 + w1**2, k3 + 3 * k2 * w1 + w1**3
        quartic = (optional + 1) * w1 * w3 - (optional + 2) * w2**2
        for root in quartic.roots().real:
            for _ in range(3):  # eigenvalues leave a small root short of its last digits
                slope = quartic.deriv()(root)
                root -= quartic(root) / slope if abs(slope) > 1e-6 else 0
            if root > 0 and w1(root) > 0 and w2(root) > 0:
                other = w2(root) / w1(root) / (optional + 1)
                yield min(w1(root) / (optional * other), 1), (optional, other), (certain, root)


def _moments(chance: float, first: Erlang, second: Erlang) -> np.ndarray:
    (a1, a2, a3), (b1, b2, b3) = (
        np.cumprod((k + np.arange(3)) * mean) for k, mean in (first, second)
    )
    return chance * np.array([a1, a2 + 2 * a1 * b1, a3 + 3 * (a2 * b1 + a1 * b2)]) + [b1, b2, b3]
