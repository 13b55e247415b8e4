"""`refit`: a fit as a pure function of its data."""

import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

from .._core.batching import over_batch
from .._core.convergence import warn_if_unconverged
from .._core.inputs import Numbers, is_traced, warn_if_float32
from .._core.platform import device_for
from .._core.programs import Effort, program_with_lazy_fallback
from .._data import Observations, Rows, given_rows, rows_of
from .._likelihood import Family, require_law
from .._likelihood.api import matched
from .._likelihood.model import Distribution
from .optimize.problem import prepare_rows, work_of
from .parameters.laws import AnyLaw
from .refitting.estimate import Estimate, plain_estimate, refitted
from .refitting.samples import padded_sample
from .results.fit import Fit
from .results.regression_fit import RegressionFit

_REMEDY = (
    "`refit` found no maximum from this start. `fit_mle`, with the same data and law, says why."
)


def refit(start: Fit | Distribution, data: Observations | Numbers) -> AnyLaw:
    """The law at the maximum of the likelihood of `data` that is nearest to `start`.

    It is pure. `jit`, `vmap` and `grad` pass through it, to the values, bounds and weights of
    `data`, by the implicit function theorem. The derivative of whatever the data determine is
    right, also where phases are spare or rates lie at zero. That of a single rate in such a model
    means nothing. Without convergence the law is NaN, and an eager call warns.

    Args:
        start: A `Fit`, or a law of any class that `fit_mle` takes, or a batch of those laws. Its
            class and the zeros of `pi` and `T` are kept. A `Fit` also keeps its tied rates, and a
            clock that `fit_em` held.
        data: Exact values, or `Observations` of any kind. Zeros set the atom.

    Example:
        >>> import numpy as np
        >>> mean = lambda x: ph.refit(ph.exponential(1.0), x).mean()
        >>> print(jax.grad(mean)(np.array([1.0, 2.0, 4.0, 5.0])).round(6))
        [0.25 0.25 0.25 0.25]
    """
    estimate = _as_estimate(start)
    law, observations = matched(estimate.law, data)
    warn_if_float32(observations.x.dtype)
    prepared: Observations | Rows = observations
    device: AbstractContextManager = nullcontext()
    if not is_traced(observations):
        family = Family.of(law)
        prepared = padded_sample(prepare_rows(given_rows(observations, family.discrete), family))
        if not is_traced(law):
            device = device_for(
                math.prod(law.batch_shape) * work_of(prepared, law.phases), law, data
            )
    with device:
        result = _refit(replace(estimate, law=law), prepared, effort=Effort.ONE_CORE)
    warn_if_unconverged(result._base, law, (), _REMEDY)
    return result


def _as_estimate(start: object) -> Estimate:
    if isinstance(start, RegressionFit):
        raise ValueError(
            "`start` is a RegressionFit, but `refit` takes no covariates. Use its `bootstrap` or "
            "its `influence`."
        )
    return (
        start._estimate if isinstance(start, Fit) else plain_estimate(require_law(start, "start"))
    )


@program_with_lazy_fallback
def _refit(estimate: Estimate, data: Observations | Rows) -> AnyLaw:
    rows = data if isinstance(data, Rows) else rows_of(data, Family.of(estimate.law).discrete)

    def of_member(law: AnyLaw) -> AnyLaw:
        return refitted(replace(estimate, law=law), rows)[0]

    return over_batch(of_member, estimate.law.batch_shape, estimate.law, points=len(rows))
