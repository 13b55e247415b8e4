"""The discrete phase-type distribution."""

import math
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .. import _inputs
from .._batching import each, over_batch
from .._expm import Chain, Wide
from .._inputs import Numbers, poisoned, without_derivative
from .._linear import dot
from . import formulas
from .absorbing import Absorbing
from .ends import Ends
from .events import ABSORBED, DENSITY, SURVIVAL, ends, passing
from .phase_type import PhaseType
from .representation import checked


class DiscretePhaseType(Absorbing):
    """The number of steps until a Markov chain, started by `pi` and run by `P`, is absorbed.

    It lives on 0, 1, 2, ..., with `sf(k)` = pi P^k e, at a cost logarithmic in k. Batches work as
    for `PhaseType`.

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
    _ends: Ends = eqx.field(repr=False)
    _discrete: ClassVar[bool] = True

    def __init__(self, pi: Numbers, P: Numbers):
        self.pi, self.P, self._ends = checked(pi, P, discrete=True)

    @property
    def exit_probabilities(self) -> Float[Array, "*batch p"]:
        """The probability of absorption in one step, (I - P) e."""
        return self._exits

    def pmf(self, k: Numbers) -> Array:
        """P(N = k), which is zero unless `k` is whole."""
        return self._at(_pmf, k, "k")

    def logpmf(self, k: Numbers) -> Array:
        """The logarithm of `pmf`, accurate where that underflows."""
        return self._at(_logpmf, k, "k")

    def cdf(self, k: Numbers) -> Array:
        """P(N <= k)."""
        return self._at(_cdf, k, "k")

    def sf(self, k: Numbers) -> Array:
        """P(N > k) = pi P^k e."""
        return self._at(_sf, k, "k")

    def logsf(self, k: Numbers) -> Array:
        """The logarithm of `sf`, accurate where that underflows."""
        return self._at(_logsf, k, "k")

    def quantile(self, level: Numbers) -> Array:
        """The smallest whole k >= 0 with `cdf(k)` >= `level`, as a float: it may be infinite."""
        return self._at(_quantile, self._level(level), "level")

    def mean(self) -> Float[Array, "*batch"]:
        """E N = pi (I - P)^-1 e."""
        return self.moment(1)

    def var(self) -> Float[Array, "*batch"]:
        """The variance."""
        return each(_variance, self)

    def moment(self, k: int) -> Float[Array, "*batch"]:
        """E N^k, for a whole, static `k`."""
        return _moments(self, _inputs.whole(k, "k", least=0))

    def pgf(self, z: Numbers) -> Array:
        """E z^N. Where the series diverges it is infinite, or NaN if `z` is negative."""
        return self._at(_pgf, z, "z")

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Int[Array, "..."]:
        """Independent draws, of shape `batch_shape + shape`; -1 for an invalid traced model."""
        model = without_derivative(self, "`DiscretePhaseType.sample`")
        return as_counts(formulas.sample(model, key, _inputs.as_shape(shape), _quantile))

    def to_numpyro(self) -> Any:
        """The same law as a `numpyro.distributions.Distribution`."""
        from ._numpyro import to_numpyro

        return to_numpyro(self)


def as_counts(draws: Array) -> Array:
    """Whole floats as integers, with -1 for NaN."""
    return jnp.where(jnp.isnan(draws), -1, draws).astype(int)


def _after(model: DiscretePhaseType, steps: Array, kind: Array) -> Wide:
    """pi P^steps times the vector of each `kind`, for whole, finite `steps`."""
    vectors = ends(model._exits)[kind]
    return passing(model._chain, steps[:, None], vectors[:, None], discrete=True)


def _function(model: DiscretePhaseType, k: Array, kind: int, log: bool) -> Array:
    k = lax.stop_gradient(k)
    inside = (k >= 0) & (k < jnp.inf)
    steps, kinds = jnp.floor(k), jnp.full(k.shape, kind)
    if kind == DENSITY:
        inside &= k == steps
        steps, kinds = jnp.maximum(steps - 1, 0), jnp.where(k == 0, ABSORBED, DENSITY)
    result = _after(model, jnp.where(inside, steps, 0), kinds)
    edge = jnp.where(k < 0, kind == SURVIVAL, kind == ABSORBED).astype(k.dtype)
    values = formulas.at_most(result.log() if log else result.value(), 0 if log else 1)
    values = jnp.where(inside, values, jnp.log(edge) if log else edge)
    return poisoned(values, ~jnp.isnan(k + 0 * sum(part.sum() for part in model._chain)))


_pmf = partial(_function, kind=DENSITY, log=False)
_logpmf = partial(_function, kind=DENSITY, log=True)
_cdf = partial(_function, kind=ABSORBED, log=False)
_sf = partial(_function, kind=SURVIVAL, log=False)
_logsf = partial(_function, kind=SURVIVAL, log=True)


def _quantile(model: DiscretePhaseType, level: Array) -> Array:
    model, level = lax.stop_gradient((model, level))
    eps, lower = jnp.finfo(level.dtype).eps, level < 0.5

    def reaches(k: Array) -> Array:
        # The slack lets a level that is cdf(k) but for rounding give k.
        tail = _after(model, k, jnp.where(lower, ABSORBED, SURVIVAL))
        above = tail.value() <= (1 - level) * (1 + 64 * eps) + 2 * eps
        above = jnp.where(level == 1, tail.mantissa == 0, above)
        return jnp.where(lower, tail.value() >= level * (1 - 64 * eps), above)

    # Double until the level is reached, then bisect. A bounded law ends within its phases.
    def trial(low: Array, high: Array) -> Array:
        return jnp.where(high < jnp.inf, jnp.floor(low / 2 + high / 2), 2 * low + 2)

    def unsettled(low: Array, high: Array) -> Array:
        endless = (level == 1) & (low >= model.phases)
        return (low < trial(low, high)) & (trial(low, high) < high) & valid & ~endless

    def narrow(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        active = unsettled(*bounds)
        k = jnp.where(active, trial(*bounds), 0)
        done = reaches(k)
        return jnp.where(active & ~done, k, bounds[0]), jnp.where(active & done, k, bounds[1])

    valid = ~jnp.isnan(level + formulas.sojourns(model).sum() + model._chain.starts.sum())
    start = jnp.full_like(level, -1), jnp.full_like(level, jnp.inf)
    return poisoned(lax.while_loop(lambda b: unsettled(*b).any(), narrow, start)[1], valid)


def _moment(model: DiscretePhaseType, k: int) -> Array:
    """From the factorial moments j! pi U (PU)^(j-1) e and Stirling's numbers: nothing cancels."""
    U = formulas.sojourns(model)
    row, total = dot(model.pi, U), poisoned(jnp.asarray(k == 0, U.dtype), jnp.isfinite(U).all())
    for j in range(1, k + 1):
        surjections = sum((-1) ** (j - i) * math.comb(j, i) * i**k for i in range(j + 1))
        row, total = dot(dot(row, model.P), U), total + float(surjections) * row.sum()
    return total


@partial(jax.jit, static_argnames="k")
def _moments(model: DiscretePhaseType, k: int) -> Array:
    return over_batch(partial(_moment, k=k), model.batch_shape, model)


def _variance(model: DiscretePhaseType) -> Array:
    return -formulas.at_most(_moment(model, 1) ** 2 - _moment(model, 2), 0)


def _pgf(model: DiscretePhaseType, z: Array) -> Array:
    # With steps of exponential length, the pgf at z is the mgf at 1 - 1/z, pole and all.
    embedded = PhaseType._of(Chain.of(*model._chain))
    large = formulas.mgf(embedded, 1 - 1 / jnp.maximum(jnp.abs(z), 0.25))
    direct = (z < 0.5) & (large < jnp.inf)

    def by_solving(z: Array) -> Array:
        resolvent = jnp.eye(model.phases, dtype=z.dtype) - z * model.P
        return model.atom + z * dot(model.pi, jnp.linalg.solve(resolvent, model._exits))

    small = jax.vmap(by_solving)(jnp.where(direct, z, 0))
    return jnp.where(direct, small, jnp.where(z > 0, large, jnp.nan))
