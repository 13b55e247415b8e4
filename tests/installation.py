"""Both ways to install. `make install-test` runs this file."""

import re
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).parents[1]


def run(*command, check=True):
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0 or not check, result.stderr
    return result


def test_a_wheel_runs_the_readme_in_an_empty_environment(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT)
    venv.create(tmp_path / "empty", with_pip=True)
    python = tmp_path / "empty" / "bin" / "python"
    run(python, "-m", "pip", "install", "--no-compile", next(tmp_path.glob("*.whl")))

    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    assert "rhat" in run(python, "-c", example).stdout
    assert len(list(tmp_path.glob("empty/lib/*/site-packages/phjax/py.typed"))) == 1
    plot = run(python, "-c", "import phjax; phjax.plots.trace([1.0])", check=False)
    assert "pip install matplotlib" in plot.stderr


def test_an_install_from_git_works(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(sys.executable, "-m", "pip", "install", "--no-deps", "-t", ".", f"git+{ROOT.as_uri()}")
    program = "import phjax; print(phjax.exponential(2).mean(), phjax.__file__)"
    assert run(sys.executable, "-c", program).stdout == f"0.5 {tmp_path}/phjax/__init__.py\n"
