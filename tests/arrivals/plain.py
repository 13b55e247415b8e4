"""References for arrivals and queues, by the plainest means: whole chains, mpmath, simulation."""

import heapq
import itertools

import mpmath
import numpy as np
from scipy import linalg

D0 = np.array([[-3.2, 0.2], [0.1, -0.6]])
D1 = np.array([[2.9, 0.1], [0.0, 0.5]])


def random_rates(rng, decades=0):
    """Two states, with every rate positive and spread over so many powers of ten."""
    quiet, arriving = rng.uniform(0.2, 1, (2, 2, 2)) * 10 ** rng.uniform(-decades, 0, (2, 2, 2))
    quiet *= 1 - np.eye(2)
    return quiet - np.diag(quiet.sum(1) + arriving.sum(1)), arriving


def stationary(Q):
    return np.linalg.solve(np.vstack([Q.T[:-1], np.ones(len(Q))]), np.eye(len(Q))[-1])


def count_matrices(D0, D1, most, length):
    """P(N = k, last state | first state) for k up to `most`, from the chain that counts."""
    Q = np.kron(np.eye(most + 1), D0) + np.kron(np.eye(most + 1, k=1), D1)
    return np.array(np.split(linalg.expm(Q * length)[: len(D0)], most + 1, axis=1))


def forward_backward(start, matrices):
    """The log-likelihood, and the smoothed law of the state after each observation."""
    ahead, behind, total = [start], [np.ones(len(start))], 0.0
    for early, late in zip(matrices, matrices[::-1], strict=True):
        row, column = ahead[-1] @ early, late @ behind[-1]
        total += np.log(row.sum())
        ahead.append(row / row.sum())
        behind.append(column / column.sum())
    both = np.array(ahead[1:]) * np.array(behind[-2::-1])
    return total, both / both.sum(1, keepdims=True)


def of_gaps(D0, D1, gaps):
    start = stationary(D0 + D1) @ D1
    return forward_backward(start / start.sum(), [linalg.expm(D0 * x) @ D1 for x in gaps])


def of_counts(D0, D1, counts, lengths):
    pairs = zip(counts, lengths, strict=True)
    matrices = [count_matrices(D0, D1, k, t)[k] for k, t in pairs]
    return forward_backward(stationary(D0 + D1), matrices)


@mpmath.workdps(60)
def precisely_of_gaps(D0, D1, gaps):
    """The log-likelihood for two states, with a diagonal that is exact."""
    D0, D1, e = mpmath.matrix(D0), mpmath.matrix(D1), mpmath.matrix([1, 1])
    for i in range(2):
        D0[i, i] = -D0[i, 1 - i] - D1[i, 0] - D1[i, 1]
    row = mpmath.matrix([[(D0 + D1)[1, 0], (D0 + D1)[0, 1]]]) * D1
    row /= (row * e)[0]
    for x in gaps:
        row = row * mpmath.expm(D0 * x) * D1
    return float(mpmath.log((row * e)[0]))


@mpmath.workdps(30)
def two_regime_pmf(up, down, low, high, k):
    """P(N = k) in a unit of time: Poisson, mixed over the Bessel law of the time spent low."""

    def poisson(mean):
        return mpmath.exp(k * mpmath.log(mean) - mean - mpmath.loggamma(k + 1))

    def mixed(u):
        v = 1 - u
        z = 2 * mpmath.sqrt(up * down * u * v)
        shape = 2 * mpmath.besseli(0, z) + 2 * (down * u + up * v) / z * mpmath.besseli(1, z)
        density = up * down / (up + down) * mpmath.exp(-up * u - down * v) * shape
        return density * poisson(low * u + high * v)

    stays = down * mpmath.exp(-up) * poisson(low) + up * mpmath.exp(-down) * poisson(high)
    edges = mpmath.linspace(0, 1, 61)
    peak = poisson(min(max(k, low), high))  # The quadrature's tolerance is absolute.
    switches = peak * mpmath.quad(lambda u: mixed(u) / peak, edges, method="gauss-legendre")
    return float(stays / (up + down) + switches)


def whole_queue(D0, D1, pi, T, servers, capacity):
    """The law of the length, and the share that is lost. Each server has a phase, or -1 if idle."""
    everyone = itertools.product(
        range(len(D0)),
        itertools.product(range(-1, len(pi)), repeat=servers),
        range(capacity - servers + 1),
    )
    states = [state for state in everyone if state[2] == 0 or -1 not in state[1]]
    place = {state: k for k, state in enumerate(states)}
    Q = np.zeros((len(states), len(states)))

    def moves(regime, phases, line):
        def put(server, phase):
            return (*phases[:server], phase, *phases[server + 1 :])

        for other in range(len(D0)):
            yield (other, phases, line), D0[regime, other]
            if -1 in phases:
                for phase, share in enumerate(pi):
                    yield (other, put(phases.index(-1), phase), 0), D1[regime, other] * share
            else:
                yield (other, phases, min(line + 1, capacity - servers)), D1[regime, other]
        for server, now in enumerate(phases):
            for phase, share in enumerate(pi if now >= 0 else ()):
                yield (regime, put(server, phase), line), T[now, phase]
                following = put(server, phase if line else -1)
                yield (regime, following, max(line - 1, 0)), -T[now].sum() * share

    for state in states:
        for target, rate in moves(*state):
            Q[place[state], place[target]] += rate
    shares = stationary(Q)
    lengths = np.array([servers - phases.count(-1) + line for _, phases, line in states])
    flows = shares * D1.sum(1)[[regime for regime, _, _ in states]]
    return np.bincount(lengths, shares), flows[lengths == capacity].sum() / flows.sum()


def replayed_waits(gaps, services, servers, capacity):
    """The wait of each customer, and NaN for one who is turned away."""
    free, present, waits = [0.0] * servers, [], []
    for now, service in zip(np.cumsum(gaps).tolist(), np.asarray(services).tolist(), strict=True):
        while present and present[0] <= now:
            heapq.heappop(present)
        if len(present) == capacity:
            waits.append(np.nan)
            continue
        start = max(free[0], now)
        heapq.heapreplace(free, start + service)
        heapq.heappush(present, start + service)
        waits.append(start - now)
    return np.array(waits)
