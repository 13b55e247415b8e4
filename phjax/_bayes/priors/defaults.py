"""What the arguments of a prior stand for when they are `None`, scalars or a `structure`.

Each function computes in the array namespace `xp`: NumPy for concrete values, so that nothing is
compiled, and `jax.numpy` under tracing.
"""

from types import ModuleType

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._data import Rows
from ..._distributions.clocks.clock_types import CLOCKS
from ..._fitting.structures import pattern
from ..data import geometric_mean

# The standard deviation of the logarithm of a clock's unit: within a factor of 20, at 95%.
_UNIT_DEVIATION = 1.5
# The same for its power: within a factor of 7, or of 2.7 where it acts on a logarithm and so bends
# the tail much more.
_POWER_DEVIATION = 1.0
_LOGARITHMIC_POWER_DEVIATION = 0.5


def free_entries(
    structure: str, phases: int
) -> tuple[Bool[np.ndarray, " p"], Bool[np.ndarray, "p p"]]:
    """The phases in which a `structure` can start, and its free rates, exits on the diagonal."""
    starts, jumps, exits = map(np.asarray, pattern(structure, phases))
    return starts[:-1], jumps | np.diag(exits)


def full_shapes(
    xp: ModuleType,
    beta: Array,
    nu: Array | None,
    atom: Array,
    structure: str,
    phases: int,
    rows: Rows | None,
) -> dict[str, Array]:
    """`beta`, `nu` and `atom` by name, in full and with the zeros of the `structure`.

    By default the free rates of a phase share a total shape of 1. If the `rows` hold zeros, an
    atom that was fixed at zero gets the mean of the positive entries of `beta`.
    """
    can_start, is_free = free_entries(structure, phases)
    equal_shares = (1 / is_free.sum(1, keepdims=True)).astype(beta.dtype)
    beta = xp.where(can_start, beta, 0)
    mean_beta = beta.sum() / xp.maximum((beta > 0).sum(dtype=beta.dtype), 1)
    has_zeros = rows is not None and rows.zeros > 0
    return {
        "beta": beta,
        "nu": xp.where(is_free, equal_shares if nu is None else nu, 0),
        "atom": xp.where((atom == 0) & has_zeros, mean_beta, atom),
    }


def default_unit(xp: ModuleType, rows: Rows) -> Float[Array, " 2"]:
    """The median and log deviation of a clock's unit. The median is 0 if all the data are zeros."""
    median = xp.where(rows.midpoints.any(), geometric_mean(rows, rows.midpoints), 0)
    return xp.stack([median, xp.full((), _UNIT_DEVIATION, rows.weights.dtype)])


def default_power(tail: str, dtype: np.dtype) -> Float[np.ndarray, " 2"]:
    """The median and log deviation of a clock's power."""
    deviation = _LOGARITHMIC_POWER_DEVIATION if CLOCKS[tail].is_logarithmic else _POWER_DEVIATION
    return np.array([1, deviation], dtype)
