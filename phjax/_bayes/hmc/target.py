"""The surrogate posterior that a trajectory follows: its gradient, and the ideal scales.

One reverse pass gives both. The surrogate takes two further arguments, at zero, whose derivatives
are the scales:

- A shift of the diagonal of T. The derivative of a log-likelihood in T[i, i] is the expected time
  that the paths spend in phase i, as in the E-step of EM.
- A shift of the clock's variables for each row alone. The derivatives are the scores of the rows,
  whose squares estimate the Fisher information.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._data import Rows
from ..._distributions.clocks.clock import Clock
from ..._likelihood import Model, row_terms
from .coordinates import Coordinates
from .surrogate import surrogate_log_probability
from .variables import Decoded, Parametrisation, Vector

# So many visits of the prior's mean length are added to each exposure. They keep the exposure of a
# phase that is rarely visited from changing much along a trajectory.
_ADDED_VISITS = 60
# The estimate of a clock's information is raised by this factor, since too low a one would make
# the steps unstable, and too high a one only makes them shorter.
_INFORMATION_MARGIN = 2


class SurrogateEvaluation(NamedTuple):
    """What a trajectory needs to know at some variables v.

    Attributes:
        log_prior: The log prior density of v.
        gradient: The gradient in v of the log prior plus the surrogate log-likelihood.
        ideal_coordinates: Those whose scales are the exposures and the informations at v.
    """

    log_prior: Float[Array, ""]
    gradient: Vector
    ideal_coordinates: Coordinates


def evaluate(
    parametrisation: Parametrisation, rows: Rows, weights: Float[Array, " rows"], variables: Vector
) -> SurrogateEvaluation:
    """The surrogate posterior at `variables`, for `rows` that count by these `weights`."""
    prior = parametrisation.prior
    zeta = parametrisation.zeta
    no_clock_shifts = jnp.zeros((len(rows), parametrisation.clock_size), zeta.dtype)
    derivatives = jax.jacrev(
        partial(_log_densities, parametrisation, rows, weights), argnums=(0, 1, 2), has_aux=True
    )
    (in_variables, in_diagonal, in_clock_shifts), decoded = derivatives(
        variables, jnp.zeros_like(zeta), no_clock_shifts
    )

    # The prior counts as an exposure of zeta, and expects a visit to last zeta / (total shape).
    # Truncation subtracts the time of its window, which the surrogate's error may turn negative.
    times = jnp.abs(in_diagonal[-1])
    exposures = times + zeta * (1 + _ADDED_VISITS / prior.nu.sum(1))
    log_information = jnp.zeros(0, zeta.dtype)
    if prior.clock is not None:
        # Each derivative is a row's score times its weight.
        squares = jnp.where(weights[:, None] > 0, in_clock_shifts[0] ** 2 / weights[:, None], 0)
        log_information = jnp.log(_INFORMATION_MARGIN * squares.sum(0) + prior.clock.deviations**-2)
    # The variables hold each rate times the clock's time at the centre, so exposures lose that.
    ideal = Coordinates(jnp.log(exposures) - decoded.log_central_time, log_information)
    return SurrogateEvaluation(decoded.log_prior, in_variables[0], ideal)


def _log_densities(
    parametrisation: Parametrisation,
    rows: Rows,
    weights: Float[Array, " rows"],
    variables: Vector,
    diagonal_shift: Float[Array, " p"],
    clock_shifts: Float[Array, "rows clock"],
) -> tuple[Float[Array, " entries"], Decoded]:
    """A vector of the surrogate log posterior, and last the log density for the exposures.

    They are one entry, except under right truncation. Its window would cancel the time that the
    paths spend, so a second entry leaves that window out. Also returns the decoded variables.
    """
    decoded = parametrisation.decode(variables)
    chain = decoded.model.chain
    chain = chain._replace(jumps=chain.jumps + jnp.diag(diagonal_shift))
    clocks = None
    if parametrisation.prior.clock is not None:
        offsets = variables[None, parametrisation.chain_size :] + clock_shifts
        shifted = parametrisation.prior.clock.clock_at(offsets[None])
        log_factors = decoded.log_central_time - parametrisation.log_central_time(shifted)
        clocks = _RowClocks(shifted, log_factors)

    log_probability = partial(surrogate_log_probability, sample_size=weights.sum())
    event, window = row_terms(Model(chain, clock=clocks), rows, log_probability)
    log_densities = [decoded.log_prior + (weights * (event - window)).sum()]
    if rows.kinds.right_truncation:
        log_densities.append((weights * (event - jnp.where(rows.right < np.inf, 0, window))).sum())
    return jnp.stack(log_densities), decoded


class _RowClocks(NamedTuple):
    """A clock for each row, whose time is multiplied by exp(`log_factors`).

    The factor stands for the change of the rates that goes with a shift of the clock's variables.
    With it, all rows can share one chain.
    """

    clocks: Clock
    log_factors: Float[Array, "1 rows"]

    @property
    def unit(self) -> Float[Array, "1 rows"]:
        """The unit of each row's clock."""
        return self.clocks.unit

    def read(self, x: Float[Array, "bounds rows"]) -> tuple[Array, Array]:
        """The times at the sizes `x`, and the logarithms of their derivatives."""
        times, log_rates = self.clocks.read(x)
        return times * jnp.exp(self.log_factors), log_rates + self.log_factors
