"""The columns of `Observations`: their shapes, their defaults, and the checks of their values."""

import operator
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .._core.inputs import Numbers, as_float, is_traced, numpy_if_concrete, require
from .rounding import Values, snapped, with_ties

# What an option that is not given stands for. `upper` has no such value: it follows from `x`.
_DEFAULTS = {
    "censored": 0,
    "includes_zero": 1,
    "weights": 1,
    "left_truncation": 0,
    "right_truncation": np.inf,
}


class Columns(NamedTuple):
    """The arrays of `Observations`, each with an entry for every row."""

    x: Values
    upper: Values
    weights: Values
    left_truncation: Values | None
    right_truncation: Values | None
    includes_zero: Values | None


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Message:
    """The `name` of an argument, and the `demand` that an error makes of it."""

    name: str
    demand: str


class _Check(NamedTuple):
    """Which entries of some `values` have `passed` a test, and what to say of the others."""

    passed: Values
    values: Values
    message: _Message


def as_columns(x: Numbers, options: dict[str, Numbers]) -> tuple[Array, dict[str, Array]]:
    """`x` and those `options` that are not `None`, as arrays of one precision and valid shapes."""
    x = as_float(x, "x")
    x = x[None] if x.ndim == 0 else x
    given = {name: _option(value, name, x) for name, value in options.items() if value is not None}
    if x.size == 0:
        raise ValueError("The data `x` is empty. Pass at least one observation.")
    if x.ndim > 2:
        raise ValueError(
            f"The data `x` has shape {x.shape}. Pass a flat array of values; only exact "
            "multivariate data has a second axis, for the components."
        )
    if "censored" in given and "upper" in given:
        raise ValueError(
            "`censored` and `upper` exclude each other. Use `upper` alone, infinite if censored."
        )
    return x, given


def checked_columns(x: Array, given: dict[str, Array]) -> Columns:
    """The full columns, from the results of `as_columns`.

    Bad values raise if they are concrete, and make every weight NaN if they are traced.
    """
    x, given = numpy_if_concrete((x, given))
    complete = _completed if isinstance(x, np.ndarray) else jax.jit(_completed)
    columns, checks, is_valid = complete(x, given)
    if not is_traced(is_valid) and not is_valid:
        for passed, values, message in checks:
            require(passed, values, message.name, message.demand)
    return columns


def _option(value: Numbers, name: str, x: Array) -> Array:
    """One option as a scalar or a column, in the precision of `x`."""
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


def _completed(x: Values, given: dict[str, Values]) -> tuple[Columns, list[_Check], Values]:
    """The full columns, their checks, and whether all of those passed."""
    xp = x.__array_namespace__()
    options = {
        name: xp.broadcast_to(xp.asarray(given.get(name, default), x.dtype), x.shape[:1])
        for name, default in _DEFAULTS.items()
    }
    x, upper = _bounds(x, given, options)
    checks = _checks(x, upper, options, has_upper="upper" in given)
    # One reduction for all, since each compiles to several loops. Transposed, the rows come last.
    is_valid = xp.all(reduce(operator.and_, (xp.atleast_2d(check.passed.T) for check in checks)))
    columns = Columns(
        x=x,
        upper=upper,
        weights=options["weights"] * xp.where(is_valid, 1, np.nan).astype(x.dtype),
        left_truncation=options["left_truncation"] if "left_truncation" in given else None,
        right_truncation=options["right_truncation"] if "right_truncation" in given else None,
        includes_zero=options["includes_zero"] == 1 if "includes_zero" in given else None,
    )
    return columns, checks, is_valid


def _bounds(
    x: Values, given: dict[str, Values], options: dict[str, Values]
) -> tuple[Values, Values]:
    """The lower and the upper bound of each row, with the ties restored that rounding broke."""
    xp = x.__array_namespace__()
    if x.ndim == 2:
        x = with_ties(x)
    upper = x
    if "upper" in given:
        upper = xp.broadcast_to(xp.where(xp.isnan(given["upper"]), np.inf, given["upper"]), x.shape)
        # A narrow interval may be meant, and one of negative width never is.
        upper = xp.where(upper < x, snapped(upper, x), snapped(upper, x, magnified=False))
    elif "censored" in given:
        upper = xp.where(options["censored"] == 1, np.inf, x)
    for name in ("left_truncation", "right_truncation"):
        if name in given:
            x, upper = snapped(xp.stack([x, upper]), xp.stack([options[name]] * 2))
    return x, upper


def _checks(x: Values, upper: Values, options: dict[str, Values], has_upper: bool) -> list[_Check]:
    """All checks of the values, in the order in which their errors take precedence."""
    xp = x.__array_namespace__()
    censored = options["censored"]
    includes_zero = options["includes_zero"]
    weights = options["weights"]
    left = options["left_truncation"]
    right = options["right_truncation"]
    checks = []

    def check(name: str, values: Values, passed: Values, demand: str) -> None:
        checks.append(_Check(passed, values, _Message(name, demand)))

    demand = "data cannot be NaN. Drop the rows with missing values"
    check("x", x, ~xp.isnan(x), demand)
    demand = "data must be finite and not negative. Mark an open-ended value as `censored`"
    check("x", x, (x >= 0) & (x < np.inf), demand)
    demand = "it must be true or false (1 or 0). Recode a status such as 1 and 2"
    check("censored", censored, (censored == 0) | (censored == 1), demand)
    demand = "it must be true or false (1 or 0)"
    check("includes_zero", includes_zero, (includes_zero == 0) | (includes_zero == 1), demand)
    demand = "it cannot be below `x`. Were the two bounds swapped?"
    check("upper", upper, upper >= x, demand)
    demand = "weights must be finite and not negative"
    check("weights", weights, (weights >= 0) & (weights < np.inf), demand)
    demand = "some of the `weights` must be positive"
    check("sum(weights)", weights.sum(), weights.sum() > 0, demand)
    if x.ndim == 2:  # Multivariate data are never truncated.
        return checks
    demand = "it must be finite and not negative. Use 0 for none"
    check("left_truncation", left, (left >= 0) & (left < np.inf), demand)
    demand = "it must be above `left_truncation`. Use infinity for none"
    check("right_truncation", right, right > left, demand)
    demand = "that is below its `left_truncation`, where nothing can be recorded. Check both"
    check("x", x, (x >= left) | ((upper > left) & has_upper), demand)
    demand = "that is beyond its `right_truncation`, where nothing can be recorded. Check both"
    check("x", x, (x < right) | (upper == right), demand)
    return checks
