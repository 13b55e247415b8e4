"""Gauss's rule on [0, 1], and the polynomial through its nodes. All are constants on the host."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre


@cache
def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and their weights."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def coefficients(count: int) -> np.ndarray:
    """The matrix that takes values at the nodes, as a row, to Legendre coefficients."""
    return np.linalg.inv(legendre.legvander(2 * gauss(count)[0] - 1, count - 1)).T


def interpolation(count: int, x: np.ndarray) -> np.ndarray:
    """The matrix that takes values at the nodes, as a row, to values at the flat `x`."""
    return coefficients(count) @ legendre.legvander(2 * x - 1, count - 1).T
