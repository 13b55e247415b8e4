"""What the results of all fitters have in common: criteria, refits, notes, parts of a report."""

import math
import textwrap
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..._core.inputs import as_whole_number, is_traced, require_concrete
from ..._core.platform import device_for
from ..._core.sharding import gathered
from ..._core.warnings import warn
from ..._data import Rows
from ..._likelihood.model import Distribution
from ..diagnostics.clock_limits import edge_note, limit_note
from ..diagnostics.data_checks import extrapolation_note, spike_note, weights_note
from ..diagnostics.fitted_law import FittedLaw
from ..diagnostics.no_maximum import collapses, no_maximum_note
from ..diagnostics.tied_decay import tie_note
from ..optimize.problem import Parameters, work_of
from ..parameters.laws import clocked
from ..refitting.estimate import Estimate
from ..refitting.influence import influence
from ..refitting.observations import counted_observations, require_one_variable, require_order
from ..refitting.residuals import residuals
from ..search.starts import random_generator
from .candidates import Candidate, best_candidate, comparison_lines, rivals_note

Output = TypeVar("Output")
# (phases, log-likelihood, AIC, BIC) for each order.
Comparison = tuple[tuple[int, float, float, float], ...]

ROUGH_ERRORS = "This fit has not converged, so its errors are rough."
# With its indent, a note fits into a terminal or a notebook of 90 columns.
_NOTE_WIDTH = 88


class Result(eqx.Module):
    """The base of `Fit` and `RegressionFit`. A `..._note` method may return an empty string."""

    if TYPE_CHECKING:  # Each class declares these in the order of its own fields.
        log_likelihood: float
        converged: bool
        parameters: int
        structure: str
        _rows: Rows
        _ties: tuple[int, ...]
        comparison: Comparison

        @property
        def candidates(self) -> tuple[Candidate, ...]: ...

        @property
        def _criterion(self) -> str: ...

        @property
        def _given_rows(self) -> Rows | None: ...

        @property
        def _estimate(self) -> Estimate: ...

        @property
        def _fits_clock(self) -> bool: ...

        @property
        def _fitted_law(self) -> FittedLaw: ...

    @property
    def aic(self) -> float:
        """Akaike's criterion, 2 `parameters` - 2 `log_likelihood`. Lower is better."""
        return 2 * self.parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float | Array:
        """Schwarz's criterion, `parameters` log n - 2 `log_likelihood`. Lower is better.

        The sample size n is the sum of the weights.
        """
        if is_traced(self._rows):
            return self.parameters * jnp.log(self._rows.weights.sum()) - 2 * self.log_likelihood
        return self.parameters * math.log(self._rows.size) - 2 * self.log_likelihood

    def residuals(self, key: PRNGKeyArray | None = None) -> Float[Array, " rows"]:
        """The normal quantile residual of each row, in the order given, for one variable.

        It is the standard normal quantile at the row's level under its fitted law, within its
        window. Under the true law the residuals are independent and standard normal. A row that is
        censored, grouped, a count or a zero spans a range of levels, and gets a random one of them.

        Args:
            key: For other random levels than the default, which are always the same.
        """
        require_concrete(fit=self, key=key)
        require_one_variable(self._rows, "residuals")
        rows = require_order(self._given_rows, "residuals")
        return residuals(gathered(self._estimate), self._whitened(rows), random_generator(key))

    @property
    def _collapses(self) -> bool:
        """Whether the law was shrinking to single values, so that no error or criterion holds."""
        return self._fits_clock and collapses(self._fitted_law)

    def _no_maximum_note(self) -> str:
        """Why the fitted clock is at no maximum."""
        if not self._fits_clock:
            return ""
        return no_maximum_note(self._fitted_law, was_stopped=not self.converged)

    def _standard_error_notes(self, rows: Rows, robust: bool) -> list[str]:
        """The warnings that any standard error must come with."""
        notes = []
        if not self.converged:
            notes.append(ROUGH_ERRORS)
        if self._fits_clock:
            notes.append(self._no_maximum_note() or edge_note(self._fitted_law))
        if not robust:
            notes.append(weights_note(rows))
        return [note for note in notes if note]

    def _comparison_lines(self, law: Distribution) -> list[str]:
        """The table of the models that were tried, if there was a choice."""
        if len(self.candidates) <= 1 and not self.comparison:
            return []
        if self.candidates:
            tried = self.candidates
            chosen = best_candidate(tried, self._criterion)
        else:  # A file of format 1 has the comparison alone.
            tried = tuple(Candidate(phases, None, *rest) for phases, *rest in self.comparison)
            chosen = next(each for each in tried if each.phases == law.phases)
        return ["", *comparison_lines(tried, chosen)]

    def _choice_notes(self, law: Distribution, rows: Rows) -> list[str]:
        """Notes on the choice of the order and the tail."""
        if not self.candidates:
            return []
        notes = [rivals_note(self.candidates, self._criterion, rows)]
        asked = best_candidate(self.candidates, self._criterion).phases
        if asked > law.phases:
            notes.append(
                f"Of the {asked} phases, {asked - law.phases} added no likelihood. Such a "
                "phase would still set the tail, so it is dropped."
            )
        return notes

    def _resampled(
        self,
        method: Callable[..., Output],
        key: PRNGKeyArray,
        replicates: int,
        devices: Sequence[jax.Device] | None,
        progress: bool,
    ) -> Output:
        """`bootstrap` or `goodness_of_fit` of this fit, with the arguments checked."""
        require_concrete(fit=self, key=key)
        rng = random_generator(key)
        replicates = as_whole_number(replicates, "replicates")
        self._warn_of_refits(method.__name__)
        rows, counts = counted_observations(self._rows, self._given_rows)
        work = replicates * work_of(rows, len(self._ties))
        with device_for(work, self) if devices is None else nullcontext():
            estimate = gathered(self._estimate)
            return method(
                estimate, self._whitened(rows), counts, rng, replicates, devices, progress
            )

    def _influence(self, functional: Callable[[Parameters], ArrayLike]) -> Array:
        require_concrete(fit=self)
        rows = require_order(self._given_rows, "influence")
        self._warn_of_refits("influence")
        with device_for(work_of(rows, len(self._ties)), self):
            return influence(gathered(self._estimate), self._whitened(rows), functional)

    def _whitened(self, rows: Rows) -> Rows:
        """The rows with any covariates as `_estimate` takes them."""
        return rows

    def _warn_of_refits(self, method: str) -> None:
        if not self.converged:
            warn(f"This fit has not converged, so its `{method}` is rough. Its report says more.")

    def _report_notes(self, law: Distribution, rows: Rows) -> list[str]:
        """The notes with which every report ends."""
        notes = []
        if self._fits_clock:
            notes.append(self._no_maximum_note() or limit_note(self._fitted_law))
        notes += [tie_note(law), spike_note(rows), extrapolation_note(law, rows)]
        return [*notes, weights_note(rows)]

    def _report_head(
        self, title: str, law: Distribution, rows: Rows, effort: str = ""
    ) -> list[str]:
        """The first lines of a report. `effort` follows the word "converged"."""
        name = type(law).__name__
        article = "an" if name[0] in "AEIOU" else "a"
        state = "converged" if self.converged else "NOT converged"
        return [
            f"{title} of {article} {name} to {rows.size:.8g} observations",
            f"  phases          {law.phases} ({self.structure})",
            f"  log-likelihood  {self.log_likelihood:.3f}, {state}{effort}",
            f"  AIC, BIC        {self.aic:.2f}, {self.bic:.2f} ({self.parameters} parameters)",
        ]


def clock_and_atom_lines(law: Distribution) -> list[str]:
    """The lines of a report on the clock and the atom of a law, where it has them."""
    lines = []
    clock_type = law._clock_type
    if clock_type.name is not None:
        power = f", power {float(clocked(law).power):.6g}" if clock_type.has_power else ""
        lines.append(
            f"  tail            {clock_type.name}, unit {float(clocked(law).unit):.6g}{power}"
        )
        lines.append(f"  tail index      {float(clocked(law).tail_index):.4g}")
    if (atom := float(law.atom)) > 0:
        lines.append(f"  atom at zero    {atom:.6g}")
    return lines


def note_lines(notes: Iterable[str]) -> list[str]:
    """The notes of a report as indented lines. An empty note gives none."""
    return [f"  {line}" for note in notes for line in textwrap.wrap(note, _NOTE_WIDTH)]
