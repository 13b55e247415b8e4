"""A `Problem`: the data of a fit in standard units, and the kind of model that is fitted to them.

Solvers and starts work in those units, so no result depends on the unit of the data or on the
origin and unit of a covariate. A problem converts models between the two, on the host and inside
compiled code.

In standard units a clock is divided by its time at 1, which is the middle of the data. The rates
then keep their size as the clock changes, and stay finite at its limits.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from ..._core.inputs import warn_if_float32
from ..._core.namespaces import EitherArray, assigned, namespace
from ..._core.programs import Effort
from ..._data import Rows
from ..._data.collinearity import whitening
from ..._data.merging import binned, distinct, sampled
from ..._distributions.clocks.clock_types import log_longest_time
from ..._likelihood import Family
from ..._likelihood.model import Distribution
from ..diagnostics.data_checks import require_maximum
from ..diagnostics.fitted_law import FittedLaw
from ..parameters.clock_coordinates import COORDINATES, coordinates_of
from ..parameters.laws import clocked, on_clock
from ..parameters.point import Point
from ..parameters.specification import Specification, bounded_intercepts
from ..parameters.tables import absorbing_law_of_table, table_of_law
from .compiled import CompiledLikelihood
from .objective import Objective
from .units import default_unit, in_unit, rate_bound, require_representable

# Solvers slow down once the rates must make up for about this factor in the clock's time.
_OFF_CENTER = 150.0
# The rows of the coarse and the fine summary. Rows with covariates cannot be binned, and a sample
# needs more rows for the same accuracy.
_COARSE_BINS = 512
_FINE_BINS = 4096
_COARSE_SAMPLE = 2048
_FINE_SAMPLE = 65_000


class Parameters(NamedTuple):
    """A model in the units of the data, in float64.

    Attributes:
        table: Its chain.
        unit: The unit of its clock, if it has one.
        power: The power of its clock, likewise.
        coefficients: Of shape (covariates, 1), or (covariates, phases) for the effect "start".
    """

    table: EitherArray
    unit: EitherArray
    power: EitherArray
    coefficients: EitherArray

    def law(self, family: Family, tail: str | None, dtype: np.dtype) -> Distribution:
        """Their distribution, in the precision `dtype`. They may be traced."""
        base = absorbing_law_of_table(family, self.table.astype(dtype), effort=Effort.NONE)
        return on_clock(base, tail, self.unit.astype(dtype), self.power.astype(dtype))


@dataclass(frozen=True)
class Problem:
    """What is fitted, and to what.

    Attributes:
        data: The rows in their own unit.
        rows: The same in float64, divided by `unit`, and with weights that sum to 1. Their
            covariates are (w - `center`) @ `basis`: uncorrelated, and of variance 1.
        unit: A typical value of the data.
        family: The class of the chain.
        specification: The clock and the effect of covariates.
        center: The means of the covariates, of shape (k,).
        basis: The matrix that whitens them, of shape (k, k).
    """

    data: Rows
    rows: Rows
    unit: EitherArray
    family: Family
    specification: Specification
    center: EitherArray
    basis: EitherArray

    @classmethod
    def of(
        cls, data: Rows, family: Family, specification: Specification, unit: float | None = None
    ) -> "Problem":
        """The problem of some prepared rows. The default `unit` is their mean or their median."""
        if not unit:
            rows = jax.tree.map(lambda column: np.asarray(column, float), data)
            rows = replace(rows, weights=rows.weights / data.size)
            unit = default_unit(rows, family, specification)
        require_representable(data, unit)
        whitened = whitening_of(data)
        return cls.in_units(data, family, specification, unit, data.size, *whitened)

    @classmethod
    @np.errstate(all="ignore")
    def in_units(
        cls,
        data: Rows,
        family: Family,
        specification: Specification,
        unit: EitherArray,
        size: EitherArray,
        center: EitherArray,
        basis: EitherArray,
    ) -> "Problem":
        """The problem of rows whose weights sum to `size`, in given units. They may be traced."""
        xp = namespace(data.weights)
        rows = jax.tree.map(lambda column: xp.asarray(column, float), data)
        rows = rows.with_bounds([in_unit(bound, unit) for bound in rows.bounds])
        rows = replace(rows, weights=rows.weights / size)
        if rows.covariates is not None:
            covariates = (rows.covariates - center) @ basis
            if specification.effect == "start":
                covariates = xp.column_stack([xp.ones(len(rows)), covariates])
            rows = replace(rows, covariates=covariates)
        log_largest = xp.log(rows.largest_bound.max(initial=1))
        specification = specification._replace(log_largest=log_largest)
        return cls(data, rows, unit, family, specification, center, basis)

    @property
    def dtype(self) -> np.dtype:
        """The precision of the data, in which the likelihood is computed."""
        return self.data.weights.dtype

    @cached_property
    def coarse_rows(self) -> Rows:
        """The coarse summary: a few rows like `rows`, on which many starts are compared."""
        if self.rows.covariates is not None:
            return sampled(self.rows, _COARSE_SAMPLE)
        return binned(self.fine_rows, _COARSE_BINS * self.rows.lower.ndim, self.family.discrete)

    @cached_property
    def fine_rows(self) -> Rows:
        """The fine summary: rows whose maximum is very near that of `rows`."""
        if self.rows.covariates is not None:
            return sampled(self.rows, _FINE_SAMPLE)
        return binned(self.rows, _FINE_BINS, self.family.discrete)

    def objective(self, rows: Rows, max_rate: float) -> Objective:
        """The objective on `rows`, which are those of the problem or a summary of them."""
        likelihood = CompiledLikelihood(rows, self.family, self.specification, self.dtype)
        return Objective(likelihood, max_rate)

    def max_rate(self, phases: int) -> EitherArray:
        """A bound on the rates, beyond which the data cannot tell one phase from another."""
        if self.family.discrete:
            return np.inf
        return rate_bound(self.rows, phases, self.specification.has_auxiliary)

    def centered(self, fitted: FittedLaw) -> "Problem":
        """The same problem with `fitted.median_bound()` as its unit, or `self` if its own is near.

        On a steep clock, a unit far from the events makes the rates huge or tiny, and they would
        have to change by orders of magnitude with every step of the power.
        """
        if not fitted.clock_type.can_steepen:
            return self
        median = fitted.median_bound()
        times = fitted.times(np.array([self.unit, median]) / fitted.unit)
        if np.isnan(median) or times.max() <= _OFF_CENTER * times.min():
            return self
        return Problem.of(self.data, self.family, self.specification, median)

    def point(
        self,
        table: EitherArray,
        ties: EitherArray = None,
        auxiliary: EitherArray = (),
    ) -> Point:
        """The starting point of a table in standard units, with the share of zeros as its atom."""
        xp = namespace(table)
        phases = len(table) - 1
        pi = xp.where(table[0, :-1].any(), table[0, :-1], 1)
        starts = xp.append((1 - self._atom) * (pi / pi.sum()), self._atom)
        table = assigned(table.astype(float), 0, starts)
        ties = np.arange(phases) if ties is None else ties
        return Point.of(table, ties, xp.asarray(auxiliary, float))

    def coordinates(
        self, law: Distribution, coefficients: EitherArray = None
    ) -> tuple[EitherArray, EitherArray]:
        """The table and the auxiliary parameters of a model, in standard units."""
        specification = self.specification
        table = table_of_law(law._base).astype(float)
        xp = namespace(table)
        clock = xp.zeros(COORDINATES if specification.has_auxiliary else 0)
        if specification.has_clock:
            unit = xp.asarray(clocked(law).unit, float) / self.unit
            power = xp.asarray(clocked(law).power, float)
            clock = coordinates_of(specification.clock_type, unit, power)
        table = xp.vstack([table[:1], table[1:] * self._time_of_unit(clock)])
        if coefficients is None or specification.effect is None:
            return table, clock
        whitened = xp.linalg.solve(self.basis, coefficients)
        if specification.effect == "start":
            least = np.finfo(table.dtype).tiny  # A zero must stay finite.
            whitened = xp.vstack([xp.log(table[0, :-1].clip(least)), whitened])
            table = assigned(table, np.s_[0, :-1], table[0, :-1].mean())
        return table, xp.append(clock, whitened)

    def parameters(self, table: EitherArray, auxiliary: EitherArray) -> Parameters:
        """The model of a table and auxiliary parameters: the inverse of `coordinates`."""
        xp = namespace(table)
        unit, power = self.specification.unit_and_power(auxiliary, self.dtype)
        table = xp.vstack([table[:1], table[1:] / self._time_of_unit(auxiliary)])
        coefficients = xp.zeros((0, 1))
        if self.rows.covariates is not None:
            whitened = auxiliary[COORDINATES:].reshape(self.rows.covariates.shape[1], -1)
            if self.specification.effect == "start":
                shares = xp.exp(bounded_intercepts(whitened[0], self.dtype))
                table = assigned(table, np.s_[0, :-1], table[0, :-1].sum() * shares / shares.sum())
                whitened = whitened[1:]
            coefficients = self.basis @ whitened
        return Parameters(table, xp.asarray(unit * self.unit), xp.asarray(power), coefficients)

    def with_given_unit(
        self, table: EitherArray, auxiliary: EitherArray, log_unit: EitherArray
    ) -> EitherArray:
        """Auxiliary parameters of the same law, with `log_unit` for a clock that fits no unit.

        The unit of the problem stays if the rates would otherwise leave floating point.
        """
        specification = self.specification
        if not specification.has_free_clock or specification.clock_type.fits_unit:
            return auxiliary
        xp = namespace(auxiliary)
        _, power = specification.unit_and_power(auxiliary, self.dtype)
        log_rates = xp.log(table[1:].sum(-1)) + power * log_unit
        overflows = xp.abs(log_rates).max() > log_longest_time(self.dtype)
        return xp.append(xp.where(overflows, auxiliary[0], log_unit), auxiliary[1:])

    def law(self, parameters: Parameters) -> Distribution:
        """The distribution of some parameters, in the precision of the data."""
        return parameters.law(self.family, self.specification.tail, self.dtype)

    def fitted_law(self, table: np.ndarray, auxiliary: np.ndarray) -> FittedLaw:
        """The law of a table and auxiliary parameters, together with the data."""
        parameters = self.parameters(table, auxiliary)
        law = self.law(parameters)
        effect = self.specification.effect
        if effect is None:
            return FittedLaw(law, self.data)
        return FittedLaw.of_regression(law, self.data, effect, self.center, parameters.coefficients)

    def total_log_likelihood(self, values: np.ndarray) -> np.ndarray:
        """The log-likelihood of the data in their own unit, from values of the objective."""
        rows = self.rows
        # A density has a factor 1 / unit for each of its distinct positive components.
        if rows.lower.ndim == 1:
            dimensions = rows.lower == rows.upper
        else:
            dimensions = (np.diff(np.sort(rows.lower), prepend=0) > 0).sum(-1)
        return self.data.size * (values - (rows.weights @ dimensions) * np.log(self.unit))

    @cached_property
    def _atom(self) -> EitherArray:
        return self.rows.zeros.clip(max=1)

    def _time_of_unit(self, auxiliary: EitherArray) -> EitherArray:
        """The chain's time at the value `unit`: the ratio of standard rates to the user's."""
        if not self.specification.has_clock:
            return self.unit
        return self.specification.times(np.ones(1), auxiliary, self.dtype)[0]


def whitening_of(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The `center` and the `basis` of a problem with these concrete rows."""
    if rows.covariates is None:
        return np.zeros(0), np.eye(0)
    return whitening(np.asarray(rows.covariates, float), rows.weights.astype(float) / rows.size)


def prepare_rows(given: Rows, family: Family) -> Rows:
    """Of the `given_rows`, those that count, with ties merged unless they have covariates.

    It refuses data whose likelihood has no maximum, and warns of float32.
    """
    warn_if_float32(given.weights.dtype)
    rows = given.counted
    require_maximum(rows, family.discrete)
    return distinct(rows) if rows.covariates is None else replace(rows, mean_weights=rows.weights)


def work_of(rows: Rows, phases: int) -> int:
    """The size of one pass over some rows, as `device_for` counts it."""
    return len(rows) * (phases + 1) ** 2
