"""Slow, plain and independent answers to check the risk models against."""

import mpmath
import numpy as np
from scipy import integrate, special, stats


def exponential_claims_ruin(mean, rate, premium, capital):
    load = rate * mean / premium
    return load * np.exp(-(1 - load) * np.asarray(capital) / mean)


def renewal_ruin(claims, waits, premium, capitals):
    """From the roots of Lundberg's equation with positive real part, in 60 digits.

    Psi spans the stable invariant subspace of the fluid's rate matrix. No atoms.
    """
    with mpmath.workdps(60):
        (pi, T), (alpha, S) = (
            (mpmath.matrix([np.asarray(x.pi).tolist()]), mpmath.matrix(np.asarray(x.T).tolist()))
            for x in (claims, waits)
        )
        p, n = T.rows, S.rows
        t, s = -T * mpmath.ones(p, 1), -S * mpmath.ones(n, 1)
        A = mpmath.zeros(n + p)
        A[:n, :n], A[:n, n:] = -S / premium, -s * pi / premium
        A[n:, :n], A[n:, n:] = t * alpha, T
        values, vectors = mpmath.eig(A)
        stable = sorted(range(n + p), key=lambda i: values[i].real)[:p]
        V = mpmath.matrix([[vectors[i, j] for j in stable] for i in range(n + p)])
        left, right = alpha * V[:n, :], mpmath.lu_solve(V[n:, :], mpmath.ones(p, 1))

        def at(u):
            return sum(left[j] * mpmath.exp(values[stable[j]] * u) * right[j] for j in range(p))

        return np.array([float(at(float(u)).real) for u in capitals])


def _integral(function, end, pieces=200):
    nodes, weights = np.polynomial.legendre.leggauss(16)
    width = end / pieces
    times = width * (np.arange(pieces)[:, None] + (nodes + 1) / 2)
    return sum(width / 2 * weights @ function(row[:, None]) for row in times)


def erlang_waits_ruin_by(k, premium, capital, horizon):
    """Exponential claims and Erlang(k) waits, both of mean 1: Borovkov and Dickson's density."""
    n = np.arange(int(1.2 * horizon + 12 * horizon**0.5 + 40))

    def density(t):
        x = capital + premium * t
        claims = stats.poisson.pmf(n, x) * (capital + premium * t / (n + 1)) / x
        return (claims * stats.gamma.pdf(t, k * (n + 1), scale=1 / k)).sum(-1)

    return _integral(density, horizon)


def erlang_claims_ruin_by(k, premium, capital, horizon):
    """Erlang(k) claims of mean 1 at Poisson rate 1: Seal's formulas."""
    n = np.arange(1, int(horizon + 12 * horizon**0.5 + 40))

    def total_below(x, t, extra=0, weight=1):
        return (stats.poisson.pmf(n, t) * weight * special.gammainc(k * n + extra, k * x)).sum(-1)

    def survival_from_zero(t):
        paid = total_below(premium * t, t, 1, n) / (premium * t[:, 0])
        return np.exp(-t[:, 0]) + total_below(premium * t, t) - paid

    def recovered(s):
        density = stats.gamma.pdf(capital + premium * s, k * n, scale=1 / k)
        return (stats.poisson.pmf(n, s) * density).sum(-1) * survival_from_zero(horizon - s)

    solvent = np.exp(-horizon) + total_below(capital + premium * horizon, horizon)
    return 1 - solvent + premium * _integral(recovered, horizon)


def interest_ruin(rate, premium, interest, capitals):
    """Segerdahl's formula, for exponential claims of mean 1 and premium + interest * reserve."""
    with mpmath.workdps(40):
        a, start = mpmath.mpf(rate) / interest, mpmath.mpf(premium) / interest
        whole = mpmath.gammainc(a, start) + start**a * mpmath.exp(-start) / a
        return np.array([float(mpmath.gammainc(a, start + float(u)) / whole) for u in capitals])


def storage_ruin(claims, rate, premium, capitals, top):
    """The dual storage process, m' = m (T + e pi rate / premium), by SciPy's stiff solver."""
    pi, T = np.asarray(claims.pi), np.asarray(claims.T)

    def slope(x, state):
        g = rate * state[:-1].sum() / premium(x)
        return np.append(state[:-1] @ T + g * pi, g)

    below = integrate.solve_ivp(
        slope, (0, top), np.append(pi, 0), "LSODA", [*capitals, top], rtol=1e-12, atol=1e-14
    ).y[-1]
    return (below[-1] - below[:-1]) / (1 + below[-1])


def central_difference(function, x, step=1e-5):
    steps = step * np.eye(len(x))
    return np.stack([(function(x + h) - function(x - h)) / (2 * step) for h in steps], -1)
