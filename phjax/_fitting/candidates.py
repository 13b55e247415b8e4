"""The models that a fit chose from, and what they say about its tail."""

from typing import Any

import equinox as eqx
import numpy as np

from .._data import Rows
from .._data.merging import binned
from .family import Family, base_of, free_table, with_base

_CLOSE = 6.0  # A rival within this of the criterion has a twentieth of the winner's support.


class Candidate(eqx.Module):
    """The best law of one order and one tail.

    Attributes:
        phases: The number of phases that was asked for. On a clock, idle ones are dropped.
        distribution: The law.
        log_likelihood: Its log-likelihood.
        aic: Its AIC.
        bic: Its BIC.
    """

    phases: int
    distribution: Any
    log_likelihood: float
    aic: float
    bic: float

    @property
    def tail(self) -> str | None:
        """The name of its clock, or `None`."""
        return getattr(self.distribution, "tail", None)

    @property
    def mean(self) -> float:
        """The mean of the law."""
        return float(self._padded.mean())

    @property
    def tail_index(self) -> float:
        """The order from which its moments are infinite."""
        return np.inf if self.tail is None else float(self._padded.tail_index)

    @property
    def _padded(self) -> Any:
        """The same law, with phases that nothing enters, so that all orders share programs."""
        table = free_table(base_of(self.distribution))
        size, spare = len(table), -self.distribution.phases % 5
        if self.tail is None or not spare:
            return self.distribution
        table = np.insert(np.pad(table, ((0, spare), (0, 0))), [size - 1] * spare, 0, axis=1)
        table[size:, -1] = table[1:].sum(-1).max()
        return with_base(self.distribution, Family.of(self.distribution).law(table))


def best(candidates: Any, criterion: str) -> Candidate:
    """The winner. A model that dropped a phase yields to the same one that never had it."""

    def merit(one: Candidate) -> float:
        return getattr(one, criterion) + 0.01 * (one.phases - one.distribution.phases)

    return min(candidates, key=merit)


def table(candidates: tuple[Candidate, ...], chosen: Candidate) -> list[str]:
    """The lines of the comparison."""
    tails = any(one.tail for one in candidates)

    def line(phases: Any, tail: Any, value: str, aic: str, bic: str, *more: str) -> str:
        middle = f"{value:>16}{aic:>12}{bic:>12}" + "".join(f"{cell:>12}" for cell in more)
        return f"  {phases:>6}" + tails * f"  {tail!s:<10}" + middle

    lines = [
        line("phases", "tail", "log-likelihood", "AIC", "BIC", *tails * ["mean", "tail index"])
    ]
    for one in candidates:
        cells = f"{one.log_likelihood:.3f}", f"{one.aic:.2f}", f"{one.bic:.2f}"
        more = (f"{one.mean:.5g}", f"{one.tail_index:.4g}") if tails else ()
        lines.append(line(one.phases, one.tail, *cells, *more) + (one is chosen) * "  <- chosen")
    return lines


def of_rivals(candidates: tuple[Candidate, ...], criterion: str, rows: Rows) -> str:
    """A caution, if a model that fits about as well has quite another tail."""
    if not any(one.tail for one in candidates):
        return ""
    chosen, rarity = best(candidates, criterion), 100 * max(rows.size, 1)
    leads = [(getattr(one, criterion) - getattr(chosen, criterion), one) for one in candidates]
    close = [(lead, one) for lead, one in leads if lead < _CLOSE and one is not chosen]
    if not close:
        return ""

    def far(one: Candidate) -> float:
        law, left = one._padded, rows.left.min()
        return float(law.isf((np.asarray(law.sf(left)) if left > 0 else 1) / rarity))

    own, values = far(chosen), np.array([far(one) for _, one in close])
    with np.errstate(all="ignore"):
        worst = int(np.argmax(gaps := np.nan_to_num(np.abs(np.log(values / own)))))
    lead, rival = close[worst]
    return bool(gaps[worst] > np.log(2)) * (
        f"The data do not settle the tail. `phases={rival.phases}, tail={rival.tail!r}` is only "
        f"{lead:.1f} behind in {criterion.upper()}, and puts the value that one in {rarity:.0f} "
        f"exceeds at {values[worst]:.3g}, against {own:.3g} here. Work out what depends on the "
        "tail under each of the close `candidates`."
    )


def of_pareto(bic: float, rows: Rows) -> str:
    """A pointer to `tail=`, if a Lomax law has a lower BIC than this one.

    That law has a closed form, so a report compiles nothing for it.
    """
    from scipy.optimize import minimize

    if rows.is_zero.all():
        return ""
    size, atom = rows.size, float(rows.zeros) / rows.size
    middle = float(np.median(rows.reach[rows.reach > 0]))
    rows = rows.with_bounds([np.where(b > 0, b / np.float64(middle), b) for b in rows.bounds])

    def loss(logs: np.ndarray, rows: Rows) -> float:
        unit = np.exp(logs[0])
        index = np.exp(logs[1]) / np.log1p(1 / unit)
        lower, upper, left, right = (
            np.where(bound < 0, 0, np.log1p(-atom) - index * np.log1p(bound / unit))
            for bound in rows.bounds
        )
        density = lower + np.log(index / (unit + rows.lower))
        events = np.where(
            rows.lower == rows.upper, density, lower + np.log(-np.expm1(upper - lower))
        )
        total = rows.weights @ (events - left - np.log(-np.expm1(right - left)))
        return -total / size if np.isfinite(total) else 1e300

    with np.errstate(all="ignore"):
        options = {"initial_simplex": [[0, 0], [1, 0], [0, -0.5]], "maxfev": 200}
        found = minimize(loss, [0, 0], (binned(rows, 512, False),), "Nelder-Mead", options=options)
        value = -size * loss(found.x, rows) - rows.weights @ (rows.lower == rows.upper) * np.log(
            middle
        )
    rival = (2 + (atom > 0)) * np.log(size) - 2 * value
    return bool(rival < bic and size > 2) * (
        f"A Pareto law of one phase has the better BIC, {rival:.2f}. The tail may be heavier than "
        'plain phases can follow beyond the data: try `tail="auto"`.'
    )
