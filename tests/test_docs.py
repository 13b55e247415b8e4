"""Every example in the README, the manual and the docstrings runs."""

import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import jax
import matplotlib
import pytest

import phjax as ph

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
# `make install-test` runs the README too.
SLOW = {"README.md", "bayes.md", "regression.md"}
BRIEF = {"any-claims.md", "distributions.md", "risk.md"}
MARKS = dict.fromkeys(SLOW, pytest.mark.slow) | dict.fromkeys(BRIEF, pytest.mark.compile_bound)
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


@pytest.mark.filterwarnings("error::UserWarning:phjax", "error::RuntimeWarning:phjax")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_blocks_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "page"}
    for block in BLOCK.findall(page.read_text()):
        # NumPyro's own sampler does not pass the strict modes.
        strict = "NUTS(" not in block
        with (
            jax.numpy_dtype_promotion("strict" if strict else "standard"),
            jax.numpy_rank_promotion("raise" if strict else "allow"),
        ):
            exec(compile(block, str(page), "exec"), namespace)
    assert namespace["ph"] is ph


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
