"""Every kind of value that release 0.1.0 saved opens whole, and goes on working."""

import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from released.record import HERE, facts, mean_error

import phjax as ph

FILES = HERE / "files"
FACTS, ERRORS = (json.loads((FILES / f"{name}.json").read_text()) for name in ("facts", "errors"))
# These are computed on reading. All else is stored, and comes back to the last bit.
DERIVED = {"atom", "exit_rates", "exit_probabilities", "acceptance_rate", "aic", "bic"}


def assert_facts(found, recorded, tolerance=0.0):
    if isinstance(recorded, dict):
        for name, part in recorded.items():
            assert_facts(found[name], part, 1e-12 if name in DERIVED else tolerance)
    elif recorded is None or isinstance(recorded, str | bool):
        assert found == recorded
    else:
        assert np.shape(found) == np.shape(recorded)
        assert_allclose(np.array(found, float), np.array(recorded, float), rtol=tolerance)


@pytest.mark.parametrize("name", FACTS)
def test_a_file_opens_whole_and_can_be_saved_again(name, tmp_path):
    value = ph.load(FILES / f"{name}.npz")
    assert_facts(facts(value), FACTS[name])
    ph.save(tmp_path / "again", value)
    assert_facts(facts(ph.load(tmp_path / "again")), FACTS[name])


@pytest.mark.parametrize(("name", "place"), [("continuous", "value"), ("posterior", "value.draws")])
def test_numpy_reads_what_the_manual_says(name, place, tmp_path):
    value = ph.load(FILES / f"{name}.npz")
    law = getattr(value, "draws", value)
    ph.save(tmp_path / "again", value)
    with np.load(tmp_path / "again") as archive:
        manifest = json.loads(archive["manifest"].item())
        assert (manifest["format"], manifest["value"]["class"]) == ("phjax", type(value).__name__)
        assert_array_equal(archive[f"{place}.pi"], law.pi)
        assert_array_equal(archive[f"{place}.T"], law.T)


@pytest.mark.parametrize("name", ERRORS)
def test_a_fit_still_knows_its_data(name):
    fit = ph.load(FILES / f"{name}.npz")
    assert_allclose(mean_error(fit), ERRORS[name], rtol=1e-4)
    assert ("no maximum" in " ".join(str(fit).split())) == (name == "fit_with_a_note")


@pytest.mark.parametrize("name", ["posterior", "metropolis_posterior"])
def test_a_posterior_extends(name):
    old = ph.load(FILES / f"{name}.npz")
    new = old.extend(300).draws
    assert_array_equal(np.asarray(new.T)[:, :4], old.draws.T)
    assert len(np.unique(np.asarray(new.T)[..., 0, 0])) == 2 * 304
    # A zero among 7 exact values gives the atom the law Beta(2, 8). The grouped data has one among
    # 9, and three more values that may be zero.
    low, high = (0.17, 0.23) if name == "metropolis_posterior" else (2 / 12, 5 / 12)
    assert low < np.mean(np.asarray(new.atom)) < high


@pytest.mark.parametrize("name", ["state", "metropolis_state"])
def test_a_state_takes_another_step(name):
    state, x = ph.load(FILES / f"{name}.npz"), ph.load(FILES / "exact_values.npz")
    following = ph.gibbs_step(jax.random.key(1), state, x)
    assert jax.tree.structure(following) == jax.tree.structure(state)
    assert (
        np.abs(np.asarray(following.distribution.T) - np.asarray(state.distribution.T)) > 0
    ).all()


def test_observations_keep_their_meaning():
    def between(low, high):
        return np.exp(-low) - np.exp(-high)

    rows = [
        np.exp(-0.5),
        between(1, 1.5) / between(0.5, 9),
        np.exp(-1),
        between(0, 0.8) / between(0, 7),
        np.exp(-1),
    ]
    value = ph.log_likelihood(ph.exponential(1.0), ph.load(FILES / "truncated_values.npz"))
    assert_allclose(value, np.log(rows) @ [1, 2, 0.5, 1, 3], rtol=1e-12)
