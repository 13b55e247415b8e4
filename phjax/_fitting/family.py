"""What is being fitted: a class of laws, and the square table in which a `Chain` is searched.

Row 0 of a table is the chain's `starts`, and row i + 1 has its `jumps` from phase i and then its
exit. A start is thereby one more move, and the search and the optimisers treat all entries alike.
"""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._data.observations import Observations, require_counts, require_shape
from .._distributions import InhomogeneousPhaseType
from .._distributions.absorbing import Absorbing
from .._distributions.arguments import require_distribution
from .._distributions.clocks import CLOCKS
from .._distributions.inhomogeneous import Excess
from .._expm import Chain
from .._linear import reachable, rounding


class Family(NamedTuple):
    """One of the four classes, with the `sets` of a multivariate one. It is static."""

    cls: type[Absorbing]
    sets: tuple[tuple[bool, ...], ...] | None = None

    @classmethod
    def of(cls, law: Any) -> "Family":
        """The family that a law belongs to, or its `base` if it runs on a clock."""
        return cls(type(base_of(law)), getattr(law, "_sets", None))

    @property
    def discrete(self) -> bool:
        """Whether time is whole."""
        return self.cls._discrete

    def require_suited(self, data: Observations, name: str) -> None:
        """Data must have the components of the class, and counts must be whole."""
        event = () if self.sets is None else (len(self.sets),)
        require_shape(data, event, name, f"a {self.cls.__name__}")
        if self.discrete:
            require_counts(data, name)

    @partial(jax.jit, static_argnums=0)
    def law(self, table: Any) -> Any:
        """The law of a table. Probabilities need only be in proportion."""
        chain = Chain.of(*chain_of(table), self.discrete)
        return self.cls._of(chain) if self.sets is None else self.cls._of(chain, sets=self.sets)

    @partial(jax.jit, static_argnums=0)
    def fitted_law(self, table: Any) -> Any:
        """The same, with a way out of every phase that can still be read off the matrix alone."""
        _, jumps, exits = chain_of(table)
        least = 8 * rounding(len(exits), table.dtype) * jumps.sum(-1).clip(float(self.discrete))
        exits = jnp.where(reachable(exits > least, jumps.T > 0), exits, least)
        return self.law(table.at[1:, -1].set(exits))


def require_law(value: Any, name: str) -> Any:
    """`value`, which must be a law of one of the four classes, or on a clock."""
    if isinstance(value, Excess):
        raise ValueError(
            f"`{name}` is the excess of a law on a clock. Pass the law itself, and the values with "
            "their threshold added, as `Observations(..., left_truncation=threshold)`."
        )
    is_clocked = isinstance(value, InhomogeneousPhaseType)
    return value._mended() if is_clocked else require_distribution(value, name)


def base_of(law: Any) -> Absorbing:
    """The law without its clock, if it has one."""
    return law.base if isinstance(law, InhomogeneousPhaseType) else law


def on_clock(base: Any, tail: str | None, unit: Any, power: Any) -> Any:
    """`base` on the clock `tail`, if that is one."""
    if tail is None:
        return base
    return InhomogeneousPhaseType(base, tail, unit, *[power] * CLOCKS[tail].has_power)


def with_base(law: Any, base: Absorbing) -> Any:
    """Another chain on the clock of `law`, if it has one."""
    return base if law is base_of(law) else eqx.tree_at(lambda law: law.base, law, base)


def chain_of(table: Any) -> Chain:
    """The entries of a table, by name."""
    return Chain(table[..., 0, :], table[..., 1:, :-1], table[..., 1:, -1])


def table_of(chain: Chain) -> Any:
    """The entries of a chain, in a square."""
    xp = chain.jumps.__array_namespace__()
    moves = xp.concatenate([chain.jumps, chain.exits[..., None]], axis=-1)
    return xp.concatenate([chain.starts[..., None, :], moves], axis=-2)


def free_table(law: Absorbing) -> np.ndarray:
    """The table of a concrete law, without the diagonal of T, which follows from the rest."""
    table = table_of(jax.tree.map(np.asarray, law._chain))
    return table if law._discrete else np.where(stays(law.phases), 0, table)


def stays(phases: int) -> np.ndarray:
    """Where a table has the diagonal of T or P."""
    return np.eye(phases + 1, k=-1, dtype=bool)
