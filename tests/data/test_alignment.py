"""Columns are paired by position, with a warning where their indexes would pair them otherwise."""

import gc

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import phjax as ph
from phjax._data import alignment

pytestmark = pytest.mark.filterwarnings("error")

FRAME = pd.DataFrame(
    {"t": [1.0, 3, 4, 8, 10, 14], "g": list("aaabbb"), "age": [1.0, 4, 2, 6, 3, 5]}
)
FALLING = FRAME.t.sort_values(ascending=False)
OPTIONS = {
    "censored": [0, 0, 1, 0, 0, 1],
    "upper": [20, 21, 22, 23, 24, 25],
    "weights": [1, 2, 3, 4, 5, 6],
    "left_truncation": [0, 0.1, 0.2, 0.3, 0.4, 0.5],
    "right_truncation": [20, 21, 22, 23, 24, 25],
    "includes_zero": [1, 0, 1, 0, 1, 0],
}


@pytest.mark.parametrize("wrap", [lambda x: x, ph.Observations])
@pytest.mark.parametrize("covariates", [FRAME[["g"]], FRAME.g, {"g": FRAME.g}])
def test_data_against_covariates(wrap, covariates):
    data = wrap(FALLING)
    with pytest.warns(UserWarning, match=r"index of `covariates\['g'\]`.*`data.*position") as seen:
        fit = ph.fit_regression(data, covariates, 1)
    assert [warning.filename for warning in seen] == [__file__]
    assert_allclose(fit.coefficients, [np.log((4 + 3 + 1) / (14 + 10 + 8))], rtol=1e-6)


@pytest.mark.parametrize("option", OPTIONS)
def test_data_against_an_option(option):
    with pytest.warns(UserWarning, match=f"index of `{option}`.*index of `x`"):
        data = ph.Observations(FALLING, **{option: pd.Series(OPTIONS[option])})
    plain = ph.Observations(FALLING.to_numpy(), **{option: OPTIONS[option]})
    assert jax.tree.structure(data) == jax.tree.structure(plain)
    jax.tree.map(assert_array_equal, data, plain)


def test_columns_against_each_other():
    x = FRAME.t.to_numpy()
    with pytest.warns(UserWarning, match="index of `weights`.*index of `upper`"):
        ph.Observations(x, upper=FRAME.t + 1, weights=FALLING)
    with pytest.warns(UserWarning, match="index of `weights`.*index of `x`"):
        ph.Observations(FRAME[["t", "age"]], weights=FALLING)
    with pytest.warns(UserWarning, match="index of `data.weights`"):
        ph.fit_regression(ph.Observations(x, weights=FALLING), FRAME.g, 1)
    mixed = {"g": FRAME.g, "age": FRAME.age[::-1]}
    with pytest.warns(UserWarning, match=r"covariates\['age'\].*covariates\['g'\]"):
        fit = ph.fit_regression(x, mixed, 1)
    with pytest.warns(UserWarning, match=r"covariates\['age'\].*covariates\['g'\]"):
        fit.predict(mixed)
    fit.predict({"g": FRAME.g, "age": FRAME.age, "unused": FALLING})


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(list("aabbcc")),
        pd.Index([1, "a", 2.5, None, (1, 2), "b"]),
        pd.Index([1, 2, np.nan, 4, 5, 6]),
        pd.CategoricalIndex(list("uvwxyz")),
        pd.date_range("2020", periods=6),
        pd.MultiIndex.from_product([["a", "b"], [1, 2, 3]]),
    ],
)
def test_any_kind_of_label(index):
    column = FRAME.t.set_axis(index)
    with pytest.warns(UserWarning, match="another order"):
        ph.Observations(column, weights=column.iloc[::-1])
    ph.Observations(column, weights=column.copy(deep=True))
    ph.Observations(column, weights=FRAME.t)


@pytest.mark.parametrize("labels", [FALLING.index, range(10, 16), range(3, 9), list("uvwxyz")])
def test_equal_or_other_labels_are_no_cause_for_a_warning(labels):
    ph.fit_regression(ph.Observations(FALLING), FRAME[["g"]].set_axis(labels), 1)


def test_an_index_is_neither_saved_nor_kept(tmp_path):
    data = ph.Observations(FALLING)
    ph.save(tmp_path / "data", data)
    assert jax.tree.structure(ph.load(tmp_path / "data")) == jax.tree.structure(data)
    key = id(data.x)
    assert key in alignment._REMEMBERED._by_identity
    del data
    gc.collect()
    assert key not in alignment._REMEMBERED._by_identity


def test_a_series_beside_traced_columns():
    total = jax.jit(lambda weights: ph.Observations(FALLING, weights=weights).weights.sum())
    assert total(np.ones(6)) == 6
