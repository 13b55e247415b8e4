"""Ruin and totals by routes that share nothing with phjax: collocation, lattices, closed forms.

A law is given by plain NumPy functions.
"""

import math
from functools import cache
from itertools import pairwise, product

import mpmath as mp
import numpy as np
from numpy.polynomial import legendre
from scipy import linalg, optimize, signal

DEGREE = 14


def rule(edges, count=20):
    nodes, weights = legendre.leggauss(count)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()


def integral(function, lower, upper=1e90):
    """Over octaves from the lower end."""
    if lower >= upper:
        return 0.0
    steps = 2.0 ** np.arange(-60, math.log2(upper - lower), 0.5)
    x, weights = rule(np.concatenate([[lower], lower + steps, [upper]]))
    return weights @ function(x)


def volterra(free, kernel, edges, corners=()):
    """The solution of f(u) = free(u) + the integral over x < u of kernel(u, x) f(u - x).

    It is a polynomial on each panel, found one panel after another.
    """
    series = np.zeros((len(edges) - 1, DEGREE))

    def basis(y):
        panel = np.clip(np.searchsorted(edges, y) - 1, 0, len(series) - 1)
        place = 2 * (y - edges[panel]) / np.diff(edges)[panel] - 1
        return panel, legendre.legvander(place, DEGREE - 1)

    for k, bounds in enumerate(pairwise(edges)):
        nodes, matrix, known = rule(np.array(bounds), DEGREE)[0], [], []
        for u in nodes:
            # Each half of the range is measured from its own end, where the detail is.
            knots = np.concatenate([edges, corners, u - edges, u - np.array(corners), [0, u / 2]])
            near, weights = rule(np.unique(knots[(knots >= 0) & (knots <= u / 2)]), 12)
            weights = np.tile(weights, 2) * kernel(u, np.concatenate([near, u - near]))
            panel, values = basis(np.concatenate([u - near, near]))
            matrix.append(basis(np.array([u]))[1][0] - weights[panel == k] @ values[panel == k])
            known.append(free(u) + weights @ (values * series[panel]).sum(1))
        series[k] = linalg.solve(matrix, known)

    def solution(y):
        panel, values = basis(np.asarray(y, float))
        return (values * series[panel]).sum(1)

    return solution


def panels(top, corners=(), bottom=1e-12):
    small, large = np.geomspace(bottom, 0.01, round(-math.log2(100 * bottom)), endpoint=False), 0.01
    large *= 2 ** np.arange(0, math.log2(100 * top) + 0.34, 1 / 3)
    return np.unique(np.concatenate([[0], small, large, [c for c in corners if c < top]]))


def ruin(sf, pace, capitals, cap=1e90):
    """Ultimate ruin, with `pace` claims for each unit of premium, from the renewal equation."""
    corners = cap * np.arange(1, 9)
    return volterra(
        lambda u: pace * integral(sf, u, cap),
        lambda _, x: pace * np.where(x < cap, sf(x), 0),
        panels(max(capitals), corners),
        corners[:1],
    )(capitals)


def far_ruin(sf, pace, capitals, top):
    """Cramér and Lundberg's asymptote, for claims that do not pass `top`."""
    x, weights = rule(np.append(0, top * 2 ** np.arange(-40, 0.1, 0.125)))
    weights *= pace * sf(x)
    root = optimize.brentq(lambda R: weights @ np.exp(R * x) - 1, 0, 600 / top, rtol=1e-15)
    return (
        (1 - weights.sum()) / (root * (weights * x) @ np.exp(root * x)) * np.exp(-root * capitals)
    )


def total_sf(pdf, mean, variance, points, top):
    """From Panjer's equation for the density, which must be negligible beyond `top`."""
    spread = variance / mean - 1
    a, one = spread / (1 + spread), mean / (1 + spread)
    nothing = (1 + spread) ** (-mean / spread) if spread else math.exp(-mean)
    edges = panels(top, bottom=1e-20)
    density = volterra(
        lambda u: nothing * one * pdf(u), lambda u, x: (a + (one - a) * x / u) * pdf(x), edges
    )
    rules = [rule(np.append(x, edges[edges > x])) for x in points]
    return np.array([weights @ density(x) for x, weights in rules])


def capped_exponential_total_sf(cap, mean, x, most=90):
    """For a Poisson number of unit exponentials, each capped, by inclusion and exclusion."""
    with mp.workdps(50):
        return float(
            1
            - mp.fsum(
                mp.exp(-mean - k * mp.mpf(cap))
                * mp.mpf(mean) ** n
                / (mp.factorial(k) * mp.factorial(n - k) ** 2)
                * (mp.mpf(x) - k * cap) ** (n - k)
                * mp.hyp1f1(n, n - k + 1, k * cap - mp.mpf(x), zeroprec=400)
                for n in range(most)
                for k in range(min(n, int(x / cap)) + 1)
            )
        )


def ruin_by(sf, pace, capital, income, step):
    """Ruin until `income` is earned, for claims on ever finer lattices, extrapolated."""

    def on_lattice(step):
        start, steps = round(capital / step), round(income / step)
        edges = step * np.arange(start + steps + 2)
        x, weights = rule(edges, 8)
        areas = (weights * sf(x)).reshape(-1, 8).sum(1)
        areas[0] = integral(sf, 0, step)
        masses = -np.diff(areas / step, prepend=1)
        term = earned = np.eye(1, len(masses))[0]
        for n in range(1, 12):
            term = signal.fftconvolve(term, masses)[: len(masses)] * pace * step / n
            earned = earned + term
        paid = np.ones(1)
        for j in range(steps):
            paid = signal.fftconvolve(paid, earned[: start + j + 1])[: start + j + 1]
        return 1 - paid.sum() * math.exp(-pace * income)

    values = np.array([on_lattice(step / 2**k) for k in range(3)])
    for order in (1, 2):
        values = values[1:] + np.diff(values) / (2**order - 1)
    return values[0]


def ruin_by_far(sf, paces, capitals, incomes, cap=1e90, terms=32):
    """The same for large capitals, in shape (paces, capitals, incomes), and a bound on its error.

    Gerber and Shiu's double transform is inverted on the real line by Stehfest's rule, in 70
    digits. The bound is the change from four terms fewer.
    """
    top = min(cap, 1e5 * max(*capitals, *incomes))
    octaves = np.arange(-math.log2(top) // 1 - 24, 0.1, 0.5)
    sizes, weights = rule(np.append(0, top * 2**octaves), 6)
    weights *= sf(sizes)
    nodes = [(mp.mpf(x), mp.mpf(w)) for x, w in zip(sizes, weights, strict=True) if w > 1e-30]

    @cache
    def transform(s):
        """That of `sf`, and its slope."""
        terms = [
            (w * mp.exp(-s * x), -x) for x, w in nodes[: np.searchsorted(sizes, 170 / float(s))]
        ]
        return mp.fsum(term for term, _ in terms), mp.fdot(terms)

    @cache
    def at_root(pace, kill):
        def excess(r):
            return r / float(kill) * (1 - float(pace) * weights @ np.exp(-r * sizes)) - 1

        r = mp.mpf(optimize.brentq(excess, float(kill), 1e3 * float(kill), xtol=1e-300))
        for _ in range(3):
            value, slope = transform(r)
            step = (r * (1 - pace * value) - kill) / (1 - pace * (value + r * slope))
            r -= step
        return value - slope * step

    def inverted(pace, capital, income, count):
        total, factors = 0, list(enumerate(stehfest_weights(count), 1))
        for (i, first), (j, second) in product(factors, repeat=2):
            s, kill = i * mp.ln2 / capital, j * mp.ln2 / income
            gap = pace * (at_root(pace, kill) - transform(s)[0])
            total += first * second * gap / (s - kill - pace * s * transform(s)[0]) / kill
        return float(total * mp.ln2**2 / capital / income)

    with mp.workdps(70):
        cases = list(product(*(map(mp.mpf, x) for x in (paces, capitals, incomes))))
        fine, rough = (np.array([inverted(*c, n) for c in cases]) for n in (terms, terms - 4))
    return fine.reshape(len(paces), len(capitals), -1), np.abs(fine - rough).max()


@cache
def stehfest_weights(count):
    half = count // 2

    def term(k, j):
        return j ** (half + 1) * math.comb(half, j) * math.comb(2 * j, j) * math.comb(j, k - j)

    sums = [
        sum(term(k, j) for j in range((k + 1) // 2, min(k, half) + 1)) for k in range(1, count + 1)
    ]
    return [(-1) ** (k + half) * mp.mpf(x) / math.factorial(half) for k, x in enumerate(sums, 1)]
