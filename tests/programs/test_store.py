"""The folder of compiled programs."""

import errno
import gc
import os
import stat
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache
from numpy.testing import assert_allclose

import phjax as ph
from phjax._core.programs import executable, keys, repeats, store

LAW = ph.exponential(2.0)


@contextmanager
def cache_of_jax_in(place):
    names = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"
    before = [jax.config.values[name] for name in names]

    def use(values):
        for name, value in zip(names, values, strict=True):
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    use([place and str(place), 0.0])
    try:
        yield
    finally:
        use(before)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty place for programs. JAX's own cache is off, so that all code is new."""
    monkeypatch.setenv("PHJAX_CACHE_DIR", str(tmp_path / "programs"))
    monkeypatch.setattr(executable, "_known", {})
    monkeypatch.setattr(repeats, "_first_attempts", {})
    with cache_of_jax_in(None):
        yield tmp_path / "programs"


@pytest.fixture
def compilations(folder, monkeypatch):
    """For a call in a process that has compiled nothing yet, how many programs it compiles."""
    compiled = []
    compile_with = executable.compile_with
    monkeypatch.setattr(
        executable, "compile_with", lambda *given: compiled.append(1) or compile_with(*given)
    )

    def count(call=right_value):
        executable._known.clear()
        repeats._first_attempts.clear()
        compiled.clear()
        call()
        return len(compiled)

    return count


def right_value():
    assert_allclose(LAW.sf(1.5), np.exp(-3), rtol=1e-14)


def test_a_program_is_compiled_once_and_kept_in_private(folder, compilations):
    assert [compilations(), compilations()] == [1, 0]
    [entry] = folder.iterdir()
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    assert stat.S_IMODE(entry.stat().st_mode) == 0o600


def test_a_loaded_program_has_derivatives_and_keeps_to_its_device(compilations):
    def calls():
        slope = jax.grad(lambda rate: ph.exponential(rate).sf(1.5))(2.0)
        assert_allclose(slope, -1.5 * np.exp(-3), rtol=1e-14)
        assert LAW.sf(jax.device_put(1.5, jax.devices()[0])).committed
        assert not LAW.sf(1.5).committed

    assert compilations(calls) > 0
    assert compilations(calls) == 0


def test_an_empty_value_turns_it_off(tmp_path, compilations, monkeypatch):
    monkeypatch.setenv("PHJAX_CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    assert [compilations(), compilations()] == [1, 1]
    assert list(tmp_path.iterdir()) == []


@pytest.mark.skipif(os.uname().sysname != "Linux", reason="other systems have other folders")
def test_the_default_is_the_users_cache_folder(tmp_path, compilations, monkeypatch):
    monkeypatch.delenv("PHJAX_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert [compilations(), compilations()] == [1, 0]
    assert len(list((tmp_path / "phjax").iterdir())) == 1


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(keys, "_SOURCE_DIGEST", "other source"),
        lambda patch: patch.setattr(keys, "_versions", lambda: ("other versions",)),
        lambda patch: patch.setattr(keys, "_processor", lambda: ("another processor",)),
        lambda patch: patch.setattr(jax, "device_count", lambda: 3),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_max_isa=AVX"),
    ],
    ids=["source", "versions", "processor", "devices", "flags"],
)
def test_nothing_is_used_for_other_code_or_hardware(change, compilations, monkeypatch):
    compilations()
    change(monkeypatch)
    assert compilations() == 1


def test_nothing_is_used_under_other_settings(compilations):
    compilations()
    with jax.default_matmul_precision("bfloat16"):
        assert compilations() == 1
    with jax.numpy_dtype_promotion("standard"):
        assert compilations() == 1
    assert compilations() == 0


def test_calls_that_differ_only_in_what_is_static_are_kept_apart(compilations):
    laws = [ph.InhomogeneousPhaseType(LAW, tail, 1.0) for tail in ("pareto", "gompertz")]

    def calls():
        assert_allclose([law.sf(1.0) for law in laws], [0.25, np.exp(2 - 2 * np.e)])
        assert_allclose([LAW.moment(1), LAW.moment(3)], [0.5, 0.75])
        assert LAW._astype(np.float32).sf(np.float32(1)).dtype == np.float32

    assert compilations(calls) >= 5
    assert compilations(calls) == 0


def test_nothing_is_kept_once_the_source_has_changed(folder, compilations, monkeypatch):
    monkeypatch.setattr(keys, "_source_digest", lambda: "edited since the import")
    compilations()
    assert not folder.exists()


def survival(x, rate):
    return jnp.exp(-rate * x)


class Halved(ph.PhaseType):
    def _density_or_tail(self, x, kind, log):
        return super()._density_or_tail(x, kind, log) / 2


def test_a_users_code_is_never_kept(folder, compilations):
    own_function, own_class = ph.from_survival(survival, 2.0), Halved([1.0], [[-2.0]])
    before = set(folder.glob("*"))
    assert_allclose([own_function.sf(1.0), own_class.sf(1.0)], [np.exp(-2), np.exp(-2) / 2])
    assert set(folder.glob("*")) == before


def flip_a_bit(entry):
    contents = bytearray(entry.read_bytes())
    contents[len(contents) // 2] ^= 1
    entry.write_bytes(contents)


@pytest.mark.parametrize(
    "damage",
    [
        flip_a_bit,
        lambda entry: entry.write_bytes(entry.read_bytes()[:-100]),
        lambda entry: entry.write_bytes(b""),
        lambda entry: store.write(entry.stem, b"whole, but no program"),
        lambda entry: entry.chmod(0o666),
    ],
    ids=["a bit", "cut short", "empty", "no program", "open to others"],
)
def test_a_bad_entry_is_replaced(damage, folder, compilations):
    compilations()
    damage(*folder.iterdir())
    assert [compilations(), compilations()] == [1, 0]


def test_an_entry_is_checked_before_it_is_loaded(folder, compilations, monkeypatch):
    compilations()
    [entry] = folder.iterdir()
    LAW.mean()
    [other] = set(folder.iterdir()) - {entry}
    other.replace(entry)
    loaded = []
    monkeypatch.setattr(executable.pickle, "loads", loaded.append)
    assert compilations() == 1
    assert loaded == []


@pytest.mark.parametrize("mode", [0o770, 0o707])
def test_a_folder_that_others_can_write_is_not_used(mode, folder, compilations):
    compilations()
    folder.chmod(mode)
    assert compilations() == 1
    LAW.mean()
    assert len(list(folder.iterdir())) == 1


def test_another_users_folder_is_not_used(compilations, monkeypatch):
    compilations()
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    assert compilations() == 1


@pytest.mark.parametrize(
    ("owner", "name", "number"),
    [(os, "replace", errno.ENOSPC), (store.tempfile, "mkstemp", errno.EROFS)],
    ids=["full", "read-only"],
)
def test_a_disk_that_takes_nothing(owner, name, number, folder, compilations, monkeypatch):
    def refuse(*_, **__):
        raise OSError(number, os.strerror(number))

    compilations()
    monkeypatch.setattr(owner, name, refuse)
    assert compilations() == 0
    assert LAW.mean() == 0.5
    assert len(list(folder.iterdir())) == 1


def test_a_file_in_place_of_the_folder(folder, compilations):
    folder.write_text("the user's own")
    assert [compilations(), compilations()] == [1, 1]
    assert folder.read_text() == "the user's own"


def test_the_size_is_bounded_and_what_is_used_stays(folder, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 3500)
    for age, key in enumerate("abc"):
        store.write(key, bytes(1000))
        os.utime(folder / f"{key}.program", (age + 1, age + 1))
    for name in ("notes.txt", "of-a-killed-writer.unfinished-program"):
        (folder / name).write_bytes(bytes(1000))
        os.utime(folder / name, (0, 0))
    store.read("a")
    store.write("d", bytes(1000))
    assert {path.stem for path in folder.iterdir()} == {"a", "c", "d", "notes"}


def test_code_from_the_cache_of_jax_is_not_kept(tmp_path, folder, compilations):
    """It would be stored without its kernels, and fail only when it is run."""
    with cache_of_jax_in(tmp_path / "jax"):
        jax.clear_caches()
        compilations()
        next(folder.iterdir()).unlink()
        for _ in range(2):
            jax.clear_caches()
            assert compilations() == 1
    # While its function lives, JAX has that code in memory too.
    alive = list(executable._known.values())
    assert alive and [compilations(), compilations()] == [1, 0]


def test_settings_stay_as_they_are(compilations):
    before = dict(jax.config.values), dict(os.environ), gc.isenabled()
    compilations()
    compilations()
    assert (dict(jax.config.values), dict(os.environ), gc.isenabled()) == before
