"""Sizes and devices, each in a process of its own."""

import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

PRELUDE = """
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 2)
import phjax as ph
key, x = jax.random.key(0), np.random.default_rng(0).lognormal(size=100_000)
"""


def run(script):
    command = [sys.executable, "-c", PRELUDE + script]
    result = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_several_devices_and_sharded_data_give_the_draws_of_one_device():
    run("""
jax.config.update("jax_disable_most_optimizations", True)
one = ph.gibbs(key, x[:40], 2, warmup=5, draws=40)
two = ph.gibbs(key, x[:40], 2, warmup=5, draws=30, devices=jax.devices()).extend(10)
np.testing.assert_allclose(two.draws.T, one.draws.T, rtol=1e-9)
np.testing.assert_allclose(two.draws.pi, one.draws.pi, rtol=1e-9)
mesh = jax.make_mesh((2,), ("rows",), (jax.sharding.AxisType.Explicit,))
sharded = jax.device_put(x[:40], jax.NamedSharding(mesh, jax.P("rows")))
np.testing.assert_array_equal(ph.gibbs(key, sharded, 2, warmup=5, draws=40).draws.T, one.draws.T)
with jax.set_mesh(mesh):
    within = ph.gibbs(key, sharded, 2, warmup=5, draws=40)
    assert str(within) == str(one)
    spread = ph.gibbs(key, x[:40], 2, warmup=5, draws=30, devices=jax.devices())
    spread = spread.extend(10, devices=jax.devices()[:1])
np.testing.assert_allclose(within.draws.T, one.draws.T, rtol=1e-9)
np.testing.assert_allclose(spread.draws.T, one.draws.T, rtol=1e-9)
""")


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
@pytest.mark.parametrize("points, phases", [(250, 100), (100_000, 5)])
def test_large_problems_fit_in_2_gb(points, phases):
    status = run(f"""
draws = ph.gibbs(key, x[:{points}], {phases}, warmup=0, draws=2).draws
assert np.isfinite(draws.T).all()
print(open("/proc/self/status").read())
""")
    assert int(status.split("VmHWM:")[1].split()[0]) < 2 * 2**20
