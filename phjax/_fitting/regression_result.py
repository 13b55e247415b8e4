"""What `fit_regression` returns."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._data.covariates import Column, encoded, names_of
from .._data.rows import Rows, gathered
from .._distributions import PhaseType
from .._expm import Chain
from .._inputs import is_traced, require_concrete
from .._warnings import warn
from . import cautions
from .clock_search import of_limit
from .family import Family, base_of, with_base
from .moves import Move
from .objective import Point
from .problem import Parameters, Problem
from .result import Result, wrapped
from .standard_errors import of_tie, standard_error

_MEANINGS = {
    "time": "exp(coefficient) scales the variable",
    "intensity": "exp(coefficient) scales every rate",
    "start": "log odds of starting in a phase, against phase 0",
}


class RegressionFit(Result):
    """A law for any covariates. It prints as a table of its coefficients.

    Attributes:
        coefficients: Of shape (k,), or (k, phases - 1) for the effect "start".
        standard_errors: Of the same shape. One that the data cannot determine is infinite.
        baseline: The law at the covariates `center`.
        log_likelihood: The log-likelihood of the data, given their covariates.
        converged: Whether the last steps gained nothing, at a point where the gradient vanishes.
        parameters: The number of parameters that AIC and BIC count.
        effect: How the covariates act.
        structure: The structure of the chain.
    """

    coefficients: Float[Array, "k ..."]
    standard_errors: Float[Array, "k ..."]
    baseline: Any
    log_likelihood: float
    converged: bool
    parameters: int
    effect: str = eqx.field(static=True)
    structure: str = eqx.field(static=True)
    _center: Any
    _columns: tuple[Column, ...] = eqx.field(static=True)
    _rows: Rows
    _ties: tuple[int, ...] = eqx.field(static=True)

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
        return getattr(self.baseline, "tail", None)

    def predict(self, covariates: Any) -> Any:
        """The law of each row of `covariates`: a batch of the class of `baseline`.

        Columns are matched by name, and a scalar stands for every row. An array needs the columns
        `names`, in that order.
        """
        numbers, dtype = encoded(covariates, self._columns), self.coefficients.dtype
        if is_traced(numbers, self._center):
            offsets = jnp.asarray(numbers, dtype) - self.center[None]
        else:  # Float32 would lose the digits of a covariate that is far from its origin.
            offsets = (numbers - np.asarray(self._center)).astype(dtype)
        return _predicted(self.baseline, self.coefficients, offsets, self.effect)

    def standard_error(self, functional: Callable[[Any], Any], robust: bool = False) -> Array:
        """The standard error of `functional(fit)`, as `Fit.standard_error` finds it.

        Args:
            functional: A differentiable function of this fit, through its `coefficients`,
                `baseline` or `predict`.
            robust: Whether to give the sandwich estimate, with the weights as sampling weights.
        """
        require_concrete(fit=self)
        rows, coefficients = gathered(self._rows), np.asarray(self.coefficients, float)
        for doubt in self._doubts(rows, robust):
            warn(doubt)
        problem = Problem.of(rows, Family(PhaseType), Move(self.tail, self.effect))
        if self.effect == "start":
            coefficients = np.pad(coefficients, ((0, 0), (1, 0)))
        table, extras = problem.coordinates(self.baseline, coefficients)

        def of_parameters(at: Parameters) -> Any:
            varied = coefficients_of(at, self.effect).astype(problem.dtype)
            return functional(replace(self, coefficients=varied, baseline=problem.law(at)))

        point = Point.of(table, np.array(self._ties), extras)
        return jax.device_put(standard_error(of_parameters, problem, point, robust))

    def __repr__(self) -> str:
        if is_traced(self) or self.baseline.batch_shape:
            return super().__repr__()
        law, rows = self.baseline, gathered(self._rows)
        lines = self._summary("Regression", law, rows, self.structure)
        lines += [f"  effect          {self.effect}: {_MEANINGS[self.effect]}", ""]
        labels = list(self.names)
        if self.effect == "start":
            labels = [f"{name}: phase {j}" for name in labels for j in range(1, law.phases)]
        width, errors = max(map(len, labels)), np.ravel(self.standard_errors)
        lines.append(f"  {'':<{width}}{'coefficient':>14}{'std. error':>14}{'95% interval':>26}")
        for label, value, error in zip(labels, np.ravel(self.coefficients), errors, strict=True):
            low, high = value - 1.959964 * error, value + 1.959964 * error
            interval = f"{low:.4g} to {high:.4g}" if error < np.inf else "not determined"
            lines.append(f"  {label:<{width}}{value:>14.6g}{error:>14.4g}{interval:>26}")
        notes = [] if (errors < np.inf).all() else [self._of_undetermined(rows)]
        notes += [of_limit(law, rows), of_tie(law), cautions.of_spike(rows)]
        notes += [cautions.of_extrapolation(law, rows), cautions.of_weights(rows)]
        return "\n".join(lines + wrapped(notes))

    def _of_undetermined(self, rows: Rows) -> str:
        """Why a coefficient has no standard error."""
        events = rows.covariates[(rows.upper < rows.right) & ~rows.is_zero]
        ends, barren = np.cumsum([len(column.names) for column in self._columns]), []
        for (name, levels), end in zip(self._columns, ends, strict=True):
            if levels is not None:
                block = events[:, end - len(levels) + 1 : end]
                seen = np.append((~block.any(1)).any(), block.any(0))
                barren += [f"`{name}[{levels[j]}]`" for j in np.flatnonzero(~seen)]
            elif len(values := np.unique(rows.covariates[:, end - 1])) == 2:
                barren += [f"`{name}` = {v:g}" for v in np.setdiff1d(values, events[:, end - 1])]
        if barren:
            return (
                f"There is no event at {', '.join(barren)}, so there is no finite coefficient: "
                "the one shown is where the search stopped. Merge that level with another."
            )
        return (
            "A coefficient that is not determined can change, or run to infinity, at no loss of "
            "likelihood. Its value means nothing. Use fewer covariates or phases."
        )


def coefficients_of(parameters: Parameters, effect: str) -> Any:
    """The coefficients in the shape in which they are reported."""
    columns = parameters.coefficients
    return columns[:, 1:] - columns[:, :1] if effect == "start" else columns[:, 0]


@partial(jax.jit, static_argnames="effect")
def _predicted(baseline: Any, coefficients: Array, offsets: Array, effect: str) -> Any:
    effects = jnp.dot(offsets, coefficients, precision=lax.Precision.HIGHEST)
    base = base_of(baseline)
    if effect == "time":
        return baseline.scale(jnp.exp(effects))

    def one(effect_here: Array) -> Any:
        starts, jumps, exits = base._chain
        if effect == "intensity":
            jumps, exits = jumps * jnp.exp(effect_here), exits * jnp.exp(effect_here)
        else:
            logits = jnp.pad(effect_here, (1, 0))
            shares = starts[:-1] * jnp.exp(logits - lax.stop_gradient(logits.max()))
            starts = jnp.append(shares / shares.sum() * starts[:-1].sum(), starts[-1])
        return with_base(baseline, base._with(Chain(starts, jumps, exits)))

    return jax.vmap(one)(effects)
