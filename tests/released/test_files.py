"""Every kind of value that a release saved opens whole, and goes on working."""

import json

import chance
import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from released.record import FORMATS, HERE, facts, mean_error

import phjax as ph

every_format = pytest.mark.parametrize("folder", FORMATS)


def recorded(kind):
    """What was recorded of each file, by its folder and its name."""
    found = {folder: json.loads((HERE / folder / f"{kind}.json").read_text()) for folder in FORMATS}
    return {
        f"{folder}/{name}": entry for folder in FORMATS for name, entry in found[folder].items()
    }


def load(name):
    return ph.load(HERE / f"{name}.npz")


FACTS, ERRORS = recorded("facts"), recorded("errors")
# These are computed on reading. All else is stored, and comes back to the last bit.
DERIVED = {"atom", "exit_rates", "exit_probabilities", "acceptance_rate", "aic", "bic"}


def assert_facts(found, recorded, tolerance=0.0):
    if isinstance(recorded, dict):
        for name, part in recorded.items():
            assert_facts(found[name], part, 1e-12 if name in DERIVED else tolerance)
    elif recorded is None or np.asarray(recorded).dtype.kind in "bU":
        assert_array_equal(found, recorded)
    else:
        assert np.shape(found) == np.shape(recorded)
        assert_allclose(np.array(found, float), np.array(recorded, float), rtol=tolerance)


@pytest.mark.parametrize("name", FACTS)
def test_a_file_opens_whole_and_can_be_saved_again(name, tmp_path):
    value = load(name)
    assert_facts(facts(value), FACTS[name])
    ph.save(tmp_path / "again", value)
    assert_facts(facts(ph.load(tmp_path / "again")), FACTS[name])


@every_format
@pytest.mark.parametrize(("name", "place"), [("continuous", "value"), ("posterior", "value.draws")])
def test_numpy_reads_what_the_manual_says(folder, name, place, tmp_path):
    value = load(f"{folder}/{name}")
    law = getattr(value, "draws", value)
    ph.save(tmp_path / "again", value)
    with np.load(tmp_path / "again") as archive:
        manifest = json.loads(archive["manifest"].item())
        assert (manifest["format"], manifest["value"]["class"]) == ("phjax", type(value).__name__)
        assert_array_equal(archive[f"{place}.pi"], law.pi)
        assert_array_equal(archive[f"{place}.T"], law.T)


@pytest.mark.parametrize("name", ERRORS)
def test_a_fit_still_knows_its_data(name):
    fit = load(name)
    assert_allclose(mean_error(fit), ERRORS[name], rtol=1e-4)
    if isinstance(fit, ph.Fit):
        assert ("no maximum" in " ".join(str(fit).split())) == name.endswith("fit_with_a_note")


@pytest.mark.parametrize("name", ["posterior_of_a_clock", "posterior_of_windows"])
@pytest.mark.slow
def test_a_posterior_without_plain_paths_extends(name):
    old = load(f"format_2/{name}")
    new = old.extend(100).draws
    assert_array_equal(new[:, :4].sf(1.0), old.draws.sf(1.0))
    assert len(np.unique(new.sf(1.0))) > 50


@every_format
@pytest.mark.parametrize("name", ["posterior", "metropolis_posterior"])
def test_a_posterior_extends(folder, name):
    old = load(f"{folder}/{name}")
    # The file holds the seeds of its chains, which here follow those of the run.
    seeds = old._run.seeds + np.uint32(chance.SEED)
    new = eqx.tree_at(lambda old: old._run.seeds, old, seeds).extend(2000).draws
    assert_array_equal(np.asarray(new.T)[:, :4], old.draws.T)
    assert len(np.unique(np.asarray(new.T)[..., 0, 0])) == 2 * 2004
    # A zero among 7 exact values gives the atom the law Beta(2, 8). The grouped data has one among
    # 9, and three more values that may be zero.
    if name == "metropolis_posterior":
        chance.assert_chain_mean(new.atom, 2 / 10)
    else:
        assert 2 / 12 < np.mean(np.asarray(new.atom)) < 5 / 12


@every_format
@pytest.mark.parametrize("name", ["state", "metropolis_state"])
def test_a_state_takes_another_step(folder, name):
    state, x = load(f"{folder}/{name}"), load(f"{folder}/exact_values")
    following = ph.gibbs_step(chance.key(), state, x)
    assert jax.tree.structure(following) == jax.tree.structure(state)
    assert (
        np.abs(np.asarray(following.distribution.T) - np.asarray(state.distribution.T)) > 0
    ).all()


@every_format
def test_observations_keep_their_meaning(folder):
    def between(low, high):
        return np.exp(-low) - np.exp(-high)

    rows = [
        np.exp(-0.5),
        between(1, 1.5) / between(0.5, 9),
        np.exp(-1),
        between(0, 0.8) / between(0, 7),
        np.exp(-1),
    ]
    value = ph.log_likelihood(ph.exponential(1.0), load(f"{folder}/truncated_values"))
    assert_allclose(value, np.log(rows) @ [1, 2, 0.5, 1, 3], rtol=1e-12)
