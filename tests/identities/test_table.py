"""Every entry of the table, called eagerly, and every public name in some entry."""

import ast
import inspect
import sys
import textwrap
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from identities.entry import close
from identities.table import TABLE
from released.record import interface, recorded_results

pytestmark = [pytest.mark.compile_bound, pytest.mark.filterwarnings("error::RuntimeWarning")]
every_entry = pytest.mark.parametrize("entry", TABLE.values(), ids=TABLE)
# `test_a_batch_is_its_members` uses these, of every entry that is `batched`.
OF_BATCHES = {"batch_shape", "__getitem__", "__iter__", "__len__"}


def attributes_in(source):
    nodes = ast.walk(ast.parse(textwrap.dedent(source)))
    return [node for node in nodes if isinstance(node, ast.Attribute)]


def used_names():
    """The public names in the table's source, and the members that each entry uses."""
    names = set()
    for module in {sys.modules[type(entry).__module__] for entry in TABLE.values()}:
        paths = map(ast.unparse, attributes_in(inspect.getsource(module)))
        names |= {path.removeprefix("ph.") for path in paths if path.startswith("ph.")}
    for entry in TABLE.values():
        code = [*type(entry).__mro__[:-2], *entry.helpers]
        members = {node.attr for part in code for node in attributes_in(inspect.getsource(part))}
        members |= OF_BATCHES if entry.batched else set()
        names |= {
            *entry.classes,
            *(f"{cls}.{member}" for cls in entry.classes for member in members),
        }
    return names


def test_every_public_name_has_an_entry():
    assert sorted(interface().keys() - used_names()) == []


@pytest.mark.slow
@every_entry
def test_identities(entry):
    for case in range(entry.cases):
        subject, parameters, results = entry.case(case)
        entry.check(subject, parameters, SimpleNamespace(**results))


@pytest.mark.slow
@every_entry
def test_no_result_depends_on_the_unit(entry):
    _, parameters, results = entry.case(0)
    in_plain_units = vars(parameters) | {"unit": np.ones(())}
    entry.assert_agree(entry.results(in_plain_units, entry.repeatable(results)), results, "unit")


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, entry in TABLE.items() if entry.batched == "sf"])
def test_points_may_come_in_any_container(name):
    law, p, _ = TABLE[name].case(0)
    x = np.ceil(getattr(p, "x", getattr(p, "k", None)))
    frame = pd.Series(x) if x.ndim == 1 else pd.DataFrame(x)
    for points in (x.tolist(), x.astype(int), jax.device_put(x), frame):
        close(law.sf(points), law.sf(x), 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", recorded_results())
def test_results_are_those_of_the_release(name):
    """A NaN of the release may become a number, and a fit may become better."""
    entry = TABLE[name]
    for case, recorded in enumerate(recorded_results()[name]):
        results = entry.case(case)[2]
        found = {}
        for query, expected in recorded.items():
            expected = np.array(expected)
            assert results[query].shape == expected.shape
            is_fit = query == "log_likelihood" and entry.accuracy[0] == 0
            found[query] = np.minimum(results[query], expected) if is_fit else results[query]
            recorded = recorded | {query: np.where(np.isnan(expected), found[query], expected)}
        entry.assert_agree(found, recorded, f"case {case}")
