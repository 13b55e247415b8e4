"""Every entry of the table gives its eager results under JAX's transformations, and in float32."""

import warnings
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from identities.entry import close
from identities.inputs import Random
from identities.table import TABLE
from jax.sharding import Mesh, PartitionSpec

pytestmark = [pytest.mark.compile_bound, pytest.mark.slow]
PURE = {name: entry for name, entry in TABLE.items() if entry.pure}
every_entry = pytest.mark.parametrize("entry", PURE.values(), ids=PURE)


def stacked(cases):
    return jax.tree.map(lambda *arrays: np.stack(arrays), *cases)


def all_parameters(entry):
    return stacked([entry.parameters(case) for case in range(entry.cases)])


def query_names(entry):
    """The names of the `transformed` queries, found without running any."""
    if entry.transformed is not None:
        return list(entry.transformed)
    p = SimpleNamespace(**entry.parameters(0))
    return list(entry.queries(entry.build(p), p))


def random_weights(entry, results, random):
    """Weights under which every result counts alike, as far as its accuracy reaches."""
    weights = {}
    for name, values in results.items():
        relative, absolute = entry.tolerance(name)
        size = np.abs(values) + (absolute / relative if relative else 1)
        counts = np.isfinite(size) & (size > 0)
        weights[name] = counts * random.uniform(0.5, 1, values.shape) / np.where(counts, size, 1)
    return weights


def weighted_sum(results, weights):
    return sum(jnp.sum(jnp.where(w != 0, results[name], 0) * w) for name, w in weights.items())


@every_entry
def test_jit_vmap_and_grad(entry):
    """One program gives every case its results, and the gradient of a weighted sum of them."""
    names, random = entry.repeatable(query_names(entry)), Random(entry.name, 0)
    cases = [entry.parameters(case) for case in range(entry.cases)]
    eager = [jax.tree.map(np.asarray, entry.results(case, names)) for case in cases]
    weights = [random_weights(entry, results, random) for results in eager]

    def scored(varied, held, weights):
        results = entry.results(varied | held, names)
        return weighted_sum(results, weights), results

    parameters = stacked(cases)
    held = {name: parameters.pop(name) for name in entry.constant}
    compiled = jax.jit(jax.vmap(jax.grad(scored, has_aux=True)))
    gradients, results = jax.device_get(compiled(parameters, held, stacked(weights)))
    entry.assert_agree(results, stacked(eager), "jit and vmap")

    for number, case in enumerate(cases):
        # Each parameter moves in proportion to itself, so zeros and infinities stay.
        shares = {name: random.uniform(-1, 1, case[name].shape) for name in parameters}
        if not all(np.isfinite(values).all() for values in eager[number].values()):
            del shares["unit"]  # The query's own division of an infinite moment has no slope.

        def moved(step, case=case, shares=shares, number=number):
            changed = {name: case[name] * np.exp(step * shares[name]) for name in shares}
            return weighted_sum(entry.results(case | changed, names), weights[number])

        step = entry.step
        near, far = (moved(k * step) - moved(-k * step) for k in (1, 2))
        terms = np.concatenate(
            [
                np.ravel(gradients[name][number] * np.nan_to_num(case[name], posinf=0) * share)
                for name, share in shares.items()
            ]
        )
        allowed = 1e-5 * (1 + np.abs(terms).sum())
        close(terms.sum(), (8 * near - far) / (12 * step), 0, allowed, f"gradient, case {number}")


@pytest.mark.parametrize("name", [name for name, entry in PURE.items() if entry.batched])
def test_a_batch_is_its_members(name):
    entry = TABLE[name]
    parameters = all_parameters(entry)
    parameters["unit"] = np.ones(entry.cases)
    batch = entry.build(SimpleNamespace(**parameters))
    assert batch.batch_shape == (len(batch),) == (entry.cases,)
    points = np.array([[0.3, 0.6], [2.0, 3.0]])
    values = getattr(batch, entry.batched)(points)
    for case, member in enumerate(batch):
        alone = entry.build(SimpleNamespace(**entry.parameters(case) | {"unit": np.ones(())}))
        jax.tree.map(partial(close, absolute=1e-15), member, alone)
        close(values[case], getattr(alone, entry.batched)(points), *entry.accuracy)


@pytest.mark.parametrize("name", [name for name, entry in TABLE.items() if entry.float32])
def test_float32_agrees_with_float64_or_says_that_it_cannot(name):
    entry = TABLE[name]
    given = 0
    for case in range(entry.cases):
        parameters = entry.parameters(case)
        # A power of two scales without rounding, and this one leaves room for third moments.
        parameters["unit"] = 2.0 ** np.round(np.log2(parameters["unit"]) / 5)
        single = {name: np.asarray(value, np.float32) for name, value in parameters.items()}
        double = {name: value.astype(float) for name, value in single.items()}
        for query, expected in entry.results(double, entry.repeatable(query_names(entry))).items():
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                found = np.asarray(entry.results(single, [query])[query])
            assert found.dtype == np.float32, query
            known = ~np.isnan(found)
            assert known.all() or any("float64" in str(one.message) for one in caught), query
            relative, absolute = entry.float32
            if entry.tolerance(query)[1] > 1e-12:  # Such a query promises no relative accuracy.
                absolute = max(absolute, relative)
            label = f"{query}, case {case}"
            close(found[known], np.asarray(expected)[known], relative, absolute + 1e-30, label)
            given += known.mean()
    assert given > 0


def of_share(entry, parameters):
    return entry.results(jax.tree.map(lambda x: x[0], parameters), query_names(entry))


@every_entry
def test_it_can_be_traced_in_a_shard_map_and_lowered_for_cuda(entry):
    """`test_devices.py` runs the models on several devices. Here their types are checked."""
    parameters = jax.tree.map(lambda x: x[:1].astype(np.float32), all_parameters(entry))
    mesh, split = Mesh(np.array(jax.devices()[:1]), ("cases",)), PartitionSpec("cases")

    def run(parameters):
        return jax.tree.map(lambda x: x[None], of_share(entry, parameters))

    mapped = jax.shard_map(run, mesh=mesh, in_specs=split, out_specs=split)
    text = jax.jit(mapped).trace(parameters).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "dot_general" in line)
