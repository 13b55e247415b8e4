"""The paths of a chain with one phase. Each is a single stay, which needs no skeleton."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._core.inputs import nan_unless
from ..._data import Rows
from ..._expm import Chain
from ..variates import RawKey, uniforms
from .statistics import PathStatistics


def one_phase_statistics(
    key: RawKey, chain: Chain, rows: Rows, in_use: Bool[Array, " rows"]
) -> tuple[RawKey, PathStatistics]:
    """The next key, and the statistics of one path for each row `in_use`, given that row.

    A path that is censored on the right counts up to there.
    """
    rate = chain.exits[0]
    has_exit = rows.upper < jnp.inf
    times = jnp.maximum(rows.lower, 0)
    in_atom = jnp.zeros_like(in_use)
    # An event that takes in the whole line says nothing of its path.
    in_use &= has_exit | (rows.lower >= 0)
    if rows.kinds.intervals:
        key, (u_start, u_stay) = uniforms(key, (2, len(rows)), rate.dtype)
        within = -jnp.expm1(-rate * (jnp.where(has_exit, rows.upper, times) - times))
        in_atom = (rows.lower < 0) & (u_start * (chain.atom + chain.pi[0] * within) < chain.atom)
        times -= jnp.log1p(-u_stay * within) / rate
    in_phase = in_use & ~in_atom
    flags = jnp.stack([in_phase, in_use & in_atom, in_phase & has_exit])
    counts = flags.sum(1, dtype=jnp.int32)
    is_possible = (counts[0] == 0) | (chain.pi[0] > 0)
    total = nan_unless(jnp.where(in_phase, times, 0).sum(keepdims=True), is_possible)
    return key, PathStatistics(counts[:2], total, counts[2:, None])
