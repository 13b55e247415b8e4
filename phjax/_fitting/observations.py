"""Data as it comes: exact, censored, grouped, weighted and truncated."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._inputs import Numbers, as_float, is_traced, on_host, require


class Observations(eqx.Module):
    """A sample in which each row says what is known of one value.

    Every option is a scalar or has an entry for each row. Wherever data is asked for, a plain
    array stands for `Observations(array)`: exact values, with a zero an observation of the atom.

    Args:
        x: The values, or their lower bounds. Of shape (rows, components) for a multivariate law,
            which takes `weights` and no other option.
        censored: True where the value is only known to exceed `x`.
        upper: The value lies in (x, upper]. It is exact where `upper == x`, right-censored where
            `upper` is infinite or NaN, and at most `upper`, zero included, where `x == 0`.
        weights: How many times each row counts. They need not be whole.
        left_truncation: Values below this could not have been recorded. Zero means none.
        right_truncation: Values above this could not have been recorded. Infinity means none.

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
    ):
        x = as_float(x, "x")
        x = x[None] if x.ndim == 0 else x
        options = {
            "censored": censored,
            "upper": upper,
            "weights": weights,
            "left_truncation": left_truncation,
            "right_truncation": right_truncation,
        }
        given = {
            name: _column(value, name, x) for name, value in options.items() if value is not None
        }
        _check_layout(x, set(given))
        x, given = on_host((x, given))
        valid, tests, fields = (_completed if isinstance(x, np.ndarray) else jax.jit(_completed))(
            x, given
        )
        if not is_traced(valid) and not valid:
            for (name, demand), (passed, values) in zip(_DEMANDS, tests, strict=True):
                require(passed, values, name, demand)
        self.x, self.upper, self.weights, self.left_truncation, self.right_truncation = (
            jax.device_put(fields) if isinstance(x, np.ndarray) else fields
        )
        self._tails = censored is not None or upper is not None
        self._intervals = upper is not None or right_truncation is not None

    @property
    def censored(self) -> Bool[Array, " rows"]:
        """True where the value is only known to exceed `x`."""
        return self.upper == jnp.inf

    def __len__(self) -> int:
        return len(self.x)


def as_observations(data: Any, name: str = "data", like: Any = None) -> Observations:
    """`data` as `Observations`: a plain array means exact values."""
    if not isinstance(data, Observations):
        return Observations(as_float(data, name, like))
    # `vmap` or `scan` over the rows leaves a single one, without its axis.
    return data if data.weights.ndim else jax.tree.map(lambda column: column[None], data)


def host_columns(data: Observations) -> list[np.ndarray]:
    """x, upper, both truncations and the weights in NumPy, for the rows that have any weight."""
    rows = len(data)
    left = np.zeros(rows) if data.left_truncation is None else data.left_truncation
    right = np.full(rows, np.inf) if data.right_truncation is None else data.right_truncation
    columns = [np.asarray(c, float) for c in (data.x, data.upper, left, right, data.weights)]
    return [column[columns[-1] > 0] for column in columns]


def _column(value: Numbers, name: str, x: Array) -> Array:
    column = as_float(value, name, x.dtype)
    if column.shape not in ((), x.shape[:1]):
        raise ValueError(
            f"`{name}` has shape {column.shape}, but `x` has {len(x)} rows. "
            "Pass a scalar, or one entry for each row."
        )
    return column if column.dtype == x.dtype else column.astype(x.dtype)


def _check_layout(x: Array, given: set[str]) -> None:
    if x.size == 0:
        raise ValueError("The data `x` is empty. Pass at least one observation.")
    if x.ndim > 2 or (x.ndim == 2 and given - {"weights"}):
        raise ValueError(
            f"The data `x` has shape {x.shape}. Pass a flat array of values; only exact "
            "multivariate data has a second axis, for the components."
        )
    if {"censored", "upper"} <= given:
        raise ValueError(
            "`censored` and `upper` exclude each other. Use `upper` alone, infinite if censored."
        )


_DEMANDS = (
    ("x", "data cannot be NaN. Drop the rows with missing values"),
    ("x", "data must be finite and not negative. Mark an open-ended value as `censored`"),
    ("censored", "it must be true or false (1 or 0). Recode a status such as 1 and 2"),
    ("upper", "it cannot be below `x`. Were the two bounds swapped?"),
    ("weights", "weights must be finite and not negative"),
    ("sum(weights)", "some of the `weights` must be positive"),
    ("left_truncation", "it must be finite and not negative. Use 0 for none"),
    ("right_truncation", "it must be above `left_truncation`. Use infinity for none"),
    ("x", "that is below its `left_truncation`, where nothing can be recorded. Check both"),
    ("x", "that is beyond its `right_truncation`, where nothing can be recorded. Check both"),
)


def _completed(x: Any, given: dict[str, Any]) -> tuple[Array, tuple, tuple]:
    """Whether all is valid, a test and its subject for each of the demands, and the fields."""
    xp = np if isinstance(x, np.ndarray) else jnp
    defaults = {"censored": 0, "weights": 1, "left_truncation": 0, "right_truncation": np.inf}
    censored, weights, left, right = (
        xp.broadcast_to(xp.asarray(given.get(name, default), x.dtype), x.shape[:1])
        for name, default in defaults.items()
    )
    upper = xp.broadcast_to(given.get("upper", x), x.shape)
    upper = xp.where(xp.isnan(upper) | (given.get("censored", 0) == 1), np.inf, upper)
    low, high = (x, upper) if x.ndim == 1 else (left, left)
    tests = (
        (~xp.isnan(x), x),
        ((x >= 0) & (x < np.inf), x),
        ((censored == 0) | (censored == 1), censored),
        (upper >= x, upper),
        ((weights >= 0) & (weights < np.inf), weights),
        (weights.sum() > 0, weights.sum()),
        ((left >= 0) & (left < np.inf), left),
        (right > left, right),
        ((low >= left) | ((low == 0) & (high > left) & (high < np.inf)), low),
        ((low < right) | (high == right), low),
    )
    valid = xp.stack([passed.all() for passed, _ in tests]).all()
    window = (
        left if "left_truncation" in given else None,
        right if "right_truncation" in given else None,
    )
    return valid, tests, (x, upper, weights * xp.where(valid, 1, np.nan).astype(x.dtype), *window)
