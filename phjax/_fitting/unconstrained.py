"""Distributions as flat real vectors, for optimisers, NUTS and neural networks."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._distributions.clocks import CLOCKS
from .._inputs import Numbers, as_float, require_concrete
from .family import Family, base_of, free_table, on_clock, require_law


class Constrain(eqx.Module):
    """The one-to-one map from real vectors to the distributions with one pattern of zeros.

    Leading axes of the vector become the batch shape.
    """

    _family: Family = eqx.field(static=True)
    # The entries of the table that are not zero.
    _support: tuple[tuple[bool, ...], ...] = eqx.field(static=True)
    _tail: str | None = eqx.field(static=True, default=None)
    # The unit and the power of a clock: a number if it is held, and `None` if it is in the vector.
    _held: tuple[float | None, ...] = eqx.field(static=True, default=())

    def __call__(self, vector: Numbers) -> Any:
        """The distribution that `vector` stands for."""
        return _distribution(self, self._checked(vector))

    def log_jacobian(self, vector: Numbers) -> Array:
        """log |det| of the map to the free rates, probabilities, unit and power.

        Add it to their log density.
        """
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
        vector, size = as_float(vector, "vector"), int(self._free.sum()) + self._held.count(None)
        if vector.shape[-1:] != (size,):
            raise ValueError(
                f"`vector` has shape {vector.shape}, but its last axis must be {size}."
            )
        return vector

    def _logs(self, vector: Array) -> Array:
        """The logarithm of every probability and rate, in the layout of `_support`."""
        base = np.where(self._support, 0, -np.inf).astype(vector.dtype)
        logs = jnp.broadcast_to(base, vector.shape[:-1] + base.shape)
        logs = logs.at[..., *np.nonzero(self._free)].set(vector[..., : self._free.sum()])
        return jnp.where(
            np.broadcast_to(self._sums_to_one, logs.shape), jax.nn.log_softmax(logs), logs
        )


@jax.jit
def _distribution(constrain: Constrain, vector: Array) -> Any:
    base, tail = constrain._family.law(jnp.exp(constrain._logs(vector))), constrain._tail
    if tail is None:
        return base
    free = iter(jnp.unstack(jnp.exp(vector[..., constrain._free.sum() :]), axis=-1))
    unit, power = (
        least + next(free) if held is None else held
        for held, least in zip(constrain._held, (0, CLOCKS[tail].least_power), strict=True)
    )
    return on_clock(base, tail, unit, power)


@jax.jit
def _log_jacobian(constrain: Constrain, vector: Array) -> Array:
    logs = constrain._logs(vector)[..., *np.nonzero(np.array(constrain._support))]
    return logs.sum(-1) + vector[..., constrain._free.sum() :].sum(-1)


def unconstrain(distribution: Any) -> tuple[Float[Array, "*batch size"], Constrain]:
    """A flat real vector of logits and log rates, and the function that maps it back.

    `constrain(vector)` has the zeros of `distribution` and no others, works under every JAX
    transformation, and offers `constrain.log_jacobian(vector)`.

    On a clock the vector ends with the log of `unit` and the log of `power`, less 1 for
    "lognormal". A Weibull `unit`, which the rates can stand for, is held, and so is a log-normal
    `power` of exactly 1.

    Example:
        >>> vector, constrain = ph.unconstrain(ph.coxian([2.0, 1.0], [0.5]))
        >>> print(vector.shape, f"{constrain(vector - 1.0).mean() / constrain(vector).mean():.4f}")
        (3,) 2.7183
    """
    model = require_law(distribution, "distribution")
    require_concrete(distribution=model)
    table = free_table(base_of(model))
    members = (table > 0).reshape(-1, *table.shape[-2:])
    if not len(members):
        raise ValueError("`distribution` is an empty batch, with no zeros to see. Pass a member.")
    if not np.isfinite(table).all() or (members != members[0]).any():
        raise ValueError(
            "`distribution` must be finite, with the same zeros in every member of a batch. "
            "Unconstrain one member at a time."
        )
    tail, (held, logs) = getattr(model, "tail", None), _of_clock(model)
    constrain = Constrain(Family.of(model), tuple(map(tuple, members[0].tolist())), tail, held)
    first = table[..., np.arange(table.shape[-1]), members[0].argmax(-1)]
    ratios = table / np.where(constrain._sums_to_one, first[..., None], 1)
    vector = np.concatenate([np.log(ratios[..., *np.nonzero(constrain._free)]), *logs], axis=-1)
    return jax.device_put(vector), constrain


def _of_clock(model: Any) -> tuple[tuple[float | None, ...], list[np.ndarray]]:
    """What `Constrain` holds of a clock, and the logarithms of the rest."""
    if base_of(model) is model:
        return (), []
    clock, held, logs = CLOCKS[model.tail], list[float | None](), []
    for name, free, least in (
        ("unit", clock.fits_unit, 0),
        ("power", clock.has_power, clock.least_power),
    ):
        values = np.asarray(getattr(model, name))
        if free and (values > least).all():
            held.append(None)
            logs.append(np.log(values - least)[..., None])
        elif (values == values.flat[0]).all():
            held.append(float(values.flat[0]))
        else:
            raise ValueError(
                f"`distribution` has a `{name}` that is held, and so must be the same in every "
                "member of a batch. Unconstrain one member at a time."
            )
    return tuple(held), logs
