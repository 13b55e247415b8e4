import io
import json
import os
import zipfile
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
        lambda: ph.InhomogeneousPhaseType(ph.erlang(2, 3.0), "burr", [1.0, 2.0], 0.7),
        lambda: ph.InhomogeneousPhaseType(ph.erlang(2, 3.0), "pareto").excess(2.0),
        lambda: ph.HyperPrior(structure="coxian", d=2.0),
        lambda: ph.fit_em(ph.Observations([1.0, 2.0], censored=[0, 1]), ph.exponential(1.0)),
        lambda: jax.jit(ph.modulated_poisson)(np.zeros((1, 1)), np.array([[1.0], [-1.0]])),
        lambda: ph.fit_arrivals(ph.Counts([3, 0, 2], [1, 2, 1]), 1),
        lambda: ph.ArrivalPrior(rate=2.0),
    ],
    ids=[
        "float32",
        "NaN member",
        "discrete",
        "tiny exit",
        "joint",
        "discrete joint",
        "clock",
        "excess",
        "prior",
        "fit",
        "arrivals",
        "fit of counts",
        "prior of arrivals",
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


def test_a_private_file_is_never_open_to_others(path, monkeypatch):
    modes, savez = [], np.savez

    def watched(file, **arrays):
        modes.append(os.fstat(file.fileno()).st_mode & 0o777)
        savez(file, **arrays)

    monkeypatch.setattr(np, "savez", watched)
    for mode in (0o600, 0o640):
        path.chmod(mode)
        ph.save(path, ph.erlang(2, 1.0))
        assert modes.pop() & ~mode == 0 and path.stat().st_mode & 0o777 == mode


def test_a_pipe_is_neither_replaced_nor_waited_for(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    (link := tmp_path / "link").symlink_to(pipe)
    for name in (pipe, link):
        with pytest.raises(ValueError, match="is a pipe"):
            ph.save(name, ph.erlang(2, 3.0))
        with pytest.raises(ValueError, match="is a pipe"):
            ph.load(name)
    assert pipe.is_fifo()


def loads_whole_or_is_refused(path, content, value):
    path.write_bytes(content)
    try:
        assert_same(ph.load(path), value)
    except ValueError as error:
        assert "damaged" in str(error)


def test_every_bit_of_a_header_and_random_damage(path):
    rng = np.random.default_rng(0)
    value = ph.Observations(rng.exponential(size=2000), censored=rng.random(2000) < 0.2)
    ph.save(path, value)
    whole = np.frombuffer(path.read_bytes(), np.uint8)
    header = whole.tobytes().index(b"\x93NUMPY", whole.tobytes().index(b"value.x.npy"))
    flips = [(header + bit // 8, 1 << bit % 8) for bit in range(640)]
    # The directory of the archive, at its end, has no checksum.
    flips += [(-rng.integers(1, 400, 2), rng.integers(1, 256, 2, np.uint8)) for _ in range(300)]
    flips += [(rng.integers(len(whole), size=3), 255) for _ in range(100)]
    for places, bits in flips:
        damaged = whole.copy()
        damaged[places] ^= bits
        loads_whole_or_is_refused(path, damaged.tobytes(), value)
    for cut in rng.integers(len(whole), size=(50, 2)):
        loads_whole_or_is_refused(path, np.delete(whole, slice(*sorted(cut))).tobytes(), value)


def with_member(path, name, content):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()} | {name: content}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def header(*shape):
    stream, facts = io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream, facts)
    return stream.getvalue()


def test_a_file_that_claims_too_much(path, monkeypatch):
    opened, open_member = [], zipfile.ZipFile.open
    with_member(path, "unused.npy", header(10**6) + bytes(8 * 10**6))
    with monkeypatch.context() as patch:
        patch.setattr(zipfile.ZipFile, "open", lambda z, m: opened.append(m) or open_member(z, m))
        assert_same(ph.load(path), ph.erlang(2, 3.0))
    assert opened and "unused.npy" not in [member.filename for member in opened]
    for content in (header(10**7, 10**7) + bytes(32), header(1000, 1000) + bytes(8 * 10**6)):
        with_member(path, "value.T.npy", content)
        with pytest.raises(ValueError, match=r"damaged.*claims"):
            ph.load(path)


def test_no_private_name_is_in_a_file(path):
    for name in ("posterior_format_1.npz", "pairs_format_1.npz"):
        ph.save(path, ph.load(FORMAT_1.with_name(name)))
        with np.load(path) as archive:
            manifest = archive["manifest"].item()
        assert '"version": 3' in manifest and '"_' not in manifest and "._" not in manifest


def test_damage_is_reported_or_harmless(path):
    model, whole = ph.load(path), path.read_bytes()
    for size in range(0, len(whole), 7):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="damaged"):
            ph.load(path)
    for place in range(0, len(whole), 3):
        flipped = whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :]
        loads_whole_or_is_refused(path, flipped, model)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"version": 4}, "format 4.*Upgrade"),
        ({"format": "other"}, "not written by"),
        ({"value": {"class": "Unknown", "fields": {}}}, "no class 'Unknown'"),
        ({"value": {"class": "PhaseType", "fields": {}}}, "damaged"),
        ({"value": 3}, "damaged"),
        ({"arrays": {"value.pi": np.array([np.nan, 0])}}, r"damaged.*pi\[0\]"),
        ({"arrays": {"value.pi": np.full(2, np.nan)}}, "damaged.*NaN"),
        ({"arrays": {"value.pi": np.ones(3)}}, "damaged.*differ in size"),
        ({"arrays": {"value.T": np.eye(2)}}, "damaged.*row sum"),
        ({"arrays": {"value.T": np.array([{}])}}, "damaged.*not numbers"),
    ],
)
def test_other_content_is_refused(path, changes, message):
    rewrite(path, **changes)
    with pytest.raises(ValueError, match=message):
        ph.load(path)


@pytest.mark.parametrize(("name", "value"), [("unit", -1.0), ("power", 0.5), ("unit", [1.0, 0.0])])
def test_a_clock_out_of_its_range_is_refused(path, name, value):
    ph.save(path, ph.InhomogeneousPhaseType(ph.erlang(2, 3.0), "lognormal"))
    rewrite(path, {f"value.{name}": np.array(value)})
    with pytest.raises(ValueError, match=r"damaged.*lognormal clock"):
        ph.load(path)


@pytest.mark.parametrize("D1", [[[-1.0]], [[3.0]], [[np.inf]], [[1.0, 1.0]]])
def test_invalid_arrivals_are_refused(path, D1):
    ph.save(path, ph.ArrivalProcess([[-1.0]], [[1.0]]))
    rewrite(path, {"value.D1": np.array(D1)})
    with pytest.raises(ValueError, match=r"damaged.*arrival process"):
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
