"""The data as a sweep reads them."""

import math
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from .._core.inputs import Numbers, is_traced, nan_unless, require
from .._core.padding import padded_length
from .._core.sharding import gathered
from .._data import Observations, Rows, as_observations, concrete_rows, rows_of
from .._data.merging import binned, distinct
from .._data.observations import require_shape
from .._data.rows import padded

# With more observations than this, paths cost more than they bring.
MOST_PATHS = 4096

# Padding costs a sweep memory but almost no time, since its loops stop at the last row in use. So
# one program serves each factor of 8, up to more rows than a machine holds.
_SHARED_LENGTHS = tuple(MOST_PATHS * 8**power for power in range(7))
# Observations are counted in 32 bits.
_MOST_COUNTED = 2**30
# The rows of the surrogate likelihood, for data with and without paths. A larger sample has a
# narrower posterior, which coarse bins would miss.
_FEW_BINS = 48
_MANY_BINS = 128


class SweepData(eqx.Module):
    """Rows that are padded, so that samples of many sizes share one compiled sweep.

    Attributes:
        rows: From short to long, so that the paths of a block are alike, and then the padding.
        row_count: How many of the `rows` are in use. The others have no weight.
        binned_rows: A few rows with nearly the same likelihood, or `None` for traced data.
        draws_paths: Whether a sweep draws paths. It does not for truncated or very large data.
        has_unit_weights: Whether every row in use is one observation.
    """

    rows: Rows
    row_count: Int[Array, ""] | np.int32
    binned_rows: Rows | None
    draws_paths: bool = eqx.field(static=True)
    has_unit_weights: bool = eqx.field(static=True)

    @property
    def surrogate_rows(self) -> Rows:
        """The rows for whatever needs only an approximation: the binned ones, if there are any."""
        return self.rows if self.binned_rows is None else self.binned_rows


def checked_rows(
    data: Observations | Numbers, dtype: DTypeLike | None = None, whole_weights: bool = False
) -> Rows:
    """The argument `data` as rows of one variable, which are on the host unless they are traced.

    With `whole_weights`, a weight that is no count raises, or under tracing makes all of them NaN.
    """
    data = as_observations(data)
    require_shape(data, (), "data", "the sampler")
    data = data._astype(dtype or data.x.dtype)
    if is_traced(data):
        rows = rows_of(data)
        if not whole_weights:
            return rows
        are_whole = (rows.weights == jnp.round(rows.weights)).all()
        is_valid = are_whole & (rows.weights.sum() <= _MOST_COUNTED)
        return replace(rows, weights=nan_unless(rows.weights, is_valid))
    if whole_weights:
        weights = gathered(data.weights)
        demand = (
            "the sampler counts observations, so weights must be whole. Round them, or use NumPyro"
        )
        require(weights == np.round(weights), weights, "weights", demand)
    return concrete_rows(data)


def sweep_data(rows: Rows, stores_paths: bool = False) -> SweepData:
    """The `rows`, prepared for sweeps. A sampler that `stores_paths` draws them for any number."""
    if stores_paths and is_truncated(rows):
        raise ValueError('`paths="metropolis"` cannot take truncated data. Use paths="exact".')
    if is_traced(rows):
        # A row of no weight may hold any value, so it takes that of a row that counts.
        index = jnp.where(rows.weights == 0, jnp.argmax(rows.weights), jnp.arange(len(rows)))
        rows = replace(rows[index], weights=rows.weights)
        return SweepData(
            rows=rows[jnp.argsort(rows.largest_bound)],
            row_count=np.int32(len(rows)),
            binned_rows=None,
            draws_paths=not is_truncated(rows),
            has_unit_weights=False,
        )
    is_small = rows.size <= MOST_PATHS
    has_exact_paths = is_small and not is_truncated(rows)
    rows = replace(distinct(rows), mean_weights=None)
    binned_rows = _binned_rows(rows, _FEW_BINS if is_small else _MANY_BINS)
    rows = rows[np.argsort(rows.largest_bound, kind="stable")]
    if has_exact_paths:
        rows = rows[np.repeat(np.arange(len(rows)), rows.weights.astype(int))]
        rows = replace(rows, weights=np.ones_like(rows.weights))
    return SweepData(
        rows=padded(rows, padded_length(len(rows), _SHARED_LENGTHS)),
        row_count=np.int32(len(rows)),
        binned_rows=binned_rows,
        draws_paths=has_exact_paths or stores_paths,
        has_unit_weights=has_exact_paths,
    )


def is_truncated(rows: Rows) -> bool:
    """Whether some row may have a window."""
    return rows.kinds.left_truncation or rows.kinds.right_truncation


def weighted_mean(rows: Rows, values: Float[Array, " rows"]) -> Float[Array, ""]:
    """The weighted mean of `values` over the rows that lie above zero, or 0 if there are none."""
    xp = rows.weights.__array_namespace__()
    weights = xp.where(rows.midpoints > 0, rows.weights, 0)
    shares = weights / xp.where(weights.any(), weights.sum(), 1)
    return (shares * xp.where(weights == 0, 0, values)).sum()


def geometric_mean(rows: Rows, values: Float[Array, " rows"]) -> Float[Array, ""]:
    """The exponential of the `weighted_mean` of log `values`. A value of zero counts as 1."""
    xp = rows.weights.__array_namespace__()
    return xp.exp(weighted_mean(rows, xp.log(xp.where(values > 0, values, 1))))


def _binned_rows(rows: Rows, bins: int) -> Rows:
    """About `bins` rows with nearly the same likelihood, padded to a multiple of that number."""
    dtype = rows.weights.dtype
    if len(rows) > bins:
        # In a unit of their own the rows are binned alike, whatever unit they came in.
        unit = float(rows.largest_bound.max()) or 1.0
        rows = rows.with_bounds(bound.astype(float) / unit for bound in rows.bounds)
        rows = binned(rows, bins, discrete=False)
        rows = rows.with_bounds(bound * unit for bound in rows.bounds)
    rows = padded(rows, math.ceil(len(rows) / bins) * bins)
    return jax.tree.map(lambda column: column.astype(dtype), rows)
