import ast
import subprocess
import sys
from pathlib import Path

import phjax

PACKAGE = Path(phjax.__file__).parent
HEIGHTS = {
    "_expm": 1,
    "_distributions": 2,
    "_fitting": 3,
    "_risk": 3,
    "_bayes": 4,
    "plots": 5,
    "_storage": 5,
    "__init__": 6,
}


def test_imports_point_only_down():
    for file in PACKAGE.rglob("*.py"):
        parts = file.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                target = (node.module or node.names[0].name).split(".")[0]
                assert HEIGHTS.get(target, 0) < HEIGHTS.get(parts[0], 1), (file, target)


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
