"""An `Estimate`, and the pure function that takes it to the nearest maximum on other data."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._core.inputs import nan_unless
from ..._core.namespaces import EitherArray, numpy_rules
from ..._data import Rows
from ..._likelihood import Family
from ..diagnostics.data_checks import one_sided
from ..diagnostics.no_maximum import has_run_away
from ..optimize.loops import FINE_TOLERANCE, PackedObjective, Summit
from ..optimize.problem import Parameters, Problem
from ..optimize.units import traced_unit
from ..parameters.clock_coordinates import COORDINATES, interior_coordinates, size_scale
from ..parameters.laws import AnyLaw, tail_of
from ..parameters.point import Point
from ..parameters.specification import Specification
from .implicit import Inputs, summit_of

# A clock's unit starts no further than this beyond the data, in the logarithm. At its limit it has
# no gradient, though other data may want it back.
_BEYOND_DATA = 3.0


class Estimate(eqx.Module):
    """A fitted model, with all that stays as it is when it is fitted again.

    Attributes:
        law: The law, which in a regression is the baseline.
        ties: A label for each phase, as in `Point`.
        fits_clock: Whether the clock is fitted.
        effect: How covariates act, if there are any.
        coefficients: Theirs, as in `Parameters`. The covariates must have been whitened, on the
            host, since float32 would lose the digits of one that is far from its origin.
    """

    law: AnyLaw
    ties: EitherArray
    fits_clock: bool = eqx.field(static=True, default=True)
    effect: str | None = eqx.field(static=True, default=None)
    coefficients: EitherArray = None


class Refit(NamedTuple):
    """A run from an estimate to a maximum, within compiled code and `numpy_rules`.

    Attributes:
        problem: The data in standard units.
        inputs: What the maximum depends on.
        start: The point from which the run set out.
        given: The auxiliary parameters of the estimate.
        summit: Where the run ended.
    """

    problem: Problem
    inputs: Inputs
    start: Point
    given: Array
    summit: Summit

    @classmethod
    def of(cls, estimate: Estimate, data: Rows, tolerance: float = FINE_TOLERANCE) -> "Refit":
        """The run from a single estimate, with the `tolerance` of `maximize`."""
        law = estimate.law
        family = Family.of(law)
        specification = Specification(tail_of(law), estimate.effect, estimate.fits_clock)
        size = lax.stop_gradient(data.weights.astype(float).sum())
        count = 0 if data.covariates is None else data.covariates.shape[1]
        units = traced_unit(data, family), size, jnp.zeros(count), jnp.eye(count)
        problem = Problem.in_units(replace(data, mean_weights=None), family, specification, *units)

        # Only a clock that is held passes on a derivative from the start to the maximum.
        held = lax.stop_gradient(law) if estimate.fits_clock else law
        table, given = problem.coordinates(held, estimate.coefficients)
        auxiliary = _starting_auxiliary(problem.specification, given)
        start = lax.stop_gradient(problem.point(table, estimate.ties, auxiliary))
        # The bound on the rates must not change the start itself.
        max_rate = jnp.maximum(problem.max_rate(law.phases), (start.roots[1:] ** 2).sum(-1).max())
        packed = PackedObjective.of(
            problem.rows, max_rate, family, problem.specification, problem.dtype
        )
        inputs = Inputs(packed, start.auxiliary if estimate.fits_clock else auxiliary)
        return cls(problem, inputs, start, given, summit_of(tolerance, inputs, start))

    def parameters(self, vector: Array) -> Parameters:
        """The model of a vector near the summit. It is NaN unless that is a maximum."""
        problem = self.problem
        point = Point(vector, self.start.ties)
        table = self.inputs.objective.unpacked().table(point)
        auxiliary = point.auxiliary
        if problem.specification.has_clock:
            auxiliary = problem.with_given_unit(table, auxiliary, self.given[0])
        parameters = problem.parameters(table, auxiliary)
        is_maximum = self._is_maximum(lax.stop_gradient(parameters))
        return jax.tree.map(lambda part: nan_unless(part, is_maximum), parameters)

    def _is_maximum(self, parameters: Parameters) -> Array:
        """A run also comes to rest on its way to a supremum that no parameters attain."""
        problem = self.problem
        data = lax.stop_gradient(problem.data)
        rates_fall, rates_grow = one_sided(data, problem.family.discrete)
        is_maximum = jnp.isfinite(self.summit.gradient_norm) & ~rates_fall & ~rates_grow
        if not problem.specification.has_free_clock:
            return is_maximum
        if problem.specification.effect == "time":
            predictor = data.covariates @ parameters.coefficients[:, 0]
            factors = jnp.exp(-predictor - (0 if data.offset is None else data.offset))
            data = data.with_bounds([bound * factors for bound in data.bounds])
        clock_type = problem.specification.clock_type
        return is_maximum & ~has_run_away(clock_type, data, parameters.unit, parameters.power)


@numpy_rules()
def refitted(
    estimate: Estimate, data: Rows, tolerance: float = FINE_TOLERANCE
) -> tuple[AnyLaw, Array]:
    """The law and the coefficients at the maximum nearest to a single estimate, or NaN."""
    run = Refit.of(estimate, data, tolerance)
    parameters = run.parameters(run.summit.vector)
    return run.problem.law(parameters), parameters.coefficients.astype(run.problem.dtype)


def plain_estimate(law: AnyLaw) -> Estimate:
    """The estimate of a law that has no ties, and whose clock is fitted."""
    return Estimate(law, np.arange(law.phases))


def _starting_auxiliary(specification: Specification, given: Array) -> Array:
    if not specification.has_free_clock:
        return given
    clock_type = specification.clock_type
    clock = interior_coordinates(clock_type, given[:COORDINATES])
    furthest = specification.log_largest + _BEYOND_DATA * size_scale(clock_type, clock)
    return jnp.concatenate([clock.at[0].min(furthest), given[COORDINATES:]])
