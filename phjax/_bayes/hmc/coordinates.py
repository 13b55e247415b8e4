"""Coordinates y for the variables v, in which the posterior has a curvature of at most about 1.

A rate times its exposure, the time spent in its phase, is an expected count of jumps, c. A start
weight is a count as it stands. The likelihood of c is roughly Poisson's, whose curvature is 1 in
2 sqrt(c). But that root has a border at zero, towards which the density is smooth only in log c.
The coordinate y with

    c = softplus(y)^2 / 4

joins the two: it is 2 sqrt(c) for a large count, and about log(c) / 2 for a small one.

The coordinate of a clock's variable is that variable times the root of its Fisher information.

The exposures and the informations are the scales. Their ideal values depend on the model, but a
trajectory is reversible only in fixed coordinates. So the scales are auxiliary random variables,
log-normal around their ideal values, and their density enters the acceptance ratio.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .variables import Vector

# The standard deviation of the logarithm of a scale. A smaller one would reject trajectories along
# which the ideal scales change, and a larger one would give poor coordinates.
_SCALE_DEVIATION = 1.0
# Below this, softplus(y) is exp(y) in double precision, and would soon underflow.
_EXPONENTIAL_BELOW = -36


class Coordinates(NamedTuple):
    """The map between the variables v and the position y, for fixed scales.

    Attributes:
        log_exposures: For each of the p phases, the logarithm of its exposure.
        log_information: The same of the information of each variable of the clock, if it has one.
    """

    log_exposures: Float[Array, " p"]
    log_information: Float[Array, " clock"]

    def perturbed(self, noise: Float[Array, " p+clock"]) -> "Coordinates":
        """Coordinates with scales drawn around these ideal ones, from standard normal `noise`."""
        of_exposures, of_information = self._split(_SCALE_DEVIATION * noise)
        return Coordinates(self.log_exposures + of_exposures, self.log_information + of_information)

    def log_prob(self, ideal: "Coordinates") -> Float[Array, ""]:
        """The log density with which `ideal.perturbed` gives these scales, up to a constant."""
        differences = jnp.concatenate(self) - jnp.concatenate(ideal)
        return -((differences / _SCALE_DEVIATION) ** 2).sum() / 2

    def position(self, variables: Vector) -> Vector:
        """y at v."""
        _, of_clock = self._split(variables)
        of_chain = _inverse_log_softplus(self._log_roots(variables))
        return jnp.append(of_chain, of_clock * self._root_information())

    def variables(self, position: Vector) -> Vector:
        """v at y."""
        of_chain, of_clock = self._split(position)
        of_chain = 2 * _log_softplus(of_chain) - self._log_factors()
        return jnp.append(of_chain, of_clock / self._root_information())

    def log_jacobians(self, position: Vector, variables: Vector) -> Vector:
        """log dv/dy of each variable, up to terms that are constant for fixed scales."""
        of_chain, of_clock = self._split(position)
        return jnp.append(self._log_slopes(of_chain, variables), jnp.zeros_like(of_clock))

    def pull_back(self, gradient: Vector, position: Vector, variables: Vector) -> Vector:
        """The gradient in y of log(f(v) |dv/dy|), from the `gradient` in v of log f."""
        y, _ = self._split(position)
        of_chain, of_clock = self._split(gradient)
        # With g = sigmoid(y) / softplus(y): dv/dy = 2 g, and d(log g)/dy = sigmoid(-y) - g.
        g = jnp.exp(self._log_slopes(y, variables))
        of_chain = g * (2 * of_chain - 1) + jax.nn.sigmoid(-y)
        return jnp.append(of_chain, of_clock / self._root_information())

    def _split(self, vector: Vector) -> tuple[Array, Array]:
        """The entries of a vector that belong to the chain, and those that belong to the clock."""
        size = len(vector) - len(self.log_information)
        return vector[:size], vector[size:]

    def _log_factors(self) -> Array:
        """log(4 c) - v for each variable of the chain: first the start weights, then the rates."""
        phases = len(self.log_exposures)
        return math.log(4) + jnp.pad(jnp.repeat(self.log_exposures, phases), (phases + 1, 0))

    def _log_roots(self, variables: Vector) -> Array:
        """log(2 sqrt(c)), which is log softplus(y), for each variable of the chain."""
        of_chain, _ = self._split(variables)
        return (of_chain + self._log_factors()) / 2

    def _log_slopes(self, y: Array, variables: Vector) -> Array:
        """The logarithm of the slope of log softplus, at the coordinates `y` of the chain."""
        return jax.nn.log_sigmoid(y) - self._log_roots(variables)

    def _root_information(self) -> Array:
        return jnp.exp(self.log_information / 2)


def _log_softplus(y: Array) -> Array:
    return jnp.where(y < _EXPONENTIAL_BELOW, y, jnp.log(jax.nn.softplus(y)))


def _inverse_log_softplus(logs: Array) -> Array:
    softplus = jnp.exp(logs)
    return jnp.where(logs < _EXPONENTIAL_BELOW, logs, softplus + jnp.log(-jnp.expm1(-softplus)))
