"""The variables that the solvers change.

A chain enters as the square roots of the entries of its table. Maxima often have rates of exactly
zero, which a root can reach and a logarithm cannot. And the gradient in a root vanishes at zero, so
a zero stays zero: a structure is only a choice of starting values, and no solver knows of it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._core.namespaces import EitherArray, namespace


class Point(NamedTuple):
    """One model with p phases, or one for each entry of a leading axis.

    Attributes:
        vector: The (p + 1)^2 square roots of its table, and then its auxiliary parameters.
        ties: A label for each phase, of shape (p,). Phases with one label have one total rate.
    """

    vector: EitherArray
    ties: EitherArray

    @classmethod
    def of(cls, table: EitherArray, ties: EitherArray, auxiliary: EitherArray) -> "Point":
        """The point of a table, labels of tied phases, and auxiliary parameters."""
        return cls(join_vector(namespace(table).sqrt(table), auxiliary), ties)

    @classmethod
    def stack(cls, points: Sequence["Point"]) -> "Point":
        """Single points of one size, along a new leading axis."""
        vectors = np.stack([point.vector for point in points])
        ties = np.stack([point.ties for point in points])
        return cls(vectors, ties)

    @property
    def phases(self) -> int:
        """The number of phases, p."""
        return self.ties.shape[-1]

    @property
    def roots(self) -> EitherArray:
        """The square roots of the table, of shape (..., p + 1, p + 1)."""
        size = self.phases + 1
        return self.vector[..., : size**2].reshape(*self.ties.shape[:-1], size, size)

    @property
    def auxiliary(self) -> EitherArray:
        """The coordinates of the clock and then the coefficients: see `specification.py`."""
        return self.vector[..., (self.phases + 1) ** 2 :]


def join_vector(of_table: EitherArray, of_auxiliary: EitherArray) -> EitherArray:
    """A value for each entry of a table and each auxiliary parameter, laid out as in `vector`."""
    flat = of_table.reshape(*of_table.shape[:-2], -1)
    return namespace(flat, of_auxiliary).concatenate([flat, of_auxiliary], axis=-1)
