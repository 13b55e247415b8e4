"""What XLA is told when it compiles an eager call for a CPU. A user's own `jit` is not affected.

A program is some hundred small loops. By default each goes through the whole of LLVM by itself,
and most of that time is spent on starting.
"""

import enum
import os
import threading
from functools import cache
from typing import Any

import jax

Options = dict[str, Any]

# These halve the time to compile, and leave the time to run as it is.
_STANDARD: Options = {
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 8),
}
# XLA uses half of AVX-512's registers unless it is asked. Other processors ignore this.
_STANDARD["xla_cpu_prefer_vector_width"] = 512
if jax.__version_info__ < (0, 11):  # Later versions have only the newer, slower code generator.
    _STANDARD["xla_cpu_use_fusion_emitters"] = False
# Two passes of XLA. The first lifts work out of one loop at a time, and has all the others run
# again after each: with nested loops, a fifth of the time to compile. The second splits a loop
# among the cores.
_HOISTING = "while-loop-invariant-code-motion"
_SPLITTING = "cpu-parallel-task-assigner"


class Effort(enum.Enum):
    """How a program is optimised. A value holds the level of LLVM, and the passes left out."""

    # Half the time to compile, and several times as long to run: for very little work.
    NONE = 0, (_HOISTING, _SPLITTING)
    # A third less time to compile. The kernel then runs slower, but long programs do not.
    LIGHT = 1, (_HOISTING,)
    # For work so brief that waking another core takes longer, or whose caller uses the cores.
    ONE_CORE = None, (_HOISTING, _SPLITTING)
    FULL = None, ()


def compiler_options(platform: str, effort: Effort) -> Options:
    """The options. But for the level, each gives way to what the user has set in `XLA_FLAGS`."""
    if platform != "cpu":
        return {}
    level, left_out = effort.value
    flags = os.environ.get("XLA_FLAGS", "")
    wanted = _STANDARD | ({"xla_disable_hlo_passes": ",".join(left_out)} if left_out else {})
    options = {name: value for name, value in wanted.items() if name not in flags}
    return options if level is None else options | {"xla_backend_optimization_level": level}


def compile_with(lowered: jax.stages.Lowered, options: Options) -> tuple[jax.stages.Compiled, bool]:
    """The machine code, and whether it is new. XLA promises no option, so it may do without.

    Code that is not new came from JAX's own cache. Serialised again, it would lack its kernels.
    """
    hits = _cache_hits()
    before = hits.count
    try:
        compiled = lowered.compile(dict(options))
    except jax.errors.JaxRuntimeError as error:
        if not any(name in str(error) for name in options):
            raise
        compiled = lowered.compile()
    return compiled, hits.count == before


class _CacheHits(threading.local):
    """How often JAX's own cache has served this thread."""

    count = 0

    def after_event(self, event: str, **_: str | int) -> None:
        self.count += event == "/jax/compilation_cache/cache_hits"


@cache
def _cache_hits() -> _CacheHits:
    hits = _CacheHits()
    jax.monitoring.register_event_listener(hits.after_event)
    return hits
