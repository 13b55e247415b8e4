"""Both path samplers at a fixed model, against expectations from block matrix exponentials."""

import chance
import jax
import mpmath
import numpy as np
import pytest
from scipy import stats

import phjax as ph
from phjax._bayes.data import checked_rows, sweep_data
from phjax._bayes.paths import empty_paths, exact_statistics, metropolis_statistics

pytestmark = pytest.mark.slow


DENSE = ph.PhaseType([0.5, 0.2, 0.1], [[-4.0, 2.0, 1.0], [0.5, -1.0, 0.3], [1.0, 3.0, -9.0]])
NO_EARLY_EXIT = ph.PhaseType([1.0, 0, 0], [[-3.0, 3, 0], [0, -2, 1.5], [0, 0, -3]])
STIFF = ph.PhaseType([0.3, 0.3, 0.4], [[-1.0, 0.8, 0.1], [6e11, -1e12, 3e11], [1e-3, 0, -2e-3]])
FAST_CYCLE = ph.PhaseType([1.0, 0, 0], [[-300.0, 299, 0], [200, -201, 1], [0, 0, -1]])
SLOW_NEVER_ENTERED = ph.PhaseType([0, 0.5, 0.5], [[-1.0, 0, 0], [0, -1e3, 1], [0, 0, -999]])

# Exact twice, right-censored, in an interval, in a narrow one, and at most 0.4.
X = np.array([0.3, 2.5, 1.0, 0.5, 2.0, 0.0])
UPPER = np.array([0.3, 2.5, np.inf, 3.0, 2.1, 0.4])


def keys(count):
    return chance.rng().integers(2**32, size=(count, 2), dtype=np.uint32)


def observations(unit=1.0, weights=20):
    return ph.Observations(X * unit, upper=UPPER * unit, weights=weights)


def expected(model, data):
    """Starts (the atom last), times, and jumps with exits on the diagonal, in one vector."""
    p, total = model.phases, 0
    with mpmath.workdps(80):
        Q = mpmath.matrix(np.pad(np.c_[model.T, model.exit_rates], ((0, 1), (0, 0))).tolist())
        start = mpmath.matrix(np.append(model.pi, model.atom).tolist())
        alive = mpmath.matrix([1] * p + [0])

        def moments(x, end):
            block = mpmath.zeros(2 * p + 2)
            block[: p + 1, : p + 1] = block[p + 1 :, p + 1 :] = Q
            block[: p + 1, p + 1 :] = end * start.T
            E = mpmath.expm(block * x)
            before, after = start.T * E[: p + 1, : p + 1], E[: p + 1, : p + 1] * end
            flux = np.array([[E[j, p + 1 + i] for j in range(p + 1)] for i in range(p)])
            jumps = flux[:, :p] * np.array(Q[:p, :p].tolist())
            np.fill_diagonal(jumps, [flux[i, p] * Q[i, p] for i in range(p)])
            return before, [start[i] * after[i] for i in range(p + 1)], np.diag(flux), jumps

        for x, upper, weight in zip(
            *(c.tolist() for c in (data.x, data.upper, data.weights)), strict=True
        ):
            if weight == 0:
                continue
            before, starts, times, jumps = moments(x, Q[:, p] if upper == x else alive)
            if upper == x:
                jumps += np.diag([before[i] * Q[i, p] for i in range(p)])
            row = np.hstack([starts, times, jumps.ravel()])
            if x < upper < np.inf:
                # Paths dead by `upper`, less those dead by x.
                dead = [moments(end, mpmath.matrix([0] * p + [1]))[1:] for end in (upper, x)]
                dead = [np.hstack([part.ravel() for part in map(np.array, d)]) for d in dead]
                row = dead[0] - (x > 0) * dead[1]
            total += weight * (row / row[: p + 1].sum()).astype(float)
    return total


def assert_means(seen, model, data):
    values = np.hstack([np.reshape(part, (len(part), -1)) for part in seen]).astype(float)
    wanted = expected(model, data)
    error = np.asarray(ph.summarize(values[None], [0.5]).mean_error)
    # A count that is never seen has no scatter, and is then bounded as a Poisson count is.
    error = np.maximum(error, np.where(error > 0, 1e-12 * wanted, 1 / len(values)))
    chance.assert_within_error(values.mean(0), wanted, error)
    assert (values[:, wanted == 0] == 0).all()


@jax.jit
def exact_draws(keys, model, data):
    prepared = sweep_data(checked_rows(data))
    return jax.lax.map(lambda key: exact_statistics(key, model._chain, prepared)[1], keys)


@pytest.mark.parametrize(
    "model, data",
    [
        (DENSE, observations()),
        (DENSE, observations(1e-7)),
        (DENSE, observations(100, 1)),
        (DENSE, observations(800, [1, 0, 1, 0, 0, 1])),
        (NO_EARLY_EXIT, observations()),
        (NO_EARLY_EXIT, observations(1e4, [5, 5, 5, 0, 0, 5])),
        (STIFF, observations(3, 5)),
        (FAST_CYCLE, observations(1, 1)),
        (SLOW_NEVER_ENTERED, observations(10, [5, 5, 5, 0, 0, 5])),
    ],
    ids=[
        "dense",
        "near zero",
        "tail",
        "far",
        "no early exit",
        "chain far",
        "stiff",
        "cycle",
        "unentered",
    ],
)
def test_exact_paths_have_the_expected_statistics(model, data):
    assert_means(exact_draws(keys(1200), model, data), model, data)


@pytest.mark.parametrize("unit", [0.1, 1e6])
def test_the_time_of_a_single_jump_has_its_exact_law(unit):
    x, slow = 2.5 * unit, 1 / unit
    model = ph.hypoexponential([slow, 1e12, 3 * slow])
    times = exact_draws(keys(1200), model, observations(unit, [0, 1, 0, 0, 0, 0])).times
    np.testing.assert_allclose(times.sum(1), x, rtol=1e-12)
    law = stats.truncexpon(2 * slow * x, scale=1 / (2 * slow))
    chance.assert_law(times[:, 2], law.cdf)
    chance.assert_law(times[:, 1] * 1e12, stats.expon.cdf)


def test_impossible_or_unreachable_data_give_nan():
    all_atom = ph.PhaseType(np.zeros(3), DENSE.T)
    assert np.isnan(exact_draws(keys(1200), all_atom, observations()).times).all()
    assert np.isnan(exact_draws(keys(1200), NO_EARLY_EXIT, observations(1e30, 1)).times).all()


@jax.jit
def metropolis_draws(keys, model, data):
    def step(paths, key):
        _, seen, paths, _ = metropolis_statistics(key, model._chain, checked_rows(data), paths)
        return paths, seen

    seen = jax.lax.scan(step, empty_paths(30, 3, 1, float), keys)[1]
    return jax.tree.map(lambda leaf: leaf[50:], seen)


@pytest.mark.parametrize("model", [DENSE, NO_EARLY_EXIT], ids=["dense", "no early exit"])
def test_one_metropolis_step_a_sweep_has_the_expected_statistics(model):
    data = observations(1, [8, 4, 4, 4, 1, 4])
    assert_means(metropolis_draws(keys(3050), model, data), model, data)
