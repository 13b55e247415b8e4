"""The discrete phase-type distribution."""

import math
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._core.calls import evaluate
from .._core.inputs import (
    Numbers,
    as_shape,
    as_whole_number,
    nan_unless,
    require_level,
    without_derivative,
)
from .._core.linear import at_most, dot
from .._expm import ABSORBED, DENSITY, SURVIVAL, Chain, expectation_at
from .arguments import with_points
from .chains import formulas
from .chains.chain_law import ChainLaw
from .chains.complements import Complements
from .chains.events import reward_vectors
from .chains.validation import checked_parameters
from .loss import sample_by_inversion
from .phase_type import PhaseType

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

# A level within so many roundings of cdf(k) gives the quantile k. That covers the kernel's error.
_ROUNDINGS = 64


class DiscretePhaseType(ChainLaw):
    """The number of steps until a Markov chain, started by `pi` and run by `P`, is absorbed.

    It lives on 0, 1, 2, ..., with `sf(k)` = pi P^k e, which takes time in proportion to log k.
    Batches work as for `PhaseType`.

    Args:
        pi: The starting probabilities, of shape (..., p). What they lack of 1 is the mass at zero.
        P: The transition probabilities, of shape (..., p, p): no row sum above 1, and a way from
            every phase to absorption.

    Example:
        >>> count = ph.DiscretePhaseType([1.0, 0.0], [[0.5, 0.5], [0.0, 0.5]])
        >>> print(f"{count.pmf(2):.2f} {count.mean():.1f}")
        0.25 4.0
    """

    P: Float[Array, "*batch p p"]
    _complements: Complements = eqx.field(repr=False)
    _discrete: ClassVar[bool] = True

    def __init__(self, pi: Numbers, P: Numbers):
        self.pi, self.P, self._complements = checked_parameters(pi, P, discrete=True)

    @property
    def exit_probabilities(self) -> Float[Array, "*batch p"]:
        """The probability of absorption in one step, (I - P) e."""
        return self._exits

    def pmf(self, k: Numbers) -> Array:
        """P(N = k), which is zero unless `k` is whole."""
        return self._mass_or_tail_at(k, DENSITY, log=False)

    def logpmf(self, k: Numbers) -> Array:
        """The logarithm of `pmf`, accurate where that underflows."""
        return self._mass_or_tail_at(k, DENSITY, log=True)

    def cdf(self, k: Numbers) -> Array:
        """P(N <= k)."""
        return self._mass_or_tail_at(k, ABSORBED, log=False)

    def sf(self, k: Numbers) -> Array:
        """P(N > k) = pi P^k e."""
        return self._mass_or_tail_at(k, SURVIVAL, log=False)

    def logsf(self, k: Numbers) -> Array:
        """The logarithm of `sf`, accurate where that underflows."""
        return self._mass_or_tail_at(k, SURVIVAL, log=True)

    def quantile(self, level: Numbers) -> Array:
        """The smallest whole k >= 0 with `cdf(k)` >= `level`, as a float: it may be infinite."""
        law, level = with_points(self, level=level)
        return evaluate(_quantile, law, require_level(level, "level"))

    def mean(self) -> Float[Array, "*batch"]:
        """E N = pi (I - P)^-1 e."""
        return self.moment(1)

    def var(self) -> Float[Array, "*batch"]:
        """The variance."""
        return evaluate(_variance, self)

    def moment(self, k: int) -> Float[Array, "*batch"]:
        """E N^k, for a whole, static `k`."""
        return evaluate(_moment, self, k=as_whole_number(k, "k", least=0))

    def pgf(self, z: Numbers) -> Array:
        """The generating function E z^N. Where that diverges: infinity, or NaN for negative z."""
        return evaluate(_pgf, *with_points(self, z=z))

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Int[Array, "..."]:
        """Independent draws, of shape `batch_shape + shape`; -1 for an invalid traced model."""
        law = without_derivative(self, "`DiscretePhaseType.sample`")
        return as_counts(sample_by_inversion(law, key, as_shape(shape), _quantile))

    def to_numpyro(self) -> "Distribution":
        """The same law as a `numpyro.distributions.Distribution`."""
        from .numpyro_support import NumPyroDiscretePhaseType

        return NumPyroDiscretePhaseType(self._broadcasted())

    def _mass_or_tail_at(self, k: Numbers, kind: int, log: bool) -> Array:
        return evaluate(_mass_or_tail, *with_points(self, k=k), shared=(np.int32(kind),), log=log)


def as_counts(draws: Array) -> Array:
    """Whole floats as integers, with -1 for NaN."""
    return jnp.where(jnp.isnan(draws), -1, draws).astype(int)


def _mass_or_tail(law: DiscretePhaseType, k: Array, kind: Array, log: bool) -> Array:
    """The mass, the survival function or the cdf, as `kind` says, or its logarithm."""
    chain = law._chain
    k = lax.stop_gradient(k)
    is_mass = kind == DENSITY
    is_inside = (k >= 0) & (k < jnp.inf) & ((k == jnp.floor(k)) | ~is_mass)
    # The mass at k > 0 is that of an exit after k - 1 steps, and the mass at 0 is the atom.
    steps = jnp.where(is_inside, jnp.where(is_mass, jnp.maximum(k - 1, 0), jnp.floor(k)), 0)
    kinds = jnp.where(is_mass & (k == 0), ABSORBED, kind)
    rewards = reward_vectors(chain.exits)
    values = expectation_at(chain, rewards, steps, kinds, log=log, discrete=True)
    values = at_most(values, 0 if log else 1)
    outside = jnp.where(k < 0, kind == SURVIVAL, kind == ABSORBED).astype(k.dtype)
    values = jnp.where(is_inside, values, jnp.log(outside) if log else outside)
    return nan_unless(values, ~jnp.isnan(k) & chain.is_valid)


def _quantile(law: DiscretePhaseType, level: Array) -> Array:
    """Double a count until it reaches the level, and then bisect."""
    law, level = lax.stop_gradient((law, level))
    chain = law._chain
    eps = jnp.finfo(level.dtype).eps
    in_lower_tail = level < 0.5
    largest = _largest_count(law)
    is_valid = ~jnp.isnan(level + formulas.green_matrix(law).sum() + chain.starts.sum())

    def reaches(k: Array) -> Array:
        kind = jnp.where(in_lower_tail, ABSORBED, SURVIVAL)
        tail = expectation_at(chain, reward_vectors(chain.exits), k, kind, discrete=True)
        by_cdf = tail >= level * (1 - _ROUNDINGS * eps)
        by_sf = tail <= (1 - level) * (1 + _ROUNDINGS * eps) + 2 * eps
        return jnp.where(in_lower_tail, by_cdf, jnp.where(level == 1, k >= largest, by_sf))

    def trial(low: Array, high: Array) -> Array:
        return jnp.where(high < jnp.inf, jnp.floor(low / 2 + high / 2), 2 * low + 2)

    def is_open(low: Array, high: Array) -> Array:
        is_unbounded = (level == 1) & (low >= law.phases)  # A bounded law ends within its phases.
        return (low < trial(low, high)) & (trial(low, high) < high) & is_valid & ~is_unbounded

    def narrow(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        active = is_open(low, high)
        k = jnp.where(active, trial(low, high), 0)
        is_reached = reaches(k)
        return jnp.where(active & ~is_reached, k, low), jnp.where(active & is_reached, k, high)

    start = jnp.full_like(level, -1), jnp.full_like(level, jnp.inf)
    _, high = lax.while_loop(lambda bracket: is_open(*bracket).any(), narrow, start)
    return nan_unless(high, is_valid)


def _largest_count(law: DiscretePhaseType) -> Array:
    """The largest value that has any chance. It is infinite unless it is within the phases."""

    def step(is_occupied: Array, _: None) -> tuple[Array, Array]:
        return (is_occupied[:, None] & (law.P > 0)).any(0), is_occupied.any()

    _, goes_on = lax.scan(step, law.pi > 0, length=law.phases + 1)
    return jnp.where(goes_on[-1], jnp.inf, goes_on.sum(dtype=law.pi.dtype))


def _moment(law: DiscretePhaseType, k: int) -> Array:
    """From the factorial moments j! pi U (PU)^(j-1) e and Stirling's numbers: nothing cancels."""
    U = formulas.green_matrix(law)
    row = dot(law.pi, U)
    total = nan_unless(jnp.asarray(k == 0, U.dtype), jnp.isfinite(U).all())
    for j in range(1, k + 1):
        surjections = sum((-1) ** (j - i) * math.comb(j, i) * i**k for i in range(j + 1))
        total += float(surjections) * row.sum()
        row = dot(dot(row, law.P), U)
    return total


def _variance(law: DiscretePhaseType) -> Array:
    """The sum of what each step adds to the variance, so a count that hardly varies keeps digits.

    A step changes the expected total by 1, plus the steps to come after it, less those before it.
    """
    chain = law._chain
    U = formulas.green_matrix(law)
    to_come = jnp.pad(U.sum(-1), (0, 1))
    visits = dot(law.pi, U)
    of_start = dot(chain.starts, (to_come - visits.sum()) ** 2)
    changes = 1 + (to_come[None] - to_come[:-1, None])
    return of_start + dot(visits, (chain.matrix(discrete=True)[:-1] * changes**2).sum(-1))


def _pgf(law: DiscretePhaseType, z: Array) -> Array:
    """E z^N = atom + z pi (I - zP)^-1 t.

    With steps of exponential length, it is the mgf at 1 - 1/z, which knows its pole and keeps its
    digits near z = 1. That fails near zero and below, where the linear system is solved.
    """
    embedded = PhaseType._from_chain(Chain.of(*law._chain))
    by_mgf = formulas.mgf(embedded, 1 - 1 / jnp.maximum(jnp.abs(z), 0.25))
    is_solved = (z < 0.5) & (by_mgf < jnp.inf)

    def by_solving(z: Array) -> Array:
        matrix = jnp.eye(law.phases, dtype=z.dtype) - z * law.P
        return law.atom + z * dot(law.pi, jnp.linalg.solve(matrix, law._exits))

    solved = jax.vmap(by_solving)(jnp.where(is_solved, z, 0))
    return jnp.where(is_solved, solved, jnp.where(z > 0, by_mgf, jnp.nan))
