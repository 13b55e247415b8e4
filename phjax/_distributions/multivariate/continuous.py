"""The continuous multivariate phase-type distribution."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._core.calls import evaluate
from ..._core.inputs import Numbers, require_level
from ..._core.linear import dot
from ..._core.programs import program
from ..._expm import Chain
from ..chains import formulas, quantiles
from ..chains.complements import Complements
from ..chains.validation import checked_parameters
from ..phase_type import PhaseType
from . import joint


class MultivariatePhaseType(joint.MultivariateLaw):
    """The times at which one Markov jump process leaves each of several sets of phases.

    The law has mass at the origin, on the axes and on ties as well as in the interior. Points have
    the components on their last axis, and a method returns shape `batch_shape + x.shape[:-1]`.
    `marginal`, `minimum`, `maximum` and `total` return a `PhaseType`.

    Args:
        pi: The starting probabilities, as for `PhaseType`.
        T: The rates, as for `PhaseType`. None may lead into a set from outside it.
        sets: Static, of shape (components, phases): true while component k runs in phase i.

    Example:
        A first failure ends one life or both (the Marshall-Olkin law).

        >>> T = [[-4.0, 2.0, 1.0], [0.0, -2.0, 0.0], [0.0, 0.0, -3.0]]
        >>> lives = ph.MultivariatePhaseType([1, 0, 0], T, [[1, 1, 0], [1, 0, 1]])
        >>> print(f"{lives.tie_probability():.2f} {lives.sf([0.5, 0.2]):.4f}")
        0.25 0.2466
    """

    T: Float[Array, "*batch p p"]
    _complements: Complements = eqx.field(repr=False)

    def __init__(self, pi: Numbers, T: Numbers, sets: Numbers):
        self.pi, T, self._complements = checked_parameters(pi, T, discrete=False)
        self._sets, self.T = joint.checked_sets(sets, T, "T")

    @property
    def exit_rates(self) -> Float[Array, "*batch p"]:
        """The rates of absorption, t = -T e."""
        return self._exits

    def pdf(self, x: Numbers) -> Array:
        """The density on the piece where `x` lies, in its distinct positive coordinates.

        At the origin that is a probability, and on an axis or a tie a density along the line.
        """
        return self._density(x, "x", log=False)

    def logpdf(self, x: Numbers) -> Array:
        """The logarithm of `pdf`, accurate where that underflows."""
        return self._density(x, "x", log=True)

    def copula(self, u: Numbers) -> Array:
        """The `cdf` at the marginal quantiles of `u`; linear across a marginal's atom."""
        law, u = self._with_points(u, "u")
        u = require_level(u, "u")
        with quantiles.fallback_for(u):
            return evaluate(_copula, law, u, event_rank=1)

    def tie_probability(self) -> Float[Array, "*batch"]:
        """The probability that all components are equal and positive. `atom` is the origin's."""
        return evaluate(_tie_probability, self)

    def total(self) -> PhaseType:
        """The law of the sum of the components."""
        return _total(self)

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Array:
        """Simulated draws, of shape `batch_shape + shape + (components,)`."""
        return self._simulate(key, shape)


def _copula(model: MultivariatePhaseType, u: Array) -> Array:
    # On all phases alike, the marginals stack into a batch and share one compiled search.
    inside = model.sets
    outside = (~inside).astype(u.dtype)
    jumps = jnp.where(inside[:, :, None] & inside[:, None, :], model.T[None], 0)
    exits = jnp.where(inside, model._exits[None] + dot(outside, model.T.T), 1 / model.mean().max())
    atoms = model.atom + dot(outside, model.pi)
    starts = jnp.column_stack([jnp.where(inside, model.pi[None], 0), atoms])
    quantile = partial(quantiles.inverse, of_sf=False)
    x = jax.vmap(quantile, (0, 1), 1)(PhaseType._from_chain(Chain.of(starts, jumps, exits)), u)
    within_atom = u < atoms[None]
    share = jnp.where(within_atom, u / jnp.where(within_atom, atoms[None], 1), 1)
    return joint.orthant(model, x, upper=False) * share.prod(-1)


def _tie_probability(model: MultivariatePhaseType) -> Array:
    every = model.sets.all(0)
    none = ~model.sets.any(0)
    all_end = jnp.where(every, model._exits + dot(model.T, none.astype(model.T.dtype)), 0)
    return dot(dot(model.pi, formulas.green_matrix(model)), all_end)


@program
def _total(model: MultivariatePhaseType) -> PhaseType:
    """The sum grows at the number of running components, so time in a phase stretches by that."""
    running = model.sets.sum(0)
    longest = model.maximum()
    stretch = running[running > 0] if running.any() else np.ones(1)
    starts, jumps, exits = longest._chain
    stretch = np.broadcast_to(stretch.astype(exits.dtype), exits.shape)
    return PhaseType._from_chain(Chain.of(starts, jumps / stretch[..., None], exits / stretch))
