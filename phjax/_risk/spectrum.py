"""The Laplace transform of the survival function of claims, at many points of a vertical line.

The range is cut into equal cells, each with Gauss's nodes, so that one FFT for each node gives all
the points. The first cell may hold any detail, or all of the law: it is cut into octaves, whose
weights are then moved to its own nodes. Finer cells, for more points, are interpolated.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from .._linear import dot, logarithm
from .._quadrature import coefficients, gauss, interpolation
from .severity import Severity

CELLS = 256  # In a period of the Fourier series.
TERMS = 2 * CELLS
_NODES, _OCTAVES = 24, 28


def damping(dtype: Any) -> float:
    """The line's real part, times the period. The next period adds an error of exp(-damping)."""
    return -0.58 * math.log(jnp.finfo(dtype).eps)


class Spectrum(NamedTuple):
    """For claims that are capped where their samples end."""

    s: Complex[Array, " terms"]
    transform: Complex[Array, " terms"]  # The integral of sf(x) exp(-sx).
    complement: Complex[Array, " terms"]  # That of sf(x) (1 - exp(-sx)), by no subtraction.


class Samples(NamedTuple):
    """sf(x) exp(`tilt` x) at the nodes of the panels: first the octaves, then the other cells."""

    values: Float[Array, "panels nodes"]
    width: Float[Array, ""]
    tilt: Float[Array, ""]

    @classmethod
    def of(cls, severity: Severity, width: Array, cells: int, tilt: Array) -> "Samples":
        """A cap must lie where two panels meet, as it does at a power of two times the `width`."""
        x = width * _panels(cells)[0].astype(width.dtype)
        values = severity.sf(x)
        tilted = jnp.exp(logarithm(values) + tilt * x)
        return cls(jnp.where(tilt == 0, values, tilted), width, tilt)

    def rule(self) -> tuple[Array, Array]:
        """The sizes x, and the weights that integrate sf(x) exp(`tilt` x) against them."""
        nodes, weights = _panels(len(self.values) - _OCTAVES)
        dtype = self.values.dtype
        return self.width * nodes.astype(dtype), self.width * weights.astype(dtype) * self.values

    def doubts(self) -> tuple[Array, Array]:
        """Where each panel lies, and about how far its integral may be off."""
        (x, weights), values = lax.stop_gradient((self.rule(), self.values))
        series = jnp.abs(dot(values, coefficients(_NODES)[:, [0, -2, -1]].astype(x.dtype)))
        unresolved = series[:, 1:].sum(1) / jnp.where(series[:, 0] > 0, series[:, 0], 1)
        return x.mean(1), weights.sum(1) * jnp.minimum(unresolved, 1) ** 2

    def spectrum(self, fineness: int) -> Spectrum:
        """At s = (damping + 2 pi i k) / period - `tilt`, for k below `fineness` times `TERMS`."""
        dtype, cells, width = self.values.dtype, fineness * CELLS, self.width / fineness
        weights = self._refined(fineness) * width
        k = lax.iota(dtype, fineness * TERMS)
        z = lax.complex(jnp.full_like(k, damping(dtype)), 2 * math.pi * k) / cells
        within = jnp.expm1(-z[None] * gauss(_NODES)[0].astype(z.dtype)[:, None])

        first, rest = weights[0], weights.at[0].set(0)
        damped = rest * jnp.exp(-z[0].real * lax.iota(dtype, len(rest)))[:, None]
        damped = jnp.pad(damped, ((0, -len(rest) % cells), (0, 0))).reshape(-1, cells, _NODES)
        waves = jnp.fft.fft(damped.sum(0).T)
        later = (waves[:, None] * (1 + within).reshape(_NODES, -1, cells)).sum(0).ravel()
        early = lax.complex(dot(first, within.real), dot(first, within.imag))

        x, tilted = self.rule()
        untilting = (tilted * jnp.expm1(-self.tilt * x)).sum()
        return Spectrum(
            z / like(width, z) - like(self.tilt, z),
            like(first.sum(), z) + early + later,
            like(untilting + rest.sum(), z) - later - early,
        )

    def _refined(self, fineness: int) -> Float[Array, "cells nodes"]:
        """The weights at the nodes of cells that are so many times narrower, in their width."""
        dtype, split = self.values.dtype, fineness.bit_length() - 1
        inner = _OCTAVES + 1 - split
        first = dot(self.values[:inner].ravel(), _gathering(split).astype(dtype))
        panels = [self.values[inner + k, None] for k in range(split)]
        panels.append(self.values[_OCTAVES + 1 :])
        cells = [
            dot(values, _spreading(2**k).astype(dtype)).reshape(-1, _NODES)
            for k, values in enumerate(panels)
        ]
        return jnp.concatenate([first[None], *cells])


def like(real: Array, model: Array) -> Array:
    """As a complex array, of the same precision as another."""
    return real.astype(model.dtype)


@cache
def _panels(cells: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights, in widths of a cell."""
    edges = np.concatenate([[0], 2.0 ** np.arange(-_OCTAVES, 0), np.arange(1, cells + 1)])
    (nodes, weights), widths = gauss(_NODES), np.diff(edges)[:, None]
    return edges[:-1, None] + widths * nodes, widths * weights


@cache
def _gathering(split: int) -> np.ndarray:
    """From values on the octaves below 2^-split to weights at the nodes of that one cell."""
    nodes, weights = (part[: _OCTAVES + 1 - split].ravel() * 2**split for part in _panels(1))
    return weights[:, None] * interpolation(_NODES, nodes).T


@cache
def _spreading(parts: int) -> np.ndarray:
    """From values on a panel to weights at the nodes of its equal parts."""
    nodes, weights = gauss(_NODES)
    if parts == 1:
        return np.diag(weights)
    fine = (np.arange(parts)[:, None] + nodes).ravel() / parts
    return interpolation(_NODES, fine) * np.tile(weights, parts)
