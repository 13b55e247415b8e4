"""Print the path of the newest Python on this machine: on the PATH, or installed by pyenv."""

import os
import subprocess
import sys
from pathlib import Path


def version(python):
    """The version of an interpreter, and (0,) if it does not run, as a pyenv shim may not."""
    program = "import sys; print(*sys.version_info[:2])"
    run = subprocess.run([python, "-c", program], capture_output=True, text=True)
    return (0,) if run.returncode else tuple(map(int, run.stdout.split()))


pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
found = [python for folder in folders for python in folder.glob("python3.[1-9][0-9]")]
print(max([sys.executable, *found], key=version))
