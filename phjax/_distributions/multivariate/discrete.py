"""The discrete multivariate phase-type distribution."""

from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._core.inputs import Numbers
from ..chains.complements import Complements
from ..chains.validation import checked_parameters
from ..discrete import as_counts
from . import joint


class DiscreteMultivariatePhaseType(joint.MultivariateLaw):
    """The numbers of steps for which one Markov chain stays in each of several sets of phases.

    Points have the components on their last axis. `marginal`, `minimum` and `maximum` return a
    `DiscretePhaseType`.

    Args:
        pi: The starting probabilities, as for `DiscretePhaseType`.
        P: The transition probabilities. None may lead into a set from outside it.
        sets: Static, of shape (components, phases): true while component k runs in phase i.
    """

    P: Float[Array, "*batch p p"]
    _complements: Complements = eqx.field(repr=False)
    _discrete: ClassVar[bool] = True

    def __init__(self, pi: Numbers, P: Numbers, sets: Numbers):
        self.pi, P, self._complements = checked_parameters(pi, P, discrete=True)
        self._sets, self.P = joint.checked_sets(sets, P, "P")

    def pmf(self, k: Numbers) -> Array:
        """The probability of exactly the counts `k`."""
        return self._density(k, "k", log=False)

    def logpmf(self, k: Numbers) -> Array:
        """The logarithm of `pmf`, accurate where that underflows."""
        return self._density(k, "k", log=True)

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Int[Array, "..."]:
        """Simulated draws, of shape `batch_shape + shape + (components,)`."""
        return as_counts(self._simulate(key, shape))
