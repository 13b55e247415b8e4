"""What the two multivariate classes share: several exit times of one chain (Eisele's class)."""

from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .. import _inputs
from .._batching import over_batch
from .._calls import Outcome, each
from .._expm import Chain, jumping, passing
from .._inputs import Numbers, as_float, is_traced, poisoned, require
from .._linear import dot
from .absorbing import Absorbing
from .discrete import DiscretePhaseType
from .formulas import at_most, sojourns
from .jumps import rewards
from .phase_type import PhaseType

Sets = tuple[tuple[bool, ...], ...]


class Joint(Absorbing):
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
        return self._at(orthant, self._points(x, "x"), "x", event_rank=1, upper=True)

    def cdf(self, x: Numbers) -> Array:
        """P(X_k <= x_k for every k), found without inclusion and exclusion."""
        return self._at(orthant, self._points(x, "x"), "x", event_rank=1, upper=False)

    def mean(self) -> Float[Array, "*batch components"]:
        """The mean of each component."""
        return each(_mean, self)

    def cov(self) -> Float[Array, "*batch components components"]:
        """The covariance matrix."""
        return each(_covariance, self)

    def marginal(self, k: int) -> Any:
        """The law of component `k`, counted from 0. `k` is static."""
        k = _inputs.whole(k, "k", least=-self.components)
        if k >= self.components:
            raise ValueError(f"`k` is {k}, but the components are 0 to {self.components - 1}.")
        return self._time_in(self.sets[k])

    def minimum(self) -> Any:
        """The law of the smallest component."""
        return self._time_in(self.sets.all(0))

    def maximum(self) -> Any:
        """The law of the largest component."""
        return self._time_in(self.sets.any(0))

    def _with(self, chain: Chain) -> Self:
        return self._of(chain, sets=self._sets)

    def _density(self, x: Numbers, name: str, log: bool) -> Array:
        return self._carefully_at(_density, self._points(x, name), name, event_rank=1, log=log)

    def _points(self, x: Numbers, name: str) -> Array:
        x = as_float(x, name, self.pi.dtype)
        if x.shape[-1:] != (self.components,):
            raise ValueError(
                f"`{name}` has shape {x.shape}, but its last axis must hold the {self.components} "
                "components. Stack them with `axis=-1`."
            )
        return x

    def _time_in(self, inside: Any) -> Any:
        return _restricted(self, tuple(inside.tolist()))

    def _simulate(self, key: PRNGKeyArray, shape: int | tuple[int, ...]) -> Array:
        model = _inputs.without_derivative(self, f"`{type(self).__name__}.sample`")
        return _sample(model, key, _inputs.as_shape(shape))


def checked_sets(sets: Any, matrix: Array, name: str) -> tuple[Sets, Array]:
    """`sets` as a static pattern, and the matrix, which must never lead back into a set."""
    if is_traced(sets):
        raise ValueError("`sets` is a pattern, so it cannot be traced. Pass a NumPy array.")
    values = np.asarray(sets) if isinstance(sets, jax.Array) else _inputs.to_numpy(sets, "sets")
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
        matrix = poisoned(matrix, ((matrix == 0) | allowed).all((-2, -1), keepdims=True))
    else:
        for k, entries in enumerate(enters):
            demand = f"that jump enters `sets[{k}]` from outside, and a component that has ended "
            demand += "cannot start again. Set it to 0, or change the set"
            require((matrix == 0) | np.broadcast_to(~entries, matrix.shape), matrix, name, demand)
    return tuple(map(tuple, inside.tolist())), matrix


@partial(jax.jit, static_argnames="inside")
def _restricted(model: Joint, inside: tuple[bool, ...]) -> Absorbing:
    """The law of the time in a set of phases that cannot be entered from outside."""
    kept, dropped = np.flatnonzero(inside), np.flatnonzero(~np.array(inside))
    cls = DiscretePhaseType if model._discrete else PhaseType
    of = partial(Chain.of, discrete=model._discrete)
    if len(kept) == 0:
        zero = 0 * model._matrix.sum((-2, -1))[..., None]
        return cls._of(of(jnp.concatenate([zero, zero + 1], -1), zero[..., None], zero + 1))
    rows = model._matrix[..., kept, :]
    atom = model.atom + model.pi[..., dropped].sum(-1)
    start = jnp.concatenate([model.pi[..., kept], atom[..., None]], axis=-1)
    return cls._of(of(start, rows[..., kept], model._exits[..., kept] + rows[..., dropped].sum(-1)))


def _running(sets: Sets) -> np.ndarray:
    """Like `sets`, with a last column for the absorbing state."""
    return np.pad(np.array(sets), ((0, 0), (0, 1)))


def orthant(model: Joint, x: Array, upper: bool) -> Array:
    """Theorem 2: pass the coordinates in rising order, and keep the paths that agree with each."""
    inside = (x >= 0) & (x < jnp.inf)
    times = jnp.where(inside, x, 0)
    times = jnp.floor(lax.stop_gradient(times)) if model._discrete else times
    always = (x < 0) if upper else (x == jnp.inf)
    masks = jnp.where(inside[..., None], _running(model._sets)[None] == upper, always[..., None])
    order = jnp.argsort(times, axis=-1)
    gaps = jnp.diff(jnp.take_along_axis(times, order, -1), prepend=0)
    masks = jnp.take_along_axis(masks, order[..., None], 1)
    values = passing(model._chain, gaps, masks, discrete=model._discrete)
    return poisoned(at_most(values, 1), ~jnp.isnan(x).any(-1))


def log_density(chain: Chain, x: Array, sets: Sets, discrete: bool, careful: bool) -> Outcome:
    """Theorems 1 and 3: the log density, or mass, on the piece of space where each point lies.

    Between two distinct coordinates the chain keeps to phases where just the later components run,
    and at each it jumps to one where just the still later ones do.
    """
    possible = (x >= 0) & (x < jnp.inf) & ((x == jnp.floor(x)) | (not discrete))
    times, running = jnp.where(possible, x, 0), _running(sets)
    passed = jnp.pad(_rising(times), ((0, 0), (1, 0)))
    later = times[:, None, :] > passed[:, :, None]
    patterns = (later[..., None] == running[None, None]).all(-2)
    final, gaps = jnp.asarray(~running.any(0)), jnp.diff(passed)
    logs, lost = jumping(chain, gaps, patterns, final, discrete=discrete, careful=careful)
    logs = jnp.where(possible.all(-1), logs, -jnp.inf)
    return Outcome(poisoned(logs, ~jnp.isnan(x).any(-1) & chain.is_valid), lost)


def _rising(times: Array) -> Array:
    """Each row in order. For a pair, a general sort would cost as much as the density."""
    if times.shape[1] != 2:
        return jnp.sort(times, axis=-1)
    return jnp.where(times[:, :1] <= times[:, 1:], times, times[:, ::-1])


def _density(model: Joint, x: Array, log: bool, careful: bool) -> Outcome:
    logs, lost = log_density(model._chain, x, model._sets, model._discrete, careful)
    return Outcome(logs if log else jnp.exp(logs), lost)


def _mean(model: Joint) -> Array:
    return dot(dot(model.pi, sojourns(model)), model.sets.T.astype(model.pi.dtype))


def _covariance(model: Joint) -> Array:
    U, sets = sojourns(model), model.sets.astype(model.pi.dtype)
    time_in_sets = dot(model.pi, U)[None] * sets
    ordered = dot(dot(time_in_sets, U), sets.T)
    # In whole time, both orders count the steps that two components share.
    shared = dot(time_in_sets, sets.T) if model._discrete else 0
    return ordered + ordered.T - shared - jnp.outer(_mean(model), _mean(model))


@partial(jax.jit, static_argnames="shape")
def _sample(model: Joint, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    def draws(model: Joint, key: PRNGKeyArray) -> Array:
        running = jnp.asarray(_running(model._sets).T, model.pi.dtype)
        times = rewards(key, model._chain, running, int(np.prod(shape)), model._discrete)
        return times.reshape(*shape, model.components)

    keys = jax.random.split(key, model.batch_shape)
    return over_batch(draws, model.batch_shape, model, keys, points=int(np.prod(shape)))
