"""`RegressionFit`, which `fit_regression` returns."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..._core.inputs import Numbers, is_traced, require_concrete
from ..._core.linear import dot
from ..._core.namespaces import EitherArray
from ..._core.sharding import gathered
from ..._core.warnings import warn
from ..._data import Rows
from ..._data.covariates import Column, names_of
from ..._distributions import PhaseType
from ..._likelihood import Family
from ..diagnostics.fitted_law import FittedLaw
from ..optimize.problem import Parameters, Problem, whitening_of
from ..parameters.laws import AnyLaw, tail_of
from ..parameters.point import Point
from ..parameters.specification import EFFECTS, Specification
from ..refitting.bootstrap import bootstrap
from ..refitting.estimate import Estimate
from .candidates import Candidate
from .prediction import Design, RegressionBootstrap, at_offset, predicted
from .result import ROUGH_ERRORS, Comparison, Result, clock_and_atom_lines, note_lines
from .standard_errors import standard_error

# The 97.5% quantile of the standard normal law, for intervals of 95%.
_NORMAL_QUANTILE = 1.959964


class RegressionFit(Result):
    """A law for any covariates. It prints as a table of its coefficients.

    Attributes:
        coefficients: Of shape (k,), or (k, phases - 1) for the effect "start".
        standard_errors: Of the same shape. One that the data cannot determine is infinite.
        baseline: The law at the covariates `center`, and an offset of zero.
        log_likelihood: The log-likelihood of the data, given their covariates.
        converged: Whether the last steps gained nothing, at a point where the gradient vanishes.
            It is false where the likelihood has no maximum, and the report then says why.
        parameters: The number of parameters that AIC and BIC count.
        effect: How the covariates act.
        structure: The structure of the chain.
        comparison: As in `Fit`.
        candidates: As in `Fit`. The `distribution` of each is its baseline.
    """

    coefficients: Float[Array, "k ..."]
    standard_errors: Float[Array, "k ..."]
    baseline: AnyLaw
    log_likelihood: float
    converged: bool
    parameters: int
    effect: str = eqx.field(static=True)
    structure: str = eqx.field(static=True)
    _center: np.ndarray
    _columns: tuple[Column, ...] = eqx.field(static=True)
    _rows: Rows
    _ties: tuple[int, ...] = eqx.field(static=True)
    comparison: Comparison
    candidates: tuple[Candidate, ...] = ()
    _criterion: str = eqx.field(static=True, default="bic")
    _given_rows: Rows | None = None
    _mean_offset: float | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each row of `coefficients`."""
        return names_of(self._columns)

    @property
    def center(self) -> Float[Array, " k"]:
        """The weighted means of the covariates."""
        return jax.device_put(self._center.astype(self.coefficients.dtype))

    @property
    def tail(self) -> str | None:
        """The name of the clock, or `None` for plain phases."""
        return tail_of(self.baseline)

    @property
    def _fits_clock(self) -> bool:
        return True

    @property
    def _centered_baseline(self) -> AnyLaw:
        """The baseline for the offsets of `_rows`, which have the mean zero."""
        return at_offset(self.baseline, self.effect, self._mean_offset)

    @property
    def _fitted_law(self) -> FittedLaw:
        rows = gathered(self._rows)
        center = np.asarray(self._center)
        law = self._centered_baseline
        return FittedLaw.of_regression(law, rows, self.effect, center, self.coefficients)

    @property
    def _coefficient_columns(self) -> np.ndarray:
        """As in `Parameters`. For the effect "start", the first phase has a column of zeros."""
        coefficients = np.asarray(self.coefficients, float).reshape(len(self._center), -1)
        return np.pad(coefficients, ((0, 0), (int(self.effect == "start"), 0)))

    @property
    def _basis(self) -> np.ndarray:
        """The matrix that whitens the centred covariates."""
        return whitening_of(gathered(self._rows))[1]

    @property
    def _estimate(self) -> Estimate:
        coefficients = np.linalg.solve(self._basis, self._coefficient_columns)
        return Estimate(
            self._centered_baseline, np.array(self._ties), True, self.effect, coefficients
        )

    def _whitened(self, rows: Rows) -> Rows:
        return replace(rows, covariates=(rows.covariates - np.asarray(self._center)) @ self._basis)

    def predict(self, covariates: object, offset: Numbers | None = None) -> AnyLaw:
        """The law of each row of `covariates`: a batch of the class of `baseline`.

        Columns are matched by name, and a scalar stands for every row. An array needs the columns
        `names`, in that order. A fit with an `offset` needs one here too. It warns if the fit has
        not converged.
        """
        if not is_traced(self.converged) and not self.converged:
            warn("This fit has not converged, so its predictions are rough. Its report says more.")
        design = Design(self.effect, self._columns, self._center, self._mean_offset is not None)
        return predicted(self.baseline, self.coefficients, design, covariates, offset)

    def standard_error(
        self, functional: Callable[["RegressionFit"], ArrayLike], robust: bool = False
    ) -> Array:
        """The standard error of `functional(fit)`, as `Fit.standard_error` finds it.

        Args:
            functional: A differentiable function of this fit, through its `coefficients`,
                `baseline` or `predict`.
            robust: Whether to give the sandwich estimate, with the weights as sampling weights.
        """
        require_concrete(fit=self)
        rows = gathered(self._rows)
        for note in self._standard_error_notes(rows, robust):
            warn(note)
        if self._collapses:
            quiet = replace(self, converged=True)  # Or else `predict` would warn again.
            return jnp.full(np.shape(functional(quiet)), np.inf, rows.weights.dtype)

        specification = Specification(self.tail, self.effect)
        problem = Problem.of(rows, Family(PhaseType), specification).centered(self._fitted_law)
        table, auxiliary = problem.coordinates(self._centered_baseline, self._coefficient_columns)
        point = Point.of(table, np.array(self._ties), auxiliary)

        def of_parameters(parameters: Parameters) -> ArrayLike:
            return functional(self._with_parameters(parameters))

        return jax.device_put(standard_error(of_parameters, problem, point, robust))

    def bootstrap(
        self,
        key: PRNGKeyArray,
        replicates: int = 200,
        *,
        devices: Sequence[jax.Device] | None = None,
        progress: bool = True,
    ) -> RegressionBootstrap:
        """The regression, refitted to resampled rows as by `Fit.bootstrap`.

        The result has `coefficients`, and `predict` with the batch shape (replicates, rows). A
        replicate in which some level has no event is NaN.
        """
        laws, whitened = self._resampled(bootstrap, key, replicates, devices, progress)
        coefficients = reported_coefficients(self._basis @ gathered(whitened), self.effect)
        return RegressionBootstrap(
            jax.device_put(
                coefficients.astype(whitened.dtype), whitened.sharding if devices else None
            ),
            self._at_zero_offset(laws),
            self.effect,
            self._columns,
            self._center,
            self._mean_offset is not None,
        )

    def influence(
        self, functional: Callable[["RegressionFit"], ArrayLike]
    ) -> Float[Array, "rows ..."]:
        """For each row, the derivative of `functional(fit)` in its weight: see `Fit.influence`."""
        require_concrete(fit=self)
        basis = self._basis

        def of_parameters(whitened: Parameters) -> ArrayLike:
            coefficients = dot(basis, whitened.coefficients)
            return functional(self._with_parameters(whitened._replace(coefficients=coefficients)))

        return self._influence(of_parameters)

    def _with_parameters(self, parameters: Parameters) -> "RegressionFit":
        """This fit with another model. It counts as converged, or each `predict` would warn."""
        dtype = self.coefficients.dtype
        coefficients = reported_coefficients(parameters.coefficients, self.effect).astype(dtype)
        baseline = self._at_zero_offset(parameters.law(Family(PhaseType), self.tail, dtype))
        return replace(self, coefficients=coefficients, baseline=baseline, converged=True)

    def _at_zero_offset(self, centered: AnyLaw) -> AnyLaw:
        """The inverse of `_centered_baseline`."""
        mean = self._mean_offset
        return centered if mean is None else at_offset(centered, self.effect, -mean)

    def __repr__(self) -> str:
        law = self.baseline
        if is_traced(self) or law.batch_shape:
            return super().__repr__()
        rows = gathered(self._rows)
        lines = self._report_head("Regression", law, rows) + clock_and_atom_lines(law)
        lines += [f"  effect          {self.effect}: {EFFECTS[self.effect]}", ""]
        lines += self._coefficient_lines()
        lines += self._comparison_lines(law)
        first_note = self._undetermined_note() or ("" if self.converged else ROUGH_ERRORS)
        notes = self._choice_notes(law, rows) + self._report_notes(self._centered_baseline, rows)
        lines += note_lines([first_note, *notes])
        return "\n".join(lines)

    def _coefficient_lines(self) -> list[str]:
        """The table of the coefficients, with their standard errors and Wald intervals."""
        labels = list(self.names)
        if self.effect == "start":
            phases = range(1, self.baseline.phases)
            labels = [f"{name}: phase {phase}" for name in labels for phase in phases]
        width = max(map(len, labels))
        lines = [f"  {'':<{width}}{'coefficient':>14}{'std. error':>14}{'95% interval':>26}"]
        values = np.ravel(self.coefficients)
        errors = np.ravel(self.standard_errors)
        for label, value, error in zip(labels, values, errors, strict=True):
            interval = "not determined"
            if error < np.inf:
                margin = _NORMAL_QUANTILE * error
                interval = f"{value - margin:.4g} to {value + margin:.4g}"
            lines.append(f"  {label:<{width}}{value:>14.6g}{error:>14.4g}{interval:>26}")
        return lines

    def _undetermined_note(self) -> str:
        """Why a coefficient has no standard error, if one has none."""
        if np.isfinite(self.standard_errors).all():
            return ""
        if levels := _levels_without_event(self._columns, gathered(self._rows)):
            return (
                f"There is no event at {', '.join(levels)}, so there is no finite coefficient "
                "and no maximum: the one shown is where the search stopped. Merge that level with "
                "another."
            )
        return (
            "A coefficient that is not determined can change, or run to infinity, at no loss of "
            "likelihood: there is no maximum, or no single one. Its value means nothing. Use fewer "
            "covariates or phases."
        )


def reported_coefficients(columns: EitherArray, effect: str) -> EitherArray:
    """The coefficients as `RegressionFit` has them: (k,), or (k, p - 1) against the first phase."""
    return columns[..., 1:] - columns[..., :1] if effect == "start" else columns[..., 0]


def _levels_without_event(columns: tuple[Column, ...], rows: Rows) -> list[str]:
    """The names of the levels, of categories and two-valued numbers, that hold no event.

    All rows of such a level are zero or right-censored.
    """
    is_event = (rows.upper < rows.right) & ~rows.is_zero
    names = []
    first = 0
    for column in columns:
        numbers = rows.covariates[:, first : first + len(column.names)]
        first += len(column.names)
        of_events = numbers[is_event]
        if column.levels is not None:
            # The first level is that of the rows with no indicator set.
            has_event = np.append((~of_events.any(1)).any(), of_events.any(0))
            names += [f"`{column.name}[{column.levels[j]}]`" for j in np.flatnonzero(~has_event)]
        elif len(values := np.unique(numbers)) == 2:
            names += [f"`{column.name}` = {value:g}" for value in np.setdiff1d(values, of_events)]
    return names
