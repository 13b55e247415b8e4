"""The one form in which the likelihood, the fitters, the sampler and the plots read data."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._warnings import warn
from .observations import Observations
from .rounding import residue_of_zero, snapped

# A lower bound that takes in the atom.
BELOW_ZERO = -1.0


class Holds(NamedTuple):
    """The kinds of row that some data may hold. Each possibility costs time."""

    tails: bool
    intervals: bool
    left_truncation: bool
    right_truncation: bool


class Rows(eqx.Module):
    """Events lower < X <= upper, each recorded only because it lay in its window (left, right].

    Where the bounds are equal the row is a value, and stands for a density. An exact zero is the
    event (-1, 0], and a count k the event (k - 1, k]. Every event lies within its window. For a
    multivariate law both bounds are the point itself. The arrays are NumPy's or JAX's.

    Attributes:
        weights: How many times each row counts.
        mean_weights: Where rows were merged: the sum of their squared weights, over their sum.
        covariates: In a regression, of shape (rows, k).
    """

    lower: Any
    upper: Any
    left: Any
    right: Any
    weights: Any
    holds: Holds = eqx.field(static=True)
    mean_weights: Any = None
    covariates: Any = None

    @classmethod
    def concrete(cls, lower: Any, upper: Any, left: Any, right: Any, weights: Any) -> "Rows":
        """Rows on the host, which claim no costly kind of row that they do not hold."""
        below, above = bool((left >= 0).any()), bool((right < np.inf).any())
        bounded = (lower < upper) & (upper > 0) & (upper < np.inf)
        holds = Holds(True, bool(bounded.any()), below, above)
        return cls(lower, upper, left, right, weights, holds)

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, index: Any) -> "Rows":
        return jax.tree.map(lambda column: column[index], self)

    @property
    def bounds(self) -> tuple[Any, Any, Any, Any]:
        """All that has the unit of the data."""
        return self.lower, self.upper, self.left, self.right

    def with_bounds(self, bounds: Any) -> "Rows":
        """The same rows, with these `bounds`."""
        return replace(self, **dict(zip(("lower", "upper", "left", "right"), bounds, strict=True)))

    @property
    def is_zero(self) -> Any:
        """The rows that are observations of the atom."""
        return (self.upper == 0).reshape(len(self), -1).all(-1)

    @property
    def zeros(self) -> Any:
        """The weight of those rows."""
        return self.weights.__array_namespace__().where(self.is_zero, self.weights, 0).sum()

    @property
    def size(self) -> float:
        """The number of observations that concrete rows stand for."""
        return float(np.asarray(self.weights).sum(dtype=float))

    @property
    def typical(self) -> Any:
        """A value for each row: the middle of an interval, and the bound of a tail."""
        xp = self.lower.__array_namespace__()
        lower = xp.maximum(self.lower, 0)
        return xp.where(self.upper < np.inf, lower + (self.upper - lower) / 2, lower)

    @property
    def reach(self) -> Any:
        """The larger finite bound of each row."""
        xp = self.lower.__array_namespace__()
        return xp.where(self.upper < np.inf, self.upper, xp.maximum(self.lower, 0))


def rows_of(data: Observations, discrete: bool = False) -> Rows:
    """What each row of `data` says, in the same order. This works under tracing."""
    x, upper, weights = data.x, data.upper, data.weights
    xp = x.__array_namespace__()
    left, right = xp.full_like(weights, BELOW_ZERO), xp.full_like(weights, np.inf)
    truncated = data.left_truncation is not None, data.right_truncation is not None
    holds = Holds(data._tails, data._intervals, *truncated)

    def counted(bound: Any) -> Any:
        return snapped(bound, xp.round(bound)) if discrete else bound

    x, upper = counted(x), counted(upper)
    if x.ndim == 2:
        return Rows(x, x, left, right, weights, holds)
    if data.left_truncation is not None:
        edge = xp.ceil(counted(data.left_truncation)) - 1 if discrete else data.left_truncation
        left = xp.where(data.left_truncation > 0, edge, left)
    if data.right_truncation is not None:
        right = xp.floor(counted(data.right_truncation)) if discrete else data.right_truncation
    takes_in_atom = (x == 0) & (upper < np.inf)
    if data.includes_zero is not None:
        takes_in_atom &= data.includes_zero | (upper == 0)
    lower = xp.where(x == upper, x - 1, x) if discrete else x
    lower = xp.where(takes_in_atom, BELOW_ZERO, lower)
    if any(truncated):
        lower, upper = xp.maximum(lower, left), xp.minimum(upper, right)
    return Rows(lower, upper, left, right, weights, holds)


def settled(data: Observations, discrete: bool = False) -> Rows:
    """Concrete data on the host, without rows of no weight, and with its zeros made exact."""
    data = gathered(data)
    if not data.weights.all():
        data = jax.tree.map(lambda column, kept=data.weights > 0: column[kept], data)
    names = [name for name in ("x", "upper", "left_truncation") if getattr(data, name) is not None]
    columns = [getattr(data, name) for name in names]
    if residue := residue_of_zero(np.concatenate(columns, axis=None)):
        warn(
            f"The data hold numbers up to {residue:.3g} that look like rounding errors of zero: "
            "they are far below all the others, at the last digits of those. They count as "
            "zeros. Round the data to silence this."
        )
        cleaned = [np.where(column <= residue, 0, column) for column in columns]
        data = eqx.tree_at(lambda data: [getattr(data, name) for name in names], data, cleaned)
    rows = rows_of(data, discrete)
    return Rows.concrete(*rows.bounds, rows.weights)


def gathered(values: Any) -> Any:
    """A pytree with NumPy leaves, whole in every process, however it was spread over devices."""

    def whole(leaf: Any) -> np.ndarray:
        if getattr(leaf, "is_fully_addressable", True):
            return np.asarray(leaf)
        from jax.experimental.multihost_utils import process_allgather

        return process_allgather(leaf, tiled=True)

    return jax.tree.map(whole, values)


def padded(data: Any, size: int) -> Any:
    """`Rows` or `Observations` on the host, filled up with copies of the first row of no weight."""

    def filled(column: np.ndarray) -> np.ndarray:
        longer = np.empty((size, *column.shape[1:]), column.dtype)
        longer[: len(data)], longer[len(data) :] = column, column[0]
        return longer

    longer = jax.tree.map(filled, data)
    longer.weights[len(data) :] = 0
    return longer


def padded_size(count: int, least: int) -> int:
    """One of a few sizes with room for `count` rows: at most a quarter more, beyond 4 `least`."""
    power = 1 << (max(count, least, 1) - 1).bit_length()
    step = power if power <= 4 * least else max(power // 8, 1)
    return -(-count // step) * step


def lengthened(data: Observations, least: int) -> Observations:
    """Concrete data on its device, padded to one of a few sizes so that programs are shared."""
    size = padded_size(len(data), least)
    if size == len(data) or len(devices := _devices(data)) > 1:
        return data
    if not devices:
        return padded(data, size)
    if size not in data._padded:
        with jax.ensure_compile_time_eval():
            placed = jax.device_put(padded(gathered(data), size), *devices * data.x.committed)
        data._padded[size] = placed
    return data._padded[size]


def _devices(data: Observations) -> list[Any]:
    return list(data.x.sharding.device_set) if isinstance(data.x, jax.Array) else []
