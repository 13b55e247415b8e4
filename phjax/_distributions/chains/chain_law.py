"""What the four classes of phase-type distribution share: an absorbing Markov chain."""

from functools import partial
from typing import TYPE_CHECKING, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..._core.batching import Batched
from ..._core.inputs import nan_unless, unchecked
from ..._core.programs import program
from ..._expm import Chain
from ..clocks.clock import Clock
from ..clocks.clock_types import PLAIN, ClockType
from .complements import Complements, kept_complement

# For each component of a multivariate law, the phases in which it still runs.
Sets = tuple[tuple[bool, ...], ...]


class ChainLaw(Batched):
    """A law defined by a chain on p phases and one absorbing state, in continuous or whole time."""

    pi: Float[Array, "*batch p"]
    _discrete: ClassVar[bool] = False
    if TYPE_CHECKING:  # Each class declares it after its matrix, so those two lead the leaves.
        _complements: Complements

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
        return _kept_complement(self.pi, 1.0, self._complements.atom, self._complements.probe)

    @property
    def _dtype(self) -> np.dtype:
        return self.pi.dtype

    @classmethod
    def _from_chain(cls, chain: Chain, sets: Sets | None = None) -> Self:
        """The law of a valid chain. A multivariate class needs its `sets` too."""
        return unchecked(
            cls,
            pi=chain.pi,
            **{"P" if cls._discrete else "T": chain.jumps},
            _complements=Complements.of(chain.atom, chain.exits),
            **({} if sets is None else {"_sets": sets}),
        )

    def _with_chain(self, chain: Chain) -> Self:
        """The same kind of law, of another valid chain."""
        return self._from_chain(chain, self._component_sets)

    @property
    def _component_sets(self) -> Sets | None:
        """The `sets` of a multivariate law, and `None` for a law of one variable."""
        return None

    @property
    def _matrix(self) -> Float[Array, "*batch p p"]:
        """T, or in whole time P."""
        return getattr(self, "P" if self._discrete else "T")

    @property
    def _exits(self) -> Float[Array, "*batch p"]:
        """The rates, or probabilities, of absorption."""
        kept = self._complements
        return _kept_complement(self._matrix, float(self._discrete), kept.exits, kept.probe)

    @property
    def _chain(self) -> Chain:
        """The chain, with NaN for an entry that has been made negative."""
        return _chain(self.pi, self._matrix, self._complements, self._discrete)

    # A law on a clock answers to the next four names too, so that no caller has to tell them apart.

    @property
    def _base(self) -> Self:
        """The law without its clock."""
        return self

    def _with_base(self, base: Self) -> Self:
        """Another `_base` on the same clock."""
        return base

    @property
    def _clock_type(self) -> ClockType:
        return PLAIN

    @property
    def _clock(self) -> Clock:
        """The clock of a single law."""
        one = jnp.ones((), self.pi.dtype)
        return Clock(PLAIN, one, one)

    def _broadcasted(self) -> Self:
        if self._complements.exits.shape == self.pi.shape:
            return self
        return self._with_chain(self._chain)

    def _astype(self, dtype: DTypeLike) -> Self:
        """The law in another precision. What was rounding does not become an atom or an exit."""
        if dtype == self.pi.dtype:
            return self
        starts, jumps, exits = (part.astype(dtype) for part in self._chain)
        return self._with_chain(Chain.of(starts, jumps, exits, self._discrete))


_kept_complement = program(kept_complement, static="total")


@partial(program, static="discrete")
def _chain(pi: Array, matrix: Array, kept: Complements, discrete: bool) -> Chain:
    atom = kept_complement(pi, 1.0, kept.atom, kept.probe)
    exits = kept_complement(matrix, float(discrete), kept.exits, kept.probe)
    starts = jnp.concatenate([pi, atom[..., None]], axis=-1)
    return Chain(
        nan_unless(starts, starts >= 0),
        nan_unless(matrix, has_valid_entries(matrix, discrete)),
        nan_unless(exits, exits >= 0),
    )


def has_valid_entries(matrix: Float[Array, "*batch p p"], discrete: bool) -> Array:
    """For each entry, whether it is finite and not negative. The diagonal of T may be negative."""
    any_sign = jnp.eye(matrix.shape[-1], dtype=bool) & (not discrete)
    return jnp.isfinite(matrix) & ((matrix >= 0) | jnp.broadcast_to(any_sign, matrix.shape))
