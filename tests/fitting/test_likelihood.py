import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import random_model
from scipy import linalg, stats

import phjax as ph

pytestmark = pytest.mark.compile_bound

inf, nan = np.inf, np.nan
PI, T = random_model(np.random.default_rng(1), 3, atom=0.1)
MODEL, EXITS = ph.PhaseType(PI, T), -T.sum(1)

# Exact, zero, right-, left- and interval-censored rows, with truncation that differs by row.
X = np.array([0.4, 0.0, 2.0, 0.0, 1.0, 3.0, 1.5, 0.0])
UPPER = np.array([0.4, 0.0, nan, 0.8, 2.5, 3.0, inf, 2.0])
LEFT = np.array([0.0, 0.0, 1.0, 0.0, 0.5, 2.0, 0.0, 0.3])
RIGHT = np.array([inf, 5.0, inf, inf, 4.0, inf, 6.0, inf])
WEIGHTS = np.array([1, 2, 0.5, 1, 3, 1, 1, 2])
MIXED = ph.Observations(
    X,
    upper=UPPER,
    weights=WEIGHTS,
    left_truncation=LEFT,
    right_truncation=RIGHT,
    includes_zero=True,
)


def cdf(x):
    return 1.0 if x == inf else 0.0 if x < 0 else 1 - PI @ linalg.expm(T * x).sum(1)


def test_every_kind_of_row_agrees_with_scipy():
    rows = [
        PI @ linalg.expm(T * 0.4) @ EXITS,
        0.1 / cdf(5),
        (1 - cdf(2)) / (1 - cdf(1)),
        cdf(0.8),
        (cdf(2.5) - cdf(1)) / (cdf(4) - cdf(0.5)),
        PI @ linalg.expm(T * 3) @ EXITS / (1 - cdf(2)),
        (cdf(6) - cdf(1.5)) / cdf(6),
        (cdf(2) - cdf(0.3)) / (1 - cdf(0.3)),
    ]
    assert_allclose(ph.log_likelihood(MODEL, MIXED), WEIGHTS @ np.log(rows), rtol=1e-12)
    each = ph.log_likelihood(MODEL, MIXED, pointwise=True)
    assert_allclose(each, WEIGHTS * np.log(rows), rtol=1e-12)
    tails = ph.Observations([2, 3], censored=[True, False], left_truncation=[1, 2])
    assert_allclose(ph.log_likelihood(MODEL, tails), np.log(rows[2] * rows[5]), rtol=1e-12)


@pytest.mark.parametrize(
    ("x", "upper", "expected"),
    [
        (50, 50.001, -56.9082552373178),
        (1, 1 + 2**-45, -1 - 45 * np.log(2)),
        (1e6, 1e6 + 1, -1e6 + np.log(1 - np.exp(-1))),
        (0, 1e-300, np.log(1e-300)),
    ],
)
def test_narrow_and_far_intervals(x, upper, expected):
    value = ph.log_likelihood(ph.exponential(1), ph.Observations([x], upper=[upper]))
    assert_allclose(value, expected, rtol=1e-11)


def van_loan(x, end):
    """Unnormalised starts, times, moves and exits up to x, from a block matrix exponential."""
    Q = np.block([[T, EXITS[:, None]], [np.zeros((1, 4))]])
    start = np.append(PI, 0.1)
    blocks = linalg.expm(np.block([[Q, np.outer(end, start)], [np.zeros((4, 4)), Q]]) * x)
    E, integral = blocks[:4, :4], blocks[:4, 4:].T
    moves = (Q * integral * (1 - np.eye(4)))[:3]
    return start @ E @ end, [start * (E @ end), np.diag(integral)[:3], moves], start @ E


def test_an_em_step_agrees_with_block_matrix_exponentials():
    x, censored = np.array([0.2, 1.0, 3.0, 2.0, 0.0]), np.array([0, 0, 0, 1, 0])
    starts, times, moves = np.array([0, 0, 0, 1.0]), np.zeros(3), np.zeros((3, 4))
    for value, is_censored in zip(x[:4], censored, strict=False):
        end = np.append(np.ones(3) if is_censored else EXITS, 0)
        mass, parts, row = van_loan(value, end)
        parts[2][:, 3] += 0 if is_censored else row[:3] * EXITS
        starts, times, moves = (
            a + b / mass for a, b in zip((starts, times, moves), parts, strict=True)
        )

    data = ph.Observations(x, censored=censored)
    found = ph.expected_statistics(MODEL, data)
    assert_allclose(found.starts, starts[:3], rtol=1e-11)
    assert_allclose(found.times, times, rtol=1e-11)
    assert_allclose(np.column_stack([found.jumps, found.exits]), moves, rtol=1e-11)
    following = ph.em_step(MODEL, data)
    assert_allclose(following.pi, starts[:3] / 5, rtol=1e-11)
    assert_allclose(
        following.T, (moves[:, :3] - np.diag(moves.sum(1))) / times[:, None], rtol=1e-11
    )

    # Truncation adds the paths that ended below it, in proportion to the odds.
    truncated = ph.expected_statistics(MODEL, ph.Observations([1.0, 3.0], left_truncation=0.7))
    below, unseen, _ = van_loan(0.7, np.eye(4)[3])
    seen = sum(
        parts[1] / mass for mass, parts, _ in (van_loan(v, np.append(EXITS, 0)) for v in (1, 3))
    )
    assert_allclose(truncated.times, seen + 2 * unseen[1] / (1 - below), rtol=1e-11)


def climbs(model, data, steps=25):
    values = []
    for _ in range(steps):
        values.append(ph.log_likelihood(model, data))
        model = ph.em_step(model, data)
    assert (np.diff(values) > -1e-10).all()
    assert values[-1] > values[0]
    return model


@pytest.mark.parametrize("seed", range(5))
def test_em_never_lowers_the_likelihood_and_keeps_zeros(seed):
    pi, rates = random_model(np.random.default_rng(seed), 3, decades=2, density=0.5, atom=0.3)
    model = climbs(ph.PhaseType(pi, rates), MIXED)
    assert_array_equal(model.T[rates == 0], 0)
    assert_array_equal(model.pi[pi == 0], 0)


def test_intervals_at_any_depth_in_the_tail():
    """Given X in (x, x + 1], an exponential of rate 1 has the mean x + 1 - 1 / (e - 1)."""
    x = np.linspace(1, 900, 3000)
    seen = ph.expected_statistics(ph.exponential(1.0), ph.Observations(x, upper=x + 1))
    assert_allclose(seen.times, np.sum(x + 1 - 1 / np.expm1(1)), rtol=1e-11)
    assert_allclose(seen.exits, len(x), rtol=1e-11)


def test_ties_are_weights_and_zeros_set_the_atom():
    model = ph.PhaseType(PI / PI.sum(), T)
    tied = ph.Observations([1, 1, 1, 2, 0], censored=False)
    weighted = ph.Observations([1, 2, 0, 7, 1e9], weights=[3, 1, 1, 0, 0], censored=False)
    assert_allclose(ph.log_likelihood(MODEL, tied), ph.log_likelihood(MODEL, weighted), rtol=1e-13)
    assert_allclose(ph.em_step(model, tied).T, ph.em_step(model, weighted).T, rtol=1e-12)
    assert ph.log_likelihood(model, tied) == -inf
    assert_allclose(ph.em_step(model, tied).atom, 0.2)
    assert ph.em_step(MODEL, [1, 1, 1, 2, 3]).atom == 0


def test_counts():
    law, peer = ph.negative_binomial(2, 0.3), stats.nbinom(2, 0.3)
    data = ph.Observations(
        [0, 3, 5, 2, 0, 4],
        upper=[0, 3, inf, 6, 2, 4],
        left_truncation=[0, 0, 0, 0, 0, 1],
        includes_zero=True,
    )
    rows = [
        *peer.pmf([0, 3]),
        peer.sf(5),
        peer.cdf(6) - peer.cdf(2),
        peer.cdf(2),
        peer.pmf(4) / peer.sf(0),
    ]
    assert_allclose(ph.log_likelihood(law, data), np.log(rows).sum(), rtol=1e-12)
    climbs(law, data)
    with pytest.raises(ValueError, match=r"upper\[0\]` is 2.5"):
        ph.log_likelihood(law, ph.Observations([2], upper=[2.5]))


@pytest.mark.parametrize("discrete", [False, True])
def test_pairs(discrete):
    P, sets = np.array([[0.3, 0.2, 0.2], [0, 0.5, 0], [0, 0, 0.4]]), [[1, 1, 0], [1, 0, 1]]
    if discrete:
        law = ph.DiscreteMultivariatePhaseType([0.5, 0.2, 0.2], P, sets)
    else:
        law = ph.MultivariatePhaseType([0.5, 0.2, 0.2], P - np.eye(3), sets)
    pairs = np.array([[0, 0], [2, 0], [0, 3], [2, 2], [1, 4], [5, 2]])
    # With one phase of each kind the paths can be read off the data.
    found = ph.expected_statistics(law, pairs)
    assert_allclose(found.starts, [3, 1, 1])
    assert_allclose(found.times, [5, 5, 6])
    assert_allclose(found.exits, [1, 2, 2])
    assert_allclose(climbs(law, pairs, 3).atom, 1 / 6)


def test_a_pattern_that_the_phases_cannot_produce_is_named():
    T = [[-2, 1, 1], [0, -1, 0], [0, 0, -1]]
    law = ph.MultivariatePhaseType([1, 0, 0], T, [[1, 1, 0], [1, 0, 1]])
    with pytest.raises(ValueError, match=r"Row 3.*0 < x\[0\] = x\[1\]"):
        ph.em_step(law, [[1, 2], [2, 1], [0, 0], [2, 2], [1, 4], [5, 2]])


def test_batches_and_traced_data():
    rates, x = np.array([0.5, 2.0]), jnp.array([[1.0, 2.0], [1.0, -2.0]])
    values = jax.vmap(ph.log_likelihood, (None, 0))(ph.exponential(rates), x)
    assert_allclose(values, [2 * np.log(rates) - 3 * rates, [nan, nan]])


def test_vmap_over_the_rows_of_observations():
    data = ph.Observations([1.0, 2.0], censored=[True, False])
    rows = jax.vmap(ph.log_likelihood, (None, 0))(ph.exponential(2), data)
    assert_allclose(rows, [-2, np.log(2) - 4])


def test_pandas_columns():
    frame = pd.DataFrame(
        {"x": [1, 2], "upper": pd.array([3, None], "Int64"), "lost": [False, True]}
    )
    assert_array_equal(ph.Observations(frame.x, upper=frame.upper).upper, [3, inf])
    assert_array_equal(ph.Observations(frame.x, censored=frame.lost).censored, [False, True])


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ([], {}, "empty"),
        ([1, -2], {}, r"x\[1\]` is -2.0.*negative"),
        ([1, nan], {}, r"x\[1\]` is nan.*NaN"),
        ([1, inf], {}, "finite"),
        (["1", "2"], {}, "must hold numbers"),
        ([1, 2], {"upper": [2, 1]}, r"upper\[1\]` is 1.0.*below"),
        ([1, 2], {"left_truncation": 1.5}, r"x\[0\].*left_truncation"),
        ([0, 2], {"left_truncation": 1.5}, r"x\[0\].*left_truncation"),
        ([1, 2], {"right_truncation": 1.5}, r"x\[1\].*right_truncation"),
        ([1, 2], {"weights": [1, -1]}, r"weights\[1\]"),
        ([1, 2], {"weights": [0, 0]}, "must be positive"),
        ([1, 2], {"weights": [1, 1, 1]}, "2 rows"),
        ([1, 2], {"censored": [1, 2]}, r"censored\[1\]` is 2.0"),
        ([1, 2], {"censored": [0, 1], "upper": [1, 2]}, "exclude each other"),
    ],
)
def test_refused(x, options, message):
    with pytest.raises(ValueError, match=message):
        ph.Observations(x, **options)


def test_a_path_ends_within_an_interval_that_reaches_beyond_all_paths():
    law = ph.InhomogeneousPhaseType(ph.exponential(2.0), "gompertz")
    data = ph.Observations([np.log(2), 0.0], upper=[5000.0, 30.0], includes_zero=False)
    seen = ph.expected_statistics(law, data)
    np.testing.assert_allclose([seen.exits[0], seen.times[0]], [2, 1.5 + 0.5], rtol=1e-10)


def test_so_many_intervals_that_they_are_differences_from_a_table():
    """They lie in both tails, and some are too narrow or too far out for a difference."""
    lower = np.geomspace(1e-3, 300.0, 2500)
    upper = lower + np.resize([0.5, 1e-9, 3.0], 2500)
    data, rate = ph.Observations(lower, upper=upper), 2.0
    width = upper - lower

    def total(rate):
        return ph.log_likelihood(ph.exponential(rate), data)

    expected = np.log(-np.expm1(-rate * width)) - rate * lower
    found = ph.log_likelihood(ph.exponential(rate), data, pointwise=True)
    np.testing.assert_allclose(found, expected, rtol=1e-10)
    derivative = (width / np.expm1(rate * width) - lower).sum()
    np.testing.assert_allclose(jax.jacfwd(total)(rate), derivative, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("x", [3.0, 1e5])
def test_derivatives_in_a_weight_of_zero(x):
    def log_likelihood(rate, weight):
        data = ph.Observations([1.0, x], weights=jnp.stack([1.0, weight]))
        return ph.log_likelihood(ph.erlang(2, rate), data)

    in_weight = jax.grad(log_likelihood, 1)
    assert_allclose(in_weight(2.0, 0.0), stats.gamma(2, scale=0.5).logpdf(x), 1e-12)
    assert_allclose(jax.jacfwd(in_weight)(2.0, 0.0), 1 - x, 1e-9)
    assert_allclose(jax.jacfwd(jax.grad(log_likelihood), 1)(2.0, 0.0), 1 - x, 1e-9)


def test_the_derivative_in_the_weight_of_a_zero_that_has_none():
    def log_likelihood(weights):
        data = ph.Observations([1.0, 0.0], weights=weights)
        return ph.log_likelihood(ph.PhaseType([0.75], [[-1.0]]), data)

    assert_allclose(jax.grad(log_likelihood)(np.array([1.0, 0.0])), np.log([0.75 / np.e, 0.25]))
