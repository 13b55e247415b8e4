"""What is watched to tell whether the chains have converged, and what is said about it."""

import math
from collections.abc import Callable
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .._batching import over_batch
from .._data import Rows
from .._data.rows import gathered, padded, padded_size
from .clock import parts_of, tail_of
from .likelihood import is_truncated, log_each
from .summary import Summary

_LEVELS = (0.1, 0.5, 0.9, 0.99)
_WORST_RHAT, _LEAST_ESS = 1.05, 100
_CHUNK = 256


def checkpoints(rows: Rows) -> tuple[np.ndarray, float, float]:
    """Four quantiles of the values or their bounds, and the window that all the data lie in."""
    rows = gathered(rows)
    weights = np.where(rows.is_zero, 0, rows.weights)
    x = np.quantile(rows.reach, _LEVELS, weights=weights + 1e-30, method="inverted_cdf")
    left, right = rows.left.min(), rows.right.max()
    return np.where(x < right, x, (max(left, 0) + right) / 2).astype(x.dtype), left, right


def survival(draws: Any, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The distinct checkpoints, and the survival function there, given the window.

    The data say nothing of the mass outside it.
    """
    x, left, right = checkpoints(rows)
    if is_truncated(rows):
        below, above, ones = (np.full_like(x, value) for value in (left, right, 1))
        values = np.exp(pointwise(draws, Rows(x, above, below, above, ones, rows.holds)))
    else:
        values = _in_chunks(lambda laws: laws.sf(x), draws)
    x, first = np.unique(x, return_index=True)
    return x, values[..., first]


def monitored(draws: Any, rows: Rows) -> dict[str, np.ndarray]:
    """The quantities by which the chains are judged, by name."""
    x, values = survival(draws, rows)
    named = {f"sf({point:.4g})": values[..., i] for i, point in enumerate(x)}
    if tail_of(draws) in ("pareto", "burr"):
        named["tail index"] = _in_chunks(lambda laws: laws.tail_index, draws)[..., 0]
    return named


def pointwise(draws: Any, rows: Rows) -> np.ndarray:
    """The log-likelihood of one observation of each row, under each draw."""
    longer = padded(gathered(rows), padded_size(len(rows), 4))
    return _in_chunks(lambda laws: _pointwise(laws, longer), draws)[..., : len(rows)]


@jax.jit
def _pointwise(laws: Any, rows: Rows) -> Array:
    def one(law: Any) -> Array:
        return log_each(*parts_of(law), rows)

    return over_batch(one, laws.batch_shape, laws, points=len(rows))


def _in_chunks(function: Callable[[Any], Array], draws: Any) -> np.ndarray:
    """`function` of so many draws at a time that runs of any length share its program."""
    shape, count = draws.batch_shape, math.prod(draws.batch_shape)
    flat = jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[2:]), gathered(draws))
    chunk = max(min(_CHUNK, 2**18 // draws.phases**2), 1)
    indices = np.minimum(np.arange(-(-count // chunk) * chunk), count - 1).reshape(-1, chunk)
    parts = [function(jax.tree.map(itemgetter(index), flat)) for index in indices]
    return np.concatenate(parts)[:count].reshape(*shape, -1)


def complaint(summary: Summary, shape: tuple[int, ...], thin: int, warmup: int) -> str | None:
    """What is wrong with a run, and what to do about it."""
    rhat, ess = np.max(np.asarray(summary.rhat)), np.min(np.asarray(summary.ess))
    if rhat <= _WORST_RHAT and ess >= min(_LEAST_ESS, math.prod(shape) / 10):
        return None
    factor = int(np.clip(np.nan_to_num(4 * _LEAST_ESS / ess), 2, 10))
    finding = f"the chains disagree (R-hat {rhat:.3f}, above {_WORST_RHAT})"
    finding = f"there are only {ess:.0f} effective draws" if rhat <= _WORST_RHAT else finding
    return (
        f"{finding}, so the run has not converged. Call `extend({(factor - 1) * shape[1]})`, or "
        f"run again with `thin={factor * thin}, warmup={factor * max(warmup, 250)}`. If that does "
        "not help, use fewer phases, or start from a fit with `initial`."
    )
