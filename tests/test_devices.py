"""Several CPU devices, two processes, and lowering for a GPU."""

import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import phjax as ph

SETUP = """
import re, sys
import jax, numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_compilation_cache_dir", {cache!r})
jax.config.update("jax_disable_most_optimizations", True)
{devices}
import phjax as ph

x = np.random.default_rng(0).exponential(size=40_000)
rates, capitals = np.linspace(1.0, 3.0, 4000), np.linspace(0, 5, 20)

def sharded(values, kind):
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(kind,))
    sharding = NamedSharding(mesh, PartitionSpec("rows"))
    return jax.make_array_from_callback(values.shape, sharding, lambda index: values[index])

def ruin(rates):
    return ph.CramerLundberg(ph.exponential(rates), 0.5).ruin_probability(capitals)

def likelihood(x):
    return ph.log_likelihood(ph.exponential(2.0), x)

def em(x):
    return ph.em_step(ph.exponential(2.0), x).T[0, 0]

CASES = [
    (likelihood, x, len(x) * np.log(2) - 2 * x.sum()),
    (em, x, -1 / x.mean()),
    (ruin, rates, 0.5 / rates[:, None] * np.exp(np.outer(0.5 - rates, capitals))),
]

def check(result, expected):
    for shard in result.addressable_shards:
        np.testing.assert_allclose(shard.data, np.asarray(expected)[shard.index], rtol=1e-11)
        assert result.ndim == 0 or len(shard.data) == len(result) // 4
"""


def start(devices, body, *arguments):
    program = SETUP.format(cache=jax.config.jax_compilation_cache_dir, devices=devices) + body
    return subprocess.Popen(
        [sys.executable, "-c", program, *arguments], stderr=subprocess.PIPE, text=True
    )


def finish(*processes):
    try:
        for process in processes:
            errors = process.communicate(timeout=600)[1]
            assert process.returncode == 0, errors
    finally:
        for process in processes:
            process.kill()


def test_sharded_work_is_right_and_gathers_nothing():
    body = """
for function, values, expected in CASES:
    values_on_devices = sharded(values, AxisType.Auto)
    compiled = jax.jit(function).lower(values_on_devices).compile()
    assert not re.search("all-gather|all-to-all|collective-permute", compiled.as_text())
    check(compiled(values_on_devices), expected)
    check(function(sharded(values, AxisType.Explicit)), expected)
"""
    finish(start('jax.config.update("jax_num_cpu_devices", 4)', body))


def test_explicit_meshes_a_users_shard_map_and_a_default_device():
    body = """
law, points = ph.exponential(2.0), sharded(x[:4000], AxisType.Explicit)
check(law.pdf(points), 2 * np.exp(-2 * x[:4000]))
check(jax.jit(law.logpdf)(points), np.log(2) - 2 * x[:4000])
check(ph.CramerLundberg(law, 1.0).ruin_probability(points), 0.5 * np.exp(-x[:4000]))
draws = ph.exponential(sharded(rates, AxisType.Explicit))
np.testing.assert_allclose(draws[0].mean(), 1.0)

def own_share(rates):
    laws = ph.exponential(rates)
    return laws.mean() + laws.pdf(1.0) + law.pdf(rates) + ph.log_likelihood(laws, x[:9])

spread, rows = sharded(rates, AxisType.Explicit), PartitionSpec("rows")
mapped = jax.shard_map(own_share, mesh=spread.sharding.mesh, in_specs=rows, out_specs=rows)
expected = 1 / rates + rates * np.exp(-rates) + 2 * np.exp(-2 * rates)
check(jax.jit(mapped)(spread), expected + 9 * np.log(rates) - rates * x[:9].sum())

with jax.default_device(jax.devices()[2]):
    assert ph.fit(x[:50], 1).distribution.T.devices() == {jax.devices()[2]}
"""
    finish(start('jax.config.update("jax_num_cpu_devices", 4)', body))


@pytest.mark.slow
def test_every_model_in_a_users_shard_map_is_as_on_one_device():
    """With a gradient in a parameter that all shares have in common, and in one that each owns."""
    body = """
def models(rate, premium):
    claims, lomax = ph.exponential(rate), ph.InhomogeneousPhaseType(ph.exponential(3.0), "pareto")
    seasons, interest = [[-1, 1], [2, -2]], lambda x: premium + rate * x / 20
    return [
        lambda: ph.SparreAndersen(claims, ph.erlang(2, 1.6), premium).ruin_probability(2.0),
        lambda: ph.MarkovModulated(claims, seasons, [0.5, 1], premium[None]).required_capital(0.1),
        lambda: ph.ReserveDependent(ph.exponential(2.0), 1.0, interest).ruin_probability(2.0),
        lambda: ph.AggregateLoss(lomax.scale(premium), rate).sf(2.0),
    ]

mesh, rows = jax.make_mesh((2,), ("rows",), axis_types=(AxisType.Auto,)), PartitionSpec("rows")
for k in range(4):
    def own_share(rates, premium):
        return models(rates[0], premium)[k]()[None]

    mapped = jax.shard_map(own_share, mesh=mesh, in_specs=(rows, PartitionSpec()), out_specs=rows)
    def total(rates, premium):
        values = mapped(rates, premium)
        return values.sum(), values

    some, premium, step = rates[::2000], np.float64(1.2), 1e-5
    both = jax.jit(jax.grad(total, (0, 1), has_aux=True))
    (by_rate, by_premium), values = both(some, premium)
    np.testing.assert_allclose(values, [models(rate, premium)[k]() for rate in some], rtol=1e-9)
    up, down = (both(some + change, premium)[1] for change in (step, -step))
    np.testing.assert_allclose(by_rate, (up - down) / (2 * step), rtol=1e-4)
    up, down = (both(some, premium + change)[1].sum() for change in (step, -step))
    np.testing.assert_allclose(by_premium, (up - down) / (2 * step), rtol=1e-4)
"""
    finish(start('jax.config.update("jax_num_cpu_devices", 2)', body))


@pytest.mark.slow
def test_refits_spread_over_devices_are_those_of_one():
    body = """
fit, key = ph.fit(x[:50], 1), jax.random.key(0)
laws = fit.bootstrap(key, 20, devices=jax.devices())
check(laws.mean(), fit.bootstrap(key, 20).mean())
assert fit.bootstrap(key, 3, devices=jax.devices()).batch_shape == (3,)
spread, alone = (fit.goodness_of_fit(key, 19, devices=each) for each in (jax.devices(), None))
assert spread.ad_pvalue == alone.ad_pvalue

samples = x[:400].reshape(8, 50)
mesh, rows = jax.make_mesh((4,), ("rows",), axis_types=(AxisType.Auto,)), PartitionSpec("rows")
means = jax.vmap(lambda x: ph.refit(fit, x).mean())
mapped = jax.shard_map(means, mesh=mesh, in_specs=rows, out_specs=rows)
check(jax.jit(mapped)(samples), samples.mean(1))
for kind in (AxisType.Auto, AxisType.Explicit):
    np.testing.assert_allclose(ph.refit(fit, sharded(x[:400], kind)).mean(), x[:400].mean())
"""
    finish(start('jax.config.update("jax_num_cpu_devices", 4)', body))


@pytest.mark.slow
def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    devices = f"""
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_compilation_cache", False)
jax.distributed.initialize("{address}", 2, int(sys.argv[1]), coordinator_bind_address="{address}")
"""
    body = """
for function, values, expected in CASES:
    check(function(sharded(values, AxisType.Auto)), expected)
"""
    finish(*(start(devices, body, rank) for rank in "01"))


def test_distributions_and_fitting_lower_for_cuda():
    def everything(x):
        law = ph.coxian(x[:2], x[2:3])
        count = ph.negative_binomial(2, x[2])
        pair = ph.MultivariatePhaseType(law.pi, law.T, [[1, 0], [1, 1]])
        return (
            [law.pdf(x), law.hazard(x), law.mgf(x), law.tail_mean(x), law.var()],
            [count.logpmf(x), count.quantile(x), count.pgf(x), ph.random_sum(count, law)],
            [pair.copula(x[:2]), pair.logpdf(x[:2]), pair.cov(), pair.sample(jax.random.key(0))],
            [ph.em_step(law, x), ph.em_step(law, ph.Observations(x, upper=2 * x))],
        )

    traced = jax.jit(everything).trace(np.full(1000, 0.5, np.float32))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
