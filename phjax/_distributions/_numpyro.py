"""`PhaseType` as a NumPyro distribution. Imported on first use, since NumPyro is slow to load."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from .._batching import over_batch
from .._inputs import Numbers, as_float, common_shape, unchecked
from .phase_type import PhaseType


class NumPyroPhaseType(Distribution):
    """A phase-type law with NumPyro's shapes: values broadcast against the batch, and samples lead.

    `log_prob` is the log density above zero, and the log of the atom at zero.
    """

    arg_constraints: ClassVar = {"pi": constraints.real_vector, "T": constraints.real_matrix}
    reparametrized_params: ClassVar = ["pi", "T"]
    support = constraints.nonnegative

    pytree_data_fields = ("_ends",)

    def __init__(self, law: PhaseType, *, validate_args: bool | None = None):
        self.pi, self.T, self._ends = law.pi, law.T, law._ends
        super().__init__(batch_shape=law.batch_shape, validate_args=validate_args)

    @property
    def _law(self) -> PhaseType:
        return unchecked(PhaseType, pi=self.pi, T=self.T, _ends=self._ends)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        batch = range(len(self._law.batch_shape))
        draws = self._law.sample(key, tuple(sample_shape))
        return jnp.moveaxis(draws, batch, [axis + len(sample_shape) for axis in batch])

    @validate_sample
    def log_prob(self, value: Numbers) -> Array:
        return self._at(_log_prob, value)

    def cdf(self, value: Numbers) -> Array:
        return self._at(PhaseType.cdf, value)

    def icdf(self, q: Numbers) -> Array:
        return self._at(PhaseType.quantile, q)

    @property
    def mean(self) -> Array:
        return self._law.mean()

    @property
    def variance(self) -> Array:
        return self._law.var()

    def _at(self, method: Callable[..., Array], value: Numbers) -> Array:
        return _paired(method, self._law, as_float(value, "value", self.pi.dtype))


def to_numpyro(distribution: PhaseType) -> Any:
    """The same law as a `numpyro.distributions.Distribution`."""
    return NumPyroPhaseType(distribution._mended())


def _log_prob(law: PhaseType, x: Array) -> Array:
    # The branch that is not taken must stay finite, or it would spoil the gradient.
    zero = x == 0
    log_atom = jnp.log(jnp.where(zero, law.atom, 1))
    return jnp.where(zero, log_atom, law.logpdf(jnp.where(zero, x.max(initial=1), x)))


@partial(jax.jit, static_argnames="method")
def _paired(method: Callable[..., Array], law: PhaseType, x: Array) -> Array:
    """Each model at the points that broadcast against it, all of them in one call of the kernel."""
    shape = common_shape(distribution=law.batch_shape, value=x.shape)
    padded = (1,) * (len(shape) - len(law.batch_shape)) + law.batch_shape
    axes = [axis for axis, size in enumerate(padded) if size != 1]
    batch, front = tuple(shape[axis] for axis in axes), range(len(axes))
    rank = len(law.batch_shape)
    law = jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[rank:]), law)
    x = jnp.moveaxis(jnp.broadcast_to(x, shape), axes, front)
    values = over_batch(method, batch, law, x, points=math.prod(x.shape[len(batch) :]))
    return jnp.moveaxis(values, front, axes)
