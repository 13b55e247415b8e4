"""One estimate, refitted to many samples: a few at a time, on all cores or on several devices."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from itertools import islice
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from ..._core.padding import padded_length
from ..._core.platform import on_cpu
from ..._core.programs import Effort, program, without_fallback
from ..._core.sharding import gathered, per_device, require_devices
from ..._core.threads import THREADS, side_by_side
from ..._data.rows import Rows, padded
from ..optimize.stopping import TOLERANCE
from ..parameters.laws import AnyLaw
from .estimate import Estimate, refitted

# Small samples are padded to these lengths, so that they share programs.
_SHARED_LENGTHS = (128, 256, 512, 1024)
# A call takes so many samples for each core or device, and fewer if they would have more than so
# many rows together. Runs differ in length, and a few of them even that out.
_CPU_BLOCK = 4
_ACCELERATOR_BLOCK = 256
_BLOCK_ROWS = 2**20


class Replicate(NamedTuple):
    """A sample and the model fitted to it, which is NaN without convergence. All are NumPy's."""

    rows: Rows
    law: AnyLaw
    coefficients: np.ndarray

    @property
    def converged(self) -> bool:
        """Whether there is a model."""
        return not np.isnan(self.law._base.pi).any()


def padded_sample(rows: Rows, least: int = 0) -> Rows:
    """Concrete rows at a length that programs share, which has room for at `least` so many."""
    length = padded_length(max(len(rows), least), _SHARED_LENGTHS)
    return padded(replace(rows, mean_weights=None), length)


def samples_sharding(devices: Sequence[jax.Device] | None) -> NamedSharding | None:
    """How the argument `devices` spreads samples."""
    if devices is None:
        return None
    mesh = Mesh(np.array(require_devices(devices)), ("samples",))
    return NamedSharding(mesh, PartitionSpec("samples"))


def replicates_of(
    estimate: Estimate,
    samples: Iterable[Rows],
    count: int,
    rows: int,
    sharding: NamedSharding | None,
) -> Iterator[Replicate]:
    """The refit of each of `count` samples, in order. They have one kind, and about so many `rows`.

    Only a few samples exist at a time.
    """
    size = _CPU_BLOCK if on_cpu() else min(padded_length(count), _ACCELERATOR_BLOCK)
    size = min(size, max(_BLOCK_ROWS // rows, 1))
    size *= 1 if sharding is None else sharding.num_devices
    calls = THREADS if sharding is None and on_cpu() else 1
    refit_all = partial(_refit_all, estimate, size, rows, sharding)
    remaining = iter(samples)
    while group := list(islice(remaining, size * calls)):
        results = refit_all(group, uses_fallback=False)
        failed = [index for index, result in enumerate(results) if not result.converged]
        if failed:  # The likelihood of some row may have underflowed.
            again = refit_all([group[index] for index in failed], uses_fallback=True)
            for index, result in zip(failed, again, strict=True):
                results[index] = result
        yield from results


def _refit_all(
    estimate: Estimate,
    size: int,
    rows: int,
    sharding: NamedSharding | None,
    samples: list[Rows],
    uses_fallback: bool,
) -> list[Replicate]:
    """The refits of some samples, in calls of `size` that run side by side."""
    longest = max(rows, *map(len, samples))
    members = [padded_sample(sample, longest) for sample in samples]
    # The last call is filled up with samples of no weight, whose runs end at once.
    members += [replace(members[0], weights=0 * members[0].weights)] * (-len(members) % size)
    calls = []
    for first in range(0, len(members), size):
        block = jax.tree.map(lambda *columns: np.stack(columns), *members[first : first + size])
        block = block if sharding is None else jax.device_put(block, sharding)
        calls.append(partial(_refit_block, estimate, sharding, block, effort=Effort.ONE_CORE))
    with nullcontext() if uses_fallback else without_fallback():
        blocks = gathered(side_by_side(calls))
    return [
        Replicate(sample, *jax.tree.map(itemgetter(index % size), blocks[index // size]))
        for index, sample in enumerate(samples)
    ]


@partial(program, static="sharding")
def _refit_block(
    estimate: Estimate, sharding: NamedSharding | None, samples: Rows
) -> tuple[AnyLaw, Array]:
    def of_shard(samples: Rows, estimate: Estimate) -> tuple[AnyLaw, Array]:
        return jax.vmap(partial(refitted, estimate, tolerance=TOLERANCE))(samples)

    return per_device(of_shard, sharding, samples, estimate)
