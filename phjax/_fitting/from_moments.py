"""The smallest acyclic phase-type law with up to three given moments.

Bobbio, Horváth and Telek (2005), "Matching three moments with minimal acyclic phase type
distributions".
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from .._core.inputs import MAX_PHASES, Numbers, as_float, require_concrete, require_positive
from .._distributions import PhaseType

# The relative error in the moments that passes in float64. The roots of the quartic lose digits.
_TOLERANCE = 1e-11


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
    raw = np.asarray(require_positive(given, "moments"), float)
    mean = raw[0]
    # The moments of X / mean. Dividing in parts keeps the powers of the mean from overflowing.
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

    # In float32 the given moments are themselves rounded, by a few units in the last place.
    tolerance = max(_TOLERANCE, 8 * float(np.finfo(given.dtype).eps))
    for phases in range(1, MAX_PHASES + 1):
        for series in _possible_matches(phases, scaled, tolerance):
            if np.allclose(series.moments()[: len(raw)], scaled, rtol=tolerance, atol=0):
                return series.law(mean, given.dtype)
    raise ValueError(
        f"`moments` {raw} need more than {MAX_PHASES} phases: they are too close to those of a "
        "constant, or of a constant and zero. Match fewer moments, or use `fit_density`."
    )


class _Erlang(NamedTuple):
    """The sum of `order` exponential times, each with the mean `scale`."""

    order: int
    scale: float

    def moments(self) -> np.ndarray:
        """The first three raw moments."""
        return np.cumprod((self.order + np.arange(3)) * self.scale)


class _TwoErlangs(NamedTuple):
    """The sum of an `optional` part, which is passed with some `chance`, and a `certain` part."""

    chance: float
    optional: _Erlang
    certain: _Erlang

    def moments(self) -> np.ndarray:
        """The first three raw moments."""
        a1, a2, a3 = self.optional.moments()
        b1, b2, b3 = self.certain.moments()
        added = np.array([a1, a2 + 2 * a1 * b1, a3 + 3 * (a2 * b1 + a1 * b2)])
        return self.chance * added + [b1, b2, b3]

    def law(self, factor: float, dtype: np.dtype) -> PhaseType:
        """The law of `factor` times this sum."""
        parts = self.optional, self.certain
        rates = np.concatenate([np.full(part.order, 1 / part.scale) for part in parts]) / factor
        pi = np.zeros(len(rates))
        pi[0] = self.chance
        pi[self.optional.order] += 1 - self.chance
        T = np.diag(rates[:-1], 1) - np.diag(rates)
        return PhaseType(pi.astype(dtype), T.astype(dtype))


def _possible_matches(phases: int, moments: np.ndarray, tolerance: float) -> Iterator[_TwoErlangs]:
    """Laws of mean 1 with so many phases, among which is one with these moments if any exists."""
    yield _TwoErlangs(0.0, _Erlang(0, 1.0), _Erlang(phases, 1 / phases))
    if phases == 1 or len(moments) == 1:
        return
    # No law varies less than that Erlang law: Aldous and Shepp (1987), "The least variable phase
    # type distribution is Erlang".
    if moments[1] < (1 + 1 / phases) * (1 - tolerance):
        return
    if len(moments) == 2:
        yield _match_two(phases, moments[1])
    else:
        yield from _match_three(1, phases - 1, moments[1], moments[2])
        yield from _match_three(phases - 1, 1, moments[1], moments[2])


def _match_two(phases: int, m2: float) -> _TwoErlangs:
    """A law with the mean 1 and the second moment `m2`."""
    if m2 > 2:  # It varies more than an exponential law, and two phases are enough.
        return _TwoErlangs(0.5 / (m2 - 1), _Erlang(1, m2 - 1), _Erlang(1, 0.5))
    # A mixture of the Erlang laws of the orders `phases` and `phases` - 1, with one rate.
    variance = m2 - 1
    discriminant = max(phases * m2 - phases**2 * variance, 0)
    skip_chance = (phases * variance - math.sqrt(discriminant)) / m2
    skip_chance = min(max(skip_chance, 0), 1)
    scale = 1 / (phases - skip_chance)
    return _TwoErlangs(1 - skip_chance, _Erlang(1, scale), _Erlang(phases - 1, scale))


def _match_three(optional: int, certain: int, m2: float, m3: float) -> Iterator[_TwoErlangs]:
    """Laws with parts of these orders that may have the moments 1, `m2` and `m3`.

    Take the cumulants of the certain part away, and call the moments of the rest w1, w2 and w3.
    That rest is an Erlang law of order n or else zero, so (n + 1) w1 w3 = (n + 2) w2^2. This is a
    quartic equation in the scale of the certain part.
    """
    scale = Polynomial([0, 1])
    w1 = 1 - certain * scale
    cumulant2 = m2 - 1 - certain * scale**2
    cumulant3 = m3 - 3 * m2 + 2 - 2 * certain * scale**3
    w2 = cumulant2 + w1**2
    w3 = cumulant3 + 3 * cumulant2 * w1 + w1**3
    quartic = (optional + 1) * w1 * w3 - (optional + 2) * w2**2
    for rough_root in quartic.roots().real:
        root = _polish_root(quartic, rough_root)
        if root > 0 and w1(root) > 0 and w2(root) > 0:
            optional_scale = w2(root) / w1(root) / (optional + 1)
            chance = min(w1(root) / (optional * optional_scale), 1)
            yield _TwoErlangs(chance, _Erlang(optional, optional_scale), _Erlang(certain, root))


def _polish_root(polynomial: Polynomial, root: float) -> float:
    """A root after three Newton steps, since eigenvalues leave a small one short of some digits."""
    for _ in range(3):
        slope = polynomial.deriv()(root)
        if abs(slope) > 1e-6:  # At a double root, a step would only magnify the rounding.
            root -= polynomial(root) / slope
    return root
