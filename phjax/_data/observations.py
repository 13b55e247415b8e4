"""Data as it comes: exact, censored, grouped, weighted and truncated."""

from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from .._inputs import Numbers, as_float, is_traced, on_host, require
from .._warnings import warn
from .rounding import snapped, with_ties


class Observations(eqx.Module):
    """A sample in which each row says what is known of one value.

    Every option is a scalar or has an entry for each row. Wherever data is asked for, a plain
    array stands for `Observations(array)`: exact values, with a zero an observation of the atom.
    A value that only rounding parts from its truncation point, or from another component, is
    made equal to it.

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
        x = as_float(x, "x")
        x = x[None] if x.ndim == 0 else x
        options = {
            "censored": censored,
            "upper": upper,
            "weights": weights,
            "left_truncation": left_truncation,
            "right_truncation": right_truncation,
            "includes_zero": includes_zero,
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
        if upper is not None and includes_zero is None and not is_traced(valid):
            _warn_of_two_zeros(*(fields[name] for name in ("x", "upper", "weights")))
        for name, column in (
            jax.device_put(fields) if isinstance(x, np.ndarray) else fields
        ).items():
            setattr(self, name, column)
        self._tails = censored is not None or upper is not None
        self._intervals = upper is not None or right_truncation is not None

    @property
    def censored(self) -> Bool[Array, " rows"]:
        """True where the value is only known to exceed `x`."""
        return self.upper == np.inf

    def __len__(self) -> int:
        return len(self.x)

    def _as(self, dtype: Any) -> "Observations":
        if dtype == self.x.dtype:
            return self
        return jax.tree.map(lambda c: c if c.dtype == bool else c.astype(dtype), self)

    @cached_property
    def _padded(self) -> dict[int, "Observations"]:
        """Longer copies on the device, by their length, which a loop of bare calls reuses."""
        return {}


def as_observations(data: Any, name: str = "data", like: Any = None) -> Observations:
    """`data` as `Observations`: a plain array means exact values."""
    if not isinstance(data, Observations):
        return Observations(as_float(data, name, like))
    # `vmap` or `scan` over the rows leaves a single one, without its axis.
    return data if data.weights.ndim else jax.tree.map(lambda column: column[None], data)


def require_shape(data: Observations, event: tuple[int, ...], name: str, user: str) -> None:
    """Each row must have the shape `event`, which is empty for one variable."""
    if data.x.shape[1:] != event:
        wanted = f"(rows, {event[0]})" if event else "(rows,): a flat array"
        raise ValueError(f"`{name}` has shape {data.x.shape}, but {user} needs shape {wanted}.")


def require_counts(data: Observations, name: str) -> None:
    """Values and their bounds must be whole, but for rounding."""
    if not is_traced(data.x, data.upper):
        for values, label in ((on_host(data.x), name), (on_host(data.upper), "upper")):
            whole = snapped(values, values.round()) == values.round()
            require(whole, values, label, "counts must be whole numbers")


def _column(value: Numbers, name: str, x: Array) -> Array:
    if x.ndim == 2 and name != "weights":
        raise ValueError(
            f"`{name}` is given, but `x` has shape {x.shape}, and pairs or other multivariate data "
            "cannot be censored or truncated: they must be exact, and take only `weights`. Pass "
            "one component at a time, as a flat array."
        )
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
    if x.ndim > 2:
        raise ValueError(
            f"The data `x` has shape {x.shape}. Pass a flat array of values; only exact "
            "multivariate data has a second axis, for the components."
        )
    if {"censored", "upper"} <= given:
        raise ValueError(
            "`censored` and `upper` exclude each other. Use `upper` alone, infinite if censored."
        )


def _warn_of_two_zeros(x: Any, upper: Any, weights: Any) -> None:
    from_zero = (x == 0) & (weights > 0)
    if (from_zero & (upper == 0)).any() and (from_zero & (upper > 0) & (upper < np.inf)).any():
        warn(
            "The data hold exact zeros and also intervals from zero, which are taken to contain "
            "further zeros. If the zeros are counted apart, pass `includes_zero=False`; if not, "
            "`includes_zero=True` silences this."
        )


_DEMANDS = (
    ("x", "data cannot be NaN. Drop the rows with missing values"),
    ("x", "data must be finite and not negative. Mark an open-ended value as `censored`"),
    ("censored", "it must be true or false (1 or 0). Recode a status such as 1 and 2"),
    ("includes_zero", "it must be true or false (1 or 0)"),
    ("upper", "it cannot be below `x`. Were the two bounds swapped?"),
    ("weights", "weights must be finite and not negative"),
    ("sum(weights)", "some of the `weights` must be positive"),
    ("left_truncation", "it must be finite and not negative. Use 0 for none"),
    ("right_truncation", "it must be above `left_truncation`. Use infinity for none"),
    ("x", "that is below its `left_truncation`, where nothing can be recorded. Check both"),
    ("x", "that is beyond its `right_truncation`, where nothing can be recorded. Check both"),
)


def _completed(x: Any, given: dict[str, Any]) -> tuple[Array, tuple, dict[str, Any]]:
    """Whether all is valid, a test and its subject for each of the demands, and the fields."""
    xp = x.__array_namespace__()
    defaults = {
        "censored": 0,
        "includes_zero": 1,
        "weights": 1,
        "left_truncation": 0,
        "right_truncation": np.inf,
    }
    censored, includes_zero, weights, left, right = (
        xp.broadcast_to(xp.asarray(given.get(name, default), x.dtype), x.shape[:1])
        for name, default in defaults.items()
    )
    upper = x = with_ties(x) if x.ndim == 2 else x
    if "upper" in given:
        upper = xp.broadcast_to(xp.where(xp.isnan(given["upper"]), np.inf, given["upper"]), x.shape)
        upper = xp.where(upper < x, snapped(upper, x), snapped(upper, x, magnified=False))
    elif "censored" in given:
        upper = xp.where(censored == 1, np.inf, x)
    for name, edge in (("left_truncation", left), ("right_truncation", right)):
        if name in given:
            x, upper = snapped(xp.stack([x, upper]), xp.stack([edge, edge]))

    low, high = (x, upper) if x.ndim == 1 else (left, left)
    tests = (
        (~xp.isnan(x), x),
        ((x >= 0) & (x < np.inf), x),
        ((censored == 0) | (censored == 1), censored),
        ((includes_zero == 0) | (includes_zero == 1), includes_zero),
        (upper >= x, upper),
        ((weights >= 0) & (weights < np.inf), weights),
        (weights.sum() > 0, weights.sum()),
        ((left >= 0) & (left < np.inf), left),
        (right > left, right),
        ((low >= left) | ((high > left) & ("upper" in given)), low),
        ((low < right) | (high == right), low),
    )
    valid = xp.stack([passed.all() for passed, _ in tests]).all()
    fields = {
        "x": x,
        "upper": upper,
        "weights": weights * xp.where(valid, 1, np.nan).astype(x.dtype),
    }
    options = {
        "left_truncation": left,
        "right_truncation": right,
        "includes_zero": includes_zero == 1,
    }
    return (
        valid,
        tests,
        fields | {name: options[name] if name in given else None for name in options},
    )
