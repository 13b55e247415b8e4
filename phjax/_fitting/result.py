"""What a fitter returns."""

import math
import textwrap
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._data.rows import Rows, gathered
from .._distributions import PhaseType
from .._distributions.clocks import CLOCKS
from .._inputs import is_traced, require_concrete
from .._warnings import warn
from . import candidates, cautions
from .candidates import Candidate
from .clock_search import of_limit
from .driver import Outcome, Run
from .family import Family
from .moves import Move
from .objective import Point
from .problem import Problem
from .standard_errors import of_tie, standard_error


class Result(eqx.Module):
    """What every maximum of a likelihood offers."""

    if TYPE_CHECKING:  # Each class declares them in the order of its own fields.
        log_likelihood: float
        converged: bool
        parameters: int
        _rows: Rows

    @property
    def aic(self) -> float:
        """Akaike's criterion, 2 `parameters` - 2 `log_likelihood`. Lower is better."""
        return 2 * self.parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> Any:
        """Schwarz's criterion, with the sum of the weights as the sample size. Lower is better."""
        if not is_traced(self._rows):
            return self.parameters * math.log(self._rows.size) - 2 * self.log_likelihood
        return self.parameters * jnp.log(self._rows.weights.sum()) - 2 * self.log_likelihood

    def _doubts(self, rows: Rows, robust: bool) -> list[str]:
        """What any standard error should come with."""
        doubts = [] if self.converged else ["This fit has not converged, so its errors are rough."]
        return [doubt for doubt in (*doubts, (not robust) * cautions.of_weights(rows)) if doubt]

    def _summary(self, title: str, law: Any, rows: Rows, structure: str, steps: str = "") -> list:
        """The first lines of a report."""
        name, state = type(law).__name__, "converged" if self.converged else "NOT converged"
        lines = [
            f"{title} of a{'n' * (name[0] == 'I')} {name} to {rows.size:.8g} observations",
            f"  phases          {law.phases} ({structure})",
            f"  log-likelihood  {self.log_likelihood:.3f}, {state}{steps}",
            f"  AIC, BIC        {self.aic:.2f}, {self.bic:.2f} ({self.parameters} parameters)",
        ]
        if tail := getattr(law, "tail", None):
            power = f", power {float(law.power):.6g}" * CLOCKS[tail].has_power
            lines.append(f"  tail            {tail}, unit {float(law.unit):.6g}{power}")
            lines.append(f"  tail index      {float(law.tail_index):.4g}")
        if (atom := float(law.atom)) > 0:
            lines.append(f"  atom at zero    {atom:.6g}")
        return lines


class Fit(Result):
    """A fitted distribution, and how it was found. It prints as a short report.

    Attributes:
        distribution: The fitted law.
        log_likelihood: Its log-likelihood on the data.
        converged: Whether the last steps gained nothing, at a point where the gradient vanishes.
        steps: The number of steps taken on the whole data, after any search for a start.
        history: The log-likelihood before the first of those steps, and after each.
        parameters: The number of parameters that AIC and BIC count. For one variable that is at
            most 2p - 1, and one for an atom: no more can be identified. A clock adds its own.
        structure: The structure that `fit` chose or was told, and otherwise "given".
        comparison: If several orders were tried, (phases, log-likelihood, AIC, BIC) for each, with
            its best tail.
        candidates: Every order and tail that `fit` tried. Each has its `phases`, `tail`,
            `distribution`, `log_likelihood`, `aic`, `bic`, `mean` and `tail_index`.
    """

    distribution: Any
    log_likelihood: float
    converged: bool
    steps: int
    history: Float[Array, " steps+1"]
    parameters: int
    structure: str = eqx.field(static=True)
    comparison: tuple[tuple[int, float, float, float], ...]
    _rows: Rows
    _ties: tuple[int, ...] = eqx.field(static=True)
    candidates: tuple[Candidate, ...] = ()
    _criterion: str = eqx.field(static=True, default="bic")
    _fits_clock: bool = eqx.field(static=True, default=True)

    @property
    def tail(self) -> str | None:
        """The name of the clock of `distribution`, or `None` for plain phases."""
        return getattr(self.distribution, "tail", None)

    def standard_error(self, functional: Callable[[Any], Any], robust: bool = False) -> Array:
        """The standard error of `functional(distribution)`, by the delta method.

        It comes from the observed information. Directions in which the law does not change are
        left out, and rates at zero count as known. A functional that does change in such a
        direction, as a single rate of an overparameterised model does, gets infinity. So does
        `tail_index` where the slowest rates tie.

        Args:
            functional: A differentiable function from a distribution to an array.
            robust: Whether to give the sandwich estimate, which holds even if the law is not the
                true one. It takes the weights as sampling weights, so their scale does not matter.

        Example:
            >>> fit = ph.fit_em([1.0, 2.0, 3.0, 6.0], ph.exponential(1.0))
            >>> print(f"{fit.standard_error(lambda claims: claims.mean()):.2f}")
            1.50
        """
        require_concrete(fit=self)
        law, rows = self.distribution, gathered(self._rows)
        doubts = self._doubts(rows, robust)
        if caution := cautions.of_extrapolation(law, rows):
            doubts.append(f"{caution} Standard errors do not cover that part.")
        if robust and rows.mean_weights is None:
            whole = (rows.weights == rows.weights.round()).all()
            rows = replace(rows, mean_weights=np.ones_like(rows.weights) if whole else rows.weights)
            doubts.append(
                "This fit is from a file that does not tell ties from weights. Whole weights are "
                "taken to be ties, and others sampling weights. Fit again to be sure."
            )
        for doubt in doubts:
            warn(doubt)
        problem = Problem.of(rows, Family.of(law), Move(self.tail, None, self._fits_clock))
        table, extras = problem.coordinates(law)
        point = Point.of(table, np.array(self._ties), extras)
        errors = standard_error(lambda at: functional(problem.law(at)), problem, point, robust)
        return jax.device_put(errors)

    def __repr__(self) -> str:
        law = self.distribution
        if is_traced(self) or law.batch_shape:
            return super().__repr__()
        rows, means = gathered(self._rows), np.ravel(np.asarray(law.mean()))
        lines = self._summary("Fit", law, rows, self.structure, f" after {self.steps} steps")
        lines.insert(4, f"  mean            {', '.join(f'{mean:.6g}' for mean in means)}")
        # An old file has the comparison alone.
        tried = self.candidates or tuple(Candidate(p, None, *rest) for p, *rest in self.comparison)
        chosen, notes = None, []
        if self.candidates:
            chosen = candidates.best(tried, self._criterion)
            notes.append(candidates.of_rivals(tried, self._criterion, rows))
        if len(tried) > 1 or self.comparison:
            chosen = chosen or next(one for one in tried if one.phases == law.phases)
            lines += ["", *candidates.table(tried, chosen)]
        if chosen and (idle := chosen.phases - law.phases):
            notes.append(
                f"Of the {chosen.phases} phases, {idle} added no likelihood. Such a phase would "
                "still set the tail, so it is dropped."
            )
        if isinstance(law, PhaseType) and not any(one.tail for one in tried):
            notes.append(candidates.of_pareto(self.bic, rows))
        notes += [of_limit(law, rows) * self._fits_clock, of_tie(law), cautions.of_spike(rows)]
        notes += [cautions.of_extrapolation(law, rows), cautions.of_weights(rows)]
        return "\n".join(lines + wrapped(notes))


def wrapped(notes: list[str]) -> list[str]:
    """The lines of the notes of a report."""
    return [f"  {line}" for note in notes for line in textwrap.wrap(note, 88)]


def fit_of(problem: Problem, run: Run, table: np.ndarray, free: np.ndarray, structure: str) -> Fit:
    """The `Fit` that a run has reached at `table`, of which the entries `free` were fitted."""
    if not run.history:
        raise ValueError(
            "The likelihood of `data` is not finite at any start. Check it for values that are "
            "hundreds of powers of ten apart, and `initial`, if given, for NaN."
        )
    history, ties = problem.log_likelihood(np.array(run.history)), tuple(run.point.ties.tolist())
    phases, family = len(ties), problem.family
    bound = phases if family.discrete else phases - len(set(ties))
    count = free[0, :-1].sum() - 1 + free[1:].sum() - bound
    if family.sets is None and problem.move.effect != "start":
        most = 2 * phases - 1
        count = min(count, most) if structure in ("given", "hyper_erlang") else most
    extras = run.point.extras
    further = problem.move.free(len(extras)).sum()
    if problem.move.effect == "start":  # `pi` is counted, and the first phase is the reference.
        further -= phases + len(problem.center)
    return Fit(
        distribution=problem.law(problem.parameters(table, extras)),
        log_likelihood=float(history[-1]),
        converged=run.outcome is Outcome.CONVERGED,
        steps=len(history) - 1,
        history=jax.device_put(history.astype(problem.dtype)),
        parameters=int(max(count, 0) + free[0, -1] + further),
        structure=structure,
        comparison=(),
        _rows=problem.data,
        _ties=ties,
        _fits_clock=problem.move.fits_clock,
    )


def announced(fit: Fit) -> Fit:
    """`fit`, after a warning if it has not converged."""
    if not fit.converged:
        warn(
            f"The fit has not converged after {fit.steps} steps. Go on from its `distribution` "
            "with `fit_mle`, or use fewer phases."
        )
    return fit
