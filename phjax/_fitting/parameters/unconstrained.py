"""Distributions as flat real vectors, for optimisers, NUTS and neural networks."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.inputs import Numbers, as_float, require_concrete
from ..._core.programs import program
from ..._distributions.clocks.clock_types import CLOCKS
from ..._likelihood import Family, require_law
from ..._likelihood.model import Distribution
from .laws import AnyLaw, clocked, on_clock, tail_of
from .tables import law_of_table, table_of_law


class Constrain(eqx.Module):
    """The one-to-one map from real vectors to the distributions with one pattern of zeros.

    A vector has the log of each rate and the logit of each probability against the first of its
    row, in the order of the table. Then come the logs of the free parameters of a clock. Leading
    axes of the vector become the batch shape.
    """

    _family: Family = eqx.field(static=True)
    # For each entry of the table, whether it is positive.
    _support: tuple[tuple[bool, ...], ...] = eqx.field(static=True)
    _tail: str | None = eqx.field(static=True, default=None)
    # The unit and the power of a clock: a number if it is held, and `None` if it is in the vector.
    _held: tuple[float | None, ...] = eqx.field(static=True, default=())

    def __call__(self, vector: Numbers) -> AnyLaw:
        """The distribution that `vector` stands for."""
        return _distribution(self, self._as_vector(vector))

    def log_jacobian(self, vector: Numbers) -> Array:
        """log |det| of the map to the free rates, probabilities, unit and power.

        Add it to their log density. It has the batch shape of `vector`.
        """
        return _log_jacobian(self, self._as_vector(vector))

    @property
    def _sums_to_one(self) -> np.ndarray:
        """For each row of the table, whether it holds probabilities. Of shape (p + 1, 1)."""
        is_first = np.arange(len(self._support)) == 0
        return is_first[:, None] | self._family.discrete

    @property
    def _is_free(self) -> np.ndarray:
        """The support, less the first entry of each row of probabilities, whose logit is 0."""
        support = np.array(self._support)
        is_reference = self._sums_to_one & (support.cumsum(-1) == 1)
        return support & ~is_reference

    @property
    def _chain_size(self) -> int:
        """The length of the part of a vector that belongs to the chain."""
        return int(self._is_free.sum())

    def _as_vector(self, vector: Numbers) -> Array:
        array = as_float(vector, "vector")
        size = self._chain_size + self._held.count(None)
        if array.shape[-1:] != (size,):
            raise ValueError(f"`vector` has shape {array.shape}, but its last axis must be {size}.")
        return array

    def _log_table(self, vector: Array) -> Array:
        """The log of every entry of the table, of shape (..., p + 1, p + 1)."""
        fixed = np.where(self._support, 0, -np.inf).astype(vector.dtype)
        logs = jnp.broadcast_to(fixed, vector.shape[:-1] + fixed.shape)
        logs = logs.at[..., *np.nonzero(self._is_free)].set(vector[..., : self._chain_size])
        sums_to_one = np.broadcast_to(self._sums_to_one, logs.shape)
        return jnp.where(sums_to_one, jax.nn.log_softmax(logs), logs)


@program
def _distribution(constrain: Constrain, vector: Array) -> Distribution:
    base = law_of_table(constrain._family, jnp.exp(constrain._log_table(vector)))
    if constrain._tail is None:
        return base
    held_unit, held_power = constrain._held
    free = jnp.exp(vector[..., constrain._chain_size :])
    unit = free[..., 0] if held_unit is None else held_unit
    least_power = CLOCKS[constrain._tail].least_power
    power = least_power + free[..., -1] if held_power is None else held_power
    return on_clock(base, constrain._tail, unit, power)


@program
def _log_jacobian(constrain: Constrain, vector: Array) -> Array:
    # For an exponential, and for a softmax too, the determinant is the product of the results.
    of_chain = constrain._log_table(vector)[..., *np.nonzero(np.array(constrain._support))]
    of_clock = vector[..., constrain._chain_size :]
    return of_chain.sum(-1) + of_clock.sum(-1)


def unconstrain(distribution: Distribution) -> tuple[Float[Array, "*batch size"], Constrain]:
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
    law = require_law(distribution, "distribution")
    require_concrete(distribution=law)
    table = table_of_law(law._base)
    support = _common_support(table)
    held, clock_logs = _split_clock(law)
    constrain = Constrain(Family.of(law), tuple(map(tuple, support.tolist())), tail_of(law), held)
    first_of_row = table[..., np.arange(table.shape[-1]), support.argmax(-1)]
    ratios = table / np.where(constrain._sums_to_one, first_of_row[..., None], 1)
    chain_logs = np.log(ratios[..., *np.nonzero(constrain._is_free)])
    return jax.device_put(np.concatenate([chain_logs, *clock_logs], axis=-1)), constrain


def _common_support(tables: np.ndarray) -> np.ndarray:
    """Where the tables of a batch are positive, which must be the same for all of them."""
    supports = (tables > 0).reshape(-1, *tables.shape[-2:])
    if not len(supports):
        raise ValueError("`distribution` is an empty batch, with no zeros to see. Pass a member.")
    if not np.isfinite(tables).all() or (supports != supports[0]).any():
        raise ValueError(
            "`distribution` must be finite, with the same zeros in every member of a batch. "
            "Unconstrain one member at a time."
        )
    return supports[0]


def _split_clock(law: Distribution) -> tuple[tuple[float | None, ...], list[np.ndarray]]:
    """`Constrain._held` for the clock of a law, and the logs of its free parameters."""
    if tail_of(law) is None:
        return (), []
    clock_type = law._clock_type
    held: list[float | None] = []
    logs = []
    for name, values, can_be_fitted, least in (
        ("unit", np.asarray(clocked(law).unit), clock_type.fits_unit, 0),
        ("power", np.asarray(clocked(law).power), clock_type.has_power, clock_type.least_power),
    ):
        if can_be_fitted and (values > least).all():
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
