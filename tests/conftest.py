import ctypes
import gc
import importlib.util
import os
import platform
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
QUICK += " --xla_disable_hlo_passes=while-loop-invariant-code-motion,cpu-parallel-task-assigner"
if jax.__version_info__ < (0, 11):
    QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK)
gc.set_threshold(100_000, 50, 50)  # Tracing makes millions of small objects.
jax.config.update("jax_traceback_in_locations_limit", 0)  # Those take a third of lowering.
CACHE = Path(os.environ.get("PHJAX_TEST_CACHE", Path(__file__).parents[1] / ".jax_cache"))
os.environ["PHJAX_CACHE_DIR"] = str(CACHE / "programs")
jax.config.update("jax_compilation_cache_dir", str(CACHE))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
jax.config.update("jax_persistent_cache_enable_xla_caches", "none")  # Or a moved cache is lost.
LONG_FILES = ("test_devices", "test_docs")
MOST_BYTES = 5e9


def pytest_configure(config):
    """The first import of ArviZ on a day writes a file, over which two workers would race."""
    if not hasattr(config, "workerinput") and importlib.util.find_spec("arviz"):
        importlib.import_module("arviz")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share compiled programs run one after another, on one worker.

    Those are the tests of a file, or of an entry of the table. The longest start first, or one
    worker would be left idle at the end.
    """
    from identities.table import TABLE

    places = {name: place for place, name in enumerate(TABLE)}

    def entry_of(item):
        is_of_entry = item.path.parent.name == "identities" and hasattr(item, "callspec")
        return item.callspec.id if is_of_entry else None

    def rank(item):
        if name := entry_of(item):
            return places[name]
        is_long = item.path.parent.name == "aggregate" or item.path.stem in LONG_FILES
        return len(places) + (not is_long)

    items.sort(key=rank)
    for item in items:
        name = entry_of(item)
        group = type(TABLE[name]).__module__ if name else item.nodeid.split("::")[0]
        item.add_marker(pytest.mark.xdist_group(group))


def pytest_runtest_logfinish():
    """A worker that kept every program of the slow tests would need over 10 GB."""
    if platform.libc_ver()[0] == "glibc":
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        if pages * os.sysconf("SC_PAGE_SIZE") > MOST_BYTES:
            jax.clear_caches()
            gc.collect()
            ctypes.CDLL(None).malloc_trim(0)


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


@pytest.fixture(autouse=True)
def _keep_no_patched_program(request):
    """A stored program is found by the source on disk, which says nothing of a patch."""
    if "monkeypatch" in request.fixturenames:
        request.getfixturevalue("monkeypatch").setenv("PHJAX_CACHE_DIR", "")
