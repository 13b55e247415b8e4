"""Distributions as flat real vectors, for optimisers, NUTS and neural networks."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._distributions.absorbing import Absorbing
from .._distributions.arguments import require_distribution
from .._inputs import Numbers, as_float, require_concrete
from .family import Family, free_table


class Constrain(eqx.Module):
    """The one-to-one map from real vectors to the distributions with one pattern of zeros.

    Leading axes of the vector become the batch shape.
    """

    _family: Family = eqx.field(static=True)
    # The entries of the table that are not zero.
    _support: tuple[tuple[bool, ...], ...] = eqx.field(static=True)

    def __call__(self, vector: Numbers) -> Any:
        """The distribution that `vector` stands for."""
        return _distribution(self, self._checked(vector))

    def log_jacobian(self, vector: Numbers) -> Array:
        """log |det| of the map to the free rates and probabilities. Add it to their log density."""
        return _log_jacobian(self, self._checked(vector))

    @property
    def _sums_to_one(self) -> np.ndarray:
        return (np.arange(len(self._support)) == 0)[:, None] | self._family.discrete

    @property
    def _free(self) -> np.ndarray:
        """The support, less the first entry of each row of probabilities, whose logit is 0."""
        support = np.array(self._support)
        return support & ~(self._sums_to_one & (support.cumsum(-1) == 1))

    def _checked(self, vector: Numbers) -> Array:
        vector, size = as_float(vector, "vector"), int(self._free.sum())
        if vector.shape[-1:] != (size,):
            raise ValueError(
                f"`vector` has shape {vector.shape}, but its last axis must be {size}."
            )
        return vector

    def _logs(self, vector: Array) -> Array:
        """The logarithm of every probability and rate, in the layout of `_support`."""
        base = np.where(self._support, 0, -np.inf).astype(vector.dtype)
        logs = jnp.broadcast_to(base, vector.shape[:-1] + base.shape)
        logs = logs.at[..., *np.nonzero(self._free)].set(vector)
        return jnp.where(self._sums_to_one, jax.nn.log_softmax(logs), logs)


@jax.jit
def _distribution(constrain: Constrain, vector: Array) -> Absorbing:
    return constrain._family.law(jnp.exp(constrain._logs(vector)))


@jax.jit
def _log_jacobian(constrain: Constrain, vector: Array) -> Array:
    return jnp.where(np.array(constrain._support), constrain._logs(vector), 0).sum((-2, -1))


def unconstrain(distribution: Absorbing) -> tuple[Float[Array, "*batch size"], Constrain]:
    """A flat real vector of logits and log rates, and the function that maps it back.

    `constrain(vector)` has the zeros of `distribution` and no others, works under every JAX
    transformation, and offers `constrain.log_jacobian(vector)`.

    Example:
        >>> vector, constrain = ph.unconstrain(ph.coxian([2.0, 1.0], [0.5]))
        >>> print(vector.shape, f"{constrain(vector - 1.0).mean() / constrain(vector).mean():.4f}")
        (3,) 2.7183
    """
    model = require_distribution(distribution, "distribution")
    require_concrete(distribution=model)
    table = free_table(model)
    members = (table > 0).reshape(-1, *table.shape[-2:])
    if not len(members):
        raise ValueError("`distribution` is an empty batch, with no zeros to see. Pass a member.")
    if not np.isfinite(table).all() or (members != members[0]).any():
        raise ValueError(
            "`distribution` must be finite, with the same zeros in every member of a batch. "
            "Unconstrain one member at a time."
        )
    constrain = Constrain(Family.of(model), tuple(map(tuple, members[0].tolist())))
    first = table[..., np.arange(table.shape[-1]), members[0].argmax(-1)]
    ratios = table / np.where(constrain._sums_to_one, first[..., None], 1)
    return jax.device_put(np.log(ratios[..., *np.nonzero(constrain._free)])), constrain
