"""The quantities by which the convergence of a run is judged, and the report on them."""

import math
from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from .._core.batching import over_batch
from .._core.padding import padded_length
from .._core.programs import program
from .._core.sharding import gathered
from .._data import Rows
from .._data.rows import padded
from .._likelihood import Model, row_log_likelihoods
from .data import is_truncated
from .laws import Law, tail_of
from .summary import Summary, summarize, table

# The quantiles of the data at which the survival function is monitored, from the body to the tail.
_DATA_LEVELS = (0.1, 0.5, 0.9, 0.99)
# The posterior quantiles that are printed: the median, and an interval of 95%.
PRINTED_LEVELS = (0.025, 0.5, 0.975)
_TAIL_INDEX = "tail index"

# A run has converged if R-hat is at most this, and it has so many effective draws, or one in ten.
_LARGEST_RHAT = 1.05
_SMALLEST_ESS = 100
# The remedy aims at the 400 effective draws that Vehtari et al. (2021) advise, with a run that is
# from 2 to 10 times as long. It scales a warm-up of at least half the default.
_ADVISED_ESS = 400
_LENGTHENING = (2, 10)
_SHORTEST_ADVISED_WARMUP = 250

# The draws in one call of a compiled function, unless they would hold more than so many rates.
_MOST_DRAWS = 256
_MOST_RATES = 2**18
# So few rows cost less to evaluate than to compile for. The four quantiles need no padding.
_SHARED_LENGTHS = (4, 8, 16)


class Diagnosis(NamedTuple):
    """The monitored `values` by name, their `summary`, and a `warning` unless they converged."""

    values: dict[str, Float[np.ndarray, "chains draws"]]
    summary: Summary
    warning: str | None


def diagnose(draws: Law, rows: Rows, thin: int, warmup: int) -> Diagnosis:
    """The diagnosis of `draws` of shape (chains, draws), from a run on these `rows`."""
    values = monitored(draws, rows)
    summary = summarize(np.stack(list(values.values()), -1), PRINTED_LEVELS)
    return Diagnosis(values, summary, _warning(summary, draws.batch_shape, thin, warmup))


def text(draws: Law, rows: Rows, thin: int, warmup: int) -> list[str]:
    """The lines that a `Posterior` prints below its heading. The arguments are as in `diagnose`."""
    values, summary, warning = diagnose(draws, rows, thin, warmup)
    lines = [table(summary, list(values))]
    if _TAIL_INDEX in values:
        lines.append(
            f"The mean is infinite in {np.mean(values[_TAIL_INDEX] <= 1):.1%} of the draws."
        )
    elif tail_of(draws):
        lines.append("The tail index is infinite on this clock, so every moment is finite.")
    if is_truncated(rows):
        left, right = _window(rows)
        lines.append(
            f"sf is given {max(left, 0):.4g} < X <= {right:.4g}. The data cannot tell how much "
            "of the law lies outside."
        )
    if warning:
        lines.append(f"Warning: {warning}")
    return lines


def monitored(draws: Law, rows: Rows) -> dict[str, Float[np.ndarray, "chains draws"]]:
    """The survival function at a few points, and the tail index if it is finite, by name."""
    x, values = survival(draws, rows)
    named = {f"sf({point:.4g})": values[..., i] for i, point in enumerate(x)}
    if draws._clock_type.has_tail_index:
        named[_TAIL_INDEX] = _in_chunks(lambda laws: laws.tail_index, draws)[..., 0]
    return named


def survival(
    draws: Law, rows: Rows
) -> tuple[Float[np.ndarray, " points"], Float[np.ndarray, "chains draws points"]]:
    """Some distinct quantiles of the data, and each draw's survival function there.

    For truncated data it is conditional on their window. They say nothing of the mass outside.
    """
    x = _data_quantiles(rows)
    if is_truncated(rows):
        left, right = (np.full_like(x, bound) for bound in _window(rows))
        exceedances = Rows.concrete(x, right, left, right, np.ones_like(x))
        values = np.exp(pointwise_log_likelihood(draws, exceedances))
    else:
        values = _in_chunks(lambda laws: laws.sf(x), draws)
    x, index = np.unique(x, return_index=True)
    return x, values[..., index]


def pointwise_log_likelihood(draws: Law, rows: Rows) -> Float[np.ndarray, "chains draws rows"]:
    """The log-likelihood of one observation of each row, under each draw."""
    longer = padded(gathered(rows), padded_length(len(rows), _SHARED_LENGTHS))
    return _in_chunks(lambda laws: _compiled_pointwise(laws, longer), draws)[..., : len(rows)]


@program
def _compiled_pointwise(laws: Law, rows: Rows) -> Float[Array, "laws rows"]:
    def one(law: Law) -> Array:
        return row_log_likelihoods(Model.of(law), rows)

    return over_batch(one, laws.batch_shape, laws, points=len(rows))


def _window(rows: Rows) -> tuple[float, float]:
    """The bounds of the narrowest window that holds those of all rows."""
    rows = gathered(rows)
    return rows.left.min(), rows.right.max()


def _data_quantiles(rows: Rows) -> Float[np.ndarray, " 4"]:
    """Quantiles of the positive values or bounds. One at the window's end moves to its middle."""
    rows = gathered(rows)
    # The tiny weight leaves quantiles to be found in data that are all zeros.
    weights = np.where(rows.is_zero, 0, rows.weights) + 1e-30
    x = np.quantile(rows.largest_bound, _DATA_LEVELS, weights=weights, method="inverted_cdf")
    left, right = _window(rows)
    return np.where(x < right, x, (max(left, 0) + right) / 2).astype(x.dtype)


def _in_chunks(
    function: Callable[[Law], Array], draws: Law
) -> Float[np.ndarray, "chains draws values"]:
    """`function` of all draws, in chunks of one size, so that all runs share a program."""
    count = math.prod(draws.batch_shape)
    flat = jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[2:]), gathered(draws))
    size = int(np.clip(_MOST_RATES // draws.phases**2, 1, _MOST_DRAWS))
    # The last draw fills up the last chunk.
    chunks = np.minimum(np.arange(math.ceil(count / size) * size), count - 1).reshape(-1, size)
    parts = [function(jax.tree.map(itemgetter(chunk), flat)) for chunk in chunks]
    return np.concatenate(parts)[:count].reshape(*draws.batch_shape, -1)


def shortfall(summary: Summary, shape: tuple[int, ...]) -> tuple[str, int] | None:
    """What is wrong with a run of this `shape`, and how many times longer to run; or `None`."""
    rhat = np.max(np.asarray(summary.rhat))
    ess = np.min(np.asarray(summary.ess))
    chains_agree = rhat <= _LARGEST_RHAT
    if chains_agree and ess >= min(_SMALLEST_ESS, math.prod(shape) / 10):
        return None
    if chains_agree:
        finding = f"there are only {ess:.0f} effective draws"
    else:
        finding = f"the chains disagree (R-hat {rhat:.3f}, above {_LARGEST_RHAT})"
    factor = int(np.clip(np.nan_to_num(_ADVISED_ESS / ess), *_LENGTHENING))
    return f"{finding}, so the run has not converged", factor


def longer_warmup(warmup: int, factor: int) -> int:
    """The warm-up to advise for a run that is so many times longer."""
    return factor * max(warmup, _SHORTEST_ADVISED_WARMUP)


def _warning(summary: Summary, shape: tuple[int, ...], thin: int, warmup: int) -> str | None:
    """The `shortfall` of a run of `gibbs`, with what to do about it."""
    if (found := shortfall(summary, shape)) is None:
        return None
    finding, factor = found
    return (
        f"{finding}. Call `extend({(factor - 1) * shape[1]})`, or run again with "
        f"`thin={factor * thin}, warmup={longer_warmup(warmup, factor)}`. If that does "
        "not help, use fewer phases, or start from a fit with `initial`."
    )
