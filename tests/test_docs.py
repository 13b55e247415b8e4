"""Every example in the README, the manual and the docstrings runs, and gives what it shows."""

import ast
import doctest
import importlib
import inspect
import pkgutil
import re
import tokenize
import warnings
from decimal import Decimal
from io import StringIO
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pytest

import phjax as ph

ROOT = Path(__file__).parents[1]
# A block of code; and if its output follows, whether that varies, and the output.
BLOCK = re.compile(
    r'^```python\n(.*?)^```\n(?:\n```text title="Output(, which varies[^"]*)?"\n(.*?)^```)?',
    re.MULTILINE | re.DOTALL,
)
NUMBER = re.compile(r"(?<![\w.])-?(?:inf\b|\d+(?:\.\d+)?(?:e[-+]?\d+)?)")
BRIEF = {"index.md", "any-claims.md", "distributions.md", "risk.md"}
MARKS = dict.fromkeys(BRIEF, pytest.mark.compile_bound)
PAGES = [
    pytest.param(page, marks=MARKS.get(page.name, ()))
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text())
]
EXAMPLES = [
    example
    for module in pkgutil.walk_packages(ph.__path__, "phjax.")
    for example in doctest.DocTestFinder().find(
        importlib.import_module(module.name), globs={"jax": jax, "ph": ph}
    )
    if example.examples
]
matplotlib.use("Agg")


def run(block, filename, namespace):
    """Run a block of code. The numbers in the comment after an expression are its value."""
    tokens = tokenize.generate_tokens(StringIO(block).readline)
    comments = {token.start[0]: token.string for token in tokens if token.type == tokenize.COMMENT}
    for statement in ast.parse(block).body:
        comment = comments.get(statement.end_lineno, "")
        if isinstance(statement, ast.Expr) and NUMBER.search(comment):
            value = eval(compile(ast.Expression(statement.value), filename, "eval"), namespace)
            assert_shown(value, comment)
        else:
            exec(compile(ast.Module([statement], []), filename, "exec"), namespace)


def assert_shown(value, comment):
    """Each number is right to its last digit. One that is "about" or "near" may be off by one."""
    found = np.concatenate([np.ravel(part) for part in jax.tree.leaves(value)])
    shown = NUMBER.findall(comment)
    assert len(found) == len(shown), comment
    slack = 1.5 if re.search("about|near", comment) else 0.5
    for number, text in zip(found, shown, strict=True):
        # A whole number is exact.
        is_whole = "." not in text and "e" not in text
        allowed = 1e-9 if is_whole else slack * 10.0 ** Decimal(text).as_tuple().exponent
        assert number == float(text) or abs(number - float(text)) <= allowed, (found, comment)


def assert_printed(printed, shown, varies):
    """The words are the same, and so are the decimals, unless they come from random draws."""
    assert NUMBER.sub(" ", printed).split() == NUMBER.sub(" ", shown).split()
    if not varies:
        found, expected = (
            [float(number) for number in NUMBER.findall(text) if not number.isdigit()]
            for text in (printed, shown)
        )
        np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.parametrize(
    "block",
    ["1 / 3  # 0.334", "[1.0, 2.0]  # 1, 3", "2.01  # 2", "1e300  # inf", "0.4  # about 0.2"],
)
def test_a_wrong_number_is_noticed(block):
    with pytest.raises(AssertionError):
        run(block, "block", {})


# Our warnings are attributed to their caller, which is the page.
@pytest.mark.filterwarnings("error::UserWarning:page", "error::RuntimeWarning:page")
@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_blocks_of_a_page_run_in_order(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "page"}
    for block, varies, output in BLOCK.findall(page.read_text()):
        # NumPyro's own sampler does not pass the strict modes.
        strict = "NUTS(" not in block
        with (
            jax.numpy_dtype_promotion("strict" if strict else "standard"),
            jax.numpy_rank_promotion("raise" if strict else "allow"),
        ):
            run(block, str(page), namespace)
        printed = capsys.readouterr().out
        if output:
            assert_printed(printed, output, varies)
    assert namespace["ph"] is ph


def test_a_warning_on_a_page_is_attributed_to_it():
    block = "ph.Observations([0, 0], upper=[0, 1])"
    with warnings.catch_warnings(), pytest.raises(UserWarning, match="exact zeros"):
        warnings.filterwarnings("error", category=UserWarning, module="page")
        run(block, "block", {"__name__": "page", "ph": ph})


@pytest.mark.slow
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_a_docstring_prints_what_it_shows(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0


@pytest.mark.parametrize("name", ph.__all__)
def test_a_public_name_is_documented(name):
    value = getattr(ph, name)
    assert value.__doc__
    assert f"::: phjax.{name}\n" in (ROOT / "docs/reference.md").read_text()
    for member, attribute in inspect.getmembers(value) if inspect.isclass(value) else ():
        if not member.startswith("_") and (callable(attribute) or isinstance(attribute, property)):
            assert inspect.getdoc(attribute), member
