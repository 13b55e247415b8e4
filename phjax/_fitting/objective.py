"""The compiled log-likelihood that every fitter climbs.

A model is a table (`as_table`), and the variables are the square roots of its entries. Optima lie
on the boundary, which a root reaches and a logarithm does not; and a zero has no gradient, so it
stays zero. Structures therefore differ only in values, and all share one compilation.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._distributions.absorbing import Absorbing
from .._distributions.joint import Joint
from .._expm import Chain
from .._linear import dot, reachable, rounding, with_diagonal
from .likelihood import counts, maximised, score
from .observations import Observations
from .rows import Rows
from .unconstrained import as_table

# Which part of `score` to differentiate, among (total, seen, unseen).
GRADIENT, SEEN, COMPLETE = np.array([[1, 0, 0], [0, 1, 0], [0, 1, 1]], bool)


class Point(NamedTuple):
    """A model, and for each phase a label. Phases with one label have one total rate."""

    table: np.ndarray
    ties: np.ndarray


class Evaluation(NamedTuple):
    """What one pass over the data gives."""

    value: Float[Array, ""]
    gradient: Float[Array, "s s"]  # in the roots
    after_em: Float[Array, "s s"]  # the table one EM step on, from `COMPLETE`
    scales: Float[Array, "s s"]  # of the roots, at which the curvature is about 1; from `SEEN`


class Objective(eqx.Module):
    """The mean log-likelihood of some rows, for models like a given one, with rates capped."""

    blocks: Observations
    filled: Array
    fastest: Array
    structure: Any = eqx.field(static=True)
    careful: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(cls, rows: Rows, like: Absorbing, fastest: float) -> "Objective":
        """Not yet `careful`: a model under which a row underflows has the value NaN."""
        blocks, filled = rows.blocks()
        fastest_rate = jax.device_put(np.asarray(fastest, rows.dtype))
        return cls(blocks, jax.device_put(np.int32(filled)), fastest_rate, jax.tree.structure(like))

    @property
    def like(self) -> Absorbing:
        """An empty distribution of the class being fitted."""
        return self.structure.unflatten([None] * self.structure.num_leaves)

    def table(self, roots: Array, ties: Array) -> Array:
        """The model that some roots stand for."""
        return self._settled(roots**2, ties, jnp.ones(len(ties), roots.dtype))

    def _settled(self, table: Array, ties: Array, times: Array) -> Array:
        """Probabilities sum to 1. Tied phases take their mean rate, and none is too fast."""
        totals = table.sum(-1, keepdims=True)
        if self.like._discrete:
            return table / totals
        tied = jnp.where(ties[:, None] == ties, times + jnp.finfo(times.dtype).tiny, 0)
        rates = dot(tied / lax.stop_gradient(tied.sum(-1, keepdims=True)), totals[1:])
        rates = jnp.where(rates > self.fastest, self.fastest, rates)
        return table / totals * jnp.vstack([jnp.ones_like(rates[0]), rates])

    def _chain(self, table: Array) -> tuple[Array, Array]:
        moves = jnp.vstack([table[1:], jnp.zeros_like(table[0])])
        if self.like._discrete:
            return table[0], moves.at[-1, -1].set(1)
        return table[0], with_diagonal(moves, -moves.sum(-1))

    def evaluate(self, roots: Array, ties: Array, part: Array) -> Evaluation:
        """The value, and what follows from the gradient of one `part` of the score."""
        (start, moves), pull_back = jax.vjp(lambda r: self._chain(self.table(r, ties)), roots)

        def weighted(start: Array, moves: Array, data: Observations) -> tuple[Array, Array]:
            parts = jnp.stack(score(start, moves, data, self.like, self.careful))
            return jnp.where(part, parts, 0).sum(), parts[0]

        def add_block(i: Array, sums: Any) -> Any:
            data = jax.tree.map(lambda column: column[i], self.blocks)
            slopes, value = jax.grad(weighted, (0, 1), has_aux=True)(start, moves, data)
            expected = counts(start, moves, slopes, data, self.like)
            return jax.tree.map(jnp.add, sums, (value, slopes, expected))

        sums = start[0], (start, moves), (start, start[1:], moves[1:])
        sums = lax.fori_loop(0, self.filled, add_block, jax.tree.map(jnp.zeros_like, sums))
        value, slopes, (starts, times, used) = sums

        table = self.table(roots, ties)
        after_em = jnp.vstack([starts, maximised(times, used, table[1:])])
        # With whole paths in hand, the curvature in a root would be 4 times its phase's time.
        exposure = jnp.broadcast_to((times + 1e-4 / table[1:].sum(-1))[:, None], used.shape)
        first = jnp.maximum(slopes[0].at[-1].set(1), 1e-3)
        scales = 0.5 * lax.rsqrt(jnp.vstack([first, exposure]))
        return Evaluation(value, pull_back(slopes)[0], self._settled(after_em, ties, times), scales)


def point_of(model: Absorbing, rows: Rows, ties: Any = None) -> Point:
    """A distribution as a point in the unit of `rows`."""
    table = np.array(as_table(model), float)
    table[1:] *= rows.unit
    return padded(table, ties, model, rows)


def padded(table: np.ndarray, ties: Any, like: Absorbing, rows: Rows) -> Point:
    """A table with the atom set from the data, and idle phases added up to a multiple of 5.

    Nothing enters them, so they change no result; but several orders then share a compilation.
    """
    phases = len(table) - 1
    idle = 0 if isinstance(like, Joint) else -phases % 5
    pi, atom = table[0, :-1], rows.zero_share
    start = np.append((1 - atom) * (pi / pi.sum() if pi.any() else 1 / phases + pi), atom)
    table = np.insert(np.vstack([start, table[1:]]), [phases] * idle, 0, axis=1)
    table = np.vstack([table, np.tile(np.eye(phases + idle + 1)[-1], (idle, 1))])
    ties = np.arange(phases) if ties is None else np.asarray(ties)
    ties = np.append(ties, phases + np.arange(idle))
    return Point(table.astype(rows.dtype), ties.astype(np.int32))


def without_padding(table: Any, phases: int) -> Any:
    """The table of the first so many phases."""
    return table[: phases + 1][:, np.r_[:phases, len(table) - 1]]


@jax.jit
def distribution_of(table: Array, like: Absorbing, unit: float) -> Absorbing:
    """The distribution of an unpadded table, in the original unit."""
    jumps, exits = table[1:, :-1] / unit, table[1:, -1] / unit
    # An exit that is lost to rounding beside the jumps must not leave phases with no way out.
    least = 8 * rounding(len(exits), table.dtype) * jumps.sum(-1)
    exits = jnp.where(reachable(exits > least, jumps.T > 0), exits, least)
    return like._with(Chain.of(table[0], jumps, exits, like._discrete))
