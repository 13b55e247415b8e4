"""JAX's contexts and kinds of key, and the layout that suits the device."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import phjax as ph
from experiments.benchmarks.waits import accelerator_path
from phjax._bayes import bursts
from phjax._bayes.paths import exact
from phjax._core import platform as _platform

pytestmark = pytest.mark.compile_bound
DATA = np.array([0.3, 0.7, 1.1, 2.5, 0.9])


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda rate: ph.exponential(rate).sf(1.5), np.exp(-3)),
        (
            lambda rate: ph.SparreAndersen(
                ph.exponential(rate), ph.exponential(1.0)
            ).ruin_probability(1),
            np.exp(-1) / 2,
        ),
        (jax.grad(lambda rate: ph.log_likelihood(ph.exponential(rate), DATA)), 2.5 - DATA.sum()),
    ],
    ids=["sf", "ruin", "gradient"],
)
def test_float64_can_be_turned_on_within_a_compiled_function(function, expected):
    @jax.jit
    def error(rate):
        with jax.enable_x64(True):
            return (function(rate.astype(jnp.float64)) / expected - 1).astype(jnp.float32)

    with jax.enable_x64(False):
        assert abs(error(np.float32(2))) < 1e-13


def test_float64_can_be_turned_off_within_a_compiled_function():
    @jax.jit
    def survival(rate):
        with jax.enable_x64(False):
            return ph.exponential(rate).sf(1.5)

    assert survival(np.float32(2)).dtype == np.float32
    assert_allclose(survival(np.float32(2)), np.exp(-3), rtol=1e-5)


SAMPLERS = {
    "total": lambda key: ph.AggregateLoss(ph.exponential(1.0), [30.0, 40.0], 50.0).sample(key, 3),
    "law": lambda key: ph.exponential(1.0).sample(key, 3),
    "pair": lambda key: ph.MultivariatePhaseType([1.0], [[-1.0]], [[1]]).sample(key, 3),
    "ruin": lambda key: ph.CramerLundberg(ph.exponential(1.0), 9.0).simulate(key, 1.0, 50.0, 3),
    "prior": lambda key: ph.Prior(zeta=[1.0]).sample(key, 3).T,
}


@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
@pytest.mark.parametrize("name", SAMPLERS)
def test_every_sampler_takes_every_kind_of_key(name, kind):
    first, again, other = (SAMPLERS[name](jax.random.key(seed, impl=kind)) for seed in (0, 0, 1))
    assert_array_equal(first, again)
    assert len(np.unique([first, other])) == 2 * first.size


def test_a_raw_key_of_another_default_kind():
    with jax.default_prng_impl("rbg"):
        assert (SAMPLERS["total"](jax.random.PRNGKey(0)) > 0).all()


@pytest.fixture
def layouts(monkeypatch):
    """On a machine that seems to have a GPU: whether each sweep that is traced is for a CPU."""
    seen, draw = [], exact._statistics_of_rows
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    gpu = SimpleNamespace(platform="gpu")
    monkeypatch.setattr(_platform, "default_device", lambda: jax.config.jax_default_device or gpu)
    monkeypatch.setattr(
        exact, "_statistics_of_rows", lambda *given: seen.append(_platform.on_cpu()) or draw(*given)
    )
    jax.clear_caches()
    yield seen
    jax.clear_caches()


@pytest.mark.slow
@pytest.mark.parametrize("by_default_device", [True, False])
def test_gibbs_has_the_layout_of_the_device_that_runs_it(layouts, by_default_device):
    cpu, run = jax.devices()[0], {"draws": 4, "warmup": 0}
    if by_default_device:
        with jax.default_device(cpu):
            assert _platform.on_cpu()
            ph.gibbs(jax.random.key(0), DATA, 1, **run)
    else:
        assert not _platform.on_cpu()
        ph.gibbs(jax.random.key(0), DATA, 1, devices=[cpu], **run)
    assert layouts == [True]


@pytest.mark.slow
def test_a_step_under_jit_has_the_layout_of_the_device_that_runs_it(layouts, monkeypatch):
    """The two layouts use their random numbers differently, so the draw tells which one ran."""
    key = jax.random.key(0)
    state = ph.gibbs_init(key, DATA, 2)
    beside_a_gpu = jax.jit(lambda state: ph.gibbs_step(key, state, DATA))(state)
    assert sorted(layouts) == [False, True]
    monkeypatch.undo()
    jax.clear_caches()
    alone = ph.gibbs_step(key, state, DATA)
    assert_allclose(beside_a_gpu.distribution.T, alone.distribution.T, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("phases", "count"), [(100, 4), (300, 4), (30, 256)])
def test_the_sampler_fits_into_2_gb_on_an_accelerator(phases, count, monkeypatch):
    class Compiled(Exception):
        pass

    class Burst:
        def for_any_thread(self, *arguments, effort, burst=bursts.burst):
            raise Compiled(burst.jitted.lower(*arguments).compile().memory_analysis())

    monkeypatch.setattr(bursts, "burst", Burst())
    data = np.random.default_rng(0).lognormal(size=300)
    with accelerator_path(), pytest.raises(Compiled) as stopped:
        ph.gibbs(jax.random.key(0), data, phases, chains=count, warmup=0)
    memory = stopped.value.args[0]
    assert memory.temp_size_in_bytes + memory.output_size_in_bytes < 2 * 2**30


@pytest.mark.slow
def test_long_float32_sums_on_an_accelerator():
    """Four million points fall into a few rows of the kernel's table."""
    x = np.ceil(np.random.default_rng(0).exponential(3, 4_000_000)).astype(np.float32)
    values, counts = np.unique(x.astype(float), return_counts=True)
    rates = np.array([1.0, 0.3])
    expected = ph.expected_statistics(
        ph.coxian(rates, [0.5]), ph.Observations(values, weights=counts)
    )

    def total_survival(rate):
        return ph.exponential(rate).sf(x).sum()

    with accelerator_path():
        found = ph.expected_statistics(ph.coxian(rates.astype(np.float32), [0.5]), x)
        slope = jax.jit(jax.grad(total_survival))(np.float32(0.5))
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=2e-5), found, expected)
    assert_allclose(slope, -counts @ (values * np.exp(-values / 2)), rtol=2e-5)
