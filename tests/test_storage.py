import json
from pathlib import Path

import jax
import numpy as np
import pytest

import phjax as ph

FORMAT_1 = Path(__file__).with_name("posterior_format_1.npz")
SETS = [[True, True, False], [True, False, True]]
MATRIX = np.array([[0.1, 0.2, 0.3], [0, 0.5, 0], [0, 0, 0.4]])


@pytest.fixture
def path(tmp_path):
    ph.save(tmp_path / "model", ph.erlang(2, 3.0))
    return tmp_path / "model"


def assert_same(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_array_equal(x, y, strict=True)


def rewrite(path, arrays=(), **changes):
    with np.load(path) as archive:
        entries = dict(archive) | dict(arrays)
    entries["manifest"] = json.dumps(json.loads(entries["manifest"].item()) | changes)
    with open(path, "wb") as file:
        np.savez(file, **entries)


@pytest.mark.parametrize(
    "make",
    [
        lambda: ph.erlang(2, np.float32([1, 2, 3])),
        lambda: jax.jit(ph.exponential)(np.array([1.0, -1.0])),
        lambda: ph.DiscretePhaseType([0.5, 0.2, 0], MATRIX),
        lambda: ph.geometric(1e-17),
        lambda: ph.MultivariatePhaseType([1, 0, 0], MATRIX - np.eye(3), SETS),
        lambda: ph.DiscreteMultivariatePhaseType([1, 0, 0], MATRIX, SETS),
        lambda: ph.HyperPrior(structure="coxian", d=2.0),
        lambda: ph.fit_em(ph.Observations([1.0, 2.0], censored=[0, 1]), ph.exponential(1.0)),
    ],
    ids=[
        "float32",
        "NaN member",
        "discrete",
        "tiny exit",
        "joint",
        "discrete joint",
        "prior",
        "fit",
    ],
)
def test_round_trip(make, path):
    value = make()
    ph.save(str(path), value)
    assert_same(ph.load(path), value)
    assert list(path.parent.iterdir()) == [path]


def test_a_posterior_of_format_1_loads_and_extends_as_an_unbroken_run(path):
    old = ph.load(FORMAT_1)
    assert old.draws.batch_shape == (2, 3) and old.prior.d.tolist() == [2.0, 2.0]
    with np.load(FORMAT_1) as archive:
        np.testing.assert_array_equal(old.draws.T, archive["value.draws.T"])
    ph.save(path, old.extend(2))
    assert_same(ph.load(path).extend(4), old.extend(6))


def test_fits_of_format_1_load_whole():
    counts, pairs = (
        ph.load(FORMAT_1.with_name(f"{name}_format_1.npz")) for name in ("counts", "pairs")
    )
    assert counts.converged
    assert [row[0] for row in counts.comparison] == [1, 2]
    np.testing.assert_allclose(counts.distribution.mean(), np.mean([0, 1, 1, 2, 5]))
    assert pairs.distribution.sets.tolist() == SETS
    assert "to 4 observations" in str(pairs)


def test_a_failed_write_leaves_the_old_file(path, monkeypatch):
    def full_disk(file, **arrays):
        file.write(b"PK")
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match=r"No space.*model"):
        ph.save(path, ph.erlang(2, 1.0))
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_damage_is_reported_or_harmless(path):
    model, whole = ph.load(path), path.read_bytes()
    for size in range(0, len(whole), 7):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="damaged"):
            ph.load(path)
    for place in range(0, len(whole), 3):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :])
        try:
            assert_same(ph.load(path), model)
        except ValueError as error:
            assert "damaged" in str(error)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"version": 3}, "format 3.*Upgrade"),
        ({"format": "other"}, "not written by"),
        ({"value": {"class": "Unknown", "fields": {}}}, "no class 'Unknown'"),
        ({"value": {"class": "PhaseType", "fields": {}}}, "damaged"),
        ({"arrays": {"value.T": np.eye(2)}}, "damaged.*row sum"),
        ({"arrays": {"value.T": np.array([{}])}}, "damaged.*not numbers"),
    ],
)
def test_other_content_is_refused(path, changes, message):
    rewrite(path, **changes)
    with pytest.raises(ValueError, match=message):
        ph.load(path)


def test_foreign_and_missing_files(tmp_path):
    np.savez(tmp_path / "other.npz", x=np.ones(3))
    np.save(tmp_path / "other.npy", np.ones(3))
    for name in ("other.npz", "other.npy"):
        with pytest.raises(ValueError, match="not written by"):
            ph.load(tmp_path / name)
    with pytest.raises(FileNotFoundError):
        ph.load(tmp_path / "missing.npz")


def test_float64_is_not_rounded_in_silence(path):
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        ph.load(path)


def test_only_known_concrete_values_are_saved(path):
    with pytest.raises(ValueError, match="`value` is a dict"):
        ph.save(path, {})
    with pytest.raises(ValueError, match=r"save\(path, value\)"):
        ph.save(ph.erlang(2, 3.0), path)
    with pytest.raises(ValueError, match="concrete"):
        jax.jit(lambda model: ph.save(path, model))(ph.erlang(2, 3.0))
