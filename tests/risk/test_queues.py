import chance
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from risk.cases import claims, exponential, waits

import phjax as ph

pytestmark = pytest.mark.compile_bound


def test_poisson_arrivals_give_pollaczek_and_khinchine():
    load = 1.2 * claims().mean()
    for queue in [ph.waiting_time, ph.workload]:
        law = queue(exponential(1.2), claims())
        assert_allclose(law.atom, 1 - load)
        assert_allclose(law.mean(), 1.2 * claims().moment(2) / (2 * (1 - load)))


def test_exponential_service_gives_geometric_queues():
    sigma = (3 - 5**0.5) / 2  # The root of sigma = 1 / (2 - sigma)^2, at load one half.
    wait, work = (f(ph.erlang(2, 1), exponential(1)) for f in (ph.waiting_time, ph.workload))
    assert_allclose([wait.atom, wait.mean()], [1 - sigma, sigma / (1 - sigma)])
    assert_allclose([work.atom, work.mean()], [0.5, 0.5 / (1 - sigma)])


def test_against_lindleys_recursion():
    rng, shape = chance.rng(), (150, 45_000)
    services = rng.gamma(2, 0.25, shape) * (rng.random(shape) < 0.9)
    gaps = rng.gamma(2, 0.5, shape) * (rng.random(shape) < 0.8)
    wait = np.zeros(shape[1])
    for service, gap in zip(services, gaps, strict=True):
        work = wait + service
        wait = np.maximum(work - gap, 0)
    area = (work**2 - wait**2) / 2

    laws = ph.PhaseType([0.8, 0], ph.erlang(2, 2).T), ph.PhaseType([0.9, 0], ph.erlang(2, 4).T)
    chance.assert_mean(wait, ph.waiting_time(*laws).mean())
    chance.assert_share(wait == 0, ph.waiting_time(*laws).atom)
    chance.assert_mean(area / 0.8, ph.workload(*laws).mean())


def test_an_unstable_queue_is_refused():
    for queue in [ph.waiting_time, ph.workload]:
        for service in [waits(), waits().scale(2)]:
            with pytest.raises(ValueError, match="stable only"):
                queue(waits(), service)


def test_an_unstable_member_is_nan_and_spares_the_others_derivatives():
    def mean_wait(rate):
        means = ph.waiting_time(ph.exponential([0.5, 1, 2]), ph.exponential(rate)).mean()
        return means[0], means

    slope, means = jax.jit(jax.grad(mean_wait, has_aux=True))(1.0)
    assert_allclose(means, [1, np.nan, np.nan])
    assert_allclose(slope, -3)
