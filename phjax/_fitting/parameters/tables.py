"""A chain as one square array, its table, so that starts and solvers treat all entries alike.

For p phases a table has the shape (p + 1, p + 1):

    row 0:      pi_0  ...  pi_(p-1)    atom
    row i + 1:  T_i0  ...  T_i(p-1)    t_i

A continuous chain has zeros in place of the diagonal of T, so a row sums to the total rate of its
phase. A discrete chain has all of P in place of T.
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._core.inputs import is_traced
from ..._core.linear import reachable, rounding_error
from ..._core.namespaces import EitherArray, namespace
from ..._core.programs import program
from ..._distributions.chains.chain_law import ChainLaw
from ..._expm import Chain
from ..._likelihood import Family
from ..structures import pattern


def chain_of(table: np.ndarray | Array) -> Chain:
    """The parts of a table, or of a batch of them, by name. They stay NumPy's or JAX's."""
    parts = table[..., 0, :], table[..., 1:, :-1], table[..., 1:, -1]
    return Chain._make(parts)


def table_of(chain: Chain) -> EitherArray:
    """The entries of a chain as a table: the inverse of `chain_of`."""
    xp = namespace(*chain)
    rows = xp.concatenate([chain.jumps, chain.exits[..., None]], axis=-1)
    return xp.concatenate([chain.starts[..., None, :], rows], axis=-2)


def table_of_law(law: ChainLaw) -> EitherArray:
    """The table of a law, or of each member of a batch. It is NumPy's unless it is traced."""
    chain = law._chain
    table = table_of(chain if is_traced(chain) else jax.tree.map(np.asarray, chain))
    if law._discrete:
        return table
    return namespace(table).where(diagonal_of_jumps(law.phases), 0, table)


@partial(program, static="family")
def law_of_table(family: Family, table: np.ndarray | Array) -> ChainLaw:
    """The law of a table, in which probabilities need only be in proportion."""
    return family.from_chain(Chain.of(*chain_of(table), family.discrete))


@partial(program, static="family")
def absorbing_law_of_table(family: Family, table: Array) -> ChainLaw:
    """`law_of_table`, with a way out of every phase that can still be read off T or P alone.

    A fit may leave exits below the rounding error of their row. A user who rebuilt the law from
    its `pi` and `T` would then be told that it never ends.
    """
    _, jumps, exits = chain_of(table)
    row_sums = jumps.sum(-1).clip(1.0 if family.discrete else 0.0)
    least_exits = 8 * rounding_error(len(exits), table.dtype) * row_sums  # safely above the error
    has_way_out = reachable(exits > least_exits, jumps.T > 0)
    exits = jnp.where(has_way_out, exits, least_exits)
    return law_of_table(family, table.at[1:, -1].set(exits))


def allowed_entries(structure: str, phases: int) -> np.ndarray:
    """A table of Booleans, true where a structure may be positive."""
    return table_of(pattern(structure, phases))


def diagonal_of_jumps(phases: int) -> np.ndarray:
    """A table of Booleans, true at the diagonal of T or P."""
    return np.eye(phases + 1, k=-1, dtype=bool)


def decay_rates(table: np.ndarray) -> np.ndarray:
    """The real parts of the eigenvalues of -T, rising. The first is the decay rate of the tail."""
    rates = table[1:].astype(float)
    return np.sort(np.linalg.eigvals(np.diag(rates.sum(-1)) - rates[:, :-1]).real)


def select_phases(table: np.ndarray, phases: Sequence[int] | np.ndarray) -> np.ndarray:
    """The table of only these phases, in this order."""
    rows = [0, *np.add(phases, 1)]
    columns = [*phases, -1]
    return table[np.ix_(rows, columns)]


def bypass_phase(table: np.ndarray, phase: int) -> np.ndarray:
    """A table in which every jump into a phase goes straight to where that would have led."""
    totals = table.sum(-1)
    onward_chances = table[phase + 1] / totals[phase + 1]
    table = table + np.outer(table[:, phase], onward_chances)
    table[:, phase] = 0
    table *= allowed_entries("general", len(table) - 1)
    # A phase that led only there and back would be left with no rate at all.
    table[1:, -1] += 1e-9 * totals[1:]
    return table


def canonical_to_coxian(table: np.ndarray) -> np.ndarray:
    """A canonical chain run backwards: the same law, entered at its first phase only."""
    rates = np.diag(table)[:0:-1]
    # Where the canonical chain starts, the reversed one ends. No chance may be zero, for 0 / 0.
    ending = table[0, -2::-1] + np.finfo(float).tiny
    reaching = np.cumsum(ending[::-1])[::-1]
    going_on = np.append(reaching[1:], 0)
    coxian = np.diag(np.append(1, rates * going_on / reaching))
    coxian[1:, -1] = rates * ending / reaching
    return coxian
