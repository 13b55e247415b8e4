"""The choice among several orders and tails, for `fit` and `fit_regression`."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from .._core.inputs import as_phase_count
from .._core.warnings import warn
from .._data import Rows
from .diagnostics.data_checks import weights_note
from .parameters.specification import TAILS, require_tail
from .results.candidates import Candidate, best_candidate, failures_note, rivals_note
from .results.result import Comparison


class Choice(NamedTuple):
    """What the arguments `phases`, `tail` and `criterion` ask for.

    Attributes:
        orders: The rising numbers of phases.
        tails: The distinct tails, in the order given.
        criterion: "aic" or "bic".
        compares_orders: Whether `phases` was a collection.
    """

    orders: list[int]
    tails: tuple[str | None, ...]
    criterion: str
    compares_orders: bool

    @classmethod
    def of(
        cls,
        phases: int | Iterable[int],
        tail: str | Iterable[str | None] | None,
        criterion: str,
        name: str = "phases",
    ) -> "Choice":
        """The checked arguments, of which the first has this `name`."""
        tails = _as_tails(tail)
        if criterion not in ("aic", "bic"):
            raise ValueError(f"`criterion` is {criterion!r}, but it must be 'aic' or 'bic'.")
        # An array with no axes is one number, although it has `__iter__`.
        if not isinstance(phases, Iterable) or getattr(phases, "ndim", 1) == 0:
            return cls([as_phase_count(phases, name)], tails, criterion, False)
        orders = sorted({as_phase_count(order, name) for order in phases})
        if not orders:
            raise ValueError(
                f"`{name}` is empty. Pass a number of {name}, or several to choose from."
            )
        return cls(orders, tails, criterion, True)

    def warn_of_weights(self, rows: Rows) -> None:
        """Warn if the criterion would rest on weights that look like shares."""
        if len(self.orders) * len(self.tails) > 1 and (note := weights_note(rows)):
            warn(note)

    def best(self, candidates: Sequence[Candidate], converged: Sequence[bool], rows: Rows) -> int:
        """The index of the best candidate. It warns of close rivals, and of those that failed."""
        chosen = best_candidate(candidates, self.criterion)
        pairs = zip(candidates, converged, strict=True)
        failed = [each for each, has_converged in pairs if each is not chosen and not has_converged]
        for note in (rivals_note(candidates, self.criterion, rows), failures_note(failed)):
            if note:
                warn(note)
        return next(index for index, each in enumerate(candidates) if each is chosen)

    def comparison(self, candidates: Sequence[Candidate]) -> Comparison:
        """(phases, log-likelihood, AIC, BIC) for each compared order, with its best tail."""
        rows = []
        for order in self.orders if self.compares_orders else ():
            of_order = [each for each in candidates if each.phases == order]
            best = best_candidate(of_order, self.criterion)
            rows.append((order, best.log_likelihood, best.aic, best.bic))
        return tuple(rows)


def _as_tails(tail: str | Iterable[str | None] | None) -> tuple[str | None, ...]:
    given: Iterable[str | None]
    if isinstance(tail, str) or not isinstance(tail, Iterable):
        given = TAILS if tail == "auto" else [tail]
    else:
        given = tail
    tails = tuple(dict.fromkeys(require_tail(each, ", several, or 'auto'") for each in given))
    if not tails:
        raise ValueError("`tail` is empty. Pass `None`, a clock, or several to choose from.")
    return tails
