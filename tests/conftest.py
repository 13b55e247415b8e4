import gc
import importlib.util
import os
from pathlib import Path

import jax
import numpy as np
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
# Compilation is most of the suite's time. These flags halve it (`XLA_FLAGS= make test` does without
# them), and modules, workers and later runs share a cache.
QUICK = "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):
    QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK)
gc.set_threshold(100_000, 50, 50)  # Tracing makes millions of small objects.
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parents[1] / ".jax_cache"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def pytest_configure(config):
    """The first import of ArviZ on a day writes a file, over which two workers would race."""
    if not hasattr(config, "workerinput") and importlib.util.find_spec("arviz"):
        importlib.import_module("arviz")


def pytest_collection_modifyitems(items):
    """Two long files would come last, and leave a worker idle."""
    items.sort(key=lambda item: item.path.name not in ("test_devices.py", "test_docs.py"))


@pytest.fixture(scope="session")
def shared_data():
    """Read a real data set by name, as columns. These are not distributed with the project."""
    folder = Path(__file__).parents[2] / "shared" / "data"

    def read(name):
        path = folder / f"{name}.csv"
        if not path.exists():
            pytest.skip(f"the data set {name} is not here")
        return np.genfromtxt(path, delimiter=",", names=True, dtype=float, encoding="utf-8")

    return read


@pytest.fixture(autouse=True)
def _spare_the_optimiser(request):
    spare = request.node.get_closest_marker("compile_bound") and os.environ["XLA_FLAGS"] == QUICK
    jax.config.update("jax_disable_most_optimizations", bool(spare))


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Thousands of live executables would exhaust the memory maps of the process."""
    yield
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
