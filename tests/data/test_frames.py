"""Columns of pandas, polars and Arrow, against the group means that one phase must reproduce."""

import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import phjax as ph

X = [1.0, 3, 4, 8, 10, 14]  # The means of the pairs are 2, 6 and 12.
CODES = [30, 30, 10, 10, 20, 20]
TEXT = list("ccaabb")


def dictionary(*chunks):
    return pa.chunked_array([pa.array(chunk).dictionary_encode() for chunk in chunks])


def ordered(labels):
    return pa.DictionaryArray.from_arrays([0, 0, 2, 2, 3, 3], labels, ordered=True)


def through_pandas(array):
    return pd.DataFrame({"z": pd.arrays.ArrowExtensionArray(array)})


@pytest.mark.parametrize(
    ("covariates", "levels"),
    [
        (pd.DataFrame({"z": pd.Categorical(CODES)}), (20, 30)),
        ({"z": pd.Categorical(CODES)}, (20, 30)),
        ({"z": pd.CategoricalIndex(CODES)}, (20, 30)),
        (pa.table({"z": dictionary(CODES)}), (20, 30)),
        (pa.table({"z": dictionary(CODES[:3], CODES[3:])}), (20, 30)),
        (pa.table({"z": dictionary([100, 100, 5, 5, 20, 20])}), (20, 100)),
        (pa.record_batch({"z": pa.array(CODES).dictionary_encode()}), (20, 30)),
        ({"z": pa.array(CODES).dictionary_encode()}, (20, 30)),
        (through_pandas(dictionary(CODES)), (20, 30)),
        (pa.table({"z": TEXT}), "bc"),
        (pl.DataFrame({"z": TEXT}), "bc"),
        (pl.LazyFrame({"z": TEXT}), "bc"),
        (pl.Series("z", TEXT, pl.Categorical), "bc"),
        ({"z": np.ma.array(TEXT)}, "bc"),
        (np.rec.fromarrays([TEXT], names="z"), "bc"),
    ],
)
def test_levels_without_an_order_are_sorted(covariates, levels):
    fit = ph.fit_regression(X, covariates, 1)
    assert fit.names == tuple(f"z[{level}]" for level in levels)
    assert_allclose(fit.coefficients, [np.log(2), -np.log(3)], rtol=1e-6)
    assert_allclose(fit.predict(covariates).mean(), [2, 2, 6, 6, 12, 12], rtol=1e-6)


@pytest.mark.parametrize(
    "covariates",
    [
        pl.DataFrame({"z": pl.Series(TEXT, dtype=pl.Enum(list("cuab")))}),
        pa.table({"z": ordered(list("cuab"))}),
        through_pandas(ordered(list("cuab"))),
        pd.Series(pd.Categorical(TEXT, list("cuab")), name="z"),
    ],
)
def test_levels_with_an_order_keep_it(covariates):
    fit = ph.fit_regression(X, covariates, 1)
    assert fit.names == ("z[a]", "z[b]")
    assert_allclose(fit.coefficients, np.log([3, 6]), rtol=1e-6)


def test_the_baseline_does_not_depend_on_other_polars_series():
    other = pl.Series(["q3", "q2", "q1"], dtype=pl.Categorical)
    column = pl.Series("z", ["q3", "q3", "q1", "q1", "q2", "q2"], other.dtype)
    assert ph.fit_regression(X, column, 1).names == ("z[q2]", "z[q3]")


def test_a_bare_arrow_array():
    assert ph.fit_regression(X, dictionary(CODES), 1).names == ("x0[20]", "x0[30]")
    fit = ph.fit_regression(X, pl.DataFrame({"z": CODES}), 1)
    assert_allclose(fit.predict(pa.array(CODES)).mean(), fit.predict(CODES).mean())


@pytest.mark.parametrize(
    "column",
    [
        dictionary([30, 30, 10], [None, 20, 20]),
        dictionary(list("cca"), [None, "b", "b"]),
        pa.DictionaryArray.from_arrays([0, 0, 1, 2, 1, 1], ["a", "b", None]),
        through_pandas(dictionary([30, 30, 10, None, 20, 20])).z,
        pa.array([1, 1, 2, None, 3, 3]),
        pl.Series([*"cca", None, *"bb"], dtype=pl.Categorical),
        pl.Series([*"cca", None, *"bb"], dtype=pl.Enum(list("abc"))),
        pl.Series([True, True, False, None, False, True]),
        np.ma.array(TEXT, mask=np.arange(6) == 3),
        np.ma.array(CODES, mask=np.arange(6) == 3),
    ],
)
def test_a_null_covariate_is_refused(column):
    with pytest.raises(ValueError, match=r"'z'.*missing.*row 3"):
        ph.fit_regression(X, {"z": column}, 1)
    fit = ph.fit_regression(X, {"z": TEXT}, 1)
    with pytest.raises(ValueError, match=r"'z'.*missing.*row 3"):
        fit.predict({"z": column})


@pytest.mark.parametrize("name", ["x", "weights", "censored", "left_truncation"])
@pytest.mark.parametrize("make", [pl.Series, pa.array, lambda x: dictionary(x[:1], x[1:])])
def test_a_null_in_the_data_is_refused(name, make):
    with pytest.raises(ValueError, match=rf"`{name}\[2\]` is nan"):
        ph.Observations(**{"x": [2, 3, 4], name: make([1, 1, None])})


def test_a_null_in_pairs_is_refused_and_a_null_upper_bound_is_none():
    column = dictionary([5], [6, None])
    with pytest.raises(ValueError, match=r"`x\[2, 1\]` is nan"):
        ph.Observations(pa.table({"a": [1, 2, 3], "b": column}))
    assert ph.Observations([1, 2, 3], upper=column).upper.tolist() == [5, 6, np.inf]


def test_two_columns_of_one_name_are_refused():
    for frame in (pd.DataFrame(np.c_[X, X], columns=["a", "a"]), pa.table([X, X], ["a", "a"])):
        with pytest.raises(ValueError, match="two columns of one name"):
            ph.fit_regression(X, frame, 1)


def test_plain_data_loads_no_data_frame_library():
    program = "import sys, phjax; phjax.Observations([1.0]); print('narwhals' in sys.modules)"
    output = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert output.stdout == "False\n"
