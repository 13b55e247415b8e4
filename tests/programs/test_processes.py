"""What only whole processes can show: a second run, several at once, and a long life."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import phjax

pytestmark = pytest.mark.slow

OPENING = """
import json, jax, numpy as np, phjax as ph
jax.config.update("jax_enable_x64", True)
"""

WORK = """
seen = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, fun_name="", **_: seen.append(fun_name)
)
losses = np.random.default_rng(0).exponential(size=40)
law = ph.fit(losses, phases=1).distribution
draws = ph.gibbs(jax.random.key(0), losses, phases=1, draws=20, warmup=20, chains=2).draws
model = ph.SparreAndersen(law, ph.erlang(2, 1.0))  # Its program calls LAPACK.
results = [
    draws.sf(1.0),
    model.ruin_probability([0.0, 5.0]),
    law.sample(jax.random.key(1), 3),
    jax.grad(lambda rate: ph.erlang(2, rate).sf(1.0))(2.0),
    jax.grad(lambda limit: ph.Layer(law, limit=limit).sf([0.5, 1.0])[1])(2.0),
]
print(json.dumps([[np.asarray(x).tobytes().hex() for x in results], seen]))
"""


def start(code, cache, folder=None):
    environment = os.environ | {"PHJAX_CACHE_DIR": str(cache)}
    command = [sys.executable, "-c", OPENING + code]
    return subprocess.Popen(command, env=environment, cwd=folder, stdout=subprocess.PIPE)


def result_of(process):
    output, _ = process.communicate()
    assert process.returncode == 0
    return json.loads(output)


def test_a_second_run_neither_traces_nor_compiles_and_gives_the_same(tmp_path):
    """The folder is filled by two processes at once."""
    first, beside = map(result_of, [start(WORK, tmp_path), start(WORK, tmp_path)])
    second, without = map(result_of, [start(WORK, tmp_path), start(WORK, "")])
    assert first[0] == beside[0] == second[0] == without[0]
    assert {path.suffix for path in tmp_path.iterdir()} == {".program"}

    def ours(names):
        """JAX's own single steps, such as the making of a key, are not ours to keep."""
        functions = "_compiled", "burst", "_values_and_gradients", "derivative", "sample_by"
        return {function for function in functions for name in names if function in name}

    assert len(ours(without[1])) == 5
    assert ours(second[1]) == set()


def test_edited_source_gets_programs_of_its_own(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(phjax.__file__).parent, tmp_path / "phjax", ignore=ignored)
    code = "print(float(ph.exponential(0.5).mean()))"
    assert result_of(start(code, tmp_path / "cache", tmp_path)) == 2
    source = tmp_path / "phjax" / "_distributions" / "loss.py"
    source.write_text(
        source.read_text().replace("return loss._moment(k)", "return -loss._moment(k)")
    )
    assert result_of(start(code, tmp_path / "cache", tmp_path)) == -2


LONG_LIFE = """
import mmap
from pathlib import Path

def free_maps():
    limit = int(Path("/proc/sys/vm/max_map_count").read_text())
    return limit - Path("/proc/self/maps").read_bytes().count(b"\\n")

held = [mmap.mmap(-1, 4096) for _ in range(free_maps() - 9000)]
# JAX's own cache makes the later copies quick. Each holds maps of its own all the same.
jax.config.update("jax_compilation_cache_dir", "cache")
law = ph.erlang(2, np.full(8, 3.0))
functions, used, fewest = [], 0, free_maps()
for _ in range(150):
    before = free_maps()
    # A user's `jit` has XLA's default options, with which a program takes the most maps.
    functions.append(jax.jit(jax.grad(lambda x, law: law.logsf(x).sum())))
    np.testing.assert_allclose(functions[-1](1.0, law), -18)
    used += max(before - free_maps(), 0)
    fewest = min(fewest, free_maps())
    if used > 9000:
        break
print([used, fewest])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has this limit")
def test_a_process_with_9000_maps_left_compiles_more_than_fits_into_them(tmp_path, monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")
    used, fewest = result_of(start(LONG_LIFE, "", tmp_path))
    assert used > 9000
    assert fewest > 3000
