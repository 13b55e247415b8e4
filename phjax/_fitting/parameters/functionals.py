"""What `standard_error` and `influence` both ask of a user's function of a fitted model."""

import numpy as np
from jaxtyping import ArrayLike

# A functional is undetermined if the directions in which the likelihood is flat hold this share of
# its squared gradient.
FLAT_SHARE = 1e-2


def as_real(result: ArrayLike) -> np.ndarray:
    """The result of the argument `functional`, which must be of floating-point numbers."""
    value = np.asarray(result)
    if value.dtype.kind != "f":
        raise ValueError(f"`functional` must return real numbers, but it returned {value.dtype}.")
    return value
