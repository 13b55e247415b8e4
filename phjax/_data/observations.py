"""`Observations`: data that may be exact, censored, grouped, weighted and truncated."""

from typing import NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from .._core.inputs import Numbers, as_float, is_traced, numpy_if_concrete, require
from .._core.namespaces import EitherArray
from .._core.quick_module import QuickModule
from .._core.sharding import gathered
from .._core.warnings import warn
from .alignment import Indexes, indexes_of, remember_indexes, remembered_indexes, warn_if_reordered
from .columns import Columns, as_columns, checked_columns
from .rounding import snapped


class Observations(QuickModule):
    """A sample in which each row says what is known of one value.

    Every option is a scalar or has an entry for each row. Wherever data is asked for, a plain
    array stands for `Observations(array)`: exact values, with a zero an observation of the atom.
    A value that only rounding parts from its truncation point, or from another component, is
    made equal to it. Columns are paired by position, with a warning if two pandas indexes have
    the same labels in another order.

    Args:
        x: The values, or their lower bounds. Of shape (rows, components) for a multivariate law,
            which takes `weights` and no other option.
        censored: True where the value is only known to exceed `x`.
        upper: The value lies in (x, upper]. It is exact where `upper == x`, right-censored where
            `upper` is infinite or NaN, and at most `upper` where `x == 0`. An interval that
            reaches across a truncation point is cut there.
        weights: How many times each row counts. They need not be whole.
        left_truncation: Values below this could not have been recorded. Zero means none.
        right_truncation: Values above this could not have been recorded. Infinity means none.
        includes_zero: Whether a row with `x == 0` and a finite `upper > 0` may be an exact zero.
            `False` makes it (0, upper]. `None` is `True`, with a warning if the data hold exact
            zeros too.

    Example:
        >>> groups = ph.Observations([0, 2, 4], upper=[2, 4, float("inf")], weights=[5, 3, 2])
        >>> print(f"{ph.log_likelihood(ph.exponential(0.4), groups):.4f}")
        -10.3729
    """

    x: Float[Array, "rows ..."]
    upper: Float[Array, "rows ..."]
    weights: Float[Array, " rows"]
    left_truncation: Float[Array, " rows"] | None
    right_truncation: Float[Array, " rows"] | None
    includes_zero: Bool[Array, " rows"] | None
    # Whether any row may be right-censored, or a bounded interval. Each possibility costs time.
    _tails: bool = eqx.field(static=True)
    _intervals: bool = eqx.field(static=True)

    def __init__(
        self,
        x: Numbers,
        *,
        censored: Numbers | None = None,
        upper: Numbers | None = None,
        weights: Numbers | None = None,
        left_truncation: Numbers | None = None,
        right_truncation: Numbers | None = None,
        includes_zero: Numbers | None = None,
    ):
        options = {
            "censored": censored,
            "upper": upper,
            "weights": weights,
            "left_truncation": left_truncation,
            "right_truncation": right_truncation,
            "includes_zero": includes_zero,
        }
        indexes = indexes_of({"x": x, **options})
        x, given = as_columns(x, options)
        warn_if_reordered(indexes)
        columns = checked_columns(x, given)
        if upper is not None and includes_zero is None and not is_traced(columns):
            _warn_if_zeros_are_ambiguous(columns)
        if isinstance(columns.x, np.ndarray):
            columns = jax.device_put(columns)
        for name, column in columns._asdict().items():
            setattr(self, name, column)
        self._tails = censored is not None or upper is not None
        self._intervals = upper is not None or right_truncation is not None
        remember_indexes(self.x, indexes)

    @property
    def censored(self) -> Bool[Array, " rows"]:
        """True where the value is only known to exceed `x`."""
        return self.upper == np.inf

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, index: Numbers) -> "Observations":
        """The rows at a slice, a mask, or whole numbers, which may be traced as in a minibatch.

        A single number gives one row, which keeps its axis. A traced number that is out of range
        makes the weight of its row NaN.
        """
        places: EitherArray
        if is_traced(index):
            places = jnp.atleast_1d(jnp.asarray(index))
        else:  # JAX would clamp an index that is out of range. NumPy refuses it.
            index = index if isinstance(index, slice | tuple) else np.asarray(index)
            is_empty = isinstance(index, np.ndarray) and not index.size
            places = np.atleast_1d(np.arange(len(self))[slice(0) if is_empty else index])
        if places.ndim != 1 or not places.size or places.dtype.kind not in "iu":
            raise ValueError(
                f"The index picks an array of shape {places.shape} and type {places.dtype}. Pass "
                "a flat one that picks some rows. Under `jit` it must hold whole numbers."
            )
        if not is_traced(self, places):
            return jax.device_put(jax.tree.map(lambda column: column[places], gathered(self)))
        return jax.tree.map(lambda column: jnp.asarray(column).at[places].get(mode="fill"), self)

    def __array__(self, *_: object, **__: object) -> NoReturn:
        # NumPy would take each row for a further sequence of rows.
        raise TypeError("`Observations` are no array. Take a column, such as their `x`.")

    def _astype(self, dtype: DTypeLike) -> "Observations":
        """The same data, with all numbers in the precision `dtype`."""
        if dtype == self.x.dtype:
            return self
        return jax.tree.map(lambda leaf: leaf if leaf.dtype == bool else leaf.astype(dtype), self)


def as_observations(
    data: Observations | Numbers, name: str = "data", like: DTypeLike | None = None
) -> Observations:
    """`data` as `Observations`. A plain array means exact values, at least as precise as `like`."""
    if not isinstance(data, Observations):
        return Observations(as_float(data, name, like))
    # `vmap` or `scan` over the rows leaves a single one, without its axis.
    return data if data.weights.ndim else jax.tree.map(lambda column: column[None], data)


def indexes_of_data(data: Observations | Numbers) -> Indexes:
    """The pandas indexes of `data`, or of the columns that its `Observations` were built from."""
    if not isinstance(data, Observations):
        return indexes_of({"data": data})
    return {f"data.{name}": index for name, index in remembered_indexes(data.x).items()}


def require_shape(data: Observations, event: tuple[int, ...], name: str, user: str) -> None:
    """Raise unless each row has the shape `event`, which is () for one variable.

    The message calls the argument `name`, and says that `user` needs this shape.
    """
    if data.x.shape[1:] != event:
        wanted = f"(rows, {event[0]})" if event else "(rows,): a flat array"
        raise ValueError(f"`{name}` has shape {data.x.shape}, but {user} needs shape {wanted}.")


def require_counts(data: Observations, name: str) -> None:
    """Raise unless concrete values and their bounds are whole numbers, but for rounding."""
    if is_traced(data.x, data.upper):
        return
    for label, column in ((name, data.x), ("upper", data.upper)):
        values = numpy_if_concrete(column)
        is_whole = snapped(values, values.round()) == values.round()
        require(is_whole, values, label, "counts must be whole numbers")


def _warn_if_zeros_are_ambiguous(columns: Columns) -> None:
    """Warn if there are exact zeros and also intervals from zero, which may hold more of them."""
    starts_at_zero = (columns.x == 0) & (columns.weights > 0)
    is_zero = starts_at_zero & (columns.upper == 0)
    is_interval = starts_at_zero & (columns.upper > 0) & (columns.upper < np.inf)
    if is_zero.any() and is_interval.any():
        warn(
            "The data hold exact zeros and also intervals from zero, which are taken to contain "
            "further zeros. If the zeros are counted apart, pass `includes_zero=False`; if not, "
            "`includes_zero=True` silences this."
        )
