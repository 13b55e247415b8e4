"""Queues and ruin with correlated arrivals."""

import chance
import numpy as np
import pytest
from arrivals import plain
from arrivals.plain import D0, D1
from numpy.testing import assert_allclose
from scipy import stats

import phjax as ph

pytestmark = [pytest.mark.compile_bound, pytest.mark.slow]
# The rate of the service, servers, capacity; the mean length, two tails of the wait, the loss.
WORKED = [
    (4.0, 1, None, [3.102231594, 0.7448611965, 0.3757591614, 0]),
    (1.2, 3, None, [5.153804928, 0.6606738273, 0.4228283324, 0]),
    (1.2, 3, 6, [2.014937819, 0.4651733638, 0.0531483118, 0.1712846996]),
]


@pytest.fixture(scope="module")
def process():
    return ph.ArrivalProcess(D0, D1)


@pytest.mark.parametrize(("rate", "servers", "capacity", "expected"), WORKED)
def test_the_worked_examples(process, rate, servers, capacity, expected):
    queue = ph.Queue(process, ph.erlang(2, rate), servers, capacity)
    found = [queue.length().mean(), *queue.waiting_time().sf([0, 2]), queue.loss_probability]
    assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("load", [1e-3, 0.5, 0.9999])
def test_erlangs_formulas(load):
    servers, offered = 20, 20 * load
    weights = stats.poisson.pmf(np.arange(servers + 1), offered)
    blocked = weights[-1] / weights.sum()
    delayed = blocked / (1 - load * (1 - blocked))
    laws = ph.exponential(offered), ph.exponential(1.0)
    assert_allclose(ph.Queue(*laws, servers, servers).loss_probability, blocked, rtol=1e-10)
    queue = ph.Queue(*laws, servers)
    t = np.array([0, 3]) / (servers - offered)
    assert_allclose(queue.waiting_time().sf(t), delayed * np.exp([0, -3]), rtol=1e-9)
    assert_allclose(queue.length().mean(), offered + delayed * load / (1 - load), rtol=1e-9)
    assert_allclose(queue.length().sf([19, 29]), delayed * load ** np.array([0, 10]), rtol=1e-9)


@pytest.mark.parametrize(("servers", "capacity"), [(3, 6), (3, None), (1, None)])
def test_the_length_is_that_of_the_whole_chain(servers, capacity):
    rates = plain.random_rates(np.random.default_rng(servers), decades=1)
    process = ph.ArrivalProcess(*rates)
    service = ph.PhaseType([0.7, 0.3], [[-3.0, 1.0], [0.4, -1.0]])
    service = service.scale((1.5 if capacity else 0.4) * servers / process.rate / service.mean())
    chain = map(np.asarray, (service.pi, service.T))
    pmf, lost = plain.whole_queue(*rates, *chain, servers, capacity or 80)
    queue = ph.Queue(process, service, servers, capacity)
    length, k = queue.length(), np.arange(len(pmf))
    assert_allclose(length.pmf(k), pmf, atol=1e-12)
    assert_allclose(length.cdf(k), pmf.cumsum(), atol=1e-12)
    assert_allclose(length.sf(k), 1 - pmf.cumsum(), atol=1e-12)
    assert_allclose(length.var(), pmf @ (k - pmf @ k) ** 2, rtol=1e-9)
    levels = [0.1, 0.5, 0.9, 0.9999]
    assert_allclose(length.quantile(levels), np.searchsorted(pmf.cumsum(), levels))
    assert_allclose(queue.loss_probability, lost, atol=1e-12)
    assert_allclose(queue.utilization, pmf @ np.minimum(k, servers) / servers, rtol=1e-10)


@pytest.mark.parametrize(("rate", "servers", "capacity"), [case[:3] for case in WORKED])
def test_the_wait_is_that_of_a_simulation(process, rate, servers, capacity):
    gaps = process.sample(chance.key(), 200_000)
    services = chance.rng().gamma(2, 1 / rate, len(gaps))
    waits = plain.replayed_waits(gaps, services, servers, capacity).reshape(100, -1)
    queue = ph.Queue(process, ph.erlang(2, rate), servers, capacity)
    admitted = 1 - queue.loss_probability
    shares = (waits[..., None] > np.array([0, 2])).mean(1)
    chance.assert_mean(shares, admitted * queue.waiting_time().sf([0, 2]))
    sojourns = waits + services.reshape(waits.shape)
    chance.assert_mean((sojourns > 3).mean(1), admitted * queue.sojourn_time().sf(3.0))


@pytest.mark.parametrize("servers", [1, 3])
@pytest.mark.parametrize("decades", [0, 3])
def test_littles_law_at_a_load_of_nearly_one(servers, decades):
    process = ph.ArrivalProcess(*plain.random_rates(np.random.default_rng(1), decades))
    queue = ph.Queue(process, ph.erlang(2, 2 * process.rate / (0.9999 * servers)), servers)
    assert_allclose(queue.length().mean(), process.rate * queue.sojourn_time().mean(), rtol=1e-8)


def test_refusals(process):
    with pytest.raises(ValueError, match="stable only if"):
        ph.Queue(process, ph.erlang(2, 2.25))
    with pytest.raises(ValueError, match="states at a level"):
        ph.Queue(process, ph.erlang(6, 60.0), servers=7)
    with pytest.raises(ValueError, match="capacity"):
        ph.Queue(process, ph.erlang(2, 4.0), servers=3, capacity=2)
    with pytest.raises(ValueError, match="services that take time"):
        ph.Queue(process, ph.PhaseType([0.5], [[-9.0]]), capacity=2)


def test_an_unstable_member_is_nan(process):
    queues = ph.Queue(process, ph.erlang(2, np.array([4.0, 2.0])))
    assert_allclose(queues.length().mean(), [3.102231594, np.nan])
    assert_allclose(queues.waiting_time().sf(0.0), [0.7448611965, np.nan])
    assert_allclose(queues.utilization, [0.5625, np.nan])


def test_ruin_in_the_worked_example_and_in_its_simulation(process):
    model = ph.SparreAndersen(ph.erlang(2, 4.0), process, 1.0)
    assert_allclose(model.ruin_probability([0, 10]), [0.5625, 0.01911437294], atol=1e-11)
    times = model.simulate(chance.key(), 2.0, 8.0, 40_000)
    chance.assert_share(np.isfinite(times), model.ruin_probability(2.0, 8.0))


@pytest.mark.parametrize(
    "method",
    [
        lambda model: model.log_ruin_probability([0, 1000]),
        lambda model: model.ruin_probability(2.0, 8.0),
        lambda model: model.required_capital(0.01),
        lambda model: model.maximum_loss().mean(),
        lambda model: model.deficit(2.0).mean(),
        lambda model: model.adjustment_coefficient(),
        lambda model: model.safety_loading,
    ],
)
def test_ruin_under_regimes_is_that_of_markov_modulated(method):
    claims, generator, rates = ph.erlang(2, 4.0), [[-0.2, 0.2], [0.5, -0.5]], [0.5, 3.0]
    ours = ph.SparreAndersen(claims, ph.modulated_poisson(generator, rates), 0.8)
    assert_allclose(method(ours), method(ph.MarkovModulated(claims, generator, rates, 0.8)), 1e-9)


def test_two_batches_pair_one_to_one():
    rates, sizes = np.array([0.5, 1.0, 1.5]), np.array([1.0, 0.6, 0.2])
    poisson = ph.modulated_poisson([[0.0]], rates[:, None])
    found = ph.SparreAndersen(ph.exponential(1 / sizes), poisson).ruin_probability(2.0)
    assert_allclose(found, rates * sizes * np.exp(-2 * (1 / sizes - rates)), rtol=1e-12)
