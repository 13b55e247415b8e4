"""Totals, portfolios and ruin for claims on ever finer lattices. It shares nothing with phjax.

A claim is rounded at random to the two lattice points beside it, which keeps its mean. The error is
then of the order of the step squared, and extrapolation removes that. Corners must lie on the
lattice. Each result comes with its doubt: how far the last extrapolation has moved it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft

# Each lattice has so many times the cells of the one before, so that midpoints stay midpoints.
RATIO = 3
# The FFT covers four times the range, damped by e^-DAMPING, so that nothing wraps around.
DAMPING = 24


class Claims(NamedTuple):
    """Claims with the NumPy function `sf`, and their count. A `mean` of `None` is one claim."""

    sf: Callable
    mean: float | None = None
    variance: float | None = None


class Estimate(NamedTuple):
    value: np.ndarray
    doubt: np.ndarray


def extrapolated(values, ratio=RATIO):
    """From three lattices, the coarsest first."""
    values = np.asarray(values)
    once = values[1:] + np.diff(values, axis=0) / (ratio**2 - 1)
    change = (once[1] - once[0]) / (ratio**3 - 1)
    return Estimate(once[1] + change, np.abs(change))


def gauss(starts, widths, count):
    nodes, weights = np.polynomial.legendre.leggauss(count)
    widths = np.asarray(widths)[..., None] / 2
    return starts[:, None] + widths * (nodes + 1), widths * weights


def tail_integral(sf, start, end=1e120):
    """The integral of sf from `start`, over panels that grow by a factor of 2^(1/16)."""
    if start >= end:
        return 0.0
    edges = np.r_[0, 2 ** np.arange(-100, np.log2(end - start), 1 / 16), end - start]
    x, weights = gauss(start + edges[:-1], np.diff(edges), 12)
    return (sf(x) * weights).sum()


def cell_means(function, step, cells):
    """The mean of a falling function over each cell."""
    means = np.zeros(cells)
    used = np.count_nonzero(function(step * np.arange(1, cells)) > 1e-25) + 1
    for first, last, count in ((1, min(used, 2000), 24), (2000, used, 4)):
        x, weights = gauss(step * np.arange(first, last), step, count)
        means[first : first + len(x)] = (function(x) * weights).sum(1) / step
    means[0] = tail_integral(function, 0, step) / step
    return means


def coarser(means, ratio=RATIO):
    """The cell means on all three lattices, from those on the finest."""
    return [means.reshape(-1, ratio**k).mean(1) for k in (2, 1, 0)]


def sum_tails(lines, means):
    """P(S > k steps) for each k, from the cell means of each line's sf."""
    cells = len(means[0])
    size = fft.next_fast_len(4 * cells, real=True)
    damping = np.exp(-DAMPING / size * np.arange(cells))
    difference = -np.expm1(-(DAMPING + 2j * np.pi * np.arange(size // 2 + 1)) / size)
    logs = 0
    for line, own in zip(lines, means, strict=True):
        w = difference * fft.rfft(own * damping, size)
        if line.mean is None:
            logs = logs + log1p(-w)
        elif line.variance in (None, line.mean):
            logs = logs - line.mean * w
        else:
            spread = line.variance / line.mean - 1
            logs = logs - line.mean / spread * log1p(spread * w)
    return fft.irfft(-np.expm1(logs) / difference, size)[:cells] / damping


def log1p(z):
    """NumPy's own loses the digits of a small complex number."""
    square = np.maximum(z.real * (2 + z.real) + z.imag**2, -1 + 1e-16)
    modulus = np.where(np.abs(z) < 0.5, np.log1p(square) / 2, np.log(np.abs(1 + z) + 1e-300))
    return modulus + 1j * np.arctan2(z.imag, 1 + z.real)


def tails(lines, step, cells):
    """`sum_tails` on all three lattices, the first of which has this `step` and so many `cells`."""
    means = [coarser(cell_means(line.sf, step / RATIO**2, cells * RATIO**2)) for line in lines]
    return [sum_tails(lines, own) for own in zip(*means, strict=True)]


def sf_at_midpoints(tails):
    """P(S > x) in the middle of each cell of the first lattice."""
    return extrapolated([tail[RATIO**k // 2 :: RATIO**k] for k, tail in enumerate(tails)])


def limited_means(tails, step):
    """E min(S, x) at the end of each cell of the first lattice."""
    areas = [tail.reshape(-1, RATIO**k).mean(1) for k, tail in enumerate(tails)]
    return extrapolated(step * np.cumsum(areas, axis=1, dtype=np.longdouble).astype(float))


def ruin_at_midpoints(sf, mean, loading, step, cells):
    """Ultimate ruin, as a geometric sum of ladder heights, for claims of this `mean`."""
    fine, count = step / RATIO**2, cells * RATIO**2
    areas = cell_means(sf, fine, count) * fine
    stop_losses = mean - np.cumsum(areas, dtype=np.longdouble).astype(float)
    x, weights = gauss(fine * np.arange(count), fine, 6)
    within = (sf(x) * (x[:1] * weights)).sum(1) / fine
    within[0] = tail_integral(lambda x: x * sf(x), 0, fine) / fine
    heights = Claims(sf, 1 / loading, (1 + loading) / loading**2)
    means = coarser((stop_losses + within) / mean)
    return sf_at_midpoints([sum_tails([heights], [own]) for own in means])


def ruin_within(sf, pace, step, start, steps):
    """Ruin from `start` steps of capital, until so many `steps` of income are earned.

    `pace` claims come in a unit of income. After each step, the paths that are ruined are dropped.
    """
    finest = cell_means(sf, step / 4, 4 * (start + steps))
    values = []
    for k, means in enumerate(coarser(finest, 2)):
        masses = -np.diff(sum_tails([Claims(sf, pace * step / 2**k)], [means]), prepend=1)
        size = fft.next_fast_len(2 * len(masses), real=True)
        in_a_step = fft.rfft(masses, size)
        paid = np.ones(1)
        for reserve in range(start * 2**k, len(masses)):
            paid = fft.irfft(fft.rfft(paid, size) * in_a_step, size)[: reserve + 1]
        values.append(1 - paid.sum())
    return extrapolated(values, 2)
