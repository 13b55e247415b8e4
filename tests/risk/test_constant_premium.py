import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from risk.cases import (
    CAPITALS,
    MODELS,
    REGIMES,
    claims,
    cramer_lundberg,
    exponential,
    gerber_claims,
    markov_modulated,
    sparre_andersen,
    waits,
)
from risk.references import exponential_claims_ruin, renewal_ruin

import phjax as ph

pytestmark = pytest.mark.compile_bound


def ruin(model, capitals):
    """One capital at a time, padded to the shared shape."""
    return np.array([model.ruin_probability(np.full(4, float(u)))[0] for u in capitals])


def test_actuar_exponential():
    printed = [0.6, 0.0812, 0.01099, 0.001487, 2.013e-4, 2.724e-5, 3.687e-6, 4.989e-7, 6.752e-8]
    values = ruin(ph.CramerLundberg(exponential(5), 3), range(11))
    assert_allclose(values, [*printed, 9.138e-9, 1.237e-9], rtol=5e-4)
    assert_allclose(values, exponential_claims_ruin(0.2, 3, 1, range(11)), rtol=1e-12)


def test_gerber_mixture_and_its_far_tail():
    model, u = ph.CramerLundberg(gerber_claims(), 3), np.arange(11)
    assert_allclose(ruin(model, u), (24 * np.exp(-u) + np.exp(-6 * u)) / 35, rtol=1e-12)
    logs = model.log_ruin_probability([-1, 0, 2000, np.inf])
    assert_allclose(logs, [0, np.log(5 / 7), -2000.3772942311415, -np.inf], rtol=1e-12)
    assert_allclose(model.safety_loading, 0.4)


def test_actuar_renewal_example():
    sizes = ph.PhaseType([0.5614, 0.4386], [[-8.64, 1.997], [0.101, -1.095]])
    model = ph.SparreAndersen(sizes, ph.hyperexponential([0.4, 0.6], [5, 1]))
    printed = [0.9081010762, 0.8082824452, 0.7257101996, 0.52525256, 0.3064618579, 0.104326091]
    assert_allclose(ruin(model, [0, 1, 2, 5, 10, 20, 50]), [*printed, 0.004115688], atol=1e-5)


def test_renewal_arrivals_with_a_premium_other_than_one():
    model = ph.SparreAndersen(exponential(1), ph.erlang(2, 1.6), 1.2)
    assert_allclose(ruin(model, [0, 5]), [0.5750275941215418, 0.06868672849715213], rtol=1e-12)


def test_tiny_loading():
    model = ph.SparreAndersen(ph.erlang(2, 2), ph.erlang(3, 3), 1.0001)
    assert_allclose(ruin(model, [0, 1000]), [0.9998348337769497, 0.7865277915761305], rtol=1e-11)


@pytest.mark.parametrize(("premium", "scale"), [(6.0, 1.0), (1e9, 1.0), (5.00005, 1e4)])
def test_stiff_claims_and_waits(premium, scale):
    sizes, gaps = ph.hyperexponential([0.5, 0.5], [1e9, 1e-3]), ph.hypoexponential([1e4, 1e-2])
    capitals = scale * np.array([0, 1e-9, 1e3, 3e4])
    model = ph.SparreAndersen(sizes, gaps, premium)
    # One rounding of the premium moves the answer by about 1e-16 / loading.
    tolerance = 1e-13 + 1e-14 / float(model.safety_loading)
    expected = renewal_ruin(sizes, gaps, premium, capitals)
    assert_allclose(model.ruin_probability(capitals), expected, rtol=tolerance)


@pytest.mark.parametrize(
    ("initial", "expected"), [([1, 0], 0.16321440216859964), ([0, 1], 0.41751307539882365)]
)
def test_regimes(initial, expected):
    model = ph.MarkovModulated(gerber_claims(), REGIMES, [1.5, 5], initial=initial)
    assert_allclose(ruin(model, [1]), expected, rtol=1e-12)


def test_regimes_start_stationary_by_default():
    model = ph.MarkovModulated(gerber_claims(), REGIMES, [1.5, 5])
    assert_allclose(model.initial, [5 / 7, 2 / 7])
    # Asmussen's identity: from capital zero, ruin then has the probability of the load.
    assert_allclose(ruin(model, [0]), 2.5 * 5 / 21)
    assert_allclose(model.safety_loading, 21 / 12.5 - 1)


def test_regimes_that_never_meet_mix_their_own_answers():
    def model(initial):
        return ph.MarkovModulated(exponential(1), np.zeros((2, 2)), [0.5, 2], initial=initial)

    good = exponential_claims_ruin(1, 0.5, 1, [0, 3, np.inf])
    assert_allclose(ruin(model([0.7, 0.3]), [0, 3, np.inf]), 0.7 * good + 0.3)
    assert_allclose(model([1, 0]).maximum_loss().mean(), 1)
    with pytest.raises(ValueError, match="maximum loss"):
        model([0.7, 0.3]).maximum_loss()


def test_other_models_reduce_to_cramer_lundberg():
    expected = cramer_lundberg().ruin_probability(CAPITALS)
    for model in [
        ph.SparreAndersen(claims(), exponential(1.2)),
        ph.MarkovModulated(claims(), REGIMES, 1.2),
        # Only the ratio of arrivals to premium matters to ultimate ruin.
        ph.MarkovModulated(claims(), REGIMES, [0.6, 3.6], [0.5, 3]),
    ]:
        assert_allclose(model.ruin_probability(CAPITALS), expected, rtol=1e-12)


def test_atoms_thin_the_claims_and_bunch_the_arrivals():
    thinned = ph.CramerLundberg(ph.hyperexponential([0.4, 0], [1, 1]), 2)
    assert_allclose(ruin(thinned, CAPITALS), exponential_claims_ruin(1, 0.8, 1, CAPITALS))
    # A bunch of claims is exponential with mean 4/3, and one comes at once with chance 1/4.
    bunched = ph.SparreAndersen(exponential(1), ph.hyperexponential([0.75, 0], [0.5, 1]))
    later = exponential_claims_ruin(4 / 3, 0.5, 1, CAPITALS)
    assert_allclose(ruin(bunched, CAPITALS), later * (0.75 + 0.25 / (2 / 3)))


@pytest.mark.parametrize("model", MODELS)
def test_edges_and_certain_ruin(model):
    edges = np.array([-1, np.inf, np.nan, 1e300])
    assert_array_equal(model().ruin_probability(edges), [1, 0, np.nan, 0])
    for premium in [0.0, 0.3, 1 / (1 + model().safety_loading)]:
        assert_array_equal(model(premium).ruin_probability(edges), [1, 1, np.nan, 1])
        with pytest.raises(ValueError, match="safety_loading"):
            model(premium).maximum_loss()


@pytest.mark.parametrize("model", MODELS)
def test_maximum_loss_has_ruin_for_its_tail(model):
    loss = model().maximum_loss()
    loss = ph.PhaseType(loss.pi, loss.T)
    assert_allclose(loss.sf(CAPITALS), model().ruin_probability(CAPITALS), rtol=1e-12)


def test_no_result_depends_on_the_units():
    for money, time in [(1e9, 1e-9), (1e-9, 1e6)]:
        sizes = claims().scale(money)
        scaled = [
            ph.CramerLundberg(sizes, 1.2 / time, money / time),
            ph.SparreAndersen(sizes, waits().scale(time), money / time),
        ]
        for model, plain in zip(scaled, MODELS, strict=False):
            expected = plain().ruin_probability(CAPITALS)
            assert_allclose(model.ruin_probability(money * CAPITALS), expected, rtol=1e-12)


def test_required_capital():
    def capital(premium, levels):
        return ph.CramerLundberg(exponential(1), 1, premium).required_capital(levels)

    levels = np.array([1e-300, 1e-9, 0.01, 0.79])
    assert_allclose(capital(1.25, levels), 5 * np.log(0.8 / levels), rtol=1e-11)
    assert_array_equal(capital(1.25, [0, 0.81, 1, np.nan]), [np.inf, 0, 0, np.nan])
    assert_array_equal(capital(1.0, [0, 0.5, 1, np.nan]), [np.inf, np.inf, 0, np.nan])
    model = markov_modulated()
    assert_allclose(model.required_capital(model.ruin_probability(CAPITALS + 1)), CAPITALS + 1)


def test_actuar_adjustment_coefficients_under_proportional_reinsurance():
    retained = exponential(1).scale([0.75, 0.8, 0.9, 1, 1])
    model = ph.CramerLundberg(retained, 2, [1.75, 1.88, 2.14, 2.4, 2])
    assert_allclose(model.adjustment_coefficient(), [0.1905, 0.1862, 0.1765, 0.1667, 0], atol=5e-5)


def test_adjustment_coefficient_solves_lundbergs_equation():
    def transform(law, s):
        T = np.asarray(law.T)
        return law.atom + law.pi @ np.linalg.solve(-s * np.eye(2) - T, -T.sum(1))

    R = sparre_andersen().adjustment_coefficient()
    assert R > 0.1
    assert_allclose(transform(claims(), R) * transform(waits(), -R), 1, rtol=1e-12)

    model = markov_modulated()
    R = model.adjustment_coefficient()
    growth = model.arrival_rates * (transform(claims(), R) - 1) - R * model.premium_rates
    assert R > 0.1
    assert_allclose(np.linalg.eigvals(REGIMES + np.diag(growth)).max(), 0, atol=1e-12)

    # The slow phase that is never entered has a rate below the root, and must not be taken for it.
    model = ph.SparreAndersen(exponential(1), ph.erlang(2, 1.0))
    root = mpmath.findroot(lambda r: (1 + r) ** 2 * (1 - r) - 1, 0.6)
    assert_allclose(model.adjustment_coefficient(), float(root), rtol=1e-12)


def test_deficit():
    model = cramer_lundberg()
    assert_allclose(model.deficit(CAPITALS).pi[0], claims().equilibrium().pi)
    # Optional stopping of exp(-R reserve) gives ruin as exp(-R u) / E exp(R deficit).
    for each in [model, ph.SparreAndersen(claims(), ph.erlang(2, 2.4))]:
        R = each.adjustment_coefficient()
        overshoot = each.deficit(CAPITALS).mgf(R)
        assert_allclose(np.exp(-R * CAPITALS) / overshoot, each.ruin_probability(CAPITALS))
    far = model.deficit([50, 1e4, 1e9, np.inf]).pi
    assert_allclose(far, np.tile(far[0], (4, 1)))
    # Without any premium, ruin from zero is by the whole of the first claim that is not zero.
    assert_allclose(cramer_lundberg(0.0).deficit(CAPITALS).pi[0], [5 / 8, 3 / 8])

    modulated = ph.MarkovModulated(claims(), REGIMES, 1.2).deficit(CAPITALS)
    assert_allclose(modulated.pi, model.deficit(CAPITALS).pi)
    assert_allclose(modulated.T, model.deficit(CAPITALS).T)


def test_no_claims_no_ruin():
    model = ph.CramerLundberg(claims(), 0)
    assert_array_equal(model.ruin_probability(CAPITALS), 0)
    assert_array_equal(model.required_capital([0, 0.1, 0.5, 1]), 0)
    assert model.safety_loading == np.inf
    with pytest.raises(ValueError, match="no deficit"):
        model.deficit(CAPITALS)


def test_two_batches_of_draws_broadcast():
    sizes, gaps = claims().scale([[0.5], [1.0], [3.0]]), waits().scale([1.0, 2.0])
    batch = ph.SparreAndersen(sizes, gaps)
    values = batch.ruin_probability(CAPITALS.reshape(2, 2))
    assert (batch.batch_shape, len(batch), values.shape) == ((3, 2), 3, (3, 2, 2, 2))
    for i, j in np.ndindex(3, 2):
        alone = ph.SparreAndersen(sizes[i, 0], gaps[j]).ruin_probability(CAPITALS)
        assert_allclose(values[i, j].ravel(), alone, rtol=1e-12)
        assert_allclose(batch[i, j].ruin_probability(CAPITALS), alone, rtol=1e-12)
    assert_array_equal(np.isnan(batch.maximum_loss().pi[..., 0]), batch.safety_loading <= 0)
    assert np.isnan(batch.maximum_loss().pi[2, 0]).all()
    assert batch.ruin_probability([]).shape == (3, 2, 0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ph.CramerLundberg([1.0, 2.0], 1), "`claims`.*PhaseType"),
        (lambda: ph.CramerLundberg(claims(), [1, -2]), r"`arrival_rate\[1\]` is -2"),
        (lambda: ph.CramerLundberg(claims(), 1, np.nan), "`premium_rate` is nan"),
        (lambda: ph.CramerLundberg(claims(), [1, 2], [1, 2, 3]), "`premium_rate` has"),
        (lambda: ph.SparreAndersen(claims(), 2.0), "`interarrivals`"),
        (lambda: ph.SparreAndersen(claims(), ph.PhaseType([0], [[-1]])), "always zero"),
        (lambda: ph.MarkovModulated(claims(), [1, 2], 1), "`generator` has shape"),
        (lambda: ph.MarkovModulated(claims(), -REGIMES, 1), r"`generator\[0, 1\]`"),
        (lambda: ph.MarkovModulated(claims(), np.eye(2), 1), "row sum of generator"),
        (lambda: ph.MarkovModulated(claims(), 0 * REGIMES, 1), "Pass `initial`"),
        (lambda: ph.MarkovModulated(claims(), np.zeros((501, 501)), 1), "1002 phases"),
        (lambda: ph.MarkovModulated(claims(), REGIMES, [1, 2, 3]), "`arrival_rates` has shape"),
        (lambda: ph.MarkovModulated(claims(), REGIMES, 1, initial=1), "`initial` has shape"),
        (lambda: ph.MarkovModulated(claims(), REGIMES, 1, initial=[1, 1]), r"sum\(initial\)"),
        (lambda: cramer_lundberg().required_capital(1.5), "`probability` is 1.5"),
        (lambda: cramer_lundberg().deficit([0, -1]), r"`capital\[1\]`"),
        (lambda: cramer_lundberg().ruin_probability([1, 2], [1, 2, 3]), "`horizon` has"),
    ],
)
def test_bad_input_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_bad_traced_input_gives_nan():
    @jax.jit
    def answers(bad):
        models = [cramer_lundberg(bad), ph.MarkovModulated(claims(), bad * REGIMES, 1)]
        return [model.ruin_probability(jnp.array([-1, 0, 1, np.inf])) for model in models]

    assert np.isnan(answers(-1.0)).all()
