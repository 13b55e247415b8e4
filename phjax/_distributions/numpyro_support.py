"""A law of one variable as a NumPyro distribution. Imported on first use: NumPyro loads slowly."""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions import Distribution, biject_to, constraints, transforms
from numpyro.distributions.batch_util import promote_batch_shape
from numpyro.distributions.util import validate_sample

from .._core.batching import over_batch
from .._core.inputs import Numbers, as_float, common_shape, is_traced, nan_unless
from .._core.programs import program

# A `ContinuousLoss` or a `DiscretePhaseType`. They import this module, so it cannot name them.
Univariate = Any


class NumPyroPhaseType(Distribution):
    """A phase-type law with NumPyro's shapes: values broadcast against the batch, and samples lead.

    `log_prob` is the log density above zero, and the log of the atom at zero.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    pytree_data_fields = ("_law",)

    def __init__(self, law: Univariate, *, validate_args: bool | None = None):
        self._law = law
        super().__init__(batch_shape=law.batch_shape, validate_args=validate_args)

    @property
    def pi(self) -> Array:
        return self._law.pi

    @property
    def T(self) -> Array:
        return self._law.T

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        atom = self._law.atom
        return _WithAtom(atom) if is_traced(atom) or np.any(atom) else constraints.nonnegative

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        batch = range(len(self._law.batch_shape))
        draws = self._law.sample(key, tuple(sample_shape))
        return jnp.moveaxis(draws, batch, [axis + len(sample_shape) for axis in batch])

    @validate_sample
    def log_prob(self, value: Numbers) -> Array:
        return self._at(_log_prob, value)

    def cdf(self, value: Numbers) -> Array:
        return self._at(type(self._law).cdf, value)

    def icdf(self, q: Numbers) -> Array:
        return self._at(type(self._law).quantile, q)

    @property
    def mean(self) -> Array:
        return self._law.mean()

    @property
    def variance(self) -> Array:
        return self._law.var()

    def _at(self, method: Callable[..., Array], value: Numbers) -> Array:
        return _paired(method, self._law, as_float(value, "value", self._law._dtype))


class NumPyroDiscretePhaseType(NumPyroPhaseType):
    """The same for a law of counts, whose samples have no derivative."""

    support = constraints.nonnegative_integer
    has_rsample = False

    @validate_sample
    def log_prob(self, value: Numbers) -> Array:
        return self._at(type(self._law).logpmf, value)


@promote_batch_shape.register
def _with_new_axes(distribution: NumPyroPhaseType) -> NumPyroPhaseType:
    """The same distribution, with the batch axes that NumPyro's `scan` has added to its law."""
    promoted = copy.copy(distribution)
    promoted._batch_shape = distribution._law.batch_shape
    return promoted


class _WithAtom(constraints.ParameterFreeConstraint):
    """The numbers from zero on, of a law that may have mass at zero itself.

    The set is the same for every law, as NumPyro's mixtures demand. The atom only says whether a
    latent site can reach all of the mass.
    """

    def __init__(self, atom: Array):
        self.atom = atom

    def __call__(self, x: Array) -> Array:
        return x >= 0

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.ones_like(prototype)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self.atom,), (("atom",), {})


class _ExpUnlessAtom(transforms.ExpTransform):
    """The exponential never reaches zero, so a law with mass there gets no valid density."""

    def __init__(self, atom: Array):
        super().__init__()
        self.atom = atom

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: object = None) -> Array:
        return nan_unless(jnp.asarray(x), (self.atom == 0).all())

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self.domain, self.atom), (("domain", "atom"), {})


@biject_to.register(_WithAtom)
def _(support: _WithAtom) -> transforms.Transform:
    if not is_traced(support.atom) and np.any(support.atom):
        raise ValueError(
            f"This law has an atom of {np.max(support.atom):.3g} at zero, which NUTS and SVI "
            "cannot reach in a latent site. Sample `law.excess(0.0)`, and the zero by itself."
        )
    return _ExpUnlessAtom(support.atom)


def _log_prob(law: Univariate, x: Array) -> Array:
    # The branch that is not taken must stay finite, or it would spoil the gradient.
    zero = x == 0
    log_atom = jnp.log(jnp.where(zero, law.atom, 1))
    return jnp.where(zero, log_atom, law.logpdf(jnp.where(zero, x.max(initial=1), x)))


@partial(program, static="method")
def _paired(method: Callable[..., Array], law: Univariate, x: Array) -> Array:
    """Each model at the points that broadcast against it, all of them in one call of the kernel."""
    shape = common_shape(distribution=law.batch_shape, value=x.shape)
    padded = (1,) * (len(shape) - len(law.batch_shape)) + law.batch_shape
    axes = [axis for axis, size in enumerate(padded) if size != 1]
    batch = tuple(shape[axis] for axis in axes)
    front = range(len(axes))
    rank = len(law.batch_shape)
    law = jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[rank:]), law)
    x = jnp.moveaxis(jnp.broadcast_to(x, shape), axes, front)
    values = over_batch(method, batch, law, x, points=math.prod(x.shape[len(batch) :]))
    return jnp.moveaxis(values, front, axes)
