"""A model as a vector v of unconstrained variables, and the prior density of that vector.

For p phases, v holds in this order:

- p + 1 logarithms of start weights, which are the starting probabilities and the atom times a
  common total. The total is an auxiliary variable, log-normal around the number of observations, so
  that each weight is about a count.
- p * p logarithms of rates, with the exit rates on the diagonal. On a clock, each rate is first
  multiplied by the time that the clock shows at a central value of the data. A change of the clock
  then leaves the survival probability at that value as it is.
- On a clock, the logarithms of its unit and its power, less those of their prior medians.

A variable that the prior fixes is not free, and is held at zero.
"""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.linear import diagonal, with_diagonal
from ..._data import Rows
from ..._distributions.clocks.clock import Clock
from ..._likelihood import Model
from ..data import geometric_mean
from ..laws import clock_of
from ..priors import CompletePrior
from ..priors.conjugate import chain_of, smallest_exit_rates
from ..variates import smallest_gamma

# An entry for each variable.
Vector: TypeAlias = Float[Array, " variables"]

# A value within this factor of its floor is at the floor, but for rounding.
_AT_FLOOR = 1.01


class Decoded(NamedTuple):
    """What a vector of variables stands for.

    Attributes:
        model: The chain, with every free entry raised to its floor, and the clock.
        log_prior: The log prior density of the variables given zeta, up to a constant.
        log_central_time: The logarithm of the clock's time at the central value, or 0 without one.
    """

    model: Model
    log_prior: Float[Array, ""]
    log_central_time: Float[Array, ""]


class Parametrisation(NamedTuple):
    """The map between models and variables, with all that stays fixed during one update.

    Attributes:
        prior: The prior.
        zeta: The current rates of its gamma laws.
        median_total: The median of the total of the start weights. The variance of the total's
            logarithm is one over this, as for a Poisson count.
        central_value: The geometric mean of the data.
    """

    prior: CompletePrior
    zeta: Float[Array, " p"]
    median_total: Float[Array, ""]
    central_value: Float[Array, ""]

    @classmethod
    def of(
        cls, prior: CompletePrior, zeta: Float[Array, " p"], rows: Rows, size: Float[Array, ""]
    ) -> "Parametrisation":
        """For data like these `rows`, which count as `size` observations."""
        median_total = size + prior.start_shapes.sum()
        return cls(prior, zeta, median_total, geometric_mean(rows, rows.midpoints))

    @property
    def chain_size(self) -> int:
        """The number of variables of the chain."""
        return self.prior.phases + 1 + self.prior.phases**2

    @property
    def clock_size(self) -> int:
        """The number of variables of the clock: 2, or 0 without one."""
        return 0 if self.prior.clock is None else 2

    @property
    def is_free(self) -> Bool[Array, " variables"]:
        """Which variables the prior leaves free."""
        of_chain = self.prior.shapes > 0
        if self.prior.clock is None:
            return of_chain
        return jnp.append(of_chain, self.prior.clock.is_free)

    def encode(
        self, model: Model, total_noise: Float[Array, ""], u_below_floor: Float[Array, " chain"]
    ) -> Vector:
        """Variables of `model`, drawn from their law given the model.

        A standard normal `total_noise` gives the total of the start weights. A value that is held
        at its floor stands for any below it. There the likelihood is flat and the prior density
        goes as value^(shape - 1), from which the uniform numbers `u_below_floor` draw.
        """
        chain = model.chain
        clock = clock_of(model)
        total = self.median_total * jnp.exp(total_noise / jnp.sqrt(self.median_total))
        rates = with_diagonal(chain.jumps, chain.exits)
        values = jnp.append(chain.starts * total, rates)
        exit_floors = jnp.append(jnp.zeros_like(chain.starts), jnp.diag(smallest_exit_rates(rates)))
        floors = jnp.maximum(self._smallest_values(), exit_floors)
        below_floor = jnp.log(floors) + jnp.log(u_below_floor) / self.prior.shapes
        variables = jnp.where(values <= _AT_FLOOR * floors, below_floor, jnp.log(values))
        if self.prior.clock is not None and clock is not None:
            variables += jnp.where(self._is_rate(), self.log_central_time(clock), 0)
            variables = jnp.append(variables, self.prior.clock.offsets_of(clock))
        return jnp.where(self.is_free, variables, 0)

    def decode(self, variables: Vector) -> Decoded:
        """The model at `variables`, and their prior density."""
        phases = self.prior.phases
        logs, offsets = jnp.split(variables, [self.chain_size])
        clock = None
        log_clock_prior = jnp.zeros((), variables.dtype)
        log_central_time = jnp.zeros((), variables.dtype)
        if self.prior.clock is not None:
            clock = self.prior.clock.clock_at(offsets)
            log_clock_prior = self.prior.clock.log_offset_density(clock)
            log_central_time = self.log_central_time(clock)
            logs -= jnp.where(self._is_rate(), log_central_time, 0)
        is_free = self.prior.shapes > 0
        values = jnp.where(is_free, jnp.exp(logs), 0)
        floored = jnp.where(is_free, jnp.maximum(values, self._smallest_values()), 0)
        start_weights, rates = jnp.split(floored, [phases + 1])
        chain = chain_of(start_weights, rates.reshape(phases, phases))

        # The logarithm of a gamma variable x has the density x^shape exp(-zeta x). The weights over
        # their total are Dirichlet, and the total is log-normal. The diagonal of T is minus the sum
        # of each phase's rates.
        log_total = jnp.log(values[: phases + 1].sum())
        log_prior = (self.prior.shapes * logs).sum() + (self.zeta * diagonal(chain.jumps)).sum()
        log_prior -= self.prior.start_shapes.sum() * log_total
        log_prior -= self.median_total / 2 * (log_total - jnp.log(self.median_total)) ** 2
        return Decoded(Model(chain, clock=clock), log_prior + log_clock_prior, log_central_time)

    def log_central_time(self, clock: Clock) -> Array:
        """The log of the time that a clock, or each of a batch, shows at the central value."""
        time, _ = clock.read(jnp.broadcast_to(self.central_value, clock.unit.shape))
        return jnp.log(time)

    def _is_rate(self) -> Bool[np.ndarray, " chain"]:
        """Which variables of the chain are rates."""
        return np.arange(self.chain_size) > self.prior.phases

    def _smallest_values(self) -> Float[Array, " chain"]:
        """The floors of the start weights and the rates: the least that the prior's draws give."""
        phases = self.prior.phases
        gamma_rates = jnp.pad(jnp.repeat(self.zeta, phases), (phases + 1, 0), constant_values=1)
        return smallest_gamma(self.zeta.dtype) / gamma_rates
