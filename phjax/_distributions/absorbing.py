"""What the four distribution classes share: an absorbing Markov chain."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import _inputs
from .._batching import Batched
from .._calls import carefully, each
from .._expm import Chain
from .._inputs import Numbers, as_float, poisoned, unchecked
from .ends import Ends, lacking


class Absorbing(Batched):
    """A law defined by a chain on p phases and one absorbing state, in continuous or whole time."""

    pi: Float[Array, "*batch p"]
    _discrete: ClassVar[bool] = False
    if TYPE_CHECKING:  # Each class declares it after its matrix, so those two lead the leaves.
        _ends: Ends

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
        return _lacking(self.pi, 1.0, self._ends.atom, self._ends.probe)

    @classmethod
    def _of(cls, chain: Chain, **static: Any) -> Self:
        """The law of a valid chain. A multivariate class needs its `sets` too."""
        fields = {"P" if cls._discrete else "T": chain.jumps}
        fields |= {f"_{name}": value for name, value in static.items()}
        return unchecked(cls, pi=chain.pi, _ends=Ends.of(chain.atom, chain.exits), **fields)

    def _with(self, chain: Chain) -> Self:
        """The same kind of law, of another valid chain."""
        return self._of(chain)

    @property
    def _matrix(self) -> Float[Array, "*batch p p"]:
        return getattr(self, "P" if self._discrete else "T")

    @property
    def _exits(self) -> Float[Array, "*batch p"]:
        return _lacking(self._matrix, float(self._discrete), self._ends.exits, self._ends.probe)

    @property
    def _chain(self) -> Chain:
        """The chain, with NaN for an entry that has been made negative."""
        return _chain(self.pi, self._matrix, self._ends, self._discrete)

    def _mended(self) -> Self:
        if self._ends.exits.shape == self.pi.shape:
            return self
        return self._with(self._chain)

    def _as(self, dtype: Any) -> Self:
        """In another precision, where what was rounding must not become an atom or an exit."""
        if dtype == self.pi.dtype:
            return self
        starts, jumps, exits = (part.astype(dtype) for part in self._chain)
        return self._with(Chain.of(starts, jumps, exits, self._discrete))

    def _at(self, formula: Callable, points: Numbers, name: str, **options: Any) -> Any:
        return each(formula, *self._with_points(points, name), **options)

    def _carefully_at(self, formula: Callable, points: Numbers, name: str, **options: Any) -> Any:
        return carefully(formula, *self._with_points(points, name), **options)

    def _with_points(self, points: Numbers, name: str) -> tuple[Self, Array]:
        points = as_float(points, name, self.pi.dtype)
        return self._as(points.dtype), points

    def _level(self, level: Numbers, name: str = "level") -> Array:
        return _inputs.level(as_float(level, name, self.pi.dtype), name)


_lacking = jax.jit(lacking, static_argnums=1)


@partial(jax.jit, static_argnames="discrete")
def _chain(pi: Array, matrix: Array, ends: Ends, discrete: bool) -> Chain:
    atom = lacking(pi, 1.0, ends.atom, ends.probe)
    exits = lacking(matrix, float(discrete), ends.exits, ends.probe)
    starts = jnp.concatenate([pi, atom[..., None]], axis=-1)
    any_sign = jnp.eye(pi.shape[-1], dtype=bool) & (not discrete)
    valid = jnp.isfinite(matrix) & ((matrix >= 0) | jnp.broadcast_to(any_sign, matrix.shape))
    return Chain(
        poisoned(starts, starts >= 0), poisoned(matrix, valid), poisoned(exits, exits >= 0)
    )
