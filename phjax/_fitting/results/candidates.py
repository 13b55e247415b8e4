"""The models that a fit chose from: the choice, its table, and notes on the others."""

from collections.abc import Iterable, Sequence

import equinox as eqx
import numpy as np

from ..._data import Rows
from ..._likelihood import Family
from ..optimize.padding import shared_phases, table_padding
from ..parameters.laws import AnyLaw, tail_of
from ..parameters.tables import law_of_table, table_of_law

# A rival within this of the winner's criterion has a twentieth of its support, exp(-6 / 2).
_CLOSE = 6.0
# Enough to outweigh the tolerance of two fits of one model, and too little to change a real choice.
_DROPPED_PHASE_PENALTY = 0.01
# Tails are compared at the value that is exceeded once in so many times the size of the sample.
_EXTRAPOLATION = 100
# Tails differ if that value differs by this factor.
_DIFFERENT_TAILS = 2


class Candidate(eqx.Module):
    """The best law of one order and one tail.

    Attributes:
        phases: The number of phases that was asked for. On a clock, idle ones are dropped.
        distribution: The law.
        log_likelihood: Its log-likelihood.
        aic: Its AIC, or infinity if the likelihood grows as the law shrinks to single values.
        bic: Its BIC, likewise.
    """

    phases: int
    distribution: AnyLaw
    log_likelihood: float
    aic: float
    bic: float

    @property
    def tail(self) -> str | None:
        """The name of its clock, or `None`."""
        return None if self.distribution is None else tail_of(self.distribution)

    @property
    def mean(self) -> float:
        """The mean of the law."""
        return float(self._padded.mean())

    @property
    def tail_index(self) -> float:
        """The order from which its moments are infinite."""
        return np.inf if self.tail is None else float(self._padded.tail_index)

    @property
    def _padded(self) -> AnyLaw:
        """The same law. On a clock, whose methods compile slowly, all orders share a few sizes."""
        law = self.distribution
        total = shared_phases(law.phases)
        if self.tail is None or total == law.phases:
            return law
        table = table_of_law(law._base)
        padding = table_padding(law.phases, total, has_diagonal=False, dtype=table.dtype)
        [larger] = padding.pad(table[None], 1)
        # As fast as the fastest real phase, idle ones change neither the tail nor the stiffness.
        larger[len(table) :, -1] = table[1:].sum(-1).max()
        return law._with_base(law_of_table(Family.of(law), larger))

    def _criterion(self, name: str) -> float:
        return self.aic if name == "aic" else self.bic


def best_candidate(candidates: Iterable[Candidate], criterion: str) -> Candidate:
    """The one with the least "aic" or "bic". One that dropped a phase yields to one without it."""

    def penalized(candidate: Candidate) -> float:
        dropped = candidate.phases - candidate.distribution.phases
        return candidate._criterion(criterion) + _DROPPED_PHASE_PENALTY * dropped

    return min(candidates, key=penalized)


def comparison_lines(candidates: Sequence[Candidate], chosen: Candidate) -> list[str]:
    """The lines of a table of the candidates. If any has a clock, it also compares their tails."""
    shows_tails = any(candidate.tail for candidate in candidates)

    def line(phases: object, tail: object, log_likelihood: str, cells: list[str]) -> str:
        tail_cell = f"  {tail!s:<10}" if shows_tails else ""
        other_cells = "".join(f"{cell:>12}" for cell in cells)
        return f"  {phases:>6}{tail_cell}{log_likelihood:>16}{other_cells}"

    headings = ["AIC", "BIC", "mean", "tail index"] if shows_tails else ["AIC", "BIC"]
    lines = [line("phases", "tail", "log-likelihood", headings)]
    for candidate in candidates:
        cells = [f"{candidate.aic:.2f}", f"{candidate.bic:.2f}"]
        if shows_tails:
            cells += [f"{candidate.mean:.5g}", f"{candidate.tail_index:.4g}"]
        text = line(candidate.phases, candidate.tail, f"{candidate.log_likelihood:.3f}", cells)
        if candidate.aic == np.inf:
            text += "  no maximum"
        if candidate is chosen:
            text += "  <- chosen"
        lines.append(text)
    return lines


def failures_note(failed: Sequence[Candidate]) -> str:
    """A note that names the candidates which lost without having converged, if there are any."""
    notes = []
    if collapsed := [candidate for candidate in failed if candidate.aic == np.inf]:
        notes.append(
            f"The likelihood has no maximum for {_names(collapsed)}: the law shrinks to single "
            "values. Such `candidates` are left out of the choice."
        )
    if unfinished := [candidate for candidate in failed if candidate.aic != np.inf]:
        notes.append(
            f"Among the `candidates`, the fit has not converged for {_names(unfinished)}. The "
            "likelihood may be higher than shown, and so may change the choice. Fit such a model "
            "alone to see why."
        )
    return " ".join(notes)


def rivals_note(candidates: Sequence[Candidate], criterion: str, rows: Rows) -> str:
    """A note if a model that fits about as well has quite another tail, or else an empty string."""
    if not any(candidate.tail for candidate in candidates):
        return ""
    chosen = best_candidate(candidates, criterion)

    def lag(candidate: Candidate) -> float:
        return candidate._criterion(criterion) - chosen._criterion(criterion)

    rivals = [each for each in candidates if lag(each) < _CLOSE and each is not chosen]
    if not rivals:
        return ""
    rarity = _EXTRAPOLATION * max(rows.size, 1)
    own_value = _rare_value(chosen, rarity, rows)
    values = np.array([_rare_value(rival, rarity, rows) for rival in rivals])
    with np.errstate(all="ignore"):
        log_ratios = np.nan_to_num(np.abs(np.log(values / own_value)))
    furthest = int(np.argmax(log_ratios))
    if log_ratios[furthest] <= np.log(_DIFFERENT_TAILS):
        return ""
    rival = rivals[furthest]
    return (
        f"The data do not settle the tail. {_names([rival])} is only {lag(rival):.1f} behind in "
        f"{criterion.upper()}, and puts the value that one in {rarity:.0f} exceeds at "
        f"{values[furthest]:.3g}, against {own_value:.3g} here. Work out what depends on the "
        "tail under each of the close `candidates`."
    )


def _rare_value(candidate: Candidate, rarity: float, rows: Rows) -> float:
    """The value that one in `rarity` exceeds, among those above the lowest truncation point."""
    law = candidate._padded
    left = rows.left.min()
    recorded_share = np.asarray(law.sf(left)) if left > 0 else 1
    return float(law.isf(recorded_share / rarity))


def _names(candidates: Iterable[Candidate]) -> str:
    return ", ".join(f"`phases={each.phases}, tail={each.tail!r}`" for each in candidates)
