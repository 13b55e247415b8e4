"""What the two multivariate classes share: several exit times of one chain.

The theorems are those of Eisele, "EM algorithm for bivariate phase distributions".
"""

from functools import partial
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..._core.batching import over_batch
from ..._core.calls import evaluate
from ..._core.inputs import (
    Numbers,
    as_shape,
    as_whole_number,
    is_traced,
    nan_unless,
    require,
    to_numpy,
    without_derivative,
)
from ..._core.linear import at_most, dot
from ..._core.programs import program
from ..._expm import Chain, log_jump_density, masked_probability
from ..arguments import with_points
from ..chains.chain_law import ChainLaw, Sets
from ..chains.formulas import green_matrix
from ..chains.simulation import simulate_rewards
from ..discrete import DiscretePhaseType
from ..phase_type import PhaseType

Univariate = PhaseType | DiscretePhaseType


class MultivariateLaw(ChainLaw):
    """Component k is the time for which the chain stays in the phases of `sets[k]`."""

    _sets: Sets = eqx.field(static=True)

    @property
    def sets(self) -> np.ndarray:
        """Of shape (components, phases): whether component k is still running in phase i."""
        return np.array(self._sets)

    @property
    def components(self) -> int:
        """The number of components."""
        return len(self._sets)

    def sf(self, x: Numbers) -> Array:
        """P(X_k > x_k for every k). The components are on the last axis of `x`."""
        return evaluate(orthant, *self._with_points(x, "x"), event_rank=1, upper=True)

    def cdf(self, x: Numbers) -> Array:
        """P(X_k <= x_k for every k), found without inclusion and exclusion."""
        return evaluate(orthant, *self._with_points(x, "x"), event_rank=1, upper=False)

    def mean(self) -> Float[Array, "*batch components"]:
        """The mean of each component."""
        return evaluate(_mean, self)

    def cov(self) -> Float[Array, "*batch components components"]:
        """The covariance matrix."""
        return evaluate(_covariance, self)

    def marginal(self, k: int) -> Univariate:
        """The law of component `k`, counted from 0. `k` is static."""
        k = as_whole_number(k, "k", least=-self.components)
        if k >= self.components:
            raise ValueError(f"`k` is {k}, but the components are 0 to {self.components - 1}.")
        return self._time_in(self.sets[k])

    def minimum(self) -> Univariate:
        """The law of the smallest component."""
        return self._time_in(self.sets.all(0))

    def maximum(self) -> Univariate:
        """The law of the largest component."""
        return self._time_in(self.sets.any(0))

    @property
    def _component_sets(self) -> Sets:
        return self._sets

    def _density(self, x: Numbers, name: str, log: bool) -> Array:
        return evaluate(_density, *self._with_points(x, name), event_rank=1, log=log)

    def _with_points(self, x: Numbers, name: str) -> tuple[Self, Array]:
        """The law and the argument `name`, which must have the components on its last axis."""
        law, x = with_points(self, **{name: x})
        if x.shape[-1:] != (self.components,):
            raise ValueError(
                f"`{name}` has shape {x.shape}, but its last axis must hold the {self.components} "
                "components. Stack them with `axis=-1`."
            )
        return law, x

    def _time_in(self, inside: Numbers) -> Univariate:
        return _restricted(self, tuple(inside.tolist()))

    def _simulate(self, key: PRNGKeyArray, shape: int | tuple[int, ...]) -> Array:
        model = without_derivative(self, f"`{type(self).__name__}.sample`")
        return _sample(model, key, as_shape(shape))


def checked_sets(sets: Numbers, matrix: Array, name: str) -> tuple[Sets, Array]:
    """`sets` as a static pattern, and the matrix, which must never lead back into a set."""
    if is_traced(sets):
        raise ValueError("`sets` is a pattern, so it cannot be traced. Pass a NumPy array.")
    values = np.asarray(sets) if isinstance(sets, jax.Array) else to_numpy(sets, "sets")
    if values.ndim != 2 or len(values) == 0 or values.shape[1] != matrix.shape[-1]:
        raise ValueError(
            f"`sets` has shape {values.shape}, but it must have a row for each component and a "
            f"column for each of the {matrix.shape[-1]} phases."
        )
    require((values == 0) | (values == 1), values, "sets", "it must be true or false")
    inside = values.astype(bool)
    enters = ~inside[:, :, None] & inside[:, None, :]
    if is_traced(matrix):
        allowed = np.broadcast_to(~enters.any(0), matrix.shape)
        matrix = nan_unless(matrix, ((matrix == 0) | allowed).all((-2, -1), keepdims=True))
    else:
        for k, entries in enumerate(enters):
            demand = f"that jump enters `sets[{k}]` from outside, and a component that has ended "
            demand += "cannot start again. Set it to 0, or change the set"
            require((matrix == 0) | np.broadcast_to(~entries, matrix.shape), matrix, name, demand)
    return tuple(map(tuple, inside.tolist())), matrix


@partial(program, static="inside")
def _restricted(model: MultivariateLaw, inside: tuple[bool, ...]) -> ChainLaw:
    """The law of the time in a set of phases that cannot be entered from outside."""
    kept = np.flatnonzero(inside)
    dropped = np.flatnonzero(~np.array(inside))
    cls = DiscretePhaseType if model._discrete else PhaseType
    of = partial(Chain.of, discrete=model._discrete)
    if len(kept) == 0:
        zero = 0 * model._matrix.sum((-2, -1))[..., None]
        return cls._from_chain(of(jnp.concatenate([zero, zero + 1], -1), zero[..., None], zero + 1))
    rows = model._matrix[..., kept, :]
    atom = model.atom + model.pi[..., dropped].sum(-1)
    start = jnp.concatenate([model.pi[..., kept], atom[..., None]], axis=-1)
    return cls._from_chain(
        of(start, rows[..., kept], model._exits[..., kept] + rows[..., dropped].sum(-1))
    )


def _running(sets: Sets) -> np.ndarray:
    """Like `sets`, with a last column for the absorbing state."""
    return np.pad(np.array(sets), ((0, 0), (0, 1)))


def orthant(model: MultivariateLaw, x: Array, upper: bool) -> Array:
    """Theorem 2: pass the coordinates in rising order, and keep the paths that agree with each."""
    inside = (x >= 0) & (x < jnp.inf)
    times = jnp.where(inside, x, 0)
    times = jnp.floor(lax.stop_gradient(times)) if model._discrete else times
    always = (x < 0) if upper else (x == jnp.inf)
    masks = jnp.where(inside[..., None], _running(model._sets)[None] == upper, always[..., None])
    order = jnp.argsort(times, axis=-1)
    gaps = jnp.diff(jnp.take_along_axis(times, order, -1), prepend=0)
    masks = jnp.take_along_axis(masks, order[..., None], 1)
    values = masked_probability(model._chain, gaps, masks, discrete=model._discrete)
    return nan_unless(at_most(values, 1), ~jnp.isnan(x).any(-1))


def log_density(chain: Chain, x: Array, sets: Sets, discrete: bool) -> Array:
    """Theorems 1 and 3: the log density, or mass, on the piece of space where each point lies.

    Between two distinct coordinates the chain keeps to phases where just the later components run,
    and at each it jumps to one where just the still later ones do.
    """
    possible = (x >= 0) & (x < jnp.inf) & ((x == jnp.floor(x)) | (not discrete))
    times = jnp.where(possible, x, 0)
    running = _running(sets)
    passed = jnp.pad(_rising(times), ((0, 0), (1, 0)))
    is_later = times[:, None, :] > passed[:, :, None]
    patterns = (is_later[..., None] == running[None, None]).all(-2)
    final = jnp.asarray(~running.any(0))
    logs = log_jump_density(chain, jnp.diff(passed), patterns, final, discrete=discrete)
    logs = jnp.where(possible.all(-1), logs, -jnp.inf)
    return nan_unless(logs, ~jnp.isnan(x).any(-1) & chain.is_valid)


def _rising(times: Array) -> Array:
    """Each row in order. For a pair, a general sort would cost as much as the density."""
    if times.shape[1] != 2:
        return jnp.sort(times, axis=-1)
    return jnp.where(times[:, :1] <= times[:, 1:], times, times[:, ::-1])


def _density(model: MultivariateLaw, x: Array, log: bool) -> Array:
    logs = log_density(model._chain, x, model._sets, model._discrete)
    return logs if log else jnp.exp(logs)


def _mean(model: MultivariateLaw) -> Array:
    return dot(dot(model.pi, green_matrix(model)), model.sets.T.astype(model.pi.dtype))


def _covariance(model: MultivariateLaw) -> Array:
    U = green_matrix(model)
    sets = model.sets.astype(model.pi.dtype)
    time_in_sets = dot(model.pi, U)[None] * sets
    ordered = dot(dot(time_in_sets, U), sets.T)
    # In whole time, both orders count the steps that two components share.
    shared = dot(time_in_sets, sets.T) if model._discrete else 0
    return ordered + ordered.T - shared - jnp.outer(_mean(model), _mean(model))


@partial(program, static="shape")
def _sample(model: MultivariateLaw, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    def draws(model: MultivariateLaw, key: PRNGKeyArray) -> Array:
        running = jnp.asarray(_running(model._sets).T, model.pi.dtype)
        times = simulate_rewards(key, model._chain, running, int(np.prod(shape)), model._discrete)
        return times.reshape(*shape, model.components)

    keys = jax.random.split(key, model.batch_shape)
    return over_batch(draws, model.batch_shape, model, keys, points=int(np.prod(shape)))
