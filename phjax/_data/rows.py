"""The one form in which the likelihood, the fitters, the sampler and the plots read data."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np

from .._core.namespaces import EitherArray
from .._core.padding import padded_length
from .._core.sharding import gathered
from .._core.warnings import warn
from .observations import Observations
from .rounding import residue_of_zero, snapped
from .side_table import SideTable

# A lower bound that takes in the atom.
BELOW_ZERO = -1.0
# For each `Observations`: its padded copies on the device, by length.
_PADDED_COPIES: SideTable[int, Observations] = SideTable()


class RowKinds(NamedTuple):
    """The kinds of row that some data may hold. Each possibility costs time.

    Attributes:
        tails: Right-censored rows, whose upper bound is infinite.
        intervals: Rows with a finite, positive upper bound that is above the lower one.
        left_truncation: Windows that do not reach below zero.
        right_truncation: Windows with a finite end.
    """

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
        kinds: The kinds of row that there may be. It is static.
        mean_weights: Where rows were merged: the sum of their squared weights, over their sum.
        covariates: In a regression, of shape (rows, k).
        offset: In a regression, what is added to each row's w . b, if anything.
    """

    lower: EitherArray
    upper: EitherArray
    left: EitherArray
    right: EitherArray
    weights: EitherArray
    kinds: RowKinds = eqx.field(static=True)
    mean_weights: EitherArray = None
    covariates: EitherArray = None
    offset: EitherArray = None

    @classmethod
    def concrete(
        cls,
        lower: EitherArray,
        upper: EitherArray,
        left: EitherArray,
        right: EitherArray,
        weights: EitherArray,
    ) -> "Rows":
        """Rows on the host, which claim no costly kind of row that they do not hold."""
        is_interval = (lower < upper) & (upper > 0) & (upper < np.inf)
        kinds = RowKinds(
            tails=True,  # They cost so little that data with and without them share a program.
            intervals=bool(is_interval.any()),
            left_truncation=bool((left >= 0).any()),
            right_truncation=bool((right < np.inf).any()),
        )
        return cls(lower, upper, left, right, weights, kinds)

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, index: EitherArray | slice) -> "Rows":
        return jax.tree.map(lambda column: column[index], self)

    @property
    def bounds(self) -> tuple[EitherArray, EitherArray, EitherArray, EitherArray]:
        """`lower`, `upper`, `left` and `right`: the columns that have the unit of the data."""
        return self.lower, self.upper, self.left, self.right

    def with_bounds(self, bounds: Iterable[EitherArray]) -> "Rows":
        """The same rows, with these `bounds`."""
        lower, upper, left, right = bounds
        return replace(self, lower=lower, upper=upper, left=left, right=right)

    @property
    def is_zero(self) -> EitherArray:
        """Whether each row is an exact zero, an observation of the atom."""
        return (self.upper == 0).reshape(len(self), -1).all(-1)

    @property
    def counted(self) -> "Rows":
        """Of concrete rows, those that have a weight."""
        has_weight = self.weights > 0
        if has_weight.all():
            return self
        rows = self[has_weight]
        return replace(rows, kinds=Rows.concrete(*rows.bounds, rows.weights).kinds)

    @property
    def zeros(self) -> EitherArray:
        """The total weight of the exact zeros."""
        return self.weights.__array_namespace__().where(self.is_zero, self.weights, 0).sum()

    @property
    def size(self) -> float:
        """The number of observations that concrete rows stand for."""
        return float(np.asarray(self.weights).sum(dtype=float))

    @property
    def midpoints(self) -> EitherArray:
        """A value for each row: the middle of an interval, and the bound of a tail."""
        xp = self.lower.__array_namespace__()
        lower = xp.maximum(self.lower, 0)
        return xp.where(self.upper < np.inf, lower + (self.upper - lower) / 2, lower)

    @property
    def largest_bound(self) -> EitherArray:
        """The larger finite bound of each row."""
        xp = self.lower.__array_namespace__()
        return xp.where(self.upper < np.inf, self.upper, xp.maximum(self.lower, 0))


Data = TypeVar("Data", Rows, Observations)


def rows_of(data: Observations, discrete: bool = False) -> Rows:
    """The event and the window of each row of `data`, in the same order. It works under tracing.

    If the data are `discrete`, a count k is the event (k - 1, k].
    """
    xp = data.x.__array_namespace__()
    kinds = RowKinds(
        tails=data._tails,
        intervals=data._intervals or discrete,
        left_truncation=data.left_truncation is not None,
        right_truncation=data.right_truncation is not None,
    )
    x = _nearly_whole(data.x) if discrete else data.x
    upper = _nearly_whole(data.upper) if discrete else data.upper
    left, right = _windows(data, discrete)
    if x.ndim == 2:
        return Rows(x, x, left, right, data.weights, kinds)
    takes_in_atom = (x == 0) & (upper < np.inf)
    if data.includes_zero is not None:
        takes_in_atom &= data.includes_zero | (upper == 0)
    lower = xp.where(x == upper, x - 1, x) if discrete else x
    lower = xp.where(takes_in_atom, BELOW_ZERO, lower)
    if kinds.left_truncation or kinds.right_truncation:
        lower = xp.maximum(lower, left)
        upper = xp.minimum(upper, right)
    return Rows(lower, upper, left, right, data.weights, kinds)


def concrete_rows(data: Observations, discrete: bool = False) -> Rows:
    """The rows of concrete data on the host, without those of no weight, and with exact zeros."""
    return given_rows(data, discrete).counted


def given_rows(data: Observations, discrete: bool = False) -> Rows:
    """Like `concrete_rows`, but with every row."""
    rows = rows_of(_with_exact_zeros(gathered(data)), discrete)
    return Rows.concrete(*rows.bounds, rows.weights)


def padded(data: Data, length: int) -> Data:
    """Data on the host, filled up to `length` with copies of the first row that have no weight."""
    count = len(data)

    def filled(column: np.ndarray) -> np.ndarray:
        longer = np.empty((length, *column.shape[1:]), column.dtype)
        longer[:count] = column
        longer[count:] = column[0]
        return longer

    longer = jax.tree.map(filled, data)
    longer.weights[count:] = 0
    return longer


def padded_on_device(data: Observations, shared_lengths: Iterable[int]) -> Observations:
    """Concrete data on their device, `padded` to their `padded_length`, to share programs.

    The copy is kept for as long as `data` lives, so that a loop of eager calls pads only once.
    Data that are spread over several devices stay as they are.
    """
    length = padded_length(len(data), shared_lengths)
    if length == len(data):
        return data
    if not isinstance(data.x, jax.Array):
        return padded(data, length)
    device, *other_devices = data.x.sharding.device_set
    if other_devices:
        return data
    copies = _PADDED_COPIES.of(data)
    if length not in copies:
        with jax.ensure_compile_time_eval():  # A tracer must not be kept.
            longer = padded(gathered(data), length)
            copies[length] = jax.device_put(longer, device if data.x.committed else None)
    return copies[length]


def _windows(data: Observations, discrete: bool) -> tuple[EitherArray, EitherArray]:
    """The window (left, right] of each row. A count at a truncation point lies within it."""
    xp = data.x.__array_namespace__()
    left = xp.full_like(data.weights, BELOW_ZERO)
    right = xp.full_like(data.weights, np.inf)
    if data.left_truncation is not None:
        point = data.left_truncation
        left = xp.where(point > 0, xp.ceil(_nearly_whole(point)) - 1 if discrete else point, left)
    if data.right_truncation is not None:
        point = data.right_truncation
        right = xp.floor(_nearly_whole(point)) if discrete else point
    return left, right


def _nearly_whole(values: EitherArray) -> EitherArray:
    """`values`, of which those that are whole but for rounding are made whole."""
    return snapped(values, values.__array_namespace__().round(values))


def _with_exact_zeros(data: Observations) -> Observations:
    """Data on the host, with zero in place of what cancellation left of one. That warns."""
    names = [name for name in ("x", "upper", "left_truncation") if getattr(data, name) is not None]
    columns = [getattr(data, name) for name in names]
    has_weight = slice(None) if data.weights.all() else data.weights > 0
    residue = residue_of_zero(np.concatenate([x[has_weight] for x in columns], axis=None))
    if not residue:
        return data
    warn(
        f"The data hold numbers up to {residue:.3g} that look like rounding errors of zero: "
        "they are far below all the others, at the last digits of those. They count as "
        "zeros. Round the data to silence this."
    )
    cleaned = [np.where(column <= residue, 0, column) for column in columns]
    return eqx.tree_at(lambda data: [getattr(data, name) for name in names], data, cleaned)
