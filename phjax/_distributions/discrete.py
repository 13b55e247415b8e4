"""The discrete phase-type distribution."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .. import _inputs
from .._calls import Outcome, each
from .._expm import ABSORBED, DENSITY, SURVIVAL, Chain, flow
from .._inputs import Numbers, poisoned, without_derivative
from .._linear import dot
from .._sharding import alike
from . import formulas, quantiles
from .absorbing import Absorbing
from .ends import Ends
from .events import ends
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
        return self._function(k, DENSITY, log=False)

    def logpmf(self, k: Numbers) -> Array:
        """The logarithm of `pmf`, accurate where that underflows."""
        return self._function(k, DENSITY, log=True)

    def cdf(self, k: Numbers) -> Array:
        """P(N <= k)."""
        return self._function(k, ABSORBED, log=False)

    def sf(self, k: Numbers) -> Array:
        """P(N > k) = pi P^k e."""
        return self._function(k, SURVIVAL, log=False)

    def logsf(self, k: Numbers) -> Array:
        """The logarithm of `sf`, accurate where that underflows."""
        return self._function(k, SURVIVAL, log=True)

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
        return each(_moment, self, k=_inputs.whole(k, "k", least=0))

    def pgf(self, z: Numbers) -> Array:
        """E z^N. Where the series diverges it is infinite, or NaN if `z` is negative."""
        return self._at(_pgf, z, "z")

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Int[Array, "..."]:
        """Independent draws, of shape `batch_shape + shape`; -1 for an invalid traced model."""
        model = without_derivative(self, "`DiscretePhaseType.sample`")
        return as_counts(quantiles.sample(model, key, _inputs.as_shape(shape), _quantile))

    def _function(self, k: Numbers, end: int, log: bool) -> Array:
        return self._carefully_at(_function, k, "k", shared=(np.int32(end),), log=log)

    def to_numpyro(self) -> Any:
        """The same law as a `numpyro.distributions.Distribution`."""
        from ._numpyro import to_numpyro

        return to_numpyro(self)


def as_counts(draws: Array) -> Array:
    """Whole floats as integers, with -1 for NaN."""
    return jnp.where(jnp.isnan(draws), -1, draws).astype(int)


def _function(model: DiscretePhaseType, k: Array, end: Array, log: bool, careful: bool) -> Outcome:
    chain, k, is_mass = model._chain, lax.stop_gradient(k), end == DENSITY
    steps = jnp.floor(k)
    inside = (k >= 0) & (k < jnp.inf) & ((k == steps) | ~is_mass)
    steps = jnp.where(inside, jnp.where(is_mass, jnp.maximum(steps - 1, 0), steps), 0)
    kind = jnp.where(is_mass & (k == 0), ABSORBED, end)
    values, lost = flow(
        chain, ends(chain.exits), steps, kind, log=log, discrete=True, careful=careful
    )
    edge = jnp.where(k < 0, end == SURVIVAL, end == ABSORBED).astype(k.dtype)
    values = formulas.at_most(values, 0 if log else 1)
    values = jnp.where(inside, values, jnp.log(edge) if log else edge)
    return Outcome(poisoned(values, ~jnp.isnan(k) & chain.is_valid), lost)


def _quantile(model: DiscretePhaseType, level: Array) -> Array:
    model, level = lax.stop_gradient((model, level))
    eps, lower = jnp.finfo(level.dtype).eps, level < 0.5
    chain, longest = model._chain, _longest(model)

    def reaches(k: Array) -> Array:
        # The slack lets a level that is cdf(k) but for rounding give k.
        kind = jnp.where(lower, ABSORBED, SURVIVAL)
        tail = flow(chain, ends(chain.exits), k, kind, log=False, discrete=True).values
        above = jnp.where(level == 1, k >= longest, tail <= (1 - level) * (1 + 64 * eps) + 2 * eps)
        return jnp.where(lower, tail >= level * (1 - 64 * eps), above)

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
    return poisoned(
        lax.while_loop(lambda b: unsettled(*b).any(), narrow, alike(start, level))[1], valid
    )


def _longest(model: DiscretePhaseType) -> Array:
    """The largest value that has any chance. It is infinite unless it is within the phases."""

    def step(alive: Array, _: None) -> tuple[Array, Array]:
        return (alive[:, None] & (model.P > 0)).any(0), alive.any()

    _, goes_on = lax.scan(step, model.pi > 0, length=model.phases + 1)
    return jnp.where(goes_on[-1], jnp.inf, goes_on.sum(dtype=model.pi.dtype))


def _moment(model: DiscretePhaseType, k: int) -> Array:
    """From the factorial moments j! pi U (PU)^(j-1) e and Stirling's numbers: nothing cancels."""
    U = formulas.sojourns(model)
    row, total = dot(model.pi, U), poisoned(jnp.asarray(k == 0, U.dtype), jnp.isfinite(U).all())
    for j in range(1, k + 1):
        surjections = sum((-1) ** (j - i) * math.comb(j, i) * i**k for i in range(j + 1))
        row, total = dot(dot(row, model.P), U), total + float(surjections) * row.sum()
    return total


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
