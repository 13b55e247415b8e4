"""Jobs in processes of their own, with this phjax or with that of an earlier commit.

The earlier commit is the last release, or the one that PHJAX_EARLIER names.
"""

import os
import pickle
import resource
import subprocess
import sys
import tempfile
from functools import cache, partial
from pathlib import Path

EARLIER = os.environ.get("PHJAX_EARLIER", "f50057e")
FIRST_RELEASE = "1d5c352"
ROOT = Path(__file__).parents[2]


def against_earlier(target):
    """The ratio to aim for: `target` against the first release, and 1 against any other commit."""
    return target if EARLIER == FIRST_RELEASE else 1


@cache
def _checkout(commit):
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.check_output(["git", "archive", commit, "phjax"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder.name], input=archive, check=True)
    return folder


class Process:
    """A fresh interpreter, whose jobs are functions of these modules.

    It keeps no compiled programs, unless it is given a `cache` folder.
    """

    def __init__(self, commit=None, cache=""):
        source = _checkout(commit).name if commit else str(ROOT)
        paths = os.pathsep.join([source, str(ROOT / "experiments")])
        caches = {"JAX_ENABLE_COMPILATION_CACHE": "false", "PHJAX_CACHE_DIR": cache}
        self._child = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            env=os.environ | caches | {"PYTHONPATH": paths},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._child.communicate()

    def call(self, function, *arguments):
        """What the function returns there."""
        return self._ask("call", function, *arguments)

    def timed(self, job, *arguments):
        """For a job that returns a `Timing`: the same, with the leaves of its result."""
        timing = self._ask("time", job, *arguments)
        return timing._replace(again=partial(self._ask, "again"))

    def memory(self):
        """The peak so far, in bytes."""
        return self._ask("memory")

    def _ask(self, *request):
        pickle.dump(request, self._child.stdin)
        self._child.stdin.flush()
        return pickle.load(self._child.stdout)


def earlier(function, *arguments):
    """What the function returns with the phjax of the earlier commit."""
    with Process(EARLIER) as process:
        return process.call(function, *arguments)


def _peak():
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, `getrusage` would report the parent's peak as well.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _serve():
    answers, sys.stdout, timing = sys.stdout.buffer, sys.stderr, None
    import jax
    import numpy as np

    jax.config.update("jax_enable_x64", True)
    jax.jit(jax.numpy.sin)(1.0)  # The compiler's own start-up is charged to nobody.
    while sys.stdin.buffer.peek(1):
        kind, *job = pickle.load(sys.stdin.buffer)
        if kind == "time":
            timing = job[0](*job[1:])
            leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(timing.result)]
            answer = timing._replace(result=leaves, again=None)
        elif kind == "call":
            answer = job[0](*job[1:])
        else:
            answer = timing.again() if kind == "again" else _peak()
        pickle.dump(answer, answers)
        answers.flush()


if __name__ == "__main__":
    _serve()
