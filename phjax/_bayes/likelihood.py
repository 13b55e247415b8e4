"""The data as a sweep reads it, and its likelihood with the paths integrated out."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._data import Rows, as_observations, rows_of, settled
from .._data.merging import binned, distinct
from .._data.observations import require_shape
from .._data.rows import BELOW_ZERO, gathered, padded
from .._distributions.events import log_between
from .._expm import Chain
from .._inputs import is_traced, poisoned, require
from .clock import Clock, moved
from .variates import on_cpu

# With more observations than this, paths cost more than they bring.
MOST_PATHS = 4096
_MOST_COUNTED = 2**30


class Sample(eqx.Module):
    """Rows with room to spare, so that samples of many sizes share a compiled sweep.

    Attributes:
        used: How many of the `rows` count. The others have no weight.
        summary: A few rows with nearly the same likelihood, or `None` for traced data.
        paths: Whether a sweep draws the paths. It does not for truncated or very many observations.
        one_each: Whether every row in use is one observation.
    """

    rows: Rows
    used: Any
    summary: Rows | None
    paths: bool = eqx.field(static=True)
    one_each: bool = eqx.field(static=True)

    @property
    def few(self) -> Rows:
        """The summary, or for want of one all the rows."""
        return self.rows if self.summary is None else self.summary


def read(data: Any, dtype: Any = None, counts: bool = False) -> Rows:
    """The rows of one variable, on the host unless they are traced.

    If the weights must be `counts`, others are refused, or NaN.
    """
    data = as_observations(data)
    require_shape(data, (), "data", "the sampler")
    data = data._as(dtype or data.x.dtype)
    if is_traced(data):
        rows, weights = rows_of(data), data.weights
        valid = (weights == jnp.round(weights)).all() & (weights.sum() <= _MOST_COUNTED)
        return replace(rows, weights=poisoned(weights, valid)) if counts else rows
    if counts:
        weights = gathered(data.weights)
        demand = (
            "the sampler counts observations, so weights must be whole. Round them, or use NumPyro"
        )
        require(weights == np.round(weights), weights, "weights", demand)
    return settled(data)


def average(rows: Rows, values: Any) -> Any:
    """The mean of `values` over the rows that lie above zero, or 0 if there are none."""
    xp = rows.weights.__array_namespace__()
    weights = xp.where(rows.typical > 0, rows.weights, 0)
    shares = weights / xp.where(weights.any(), weights.sum(), 1)
    return (shares * xp.where(weights == 0, 0, values)).sum()


def is_truncated(rows: Rows) -> bool:
    """Whether some row may have a window."""
    return rows.holds.left_truncation or rows.holds.right_truncation


def sample_of(rows: Rows, keeps_paths: bool = False) -> Sample:
    """The `rows` for a sweep, from short to long, so that the paths of a block are alike."""
    if keeps_paths and is_truncated(rows):
        raise ValueError('`paths="metropolis"` cannot take truncated data. Use paths="exact".')
    if is_traced(rows):
        rows = rows[jnp.argsort(rows.reach)]
        return Sample(rows, np.int32(len(rows)), None, not is_truncated(rows), False)
    one_each = not is_truncated(rows) and rows.size <= MOST_PATHS
    rows, room = replace(distinct(rows), mean_weights=None), MOST_PATHS
    summary = _summary(rows, 48 if rows.size <= MOST_PATHS else 128)
    rows = rows[np.argsort(rows.reach, kind="stable")]
    if one_each:
        rows = rows[np.repeat(np.arange(len(rows)), rows.weights.astype(int))]
        rows.weights[:] = 1
    while room < len(rows):
        room *= 8
    paths = one_each or keeps_paths
    return Sample(padded(rows, room), np.int32(len(rows)), summary, paths, one_each)


def _summary(rows: Rows, cells: int) -> Rows:
    """In a unit of their own the rows are binned alike, whatever unit they came in."""
    dtype, unit = rows.weights.dtype, float(rows.reach.max()) or 1.0
    if len(rows) > cells:
        rows = binned(rows.with_bounds(b.astype(float) / unit for b in rows.bounds), cells, False)
        rows = rows.with_bounds(bound * unit for bound in rows.bounds)
    rows = padded(rows, -(-len(rows) // cells) * cells)
    return jax.tree.map(lambda column: column.astype(dtype), rows)


def log_rows(chain: Chain, rows: Rows, between: Callable) -> tuple[Array, Array]:
    """The log density or probability of each row, and that of its window. Zero for no weight."""
    idle = rows.weights == 0
    events = [(rows.lower, rows.upper, idle | rows.is_zero)]
    events += [(rows.left, rows.right, idle)] if is_truncated(rows) else []
    lower, upper, skipped = (jnp.concatenate(parts) for parts in zip(*events, strict=True))
    lower, upper = jnp.where(skipped, BELOW_ZERO, lower), jnp.where(skipped, np.inf, upper)
    intervals = rows.holds.intervals or rows.holds.right_truncation
    logs = between(chain, lower, upper, intervals=intervals).reshape(len(events), -1)
    seen = logs[0] + jnp.log(jnp.where(rows.is_zero & ~idle, chain.atom, 1))
    return seen, logs[1] if is_truncated(rows) else jnp.zeros_like(seen)


def log_each(chain: Chain, clock: Clock | None, rows: Rows, careful: bool = True) -> Array:
    """The exact log-likelihood of one observation of each row.

    Unless `careful`, it compiles in half the time, and a row that underflows is impossible.
    """

    def between(chain: Chain, lower: Array, upper: Array, intervals: bool) -> Array:
        logs, lost = log_between(
            chain, lower, upper, discrete=False, intervals=intervals, kinds=2, careful=careful
        )
        return jnp.where(lost, -jnp.inf, logs)

    seen, window = log_rows(chain, moved(rows, clock), between)
    return seen - window + (0 if clock is None else clock.log_speed(rows))


def log_likelihood(chain: Chain, clock: Clock | None, sample: Sample) -> Float[Array, ""]:
    """The exact log-likelihood, at a cost that only the rows in use add to."""
    room = len(sample.rows)
    size = min(room, (2**13 if room > MOST_PATHS else 512) if on_cpu() else 2**18)

    def add(number: Array, total: Array) -> Array:
        # The last block may overlap the one before, whose rows then do not count again.
        first = jnp.minimum(number * size, room - size)
        rows = jax.tree.map(lambda c: lax.dynamic_slice_in_dim(c, first, size), sample.rows)
        new = first + np.arange(size, dtype=np.int32) >= number * size
        # Where paths are drawn, they carry a chain on from a model that underflows.
        return total + (rows.weights * log_each(chain, clock, rows, not sample.paths)).sum(
            where=new
        )

    blocks = (sample.used + size - 1) // size
    return lax.fori_loop(np.int32(0), blocks, add, jnp.zeros((), chain.exits.dtype))
