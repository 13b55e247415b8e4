"""Code that is written once for two namespaces: NumPy on the host, and JAX in compiled code."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

# A NumPy array or a JAX array. A union of the two would not let a type checker see that the same
# code serves both.
EitherArray: TypeAlias = Any


def namespace(*arrays: object) -> Any:
    """`jax.numpy` if any of the arrays is JAX's, and otherwise `numpy`."""
    for array in arrays:
        if type(array) is not np.ndarray and isinstance(array, jax.Array):
            return jnp
    return np


def assigned(array: EitherArray, index: Any, values: EitherArray) -> EitherArray:
    """The array after `array[index] = values`. One of NumPy's is changed in place."""
    if isinstance(array, np.ndarray):
        array[index] = values
        return array
    return array.at[index].set(values)


@contextmanager
def numpy_rules() -> Iterator[None]:
    """A context in which JAX broadcasts, promotes and multiplies as NumPy does."""
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
    ):
        yield
