"""Slow, obvious references, in mpmath and SciPy, that share nothing with the library."""

import mpmath as mp
import numpy as np
from scipy import linalg


def random_model(rng, phases, *, decades=0.0, density=1.0, atom=0.0):
    """pi and T with rates spread over so many `decades`, and a share `density` of jumps."""
    jumps = rng.random((phases, phases)) * (rng.random((phases, phases)) < density)
    exits = rng.random(phases) * (rng.random(phases) < density)
    # A chain through all phases, with an exit at its end, makes sure that each can exit.
    jumps += np.diag(0.1 + rng.random(phases - 1), 1)
    exits[-1] += 0.1
    np.fill_diagonal(jumps, 0)
    T = jumps - np.diag(jumps.sum(1) + exits)
    T *= 10 ** rng.uniform(-decades / 2, decades / 2, (phases, 1))
    pi = rng.random(phases) * (rng.random(phases) < density)
    pi[0] += 0.1
    return (1 - atom) * pi / pi.sum(), T


def exact_chain(pi, T):
    """The start and the generator with the absorbing state. What is only rounding becomes zero."""
    p = len(pi)
    start, Q = mp.zeros(1, p + 1), mp.zeros(p + 1)
    for i in range(p):
        start[i] = mp.mpf(pi[i])
        for j in range(p):
            Q[i, j] = mp.mpf(T[i][j])
        Q[i, p] = -sum(Q[i, :p])
        if abs(Q[i, p]) < -1e-15 * Q[i, i]:
            Q[i, i], Q[i, p] = Q[i, i] + Q[i, p], 0
    start[p] = 1 - sum(start)
    if abs(start[p]) < 1e-15:
        start[p] = 0
    return start, Q


def exact_expm(Q, x):
    """exp(Qx) by a long series and squaring. Every entry is accurate, however small."""
    A = Q * mp.mpf(x)
    halvings = max(int(mp.log(mp.mnorm(A, "inf") + 1e-300, 2)) + 6, 0)
    A, term, total = A / mp.mpf(2) ** halvings, mp.eye(Q.rows), mp.eye(Q.rows)
    for k in range(1, Q.rows + 30):
        term = term * A / k
        total += term
    for _ in range(halvings):
        total = total * total
    return total


def exact_logs(start, Q, x):
    """The log density, log survival and log cdf."""
    p = Q.rows - 1
    row = start * exact_expm(Q, x)
    return [mp.log(value) for value in ((row[0, :p] * Q[:p, p])[0], sum(row[0, :p]), row[p])]


def assert_close(actual, expected, tolerance=1e-10):
    """Relative, and absolute below 1."""
    actual, expected = np.asarray(actual, float), np.asarray(expected, float)
    assert actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=tolerance / 2, atol=tolerance / 2)


def scipy_expm(A):
    """SciPy's formula for triangular matrices loses digits at nearly equal rates, so avoid it."""
    return linalg.expm(A + 1e-300)
