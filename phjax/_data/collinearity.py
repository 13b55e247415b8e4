"""A design matrix as a whole: the check that its columns are independent, and their whitening."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# A column whose range is within so many units in the last place of its size is constant.
_CONSTANT_ULPS = 8
# A column is collinear if the earlier ones leave less than this share of its standard deviation.
# The information matrix then has a condition number above 1e12.
_SMALLEST_RESIDUAL = 1e-6
# The message names the earlier columns with a standardised coefficient above this. Smaller ones
# may come from the residual alone.
_SMALLEST_COEFFICIENT = 1e-4


class _Factors(NamedTuple):
    """The weighted means and standard deviations of k columns, and the upper triangular `root` R
    of their correlation matrix R'R."""

    means: Float[np.ndarray, " k"]
    deviations: Float[np.ndarray, " k"]
    root: Float[np.ndarray, "k k"]


def whitening(
    covariates: Float[np.ndarray, "rows k"], weights: Float[np.ndarray, " rows"]
) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, "k k"]]:
    """The means, and a matrix W for which `(covariates - means) @ W` has identity covariance."""
    means, deviations, root = _factors(covariates, weights)
    return means, np.linalg.inv(root) / deviations[:, None]


def require_independent(
    covariates: Float[np.ndarray, "rows k"],
    weights: Float[np.ndarray, " rows"],
    names: tuple[str, ...],
) -> None:
    """Raise if a column is constant, or is a linear function of the columns before it."""
    rounding = _CONSTANT_ULPS * np.finfo(float).eps * np.abs(covariates).max(0)
    is_constant = np.ptp(covariates, axis=0) <= rounding
    if is_constant.any():
        raise constant_column_error(names[is_constant.argmax()])
    root = _factors(covariates, weights).root
    is_collinear = np.diag(root) < _SMALLEST_RESIDUAL
    if is_collinear.any():
        j = is_collinear.argmax()
        coefficients = np.linalg.solve(root[:j, :j], root[:j, j])
        involved = np.flatnonzero(np.abs(coefficients) > _SMALLEST_COEFFICIENT)
        others = ", ".join(repr(names[i]) for i in involved)
        raise ValueError(
            f"The column {names[j]!r} of `covariates` is collinear with {others}, so their "
            "coefficients cannot be told apart. Leave one of them out."
        )


def constant_column_error(name: str) -> ValueError:
    """The error for a covariate that does not vary."""
    return ValueError(
        f"The column {name!r} of `covariates` is constant on the rows that count. Leave it out: "
        "the baseline law is the intercept."
    )


def _factors(
    covariates: Float[np.ndarray, "rows k"], weights: Float[np.ndarray, " rows"]
) -> _Factors:
    """The factors of the covariance, by QR. Forming the covariance would lose half the digits."""
    count = covariates.shape[1]
    shares = weights.astype(float) / weights.sum(dtype=float)
    means = shares @ covariates
    scaled = covariates - means
    sizes = np.abs(scaled).max(0)
    scaled *= np.sqrt(shares)[:, None]
    scaled /= sizes
    # With fewer rows than columns, QR gives fewer rows too, and the rest are zero.
    triangle = np.zeros((count, count))
    triangle[: len(scaled)] = np.linalg.qr(scaled, "r")
    norms = np.linalg.norm(triangle, axis=0)
    signs = np.copysign(1, np.diag(triangle))
    return _Factors(means, norms * sizes, signs[:, None] * triangle / norms)
