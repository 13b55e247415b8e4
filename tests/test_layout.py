import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import phjax

PACKAGE = Path(phjax.__file__).parent
HEIGHTS = {
    "_expm": 1,
    "_distributions": 2,
    "_data": 3,
    "_fitting": 4,
    "_risk": 4,
    "_bayes": 5,
    "plots": 6,
    "_storage": 6,
    "__init__": 7,
}


def imports():
    """For each module, those of the package that it imports when it runs, in functions too."""
    files = {f.relative_to(PACKAGE).with_suffix("").parts: f for f in PACKAGE.rglob("*.py")}
    graph = {module: set() for module in files}
    for module, file in files.items():
        tree = ast.parse(file.read_text())
        tree.body = [n for n in tree.body if not ast.unparse(n).startswith("if TYPE_CHECKING")]
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = (*module[: -node.level], *(node.module.split(".") if node.module else ()))
                for alias in node.names:
                    places = (*base, alias.name), base, (*base, "__init__")
                    graph[module].add(next(place for place in places if place in files))
    return graph


def test_imports_point_only_down():
    for module, targets in imports().items():
        for part in {target[0] for target in targets} - {module[0]}:
            assert HEIGHTS.get(part, 0) < HEIGHTS.get(module[0], 1), (module, part)


def test_no_imports_go_in_a_circle():
    graph = imports()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_importing_loads_no_heavy_neighbour_and_changes_no_setting():
    program = """
import sys, jax, phjax
print(sorted({"numpyro", "matplotlib", "arviz"} & set(sys.modules)), jax.config.jax_enable_x64)
print(sorted(name for name in vars(phjax) if name[0] != "_") == sorted(phjax.__all__))
"""
    output = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    assert output.stdout == "[] False\nTrue\n"
