"""Both ways to install, each in an empty environment. `make install-test` runs this file."""

import re
import subprocess
import sys
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_readme_runs_without_extras(source, tmp_path):
    def run(*command, check=True):
        result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert result.returncode == 0 or not check, result.stderr
        return result

    if source == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT)
    venv.create(tmp_path / "empty", with_pip=True)
    python = tmp_path / "empty" / "bin" / "python"
    package = next(tmp_path.glob("*.whl"), f"git+{ROOT.as_uri()}")
    run(python, "-m", "pip", "install", "--no-compile", package)

    if source == "wheel":
        example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
        assert "rhat" in run(python, "-c", example).stdout
    assert "0.5" in run(python, "-c", "import phjax; print(phjax.exponential(2).mean())").stdout
    assert len(list(tmp_path.glob("empty/lib/*/site-packages/phjax/py.typed"))) == 1
    plot = run(python, "-c", "import phjax; phjax.plots.trace([1.0])", check=False)
    assert "pip install matplotlib" in plot.stderr
