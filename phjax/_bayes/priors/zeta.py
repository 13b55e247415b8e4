"""The two laws of zeta, the rate of the gamma priors on the rates out of each phase.

Both have the same methods. Neither draws anything itself: it names the shapes of the gamma variates
that it needs, and is then given them, so that one rejection loop serves a whole update.

For each phase, `total_shapes` is the sum of the shapes of its rates, and `total_rates` their sum.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import betaln, logsumexp
from jaxtyping import Array, Float

PerPhase: TypeAlias = Float[Array, " p"]

# The nodes of the trapezoidal rule reach sinh(8) = 1500 widths from the mode, for the slow decay
# that small shapes give. So many of them resolve the integrand nearly to double precision.
_NODE_RANGE = 8
_NODES = 801
# exp(-exp(50)) is zero in any precision, and exp(50) does not overflow in any.
_LARGEST_LOG_DECAY = 50


class FixedZeta(NamedTuple):
    """The zeta of a `Prior`, which is a constant."""

    zeta: PerPhase

    def initial(self, total_shapes: PerPhase, total_rates: PerPhase) -> PerPhase:
        """The zeta with which a Markov chain starts."""
        return self.zeta

    def prior_shapes(self) -> tuple[PerPhase, ...]:
        """The shapes of the variates that `from_prior` needs: none."""
        return ()

    def from_prior(self, variates: list[PerPhase]) -> PerPhase:
        """A draw of zeta from the prior."""
        return self.zeta

    def update_shapes(self, total_shapes: PerPhase) -> tuple[PerPhase, ...]:
        """The shapes of the variates that `updated` needs: none."""
        return ()

    def updated(self, variates: list[PerPhase], zeta: PerPhase, total_rates: PerPhase) -> PerPhase:
        """The next zeta, given the current one and the rates."""
        return self.zeta

    def log_expected_kernel(self, total_shapes: PerPhase, total_rates: PerPhase) -> PerPhase:
        """log(zeta^n exp(-zeta t)), for total shape n and total rate t."""
        return total_shapes * jnp.log(self.zeta) - self.zeta * total_rates


class RandomZeta(NamedTuple):
    """The zeta of a `HyperPrior`: gamma(r, rate theta), where theta is gamma(c, rate d)."""

    r: PerPhase
    c: PerPhase
    d: PerPhase

    def initial(self, total_shapes: PerPhase, total_rates: PerPhase) -> PerPhase:
        """The zeta with which a Markov chain starts: the one that expects these total rates."""
        return total_shapes / total_rates

    def prior_shapes(self) -> tuple[PerPhase, ...]:
        """The shapes of the variates that `from_prior` needs: for theta, and for zeta."""
        return self.c, self.r

    def from_prior(self, variates: list[PerPhase]) -> PerPhase:
        """A draw of zeta from the prior."""
        for_theta, for_zeta = variates
        theta = for_theta / self.d
        return for_zeta / theta

    def update_shapes(self, total_shapes: PerPhase) -> tuple[PerPhase, ...]:
        """The shapes of the variates that `updated` needs: for theta, and for zeta."""
        return self.r + self.c, self.r + total_shapes

    def updated(self, variates: list[PerPhase], zeta: PerPhase, total_rates: PerPhase) -> PerPhase:
        """The next zeta: theta given the current one, and then zeta given theta and the rates."""
        for_theta, for_zeta = variates
        theta = for_theta / (zeta + self.d)
        return for_zeta / (theta + total_rates)

    def log_expected_kernel(self, total_shapes: PerPhase, total_rates: PerPhase) -> PerPhase:
        """log E[zeta^n exp(-zeta t)] under the prior, for total shape n and total rate t.

        With a = n + r, b = r + c and z = d t, the expectation is d^n / B(r, c) times the integral
        over s = log(zeta / d) of

            exp(a s - z e^s) / (1 + e^s)^b.

        That is log-concave. The trapezoidal rule runs over a grid that is dense at its mode, and
        spreads out exponentially.
        """
        a = total_shapes + self.r
        b = self.r + self.c
        z = self.d * total_rates
        # At the mode, e^s solves z x^2 + (z + b - a) x = a. Each branch avoids a cancellation.
        linear = z + b - a
        root = jnp.abs(linear) + jnp.sqrt(linear**2 + 4 * a * z)
        mode = lax.stop_gradient(jnp.where(linear > 0, 2 * a / root, root / (2 * z)))
        curvature = z * mode + b * mode / (1 + mode) ** 2
        width = lax.stop_gradient(1 / jnp.sqrt(1 + curvature))

        nodes, spacing = np.linspace(-_NODE_RANGE, _NODE_RANGE, _NODES, retstep=True, dtype=z.dtype)
        s = jnp.log(mode)[None] + width[None] * np.sinh(nodes)[:, None]
        log_weights = jnp.log(float(spacing) * width[None] * np.cosh(nodes)[:, None])
        decay = jnp.exp(jnp.minimum(s + jnp.log(z)[None], _LARGEST_LOG_DECAY))
        log_integrand = a[None] * s - decay - b[None] * jax.nn.softplus(s)
        log_integral = logsumexp(log_integrand + log_weights, 0)
        return total_shapes * jnp.log(self.d) + log_integral - betaln(self.r, self.c)
