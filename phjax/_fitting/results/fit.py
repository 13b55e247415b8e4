"""`Fit`, which every fitter but `fit_regression` returns."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..._core.inputs import is_traced, require_concrete
from ..._core.sharding import gathered
from ..._core.warnings import warn
from ..._data import Rows
from ..._likelihood import Family
from ..diagnostics.data_checks import extrapolation_note, truncation_note
from ..diagnostics.fitted_law import FittedLaw
from ..diagnostics.pareto_rival import pareto_note
from ..optimize.problem import Parameters, Problem
from ..parameters.laws import AnyLaw, tail_of
from ..parameters.point import Point
from ..parameters.specification import Specification
from ..refitting.bootstrap import bootstrap
from ..refitting.estimate import Estimate
from ..refitting.goodness_of_fit import GoodnessOfFit, goodness_of_fit
from ..refitting.observations import require_one_variable
from .candidates import Candidate
from .result import Comparison, Result, clock_and_atom_lines, note_lines
from .standard_errors import standard_error


class Fit(Result):
    """A fitted distribution, and how it was found. It prints as a short report.

    Attributes:
        distribution: The fitted law.
        log_likelihood: Its log-likelihood on the data.
        converged: Whether the last steps gained nothing, at a point where the gradient vanishes.
            It is false where the likelihood has no maximum, and the report then says why.
        steps: The number of steps taken on the whole data, after any search for a start.
        history: The log-likelihood before the first of those steps, and after each.
        parameters: The number of parameters that AIC and BIC count. For one variable that is at
            most 2p - 1, and one for an atom: no more can be identified. A clock adds its own.
        structure: The structure that `fit` chose or was told, and otherwise "given".
        comparison: If several orders were tried, (phases, log-likelihood, AIC, BIC) for each, with
            its best tail.
        candidates: Every order and tail that `fit` tried. Each has its `phases`, `tail`,
            `distribution`, `log_likelihood`, `aic`, `bic`, `mean` and `tail_index`. One whose law
            shrinks to single values has an infinite `aic` and `bic`.
    """

    distribution: AnyLaw
    log_likelihood: float
    converged: bool
    steps: int
    history: Float[Array, " steps+1"]
    parameters: int
    structure: str = eqx.field(static=True)
    comparison: Comparison
    _rows: Rows
    _ties: tuple[int, ...] = eqx.field(static=True)
    candidates: tuple[Candidate, ...] = ()
    _criterion: str = eqx.field(static=True, default="bic")
    _fits_clock: bool = eqx.field(static=True, default=True)
    _given_rows: Rows | None = None

    @property
    def tail(self) -> str | None:
        """The name of the clock of `distribution`, or `None` for plain phases."""
        return tail_of(self.distribution)

    @property
    def _fitted_law(self) -> FittedLaw:
        return FittedLaw(self.distribution, gathered(self._rows))

    @property
    def _estimate(self) -> Estimate:
        return Estimate(self.distribution, np.array(self._ties), self._fits_clock)

    def standard_error(
        self, functional: Callable[[AnyLaw], ArrayLike], robust: bool = False
    ) -> Array:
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
        law = self.distribution
        rows = gathered(self._rows)
        for note in self._standard_error_notes(rows, robust):
            warn(note)
        if note := extrapolation_note(law, rows):
            warn(f"{note} Standard errors do not cover that part.")
        if robust and rows.mean_weights is None:
            rows = _guess_mean_weights(rows)
        if self._collapses:
            return jnp.full(np.shape(functional(law)), np.inf, rows.weights.dtype)

        specification = Specification(self.tail, fits_clock=self._fits_clock)
        problem = Problem.of(rows, Family.of(law), specification).centered(self._fitted_law)
        table, auxiliary = problem.coordinates(law)
        point = Point.of(table, np.array(self._ties), auxiliary)

        def of_parameters(parameters: Parameters) -> ArrayLike:
            return functional(problem.law(parameters))

        return jax.device_put(standard_error(of_parameters, problem, point, robust))

    def bootstrap(
        self,
        key: PRNGKeyArray,
        replicates: int = 200,
        *,
        devices: Sequence[jax.Device] | None = None,
        progress: bool = True,
    ) -> AnyLaw:
        """A batch of shape (replicates,): the law, refitted to resampled observations.

        Whole weights count as ties. With any other weights, rows are resampled and keep them. A
        replicate that does not converge is NaN, with a warning.

        Args:
            key: A JAX random key.
            replicates: The number of resamples.
            devices: Devices to share the work, such as `jax.devices()`.
            progress: Whether to show a bar, on a terminal or in a notebook.

        Example:
            >>> fit = ph.fit_em([1.0, 2.0, 3.0, 6.0], ph.exponential(1.0))
            >>> print(fit.bootstrap(jax.random.key(0), 20).sf([1.0, 2.0]).shape)
            (20, 2)
        """
        return self._resampled(bootstrap, key, replicates, devices, progress)[0]

    def influence(self, functional: Callable[[AnyLaw], ArrayLike]) -> Float[Array, "rows ..."]:
        """For each row of the data, the derivative of `functional(distribution)` in its weight.

        That is about what the functional would lose without one observation of the row. The rows
        come first, in the order given. A functional that the data do not determine gives NaN.

        Example:
            >>> fit = ph.fit_em([1.0, 2.0, 4.0, 5.0], ph.exponential(1.0))
            >>> print(fit.influence(lambda claims: claims.mean()).round(4))
            [-0.5  -0.25  0.25  0.5 ]
        """
        law = self.distribution

        def of_parameters(parameters: Parameters) -> ArrayLike:
            return functional(parameters.law(Family.of(law), self.tail, law._dtype))

        return self._influence(of_parameters)

    def goodness_of_fit(
        self,
        key: PRNGKeyArray,
        replicates: int = 199,
        *,
        devices: Sequence[jax.Device] | None = None,
        progress: bool = True,
    ) -> GoodnessOfFit:
        """The tests of Kolmogorov and Smirnov, and of Anderson and Darling, for one variable.

        The p-values come from refitted samples of the fitted law, which are truncated, grouped and
        censored like the data. The arguments are those of `bootstrap`.
        """
        require_one_variable(self._rows, "goodness_of_fit")
        return self._resampled(goodness_of_fit, key, replicates, devices, progress)

    def __repr__(self) -> str:
        law = self.distribution
        if is_traced(self) or law.batch_shape:
            return super().__repr__()
        rows = gathered(self._rows)
        means = ", ".join(f"{mean:.6g}" for mean in np.ravel(np.asarray(law.mean())))
        lines = self._report_head("Fit", law, rows, f" after {self.steps} steps")
        lines.append(f"  mean            {means}")
        lines += clock_and_atom_lines(law)
        lines += self._comparison_lines(law)
        notes = [*self._choice_notes(law, rows), self._untried_tail_note(rows)]
        lines += note_lines([*notes, *self._report_notes(law, rows), truncation_note(law, rows)])
        return "\n".join(lines)

    def _untried_tail_note(self, rows: Rows) -> str:
        """A note if no clock was tried, though the simplest would fit better."""
        family = Family.of(self.distribution)
        could_have_clock = not family.discrete and family.sets is None
        tried_clock = self.tail is not None or any(each.tail for each in self.candidates)
        return pareto_note(float(self.bic), rows) if could_have_clock and not tried_clock else ""

    def _as_candidate(self, phases: int, collapses: bool) -> Candidate:
        """This fit as the candidate for which so many phases were asked."""
        law = self.distribution
        if collapses:
            # A law that shrinks to single values has any likelihood one likes, and must not win.
            return Candidate(phases, law, self.log_likelihood, aic=np.inf, bic=np.inf)
        return Candidate(phases, law, self.log_likelihood, self.aic, float(self.bic))


def _guess_mean_weights(rows: Rows) -> Rows:
    """Rows from a file that lacks `mean_weights`, with a guess at them and a warning."""
    warn(
        "This fit is from a file that does not tell ties from weights. Whole weights are "
        "taken to be ties, and others sampling weights. Fit again to be sure."
    )
    are_whole = (rows.weights == rows.weights.round()).all()
    return replace(rows, mean_weights=np.ones_like(rows.weights) if are_whole else rows.weights)
