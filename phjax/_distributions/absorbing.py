"""What the four distribution classes share: an absorbing Markov chain."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import _inputs
from .._batching import Batched, each
from .._expm import generator
from .._inputs import Numbers, as_float, poisoned
from .._linear import shortfall, subgenerator


class Absorbing(Batched):
    """A law defined by a chain on p phases and one absorbing state, in continuous or whole time."""

    pi: Float[Array, "*batch p"]
    _discrete: ClassVar[bool] = False

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the parameters, () for a single model."""
        return self.pi.shape[:-1]

    @property
    def phases(self) -> int:
        """The number of phases, p."""
        return self.pi.shape[-1]

    @property
    def atom(self) -> Float[Array, "*batch"]:
        """The probability of exactly zero, 1 - pi e."""
        return shortfall(self.pi, 1.0)

    @property
    @abc.abstractmethod
    def _matrix(self) -> Float[Array, "*batch p p"]:
        """T, or P."""

    @property
    def _exits(self) -> Float[Array, "*batch p"]:
        return shortfall(self._matrix, float(self._discrete))

    @abc.abstractmethod
    def _with(self, pi: Array, matrix: Array) -> Self:
        """The same kind of law, from valid parameters with one batch shape."""

    def _from_parts(self, start: Array, jumps: Array, exits: Array) -> Self:
        """The same kind of law, from weights of starting (the atom last), moving and exiting.

        The result is valid to the last bit, whatever rounding the weights have gathered.
        """
        pi = start[..., :-1] / start.sum(-1, keepdims=True)
        if self._discrete:
            return self._with(pi, jumps / (jumps.sum(-1) + exits)[..., None])
        return self._with(pi, subgenerator(jumps, exits))

    @property
    def _start(self) -> Float[Array, "*batch s"]:
        """The starting law over the phases and the absorbing state."""
        start = jnp.concatenate([self.pi, self.atom[..., None]], axis=-1)
        return poisoned(start, (start >= 0).all(-1, keepdims=True))

    def _chain(self) -> tuple[Float[Array, " s"], Float[Array, "s s"]]:
        """For a single model: its start, and its generator or its transition matrix."""
        moves = generator(self._matrix, self._exits)
        return self._start, moves.at[-1, -1].add(1) if self._discrete else moves

    def _as(self, dtype: Any) -> Self:
        """In another precision, where what was rounding must not become an atom or an exit."""
        if dtype == self.pi.dtype:
            return self
        parts = (self._start, self._matrix, self._exits)
        return self._from_parts(*(part.astype(dtype) for part in parts))

    def _at(self, formula: Callable, points: Numbers, name: str, event_rank: int = 0) -> Any:
        points = as_float(points, name, self.pi.dtype)
        return each(formula, self._as(points.dtype), points, event_rank=event_rank)

    def _level(self, level: Numbers, name: str = "level") -> Array:
        return _inputs.level(as_float(level, name, self.pi.dtype), name)
