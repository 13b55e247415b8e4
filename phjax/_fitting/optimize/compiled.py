"""What a fit on the host compiles: the likelihood of some models on some rows, and its gradient.

All that makes this fast stays behind `CompiledLikelihood`: padding (`padding.py`), threads
(`_core/threads.py`), and leaving out the kernel's fallback for underflow until it is needed.
"""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._core.platform import on_cpu
from ..._core.programs import Effort, program, without_fallback
from ..._core.threads import THREADS, side_by_side
from ..._data import Rows
from ..._likelihood import Family
from ..parameters.specification import Specification
from .padding import TablePadding, phases_to_compile, row_blocks, table_padding
from .traced_likelihood import TableLikelihood, Terms, ValuesAndGradients
from .traced_model import Settings

AnyArray = TypeVar("AnyArray", np.ndarray, Array)

# One call takes up to so many models, which share its overhead, and fewer if their tables together
# would have more than so many entries. The loop over them runs only as far as they go.
_MAX_MODELS = 16
_MAX_ENTRIES = 2**13
# A model is close to another if its rates and auxiliary parameters differ by less than this share.
# A line search gets that close to an obstacle after a few bisections.
_CLOSE = 0.01


class CompiledLikelihood:
    """The weighted log-likelihood of fixed rows, from NumPy arrays to NumPy arrays.

    The tables that it takes hold the diagonal of T, which counts as a variable of its own.

    It begins without the kernel's fallback, which halves the time to compile. A model for which
    some row underflows then has the value NaN, and solvers avoid it. Once that bars their way, the
    call is repeated with the fallback, which then stays.

    Attributes:
        rows: The rows, as NumPy arrays.
        family: The class of the chains.
        specification: Their clock and effect.
        dtype: The precision of the arithmetic.
        zeros: The weight of the observations of the atom.
    """

    def __init__(self, rows: Rows, family: Family, specification: Specification, dtype: np.dtype):
        blocks = row_blocks(rows, dtype)
        self.rows = rows
        self.family = family
        self.specification = specification
        self.dtype = dtype
        self.zeros = float(rows.zeros)
        self._covariates = 0 if rows.covariates is None else blocks[0].covariates.shape[1]
        self._blocks = jax.device_put(blocks)
        self._settings = Settings.of(specification, dtype)
        self._term_masks = {terms: jax.device_put(np.array(terms.value)) for terms in Terms}
        self._counts = jax.device_put(list(np.arange(_MAX_MODELS + 1, dtype=np.int32)))
        self._static = _Static(family, acts_on_start=specification.effect == "start")
        self._is_cpu = on_cpu()
        self._uses_fallback = False
        self._programs: dict[tuple[int, bool], Callable[..., PyTree]] = {}
        self._best = _BestModel()

    def __call__(
        self, tables: np.ndarray, auxiliary: np.ndarray, terms: Terms
    ) -> ValuesAndGradients:
        """The log-likelihoods of a batch of models, and the gradients of some of their terms."""
        result = self._evaluate(tables, auxiliary, terms)
        if not self._uses_fallback and self._needs_fallback(
            tables, auxiliary, terms, result.values
        ):
            self._uses_fallback = True
            result = self._evaluate(tables, auxiliary, terms)
        return result

    def row_values(self, table: np.ndarray, auxiliary: np.ndarray) -> np.ndarray:
        """For one model, the log-likelihood of each row without its weight, of shape (rows,)."""
        phases = len(table) - 1
        [table] = self._table_padding(phases).pad(table[None], 1)
        [auxiliary] = self._pad_auxiliary(auxiliary[None], phases, 1)
        arguments = self._static, table, auxiliary, self._settings
        values = [_row_values(*arguments, block) for block in self._blocks]
        return np.concatenate(values)[: len(self.rows)]

    def _needs_fallback(
        self, tables: np.ndarray, auxiliary: np.ndarray, terms: Terms, values: np.ndarray
    ) -> bool:
        """Whether NaN bars the way, and does not just mark a poor start or a wild trial step."""
        self._best.update(tables, auxiliary, values)
        is_nan = np.isnan(values)
        if not is_nan.any():
            return False
        # Only a line search asks for the total alone. Other points cannot be stepped back from.
        if terms is not Terms.TOTAL and is_nan.all():
            return True
        return self._best.is_close_to_any(tables[is_nan], auxiliary[is_nan])

    def _evaluate(
        self, tables: np.ndarray, auxiliary: np.ndarray, terms: Terms
    ) -> ValuesAndGradients:
        """One call for each block of rows and each group of models, summed over the blocks."""
        count = len(tables)
        phases = tables.shape[-1] - 1
        padding = self._table_padding(phases)
        capacity = min(max(_MAX_ENTRIES // padding.idle.size, 1), _MAX_MODELS)
        models_per_thread = -(-count * len(self._blocks) // THREADS) if self._is_cpu else count
        group_size = min(models_per_thread, count, capacity)
        firsts = range(0, count, group_size)
        # A call takes `capacity` models from its first on, and works on those of its group.
        length = firsts[-1] + capacity
        padded = padding.pad(tables, length)
        models = _flat(padded, self._pad_auxiliary(auxiliary, phases, length))
        states = padded.shape[-1]

        def arguments(first: int, block: Rows) -> tuple[PyTree, ...]:
            return (
                self._static,
                self._uses_fallback,
                states,
                self._counts[min(group_size, count - first)],
                models[first : first + capacity],
                self._term_masks[terms],
                self._settings,
                block,
            )

        kind = phases, self._uses_fallback
        if kind not in self._programs:
            example = arguments(0, self._blocks[0])
            compiled = _values_and_gradients.for_any_thread(*example, effort=Effort.ONE_CORE)
            self._programs[kind] = compiled

        def call(first: int, block: Rows) -> Array:
            return self._programs[kind](*arguments(first, block))

        calls = [partial(call, first, block) for block in self._blocks for first in firsts]
        groups = np.array([np.asarray(group)[:group_size] for group in side_by_side(calls)])
        by_block = groups.reshape(len(self._blocks), -1, groups.shape[-1])
        results = by_block[:, :count].sum(0, dtype=float)
        in_table, in_auxiliary = _unflattened(results[:, 1:], states)
        return ValuesAndGradients(
            results[:, 0], padding.unpad(in_table), in_auxiliary[:, : auxiliary.shape[1]]
        )

    def _table_padding(self, phases: int) -> TablePadding:
        total = phases_to_compile(phases, self.family, self.specification)
        return table_padding(phases, total, not self.family.discrete, self.dtype)

    def _pad_auxiliary(self, auxiliary: np.ndarray, phases: int, length: int) -> np.ndarray:
        """Auxiliary parameters, with zeros for padded covariates and for models up to `length`."""
        count = self.specification.auxiliary_count(phases, self._covariates)
        larger = np.zeros((length, count), self.dtype)
        larger[: len(auxiliary), : auxiliary.shape[1]] = auxiliary
        return larger


class _BestModel:
    """The model with the highest log-likelihood that has been seen."""

    def __init__(self) -> None:
        self._value = -np.inf
        self._table = np.zeros((0, 0))
        self._auxiliary = np.zeros(0)

    def update(self, tables: np.ndarray, auxiliary: np.ndarray, values: np.ndarray) -> None:
        """Take note of a batch of models and their values."""
        is_better = values > self._value
        if is_better.any():
            best = np.argmax(np.where(is_better, values, -np.inf))
            self._value = values[best]
            self._table = tables[best]
            self._auxiliary = auxiliary[best]

    def is_close_to_any(self, tables: np.ndarray, auxiliary: np.ndarray) -> bool:
        """Whether some model of a batch is close to this one."""
        if tables.shape[1:] != self._table.shape:
            return False
        row_sizes = np.abs(self._table).max(-1, keepdims=True)
        close_chain = (np.abs(tables - self._table) < _CLOSE * row_sizes).all((1, 2))
        close_auxiliary = (np.abs(auxiliary - self._auxiliary) < _CLOSE).all(1)
        return bool((close_chain & close_auxiliary).any())


class _Static(NamedTuple):
    """What a program is compiled for, beside the shapes of its arguments."""

    family: Family
    acts_on_start: bool


def _flat(tables: np.ndarray, auxiliary: np.ndarray) -> np.ndarray:
    """A row for each model. Every further array that a call takes or gives would slow it."""
    return np.concatenate([tables.reshape(len(tables), -1), auxiliary], axis=1)


def _unflattened(flat: AnyArray, states: int) -> tuple[AnyArray, AnyArray]:
    """The inverse of `_flat`, for one row or several."""
    tables = flat[..., : states**2].reshape(*flat.shape[:-1], states, states)
    return tables, flat[..., states**2 :]


@partial(program, static=("static", "uses_fallback", "states"))
def _values_and_gradients(
    static: _Static,
    uses_fallback: bool,
    states: int,
    count: Int[Array, ""],
    models: Float[Array, "models entries"],
    term_mask: Bool[Array, " 3"],
    settings: Settings,
    rows: Rows,
) -> Float[Array, "models 1+entries"]:
    """For the first `count` of the `_flat` models, the value and the gradient.

    A CPU takes them in turn, and leaves out the rest. An accelerator takes all as one batch.
    """
    likelihood = TableLikelihood(rows, static.family, settings, static.acts_on_start)

    def of_model(model: Array) -> Array:
        table, auxiliary = _unflattened(model, states)
        value, in_table, in_auxiliary = likelihood.value_and_gradients(table, auxiliary, term_mask)
        return jnp.concatenate([value[None], in_table.ravel(), in_auxiliary])

    def add_model(i: Array, results: Array) -> Array:
        return lax.dynamic_update_index_in_dim(results, of_model(models[i]), i, 0)

    zeros = jnp.zeros((len(models), 1 + models.shape[1]), models.dtype)
    with nullcontext() if uses_fallback else without_fallback():
        if not on_cpu():
            return jax.vmap(of_model)(models)
        return lax.fori_loop(jnp.int32(0), count, add_model, zeros)


@partial(program, static="static")
def _row_values(
    static: _Static, table: Array, auxiliary: Array, settings: Settings, rows: Rows
) -> Float[Array, " rows"]:
    likelihood = TableLikelihood(rows, static.family, settings, static.acts_on_start)
    return likelihood.row_values(table, auxiliary)
