import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import phjax

PACKAGE = Path(phjax.__file__).parent
# From the bottom up. A part imports only those before it.
PARTS = [
    "_core",
    "_expm",
    "_distributions",
    "_data",
    "_aggregate",
    "_processes",
    "_ruin",
    "_queues",
    "_likelihood",
    "_fitting",
    "_bayes",
    "_storage",
    "plots",
    "__init__",
]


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
                    named = (*base, alias.name)
                    places = named, (*named, "__init__"), base, (*base, "__init__")
                    graph[module].add(next(place for place in places if place in files))
    return graph


def test_imports_point_only_down():
    for module, targets in imports().items():
        for part in {target[0] for target in targets} - {module[0]}:
            assert PARTS.index(part) < PARTS.index(module[0]), (module, part)


def test_no_imports_go_in_a_circle():
    graph = imports()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_one_folder_uses_the_unstable_interfaces_of_jax():
    unstable = re.compile(r"jax\.(interpreters|extend|core|experimental|_src)\b")
    users = {file.parent for file in PACKAGE.rglob("*.py") if unstable.search(file.read_text())}
    assert users == {PACKAGE / "_core" / "transforms"}


def test_no_two_classes_share_a_name():
    trees = [ast.parse(file.read_text()) for file in PACKAGE.rglob("*.py")]
    names = [node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    assert [name for name in set(names) if names.count(name) > 1 and name[0] != "_"] == []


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
