"""Checks at the door. Bad concrete input raises; bad traced input turns into NaN."""

import operator
import warnings
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

Module = TypeVar("Module")

# Whatever converts to an array: a number, a list, a NumPy or JAX array, a pandas column.
Numbers = Any

MAX_PHASES = 1000


def is_traced(*values: Any) -> bool:
    """Whether any array in these pytrees hides its value."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def as_float(value: Numbers, name: str, like: Any = None) -> Array:
    """`value` as a floating-point array, at least as precise as the dtype `like`.

    Python numbers, lists and integers have no precision of their own, and take that of `like`.
    """
    own_precision = hasattr(value, "dtype") or hasattr(value, "dtypes")
    if not isinstance(value, jax.Array):
        leaves = jax.tree.leaves(value) if isinstance(value, list | tuple) else []
        arrays = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
        own_precision = own_precision or any(not array.weak_type for array in arrays)
        value = jnp.asarray(value) if arrays else to_numpy(value, name)
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise ValueError(f"`{name}` is complex. Pass real numbers.")
    dtype: Any
    floating = jnp.issubdtype(value.dtype, jnp.floating)
    if floating and own_precision and not getattr(value, "weak_type", False):
        dtype = np.promote_types(
            np.float64 if value.dtype.itemsize > 4 else np.float32, like or np.float32
        )
    else:
        dtype = like or np.float64
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    if isinstance(value, np.ndarray):
        with jax.ensure_compile_time_eval():  # so that a constant can be checked inside `jit` too
            return jax.device_put(value.astype(dtype))
    return value if value.dtype == dtype and not value.weak_type else jnp.asarray(value, dtype)


def as_floats(**values: Numbers) -> tuple[Array, ...]:
    """Several arguments, by name, as arrays of one precision."""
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


def to_numpy(value: Any, name: str) -> np.ndarray:
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"`{name}` is ragged. Pass rows of equal length.") from error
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


def require(valid: Any, values: Any, name: str, demand: str) -> Array:
    """`values`, which must be `valid` entry by entry; `demand` says what would make them so.

    Concrete: raises "`rate[2]` is -1.0, but <demand>." Traced: NaN there, in derivatives too.
    """
    if is_traced(valid, values):
        return poisoned(values, valid)
    if not valid.all():
        valid, values = np.broadcast_arrays(valid, values)
        index = tuple(int(i) for i in np.argwhere(~valid)[0])
        raise ValueError(f"`{_entry(name, index)}` is {values[index]}, but {demand}.")
    return values


def poisoned(values: Array, valid: Array) -> Array:
    """`values` where `valid` and NaN elsewhere, in derivatives too."""
    factor = jnp.where(valid, 1, jnp.nan).astype(values.dtype)
    return jnp.multiply(*jnp.broadcast_arrays(values, factor))


def positive(values: Array, name: str) -> Array:
    """`values`, required to be positive and finite."""
    x = on_host(values)
    return require((x > 0) & (x < np.inf), values, name, "it must be positive and finite")


def nonnegative(values: Array, name: str) -> Array:
    """`values`, required to be finite and not negative."""
    x = on_host(values)
    return require((x >= 0) & (x < np.inf), values, name, "it must be finite and not negative")


def probability(values: Array, name: str) -> Array:
    """`values`, required to lie in [0, 1]."""
    x = on_host(values)
    return require((x >= 0) & (x <= 1), values, name, "it must be a probability, from 0 to 1")


def level(values: Array, name: str) -> Array:
    """Like `probability`, for the argument of an evaluation: NaN passes, and gives NaN."""
    x = on_host(values)
    return require(~((x < 0) | (x > 1)), values, name, "it must be a probability, from 0 to 1")


def on_host(values: Any) -> Any:
    """A pytree with NumPy leaves, whose checks compile nothing, unless it is traced or sharded."""
    arrays = [leaf for leaf in jax.tree.leaves(values) if isinstance(leaf, jax.Array)]
    if is_traced(values) or any(array.sharding.num_devices > 1 for array in arrays):
        return values
    return jax.tree.map(np.asarray, values)


def whole(value: Any, name: str, least: int = 1) -> int:
    """A size or a count, which must be a concrete whole number."""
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


def phase_count(value: Any, name: str = "phases") -> int:
    """A number of phases, refused before anything of that size is allocated."""
    phases = whole(value, name)
    if phases > MAX_PHASES:
        raise ValueError(
            f"`{name}` asks for {phases} phases, but at most {MAX_PHASES} are supported. "
            "Use a smaller model."
        )
    return phases


def as_shape(shape: Any) -> tuple[int, ...]:
    """The shape of a sample, from a tuple or a single size."""
    sizes = shape if isinstance(shape, tuple | list) else (shape,)
    return tuple(whole(size, "shape", least=0) for size in sizes)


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


def warn_if_float32(dtype: Any) -> None:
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
def without_derivative(values: Any, sampler: str) -> Any:
    """`values`, unless someone differentiates them: a simulated path would give a wrong slope."""
    return values


@without_derivative.defjvp
def _(sampler: str, primals: Any, tangents: Any) -> Any:
    raise TypeError(
        f"{sampler} has no derivative: a simulated value changes by jumps as its parameters move. "
        "Differentiate a probability or a moment instead, or apply `jax.lax.stop_gradient`."
    )


def require_concrete(**values: Any) -> None:
    """For functions that decide on the host, as drivers decide when to stop."""
    for name, value in values.items():
        if is_traced(value):
            raise ValueError(
                f"`{name}` is traced, but this function needs concrete values. Call it outside "
                "`jit`, `vmap` and `grad`. Inside them, use `em_step`, `gibbs_step` or the "
                "function that `unconstrain` returned."
            )
