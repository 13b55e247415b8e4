"""Which kind of device the work that is being traced will run on.

A CPU wants work in pieces that fit its cache, and an accelerator wants whole arrays. The wrong
layout gives the same result, but can take fifty times as long.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from typing import Any

import jax
from jaxtyping import PyTree

# `with laid_out_for(platform):` names the platform for all that is traced within. It is part of
# the key of JAX's caches, so a function that was traced for one platform never serves another.
laid_out_for = jax.make_user_context(None)
# Work is counted as the numbers in one pass over the data. A CPU does so many in a millisecond or
# two, which is about what an accelerator takes just to launch the steps of a pass.
_SMALL_WORK = 2**20


def is_cpu(platform: str) -> bool:
    """Whether a platform gets the layout for a CPU."""
    return platform == "cpu"


def on_cpu() -> bool:
    """Whether the work at hand gets the layout for a CPU."""
    return is_cpu(laid_out_for.value or default_device().platform)


def default_device() -> Any:
    """The device on which JAX puts new arrays."""
    config: Any = jax.config
    device = config.jax_default_device
    return jax.local_devices(backend=device)[0] if isinstance(device, str | None) else device


def device_for(work: int, *arguments: PyTree) -> AbstractContextManager:
    """A context for a driver: the device that the user chose, or for small work the machine's CPU.

    A user chooses by `jax.default_device`, or by committing some of the `arguments` to a device.
    """
    config: Any = jax.config
    if config.jax_default_device is not None or jax.default_backend() == "cpu":
        return nullcontext()
    leaves = jax.tree.leaves(arguments)
    chosen = {device for x in leaves if getattr(x, "committed", False) for device in x.devices()}
    if chosen:
        return jax.default_device(chosen.pop()) if len(chosen) == 1 else nullcontext()
    if work < _SMALL_WORK:
        with suppress(RuntimeError):  # The user may have left the CPU out of JAX's platforms.
            return jax.default_device(jax.local_devices(backend="cpu")[0])
    return nullcontext()


def on_any_platform(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function(*arguments)`, in the layout of whichever device comes to run it.

    Tracing cannot see where the arguments lie. So on a machine with an accelerator both layouts
    are traced, and JAX compiles the one that is needed.
    """
    if jax.default_backend() == "cpu":
        return function(*arguments)

    def run(platform: str, *arguments: PyTree) -> PyTree:
        with laid_out_for(platform):
            return function(*arguments)

    return jax.lax.platform_dependent(
        *arguments, cpu=partial(run, "cpu"), default=partial(run, "accelerator")
    )
