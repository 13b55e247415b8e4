"""Fits on a clock, against SciPy's own laws and a plain likelihood."""

import warnings

import jax
import numpy as np
import optax
import pytest
from fitting.scipy_likelihood import CLOCKS, scipy_log_likelihood
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import phjax as ph

pytestmark = pytest.mark.slow


inf = np.inf
LOMAX = stats.lomax(2.5, scale=3).rvs(400, random_state=0)
GAMMA = np.random.default_rng(0).gamma(3, size=300)
BASE = ph.PhaseType([0.5, 0.4], [[-3.0, 1.0], [0.2, -1.5]])


def on_clock(tail, base=BASE, unit=2.0):
    power = {} if tail in ("pareto", "gompertz") else {"power": 1.4}
    return ph.InhomogeneousPhaseType(base, tail, unit, **power)


def mixed(x, rng):
    """Rows of every kind: zeros, tails, bands, weights, and windows that differ by row."""
    x, kind = x * (rng.random(len(x)) > 0.05), rng.integers(5, size=len(x))
    left, right = rng.choice([0, 0.3], len(x)), rng.choice([20, inf], len(x))
    lower = np.select([kind == 1, kind == 2], [np.floor(x), np.minimum(x, 2)], x)
    upper = np.select([kind == 1, (kind == 2) & (x > 2)], [np.ceil(x), inf], x)
    seen = (x >= left) & (x < right)
    return ph.Observations(
        lower[seen],
        upper=upper[seen],
        weights=rng.choice([1, 2.5], seen.sum()),
        left_truncation=left[seen],
        right_truncation=right[seen],
        includes_zero=True,
    )


MIXED = mixed(LOMAX, np.random.default_rng(1))


def report(fit):
    return " ".join(str(fit).split())


def index(law):
    return law.tail_index


@pytest.mark.parametrize("tail", CLOCKS)
def test_a_fit_to_every_kind_of_row_is_a_maximum_of_the_plain_likelihood(tail):
    fit = ph.fit(MIXED, 1, tail=tail)
    law = fit.distribution
    assert fit.converged and fit.tail == tail
    assert fit.parameters == 3 + (tail in ("burr", "lognormal"))
    assert_allclose(fit.log_likelihood, scipy_log_likelihood(law, MIXED), rtol=1e-9)
    for step in np.exp(0.02 * np.random.default_rng(0).normal(size=(6, 3))):
        power = 1 + (law.power - 1) * step[2] if tail == "lognormal" else law.power * step[2]
        power = 1 if tail in ("pareto", "gompertz") else power
        base = ph.PhaseType(law.base.pi, law.base.T * step[0])
        other = ph.InhomogeneousPhaseType(base, tail, law.unit * step[1], power)
        assert scipy_log_likelihood(other, MIXED) < fit.log_likelihood + 1e-6


@pytest.mark.compile_bound
def test_the_likelihood_and_its_gradient_on_a_clock():
    law = on_clock("burr")
    value, slopes = jax.value_and_grad(ph.log_likelihood)(law, MIXED)
    assert_allclose(value, scipy_log_likelihood(law, MIXED), rtol=1e-12)
    for slope, step in ((slopes.unit, [1e-6, 0]), (slopes.power, [0, 1e-6])):
        ends = np.array([2.0, 1.4]) + np.outer([1, -1], step)
        laws = [ph.InhomogeneousPhaseType(BASE, "burr", *end) for end in ends]
        forward, back = (scipy_log_likelihood(law, MIXED) for law in laws)
        assert_allclose(slope, (forward - back) / 2e-6, rtol=1e-6)


@pytest.mark.compile_bound
def test_rows_of_a_batch_and_an_upper_bound_at_which_the_clock_overflows():
    laws = on_clock("gompertz", ph.exponential(0.5), np.array([1.0, 2.0]))
    rows = ph.log_likelihood(laws, ph.Observations([1, 2, 2], upper=[1, 3, 1e9]), pointwise=True)
    peer = stats.gompertz(0.5, scale=np.array([1.0, 2.0]))
    assert_allclose(rows.T, [peer.logpdf(1), np.log(peer.sf(2) - peer.sf(3)), peer.logsf(2)])
    with pytest.raises(ValueError, match="left_truncation=threshold"):
        ph.log_likelihood(laws[0].excess(1.0), [1.0])


@pytest.mark.parametrize(
    ("tail", "peer", "shapes"),
    [
        ("pareto", stats.lomax, [2.5]),
        ("burr", stats.burr12, [3.0, 0.6]),
        ("weibull", stats.weibull_min, [0.3]),
        ("weibull", stats.weibull_min, [60.0]),
        ("gompertz", stats.gompertz, [1e-4]),
    ],
)
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_one_phase_is_scipys_law_in_any_unit(tail, peer, shapes, unit):
    x = peer(*shapes).rvs(500, random_state=1)
    found = optimize.minimize(
        lambda logs: -peer.logpdf(x, *np.exp(logs[1:]), scale=np.exp(logs[0])).sum(),
        np.log([1, *shapes]),
        method="Nelder-Mead",
        options={"fatol": 1e-9, "xatol": 1e-7},
    )
    fit = ph.fit(x * unit, 1, tail=tail)
    assert fit.converged
    assert_allclose(fit.log_likelihood + 500 * np.log(unit), -found.fun, atol=1e-6)


BEST_KNOWN = {
    ("danish", "pareto"): (-3339.701, -3329.577),
    ("danish", "weibull"): (-3523.239, -3335.833),
    ("danish", "burr"): (-3331.881, -3328.957),
    ("loss_alae", "pareto"): (-15413.448, -15408.185),
    ("loss_alae", "weibull"): (-15495.161, -15415.773),
    ("loss_alae", "burr"): (-15410.010, -15406.915),
}


def real(shared_data, name):
    table = shared_data(name)
    return table["loss"][table["loss"] > 1] - 1 if name == "danish" else table["alae"]


@pytest.mark.parametrize(("name", "tail"), BEST_KNOWN)
def test_the_best_known_optimum_is_reached(shared_data, name, tail):
    x = real(shared_data, name)
    for phases, best in zip((1, 3), BEST_KNOWN[name, tail], strict=True):
        fit = ph.fit(x, phases, tail=tail)
        assert fit.converged and fit.log_likelihood > best - 0.01
        assert_allclose(fit.log_likelihood, scipy_log_likelihood(fit.distribution, x), atol=1e-5)


def test_the_danish_losses_choose_a_burr_tail_and_warn_of_its_rival(shared_data):
    with pytest.warns(UserWarning, match="do not settle the tail.*lognormal.*2.2 behind"):
        fit = ph.fit(real(shared_data, "danish"), [1, 2], tail="auto")
    tried = {(one.phases, one.tail): one for one in fit.candidates}
    assert (fit.distribution.phases, fit.tail, len(tried)) == (1, "burr", 12)
    assert_allclose([fit.bic, tried[1, "pareto"].bic], [6686.8, 6694.8], atol=0.06)
    assert_allclose(tried[1, "burr"].tail_index, 1.40, atol=0.005)
    assert_allclose(
        196 * np.array([tried[1, t].mean for t in ("burr", "lognormal")]), [539, 474], 2e-3
    )
    assert [row[3] for row in fit.comparison] == [fit.bic, tried[2, "pareto"].bic]


@pytest.mark.filterwarnings("error")
def test_several_tails_are_compared_and_saved(tmp_path):
    fit = ph.fit(LOMAX, 1, tail=[None, "pareto"])
    assert [one.tail for one in fit.candidates] == [None, "pareto"] and fit.comparison == ()
    index, unit = -float(fit.distribution.base.T[0, 0]), float(fit.distribution.unit)
    assert_allclose([one.mean for one in fit.candidates], [LOMAX.mean(), unit / (index - 1)])
    assert_allclose([one.tail_index for one in fit.candidates], [inf, index])
    assert "pareto" in next(line for line in str(fit).splitlines() if "<- chosen" in line)
    assert_allclose(jax.jit(lambda fit: fit.bic)(fit), fit.bic)
    ph.save(tmp_path / "fit", fit)
    assert str(ph.load(tmp_path / "fit")) == str(fit)


def test_a_plain_report_points_to_a_heavy_tail_only_if_that_has_the_better_bic():
    assert f"BIC, {ph.fit(LOMAX, 1, tail='pareto').bic:.2f}" in report(ph.fit(LOMAX, 1))
    assert "tail=" not in report(ph.fit(GAMMA, 1))


@pytest.mark.parametrize(
    ("tail", "limit", "said"),
    [("pareto", None, "a plain phase-type law"), ("burr", "weibull", "`tail='weibull'`")],
)
def test_a_unit_that_runs_to_infinity(tail, limit, said):
    x = GAMMA if limit is None else np.random.default_rng(0).uniform(size=300)
    fit = ph.fit(x, 1, tail=tail)
    assert fit.converged and fit.tail == tail
    assert_allclose(fit.log_likelihood, ph.fit(x, 1, tail=limit).log_likelihood, atol=1e-5)
    assert f"runs to infinity, so this fit is at its limit, {said}" in report(fit)
    assert fit.standard_error(index) == inf


def test_the_other_limits():
    x = np.append(stats.pareto(1.5).rvs(300, random_state=3), np.ones(10))

    def power_law(least):
        return stats.pareto(1 / np.log(x / least).mean(), scale=least).logpdf(x).sum()

    fit = ph.fit(x, 1, tail="burr")
    assert_allclose(fit.log_likelihood, power_law(x.min()), atol=0.01)
    assert "a power law that starts at `unit`" in report(fit)
    # Above its truncation point this law is heavier at the start than any Lomax law.
    x = np.exp(np.random.default_rng(0).gamma(0.7, size=300))
    fit = ph.fit(ph.Observations(x, left_truncation=1), 1, tail="pareto")
    assert_allclose(fit.log_likelihood, power_law(1), atol=1e-5)
    assert "`unit` runs to zero" in report(fit)
    fit = ph.fit(np.expm1(stats.lomax(2).ppf(np.arange(0.01, 1, 0.02))), 1, tail="lognormal")
    assert "`power` runs to 1" in report(fit)
    assert "ever steeper" in report(ph.fit([2.0] * 20, 1, tail="weibull"))
    assert "limit" not in report(ph.fit(1000 + np.log(LOMAX), 1, tail="burr"))


@pytest.mark.parametrize("structure", [None, "coxian", "hyperexponential", "hyper_erlang"])
def test_a_phase_that_adds_nothing_is_dropped(structure):
    """Data in the exact proportions of a Lomax law leave nothing for further phases to explain."""
    edges = np.append(0, np.geomspace(0.1, 50, 12))
    counts = -1000 * np.diff(stats.lomax(2.5).sf(edges), append=0)
    bands = {"upper": np.append(edges[1:], inf), "weights": counts}
    fit = ph.fit(ph.Observations(edges, **bands), 3, tail="pareto", structure=structure)
    assert (fit.distribution.phases, fit.candidates[0].phases, fit.parameters) == (1, 3, 2)
    assert_allclose(fit.distribution.tail_index, 2.5, rtol=1e-4)
    assert "2 added no likelihood" in report(fit)


def test_the_error_of_the_tail_index_is_that_of_the_lomax_information():
    fit = ph.fit(LOMAX, 1, tail="pareto")
    a, u, x = float(fit.distribution.tail_index), float(fit.distribution.unit), LOMAX
    cross = -(x / (u * (u + x))).sum()
    information = [[len(x) / a**2, cross], [cross, (a / u**2 - (a + 1) / (u + x) ** 2).sum()]]
    covariance = np.linalg.inv(information)
    assert_allclose(fit.standard_error(index), covariance[0, 0] ** 0.5, rtol=1e-5)
    scores = np.column_stack([1 / a - np.log1p(x / u), a / u - (a + 1) / (u + x)]) @ covariance
    assert_allclose(fit.standard_error(index, robust=True), np.linalg.norm(scores[:, 0]), rtol=1e-5)
    assert fit.standard_error(lambda law: law.unit * inf) == inf


def test_tied_rates_give_the_tail_index_no_error():
    x = np.expm1(np.random.default_rng(0).gamma(2.3, 1 / 3, size=300))
    fit = ph.fit_em(x, on_clock("pareto", ph.hypoexponential([2.0, 4.0]), 1.0))
    assert "slowest rates of the chain tie" in report(fit)
    with pytest.warns(UserWarning, match="slowest rates of the chain tie"):
        errors = fit.standard_error(lambda law: np.array([law.tail_index, law.sf(3.0)]))
    assert errors[0] == inf
    assert_allclose(errors[1], np.sqrt(np.mean(x > 3) * np.mean(x <= 3) / 300), rtol=0.25)


@pytest.mark.compile_bound
def test_em_leaves_the_clock_and_gradients_fit_it():
    start = on_clock("pareto", ph.exponential(1.0))
    rate = 1 / np.log1p(LOMAX / 2).mean()
    fit = ph.fit_em(LOMAX, start)
    for law in (ph.em_step(start, LOMAX), fit.distribution):
        assert_allclose([law.base.exit_rates[0], law.unit], [rate, 2], rtol=1e-12)
    assert fit.converged and fit.parameters == 1
    assert_allclose(fit.standard_error(index), rate / 20, rtol=1e-6)
    best = ph.fit(LOMAX, 1, tail="pareto")
    for optimizer in (None, optax.adam(0.1)):
        fit = ph.fit_mle(LOMAX, start, optimizer)
        assert fit.converged and fit.parameters == 2
        assert_allclose(fit.history[0], scipy_log_likelihood(start, LOMAX), rtol=1e-12)
        assert_allclose(fit.log_likelihood, best.log_likelihood, atol=1e-5)


def test_a_start_keeps_its_weibull_unit_and_leaves_a_power_of_one():
    fit = ph.fit_mle(GAMMA, on_clock("weibull", ph.exponential(1.0), 7.0))
    assert_allclose(fit.distribution.unit, 7, rtol=1e-14)
    x = np.random.default_rng(0).lognormal(size=300)
    fit = ph.fit_mle(x, ph.InhomogeneousPhaseType(ph.exponential(1.0), "lognormal"))
    assert_allclose(fit.log_likelihood, ph.fit(x, 1, tail="lognormal").log_likelihood)


@pytest.mark.compile_bound
@pytest.mark.parametrize(("tail", "more"), [("pareto", 1), ("lognormal", 2), ("weibull", 1)])
def test_unconstrain(tail, more):
    law = on_clock(tail)
    vector, constrain = ph.unconstrain(law)
    assert vector.shape == (6 + more,)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-14), constrain(vector), law)
    others = np.random.default_rng(0).normal(size=(3, len(vector)))
    assert_allclose(ph.unconstrain(constrain(others))[0], others, atol=1e-12)
    moved, base = constrain(others[0]), ph.unconstrain(BASE)[1].log_jacobian(others[0, :6])
    slope = {"pareto": moved.unit, "weibull": moved.power}.get(tail, moved.unit * (moved.power - 1))
    assert_allclose(constrain.log_jacobian(others[0]), base + np.log(slope))


@pytest.mark.parametrize("seed", range(5))
def test_a_few_awkward_rows_give_a_fit_that_scipy_confirms(seed):
    rng = np.random.default_rng(seed)
    x, tail = np.round(rng.gamma(2, size=8)) * 10.0 ** rng.choice([-20, 20]), list(CLOCKS)[seed]
    data = ph.Observations(x, censored=rng.random(8) < 0.3)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit has not converged")
        one, two = ph.fit(data, 1, tail=tail), ph.fit(data, 2, tail=tail)
    assert two.log_likelihood > one.log_likelihood - 1e-3
    assert_allclose(one.log_likelihood, scipy_log_likelihood(one.distribution, data), atol=1e-6)


def test_the_same_call_gives_the_same_fit():
    first, second = (ph.fit(GAMMA, 2, tail="weibull").distribution for _ in range(2))
    assert_array_equal(first.base.T, second.base.T)


@pytest.mark.parametrize("tail", ["lomax", ["pareto", "auto"], [], 3])
def test_refused(tail):
    with pytest.raises(ValueError, match="`tail` is"):
        ph.fit(GAMMA, 1, tail=tail)
