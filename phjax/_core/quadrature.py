"""Gauss's rule on [0, 1], and the polynomial through its nodes. All are constants on the host."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import DTypeLike


@cache
def gauss(count: int, dtype: DTypeLike = np.float64) -> tuple[np.ndarray, np.ndarray]:
    """So many nodes of the Gauss-Legendre rule, and their weights."""
    nodes, weights = legendre.leggauss(count)
    return ((nodes + 1) / 2).astype(dtype), (weights / 2).astype(dtype)


def coefficients(count: int) -> np.ndarray:
    """The matrix that takes values at the nodes, as a row, to Legendre coefficients."""
    return np.linalg.inv(legendre.legvander(2 * gauss(count)[0] - 1, count - 1)).T
