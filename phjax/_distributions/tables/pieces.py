"""A survival function as smooth pieces, which meet at corners."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core.linear import clip, safe_multiply


class Pieces(NamedTuple):
    """The survival function of one loss, which is smooth for x > 0 but for jumps and kinks.

    Attributes:
        corners: Where those may lie, in any order. One at infinity is never reached.
        sf: From flat sizes and a flag for each size and corner: the formula that holds once the
            flagged corners are passed. It goes on smoothly beyond the next corner, if it `extends`.
        noise: The absolute error of its values, beside their rounding.
        is_capped: Whether the last corner is the largest, and `sf` is zero from there on.
        extends: Otherwise `sf` may ignore the flags, and holds only between its own corners.
        is_inverted: Whether `sf` comes from a Fourier series, and so has fewer digits.
    """

    corners: Float[Array, " corners"]
    sf: Callable[[Float[Array, " n"], Bool[Array, "n corners"]], Float[Array, " n"]]
    noise: Float[Array, ""]
    is_capped: bool = False
    extends: bool = True
    is_inverted: bool = False

    def above(self, origin: Array | float) -> "Pieces":
        """Those of (X - `origin`)+."""
        is_behind = self.corners <= origin

        def sf(x: Array, passed: Array) -> Array:
            return self.sf(origin + x, passed | is_behind[None])

        return self._replace(corners=jnp.where(is_behind, 0, self.corners - origin), sf=sf)

    def capped(self, limit: Array) -> "Pieces":
        """Those of min(X, `limit`)."""
        is_within = self.corners < limit

        def sf(x: Array, passed: Array) -> Array:
            return jnp.where(passed[:, -1], 0, self.sf(x, passed[:, :-1] & is_within[None]))

        corners = jnp.append(clip(self.corners, 0, limit), limit)
        return self._replace(corners=corners, sf=sf, is_capped=True)

    def scaled(self, factor: Array) -> "Pieces":
        """Those of `factor` * X."""

        def sf(x: Array, passed: Array) -> Array:
            return self.sf(x / factor, passed)

        return self._replace(corners=safe_multiply(self.corners, factor), sf=sf)
