"""What a fitter returns."""

import math
import textwrap
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._data.rows import Rows, gathered
from .._inputs import is_traced, require_concrete
from .._warnings import warn
from . import cautions
from .driver import Outcome, Run
from .family import Family
from .problem import Problem
from .standard_errors import standard_error


class Fit(eqx.Module):
    """A fitted distribution, and how it was found. It prints as a short report.

    Attributes:
        distribution: The fitted law.
        log_likelihood: Its log-likelihood on the data.
        converged: Whether the last steps gained nothing, at a point where the gradient vanishes.
        steps: The number of steps taken on the whole data, after any search for a start.
        history: The log-likelihood before the first of those steps, and after each.
        parameters: The number of parameters that AIC and BIC count. For one variable that is at
            most 2p - 1, and one for an atom: no more can be identified.
        structure: The structure that `fit` chose or was told, and otherwise "given".
        comparison: If several orders were tried, (phases, log-likelihood, AIC, BIC) for each.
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

    def standard_error(self, functional: Callable[[Any], Any], robust: bool = False) -> Array:
        """The standard error of `functional(distribution)`, by the delta method.

        It comes from the observed information. Directions in which the law does not change are
        left out, and rates at zero count as known. A functional that does change in such a
        direction, as a single rate of an overparameterised model does, gets infinity.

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
        doubts = [] if self.converged else ["This fit has not converged, so its errors are rough."]
        if caution := cautions.of_extrapolation(law, rows):
            doubts.append(f"{caution} Standard errors do not cover that part.")
        if not robust:
            doubts.append(cautions.of_weights(rows))
        elif rows.mean_weights is None:
            whole = (rows.weights == rows.weights.round()).all()
            rows = replace(rows, mean_weights=np.ones_like(rows.weights) if whole else rows.weights)
            doubts.append(
                "This fit is from a file that does not tell ties from weights. Whole weights are "
                "taken to be ties, and others sampling weights. Fit again to be sure."
            )
        for doubt in filter(None, doubts):
            warn(doubt)
        problem = Problem.of_rows(rows, Family.of(law))
        return jax.device_put(standard_error(functional, law, problem, self._ties, robust))

    def __repr__(self) -> str:
        law = self.distribution
        if is_traced(self) or law.batch_shape:
            return super().__repr__()
        rows, means = gathered(self._rows), np.ravel(np.asarray(law.mean()))
        state = "converged after" if self.converged else "NOT converged after"
        lines = [
            f"Fit of a {type(law).__name__} to {rows.size:.8g} observations",
            f"  phases          {law.phases} ({self.structure})",
            f"  log-likelihood  {self.log_likelihood:.3f}, {state} {self.steps} steps",
            f"  AIC, BIC        {self.aic:.2f}, {self.bic:.2f} ({self.parameters} parameters)",
            f"  mean            {', '.join(f'{mean:.6g}' for mean in means)}",
        ]
        if (atom := float(law.atom)) > 0:
            lines.append(f"  atom at zero    {atom:.6g}")
        if self.comparison:
            lines += ["", f"  {'phases':>6}{'log-likelihood':>18}{'AIC':>14}{'BIC':>14}"]
        for phases, value, aic, bic in self.comparison:
            mark = "  <- chosen" if phases == law.phases else ""
            lines.append(f"  {phases:>6}{value:>18.3f}{aic:>14.2f}{bic:>14.2f}{mark}")
        notes = cautions.of_spike(rows), cautions.of_extrapolation(law, rows)
        for note in (*notes, cautions.of_weights(rows)):
            lines += [f"  {line}" for line in textwrap.wrap(note, 88)]
        return "\n".join(lines)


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
    if family.sets is None:
        most = 2 * phases - 1
        count = min(count, most) if structure in ("given", "hyper_erlang") else most
    return Fit(
        problem.law(table),
        log_likelihood=float(history[-1]),
        converged=run.outcome is Outcome.CONVERGED,
        steps=len(history) - 1,
        history=jax.device_put(history.astype(problem.data.weights.dtype)),
        parameters=int(max(count, 0) + free[0, -1]),
        structure=structure,
        comparison=(),
        _rows=problem.data,
        _ties=ties,
    )


def announced(fit: Fit) -> Fit:
    """`fit`, after a warning if it has not converged."""
    if not fit.converged:
        warn(
            f"The fit has not converged after {fit.steps} steps. Go on from its `distribution` "
            "with `fit_mle`, or use fewer phases."
        )
    return fit
