"""The time to compile follows the number of XLA's fusions, which does not drift as times do."""

import io
import re
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phjax as ph
from phjax._core import progress
from phjax._core.programs import executable, repeats
from phjax._core.transforms.dynamic_sum import dynamic_sum

DATA = np.random.default_rng(0).lognormal(size=300)
LAW = ph.coxian([3.0, 2.0, 1.0], [0.6, 0.5])
HEAVY = ph.InhomogeneousPhaseType(LAW.scale(0.3), "pareto", 1.0)
SHORT = {"draws": 1, "warmup": 1, "chains": 1}

# For each call, the fusions of its largest program. XLA's newer code generator makes more of them.
BUDGETS = {
    "sf": (lambda: LAW.sf(1.0), 35),
    "quantile": (lambda: LAW.quantile(0.99), 64),
    "ruin": (lambda: ph.CramerLundberg(LAW, 0.5).ruin_probability(1.0), 39),
    "fit": (lambda: ph.fit(DATA, 3), 140),
    "fit of one phase": (lambda: ph.fit(DATA, 1), 37),
    "fit on a clock": (lambda: ph.fit(DATA, 1, tail="pareto"), 140),
    "sweep": (lambda: ph.gibbs(jax.random.key(0), DATA, 3, **SHORT), 350),
    "sweep of one phase": (
        lambda: ph.gibbs(jax.random.key(0), DATA, 1, tail="pareto", **SHORT),
        205,
    ),
    "total": (lambda: ph.AggregateLoss(HEAVY, 10.0).quantile(0.99), 250),
    "heavy-tailed ruin": (lambda: ph.CramerLundberg(HEAVY, 0.5).ruin_probability(1.0), 230),
    "gradient": (lambda: jax.grad(lambda x: ph.Layer(HEAVY, x).mean())(2.0), 210),
}
ALLOWANCE = 1 if jax.__version_info__ < (0, 11) else 1.6


@pytest.mark.slow
@pytest.mark.parametrize("name", BUDGETS)
def test_budget_of_fusions(name, monkeypatch):
    call, budget = BUDGETS[name]
    monkeypatch.setattr(executable, "_known", {})
    monkeypatch.setattr(repeats, "_first_attempts", {})
    call()
    programs = [x._compiled.as_text() for x in executable._known.values() if x._compiled]
    # The fusions of the kind "custom" are calls of a library, and cost nothing to compile.
    counts = [len(re.findall(r" fusion\(.*kind=k(?!Custom)", text)) for text in programs]
    assert budget / 2 < max(counts) <= ALLOWANCE * budget


def test_a_sum_of_rare_terms_does_no_work_before_it_has_one():
    def total(x, count):
        return dynamic_sum(lambda _: jnp.sin(x), count, in_turn=True)

    x = np.linspace(0, 1, 1000)
    compiled = jax.jit(total).lower(x, np.int32(0)).compile()
    assert "/sin" in compiled.as_text()
    assert "/sin" not in compiled.as_text().split("ENTRY")[-1]
    np.testing.assert_allclose(compiled(x, np.int32(3)), 3 * np.sin(x))
    np.testing.assert_array_equal(compiled(x, np.int32(0)), 0)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("screen", "wanted", "is_shown"),
    [(Terminal, True, True), (Terminal, False, False), (io.StringIO, True, False)],
)
def test_a_long_compilation_says_so_where_it_is_watched(screen, wanted, is_shown, monkeypatch):
    compile_with = executable.compile_with
    monkeypatch.setattr(executable, "_known", {})
    monkeypatch.setattr(repeats, "_first_attempts", {})
    monkeypatch.setattr(executable, "compile_with", lambda *x: time.sleep(0.3) or compile_with(*x))
    monkeypatch.setattr(progress, "PATIENCE", 0)
    monkeypatch.setattr("sys.stderr", stream := screen())
    ph.fit(DATA, 1, progress=wanted)
    assert ("is compiling" in stream.getvalue()) == is_shown
    assert is_shown or stream.getvalue() == ""


def test_a_short_compilation_says_nothing(monkeypatch):
    monkeypatch.setattr(executable, "_known", {})
    monkeypatch.setattr(repeats, "_first_attempts", {})
    monkeypatch.setattr(progress, "PATIENCE", 600)
    monkeypatch.setattr("sys.stderr", stream := Terminal())
    assert ph.exponential(2.0).mean() == 0.5
    assert stream.getvalue() == ""
