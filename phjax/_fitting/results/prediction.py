"""The laws that a regression gives at some covariates, also for each replicate of a bootstrap."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._core.inputs import Numbers, is_traced
from ..._core.namespaces import EitherArray, namespace
from ..._core.programs import program
from ..._data.covariates import Column, as_offset, encoded
from ..._expm import Chain
from ..parameters.laws import AnyLaw


class Design(NamedTuple):
    """How covariates become the numbers that coefficients multiply, and what those then do."""

    effect: str
    columns: tuple[Column, ...]
    center: EitherArray
    has_offset: bool


class RegressionBootstrap(eqx.Module):
    """A regression, refitted to resampled rows. A replicate that did not converge is NaN.

    Attributes:
        coefficients: Those of the fit, after an axis of replicates.
        baseline: A batch of shape (replicates,), at the `center` of the fit.
    """

    coefficients: Float[Array, "replicates k ..."]
    baseline: AnyLaw
    _effect: str = eqx.field(static=True)
    _columns: tuple[Column, ...] = eqx.field(static=True)
    _center: np.ndarray
    _has_offset: bool = eqx.field(static=True)

    def predict(self, covariates: object, offset: Numbers | None = None) -> AnyLaw:
        """Like `RegressionFit.predict`, with the batch shape (replicates, rows)."""
        design = Design(self._effect, self._columns, self._center, self._has_offset)
        return predicted(self.baseline, self.coefficients, design, covariates, offset)


def predicted(
    baseline: AnyLaw,
    coefficients: Array,
    design: Design,
    covariates: object,
    offset: Numbers | None,
) -> AnyLaw:
    """The law of each row of `covariates`, after any batch axis of the `baseline`."""
    if design.has_offset and offset is None:
        raise ValueError("`offset` is missing, but the fit had one. Pass it, or 0 for none.")
    if offset is not None and not design.has_offset:
        raise ValueError("`offset` is given, but the fit had none. Leave it out.")
    numbers = encoded(covariates, design.columns)
    dtype = coefficients.dtype
    if is_traced(numbers, design.center):
        centered = jnp.asarray(numbers, dtype) - jnp.asarray(design.center, dtype)[None]
    else:  # Float32 would lose the digits of a covariate that is far from its origin.
        centered = (numbers - np.asarray(design.center)).astype(dtype)
    if offset is not None:
        offset = as_offset(offset, None if len(numbers) == 1 else len(numbers))
        offset = namespace(offset).atleast_1d(offset).astype(dtype)
    return _predict(baseline, coefficients, centered, offset, design.effect)


def at_offset(baseline: AnyLaw, effect: str, offset: EitherArray | None) -> AnyLaw:
    """The law that a single baseline becomes once an offset is added."""
    if offset is None:
        return baseline
    return _at_predictor(baseline, namespace(offset).asarray(offset, baseline._dtype), effect)


@partial(program, static="effect")
def _predict(
    baseline: AnyLaw, coefficients: Array, centered: Array, offset: Array | None, effect: str
) -> AnyLaw:
    def of_member(baseline: AnyLaw, coefficients: Array) -> AnyLaw:
        predictors = jnp.dot(centered, coefficients, precision=lax.Precision.HIGHEST)
        predictors = predictors if offset is None else predictors + offset
        return jax.vmap(lambda predictor: _at_predictor(baseline, predictor, effect))(predictors)

    return (jax.vmap(of_member) if baseline.batch_shape else of_member)(baseline, coefficients)


@partial(program, static="effect")
def _at_predictor(baseline: AnyLaw, predictor: Array, effect: str) -> AnyLaw:
    """The law at one value of w . b. The `baseline` may be a batch, except for "start"."""
    if effect == "time":
        return baseline.scale(jnp.exp(predictor))
    base = baseline._base
    starts, jumps, exits = base._chain
    if effect == "intensity":
        jumps = jumps * jnp.exp(predictor)
        exits = exits * jnp.exp(predictor)
    else:
        logits = jnp.pad(predictor, (1, 0))
        pi = starts[:-1]
        shares = pi * jnp.exp(logits - lax.stop_gradient(logits.max()))
        starts = jnp.append(shares / shares.sum() * pi.sum(), starts[-1])
    return baseline._with_base(base._with_chain(Chain(starts, jumps, exits)))
