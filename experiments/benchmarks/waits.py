"""How often an accelerator would wait for the host, counted by running its program on the CPU.

It waits to learn each branch that it takes, and each time that a loop asks whether to go on. A loop
of a fixed length does not ask.
"""

import re
import sys
import tempfile
from collections import Counter, defaultdict
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

import jax


@contextmanager
def accelerator_path():
    """Within this, phjax lays out its work as it would for a GPU."""
    modules = [module for name, module in sys.modules.items() if name.startswith("phjax")]
    with ExitStack() as stack:
        for module in modules:
            if hasattr(module, "is_cpu"):
                stack.enter_context(mock.patch.object(module, "is_cpu", lambda platform: False))
        stack.enter_context(mock.patch.dict("os.environ", PHJAX_CACHE_DIR=""))
        jax.clear_caches()
        stack.callback(jax.clear_caches)
        yield


def host_waits(function, *arguments):
    """The number of waits in one call of `jit(function)`, on the path for accelerators."""
    with accelerator_path():
        lowered = jax.jit(function).lower(*arguments)
    return _waits(_countable(lowered), arguments)


def waits_of_driver(function, *arguments):
    """The same for a function that calls programs from the host, and waits for each result.

    A dozen calls of each program are counted, and stand for the rest.
    """
    from phjax._core.programs.executable import Executable

    calls = defaultdict(list)
    newly_compiled = Executable._newly_compiled

    def recording(executable):
        compiled = newly_compiled(executable)
        return lambda *arrays: calls[executable].append(arrays) or compiled(*arrays)

    total = 0
    with accelerator_path(), mock.patch.object(Executable, "_newly_compiled", recording):
        function(*arguments)
        for executable, made in calls.items():
            compiled = _countable(executable.traced.lower())
            counts = [_waits(compiled, arrays) for arrays in made[:: 1 + len(made) // 12]]
            total += len(made) * (1 + sum(counts) / len(counts))
    return round(total)


def _countable(lowered):
    """A small loop would otherwise become one step of the program, with nothing to count."""
    return lowered.compile({"xla_disable_hlo_passes": "small-while-loop-hoisting"})


def _waits(compiled, arguments):
    text, runs = compiled.as_text(), Counter(name for name, _ in steps(compiled, *arguments))
    waits = sum(runs[name] for name in re.findall(r"%(\S+) = .* conditional\(", text))
    for line in re.findall(r" while\(.*", text):
        if "known_trip_count" not in line:
            condition = re.escape(re.search(r"condition=(%[^,]+)", line)[1])
            waits += runs[re.search(rf"^{condition} .*?ROOT %(\S+)", text, re.M | re.S)[1]]
    return waits


def steps(compiled, *arguments):
    """The name and the nanoseconds of every step that one call runs."""
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(compiled(*arguments))
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    lines = [line for plane in profile.planes for line in plane.lines]
    return [(event.name, event.duration_ns) for line in lines for event in line.events]
