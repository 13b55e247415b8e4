"""Checks on arguments. Bad concrete input raises an error, and bad traced input turns into NaN."""

import operator
import warnings
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, PyTree

from .transforms.tracing import is_traced, known_value

Module = TypeVar("Module")
Tree = TypeVar("Tree")

# Whatever converts to an array: a number, a list, a NumPy or JAX array, a pandas column.
Numbers = Any

# The kernel's work grows with the cube of the phases, and at this size a call takes minutes.
MAX_PHASES = 1000


def as_float(value: Numbers, name: str, like: DTypeLike | None = None) -> Array:
    """`value` as a floating-point array, at least as precise as the dtype `like`.

    Python numbers, lists and integers have no precision of their own, and take that of `like`.
    """
    if like is not None and _is_strong_array_of(value, like):
        return value
    has_precision = hasattr(value, "dtype") or hasattr(value, "dtypes")
    if not isinstance(value, jax.Array):
        leaves = jax.tree.leaves(value) if isinstance(value, list | tuple) else []
        arrays = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
        has_precision = has_precision or any(not array.weak_type for array in arrays)
        value = jnp.asarray(value) if arrays else to_numpy(value, name)
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise ValueError(f"`{name}` is complex. Pass real numbers.")
    dtype = like or np.float64
    is_floating = jnp.issubdtype(value.dtype, jnp.floating)
    if is_floating and has_precision and not getattr(value, "weak_type", False):
        own = np.float64 if value.dtype.itemsize > 4 else np.float32
        dtype = jnp.dtype(np.promote_types(own, jnp.dtype(like or np.float32)))
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    if isinstance(value, np.ndarray):
        with jax.ensure_compile_time_eval():  # so that a constant can be checked inside `jit` too
            return jax.device_put(value.astype(dtype))
    return value if value.dtype == dtype and not value.weak_type else jnp.asarray(value, dtype)


def _is_strong_array_of(value: Numbers, dtype: DTypeLike) -> bool:
    """Only JAX's arrays have a `weak_type`. One in float64 may have outlived its setting."""
    is_strong = getattr(value, "weak_type", True) is False and isinstance(value, jax.Array)
    return is_strong and value.dtype == dtype == jax.dtypes.canonicalize_dtype(dtype)


def as_floats(**values: Numbers) -> tuple[Array, ...]:
    """Several arguments, by name, as floating-point arrays of the highest precision among them."""
    own = [
        as_float(value, name).dtype
        for name, value in values.items()
        if hasattr(value, "dtype")
        and not getattr(value, "weak_type", False)
        and getattr(value.dtype, "kind", "") == "f"
    ]
    like = np.result_type(*own) if own else None
    arrays = [as_float(value, name, like) for name, value in values.items()]
    dtype = np.result_type(*(array.dtype for array in arrays))
    return tuple(array if array.dtype == dtype else array.astype(dtype) for array in arrays)


def to_numpy(value: Numbers, name: str) -> np.ndarray:
    """`value` as a NumPy array of numbers, with NaN for an entry that is null or masked."""
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    elif type(value).__module__.startswith("pyarrow") and hasattr(value, "to_pylist"):
        # Arrow's own conversion fills the nulls of a chunked dictionary with other entries.
        if hasattr(value, "columns"):
            value = np.column_stack([to_numpy(column, name) for column in value.columns])
        elif value.null_count:
            value = value.to_pylist()
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"`{name}` is ragged. Pass rows of equal length.") from error
    except TypeError as error:
        raise ValueError(f"`{name}` must hold numbers. {error}") from error
    if array.dtype.kind in "biufc":
        return array
    for index, entry in np.ndenumerate(array):
        missing = entry is None or type(entry).__name__ == "NAType"
        if array.dtype.kind != "O" or not (missing or hasattr(entry, "__float__")):
            raise ValueError(
                f"`{name}` must hold numbers, but {_entry(name, index)} is {str(entry)!r}, of type "
                f"{type(entry).__name__}. Convert text, dates and durations to numbers first."
            )
    entries = [float(entry) if hasattr(entry, "__float__") else np.nan for entry in array.flat]
    return np.reshape(entries, array.shape)


def _entry(name: str, index: tuple[int, ...]) -> str:
    return f"{name}[{', '.join(map(str, index))}]" if index else name


def require(valid: Numbers, values: Numbers, name: str, demand: str) -> Array:
    """`values`, which must be `valid` entry by entry; `demand` says what would make them so.

    If they are concrete, a bad entry raises "`rate[2]` is -1.0, but <demand>." If they are traced,
    it becomes NaN, and so do its derivatives.
    """
    if is_traced(valid, values):
        return values if not is_traced(valid) and np.all(valid) else nan_unless(values, valid)
    if not valid.all():
        valid, values = np.broadcast_arrays(valid, values)
        index = tuple(int(i) for i in np.argwhere(~valid)[0])
        raise ValueError(f"`{_entry(name, index)}` is {values[index]}, but {demand}.")
    return values


def nan_unless(values: Array, valid: ArrayLike) -> Array:
    """`values` where `valid` and NaN elsewhere, in derivatives too."""
    factor = jnp.where(valid, 1, jnp.nan).astype(values.dtype)
    return jnp.multiply(*jnp.broadcast_arrays(values, factor))


def require_positive(values: Array, name: str) -> Array:
    """`values`, required to be positive and finite."""
    x = _for_checking(values)
    return require((x > 0) & (x < np.inf), values, name, "it must be positive and finite")


def require_nonnegative(values: Array, name: str) -> Array:
    """`values`, required to be finite and not negative."""
    x = _for_checking(values)
    return require((x >= 0) & (x < np.inf), values, name, "it must be finite and not negative")


def require_probability(values: Array, name: str) -> Array:
    """`values`, required to lie in [0, 1]."""
    x = _for_checking(values)
    return require((x >= 0) & (x <= 1), values, name, "it must be a probability, from 0 to 1")


def require_level(values: Array, name: str) -> Array:
    """Like `require_probability`, for the argument of an evaluation: NaN passes, and gives NaN."""
    x = _for_checking(values)
    return require(~((x < 0) | (x > 1)), values, name, "it must be a probability, from 0 to 1")


def numpy_if_concrete(values: PyTree) -> PyTree:
    """The pytree with NumPy leaves, unless it is traced or sharded. Checks then compile nothing."""
    arrays = [leaf for leaf in jax.tree.leaves(values) if isinstance(leaf, jax.Array)]
    if is_traced(values) or any(array.sharding.num_devices > 1 for array in arrays):
        return values
    return jax.tree.map(np.asarray, values)


def _for_checking(values: Array) -> Array:
    """Like `numpy_if_concrete`. It also sees the numbers within an eager `grad`."""
    known = known_value(values)
    return numpy_if_concrete(values if known is None else known)


def as_whole_number(value: Any, name: str, least: int = 1) -> int:
    """`value` as a size or a count, which must be a concrete whole number of at least `least`."""
    if is_traced(value):
        raise ValueError(f"`{name}` sets a size, so it cannot be traced. Pass a Python integer.")
    try:
        number = (
            int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)
        )
    except TypeError:
        number = None
    if number is None or isinstance(value, bool) or number < least:
        raise ValueError(f"`{name}` is {value!r}, but it must be a whole number, {least} or more.")
    return number


def as_phase_count(value: Any, name: str = "phases") -> int:
    """A number of phases, refused before anything of that size is allocated."""
    phases = as_whole_number(value, name)
    if phases > MAX_PHASES:
        raise ValueError(
            f"`{name}` asks for {phases} phases, but at most {MAX_PHASES} are supported. "
            "Use a smaller model."
        )
    return phases


def as_shape(shape: int | tuple[int, ...] | list[int]) -> tuple[int, ...]:
    """The shape of a sample, from a tuple or a single size."""
    sizes = shape if isinstance(shape, tuple | list) else (shape,)
    return tuple(as_whole_number(size, "shape", least=0) for size in sizes)


def common_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The broadcast of the batch shapes of some arguments, by name."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"`{name}` has {shape}" for name, shape in shapes.items())
        raise ValueError(
            f"The batch shapes do not broadcast: {listed}. Make them equal, or add axes of size 1."
        ) from None


def unchecked(cls: type[Module], **fields: Any) -> Module:
    """An instance of a module from fields that are known to be valid."""
    instance = object.__new__(cls)
    for name, value in fields.items():
        object.__setattr__(instance, name, value)
    return instance


_warned_of_float32 = False


def warn_if_float32(dtype: DTypeLike) -> None:
    """Say, once, that fitting and sampling want more digits."""
    global _warned_of_float32
    if dtype != np.float64 and not _warned_of_float32:
        _warned_of_float32 = True
        warnings.warn(
            "phjax is fitting or sampling in float32, which keeps only a few digits. For float64, "
            'run jax.config.update("jax_enable_x64", True) first, and pass float64 data.',
            stacklevel=3,
        )


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def without_derivative(values: Tree, sampler: str) -> Tree:
    """`values`, which it is an error to differentiate: a simulated path has no true derivative."""
    return values


@without_derivative.defjvp
def _(sampler: str, primals: PyTree, tangents: PyTree) -> PyTree:
    raise TypeError(
        f"{sampler} has no derivative: a simulated value changes by jumps as its parameters move. "
        "Differentiate a probability or a moment instead, or apply `jax.lax.stop_gradient`."
    )


def require_concrete(**values: PyTree) -> None:
    """Refuse traced arguments, for a function that decides on the host, such as when to stop."""
    for name, value in values.items():
        if is_traced(value):
            raise ValueError(
                f"`{name}` is traced, but this function needs concrete values. Call it outside "
                "`jit`, `vmap` and `grad`. To fit or sample inside them, use `refit`, `em_step`, "
                "`gibbs_step` or the function that `unconstrain` returned."
            )
