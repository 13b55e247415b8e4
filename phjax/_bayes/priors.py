"""The conjugate priors: their arguments, their defaults, and their checks."""

import abc
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .. import _inputs
from .._data import Rows
from .._distributions.clocks import CLOCKS
from .._fitting.structures import PATTERNS, pattern, require_structure
from .._inputs import Numbers, as_float, require, unchecked
from .._linear import dot
from . import conjugate
from .clock import Law, require_law, tail_of
from .likelihood import average, read

# On these clocks the slowest phase sets the tail, so the defaults keep a phase from being slow.
_LOGARITHMIC = ("pareto", "burr", "lognormal")


class AbstractPrior(eqx.Module):
    """What `Prior` and `HyperPrior` share. They differ only in the law of zeta."""

    beta: Array
    nu: Array | None
    atom: Array
    structure: str = eqx.field(static=True)
    unit: Array | None
    power: Array | None
    tail: str | None = eqx.field(static=True)

    def complete(self, phases: int, data: Any = None, *, tail: str | None = None) -> Self:
        """This prior with every `None` filled in, and every scalar broadcast.

        Args:
            phases: The number of phases.
            data: The observations. They are needed only to give the default scale.
            tail: The clock, as in `gibbs`. A complete prior remembers it.
        """
        rows = None if data is None else read(data)
        return completed(self, _inputs.phase_count(phases), rows, tail)

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Law:
        """Independent draws from a complete prior, as one law of batch shape `shape`."""
        prior = _inputs.without_derivative(self.complete(self._phases()), "A prior's `sample`")
        return conjugate.sample(key, prior, _inputs.as_shape(shape))

    def log_prob(self, distribution: Law) -> Float[Array, "*batch"]:
        """The log density of a complete prior, at each member of a batch.

        It is the density of the free starting probabilities but one, the free jump rates, the free
        exit rates and the free parameters of a clock. Add `constrain.log_jacobian` for the density
        of an unconstrained vector.
        """
        distribution = require_law(distribution, "distribution")
        return conjugate.log_prob(completed_for(distribution, self, None), distribution)

    @abc.abstractmethod
    def _zeta_defaults(self, mean: Any = None, phases: int = 1, tail: Any = None) -> dict[str, Any]:
        """The arguments that set the law of zeta, each with what `None` stands for."""

    def _arrays(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("beta", "nu", *self._zeta_defaults())}

    def _phases(self) -> int:
        sizes = [len(value) for value in self._arrays().values() if np.ndim(value)]
        if not sizes:
            raise ValueError(
                "This prior holds only scalars, so its number of phases is unknown. "
                "Call `prior.complete(phases)` first."
            )
        return sizes[0]

    def _fill(self, structure: str, **arguments: Numbers) -> None:
        """Convert and check the arguments, and store them."""
        require_structure(structure, PATTERNS)
        object.__setattr__(self, "structure", structure)
        object.__setattr__(self, "tail", None)
        for name, value in arguments.items():
            object.__setattr__(self, name, None if value is None else _checked(value, name))
        if any(np.ndim(value) for value in self._arrays().values()):
            _check_sizes(self, self._phases())


class Prior(AbstractPrior):
    """Independent gamma rates and Dirichlet starting probabilities.

    Scalars broadcast. A zero in `beta` or `nu` fixes that entry at zero.

    Args:
        beta: pi is Dirichlet(beta). A scalar, or one entry a phase.
        nu: The shapes of the rates: a scalar, or a matrix with those of the exit rates on its
            diagonal. By default the free rates of a phase share a total shape of 1.
        zeta: The rates out of phase i are gamma with rate `zeta[i]`, which is a time. By default
            the mean of the data over the number of phases.
        structure: `"general"`, `"coxian"`, `"canonical"` (a chain entered anywhere) or
            `"hyperexponential"`: a short way to put zeros in `beta` and `nu`.
        atom: The atom's entry in the Dirichlet. If it is 0 there is no atom, unless the data hold
            zeros; it is then the mean of the positive entries of `beta`.
        unit: With a `tail`: the median of the clock's log-normal unit, and the standard deviation
            of its logarithm. The other arguments are then about `base`, in the clock's time, and
            have defaults of their own. By default the geometric mean of the data, and 1.5.
        power: The same for the clock's power. By default (1, 1) for Weibull's, otherwise (1, 0.5).

    Example:
        >>> prior = ph.Prior(structure="coxian").complete(2, [1.0, 3.0])
        >>> print(prior.beta.tolist(), prior.nu.tolist(), prior.zeta.tolist())
        [1.0, 0.0] [[0.5, 0.5], [0.0, 1.0]] [1.0, 1.0]
    """

    zeta: Array | None

    def __init__(
        self,
        beta: Numbers = 1.0,
        nu: Numbers = None,
        zeta: Numbers = None,
        *,
        structure: str = "general",
        atom: Numbers = 0.0,
        unit: Numbers = None,
        power: Numbers = None,
    ):
        self._fill(structure, beta=beta, nu=nu, zeta=zeta, atom=atom, unit=unit, power=power)

    def _zeta_defaults(self, mean: Any = None, phases: int = 1, tail: Any = None) -> dict[str, Any]:
        if tail in _LOGARITHMIC:
            return {"zeta": 0.5}
        return {"zeta": None if mean is None else mean / phases}


class HyperPrior(AbstractPrior):
    """A `Prior` whose `zeta` is random, so that each phase finds its own scale.

    `zeta[i]` is gamma with shape `r` and rate `theta[i]`, and each `theta[i]` is gamma with shape
    `c` and rate `d`. So `zeta[i] / d` is the ratio of two gamma numbers, of shapes `r` and `c`.
    `HyperPrior()` is the default of `gibbs`.

    Args:
        beta: As in `Prior`.
        nu: As in `Prior`.
        r: A scalar, or one entry a phase. The smaller it is, the faster a phase can be. Default 1.
        c: Likewise. The smaller it is, the slower a phase can be. Default 1, or 3 on the Pareto,
            Burr and log-normal clocks, where the slowest phase sets the tail.
        d: Likewise, and a time. By default the mean of the data.
        structure: As in `Prior`.
        atom: As in `Prior`.
        unit: As in `Prior`.
        power: As in `Prior`.
    """

    r: Array | None
    c: Array | None
    d: Array | None

    def __init__(
        self,
        beta: Numbers = 1.0,
        nu: Numbers = None,
        r: Numbers = None,
        c: Numbers = None,
        d: Numbers = None,
        *,
        structure: str = "general",
        atom: Numbers = 0.0,
        unit: Numbers = None,
        power: Numbers = None,
    ):
        self._fill(structure, beta=beta, nu=nu, r=r, c=c, d=d, atom=atom, unit=unit, power=power)

    def _zeta_defaults(self, mean: Any = None, phases: int = 1, tail: Any = None) -> dict[str, Any]:
        return {"r": 1.0, "c": 3.0 if tail in _LOGARITHMIC else 1.0, "d": mean}


def completed_for(law: Law, prior: Any, rows: Rows | None) -> Any:
    """`completed`, with the phases and the tail of a law."""
    prior = completed(prior, law.phases, rows, tail_of(law))
    if prior.tail != tail_of(law):
        raise ValueError(
            f"The prior has the tail {prior.tail!r}, but the distribution is a plain `PhaseType`. "
            "Use a prior that was completed without `tail`."
        )
    return prior


def completed(prior: Any, phases: int, rows: Rows | None, tail: str | None = None) -> Any:
    """`prior`, or the default for `None`, in full and in the precision of the data.

    Concrete values are handled by NumPy, so that nothing is compiled.
    """
    prior = HyperPrior() if prior is None else prior
    if not isinstance(prior, AbstractPrior):
        raise ValueError(
            f"`prior` is a {type(prior).__name__}, but it must be a Prior, a HyperPrior or None."
        )
    _check_sizes(prior, phases)
    tail = _checked_tail(prior, tail)
    for name, default in (prior._zeta_defaults() if tail is None else {"unit": None}).items():
        if rows is None and default is None and getattr(prior, name) is None:
            raise ValueError(
                f"`{name}` is None, and its default is the scale of the data. Give `{name}`, or "
                "call `prior.complete(phases, data)`."
            )
    traced = _inputs.is_traced(prior, rows)
    xp: Any = jnp if traced else np
    own = np.result_type(*(leaf.dtype for leaf in jax.tree.leaves(prior)))
    dtype = own if rows is None else rows.weights.dtype
    prior = jax.tree.map(lambda leaf: xp.asarray(leaf, dtype), prior)
    starts, free = free_entries(prior.structure, phases)
    shared = 1 / free.sum(1, keepdims=True)
    beta = xp.where(starts, prior.beta, 0)
    nu = xp.where(free, shared.astype(dtype) if prior.nu is None else prior.nu, 0)
    usual = beta.sum() / xp.maximum((beta > 0).sum(dtype=dtype), 1)
    atom = xp.where((prior.atom == 0) & (rows is not None and rows.zeros > 0), usual, prior.atom)
    fields = {"beta": beta, "atom": atom}
    mean = None if rows is None else average(rows, rows.typical)
    for name, default in prior._zeta_defaults(mean if tail is None else 1.0, phases, tail).items():
        given = getattr(prior, name)
        fields[name] = xp.full(phases, default if given is None else given, dtype)
    scale = xp.stack([fields[name] for name in prior._zeta_defaults()]).min()
    if tail is not None:
        fields["unit"], power = prior.unit, np.array([1, 0.5 if tail in _LOGARITHMIC else 1], dtype)
        if prior.unit is None and rows is not None:
            logs = xp.log(xp.where(rows.typical > 0, rows.typical, 1))
            scale = xp.where(rows.typical.any(), xp.exp(average(rows, logs)), 0)
            fields["unit"] = xp.stack([scale, xp.full((), 1.5, dtype)])
        if CLOCKS[tail].has_power:
            fields["power"] = power if prior.power is None else prior.power

    reach = ((nu > 0) | np.eye(phases, dtype=bool)).astype(dtype)
    for _ in range(phases.bit_length()):
        reach = xp.minimum(dot(reach, reach) if traced else reach @ reach, 1)
    can_exit = ((reach > 0) & (xp.diagonal(nu) > 0)[None]).any(1)
    if traced:
        nu = _inputs.poisoned(nu, (scale > 0) & (beta.sum() > 0) & can_exit.all())
    else:
        demand = "the default prior takes its scale from values above zero. Give "
        demand += "`zeta` or `d`" if tail is None else "`unit`"
        require(scale > 0, scale, "max(data)", demand)
        demand = "some phase must start. Make an entry positive"
        require(beta.sum() > 0, beta.sum(), "sum(beta)", demand)
        demand = "no free rates lead from that phase to an exit. Make a diagonal entry positive"
        require(can_exit, np.diagonal(nu), "diagonal of nu", demand)
    arrays = {name: as_float(value, name) for name, value in (fields | {"nu": nu}).items()}
    rest = {"structure": prior.structure, "tail": tail, "unit": None, "power": None}
    return unchecked(type(prior), **rest | arrays)


def _checked_tail(prior: AbstractPrior, tail: Any) -> str | None:
    """The tail that is asked for, or else the one that the prior remembers."""
    if tail is not None and (not isinstance(tail, str) or tail not in CLOCKS):
        raise ValueError(
            f"`tail` is {tail!r}, but the sampler takes None or one of {tuple(CLOCKS)}. To choose "
            'among them, use `fit(data, phases, tail="auto").tail`.'
        )
    if None not in (tail, prior.tail) and tail != prior.tail:
        raise ValueError(
            f"The tail is {tail!r}, but the prior was completed for {prior.tail!r}. Pass it as it "
            "was before `complete`."
        )
    tail = tail or prior.tail
    if tail is None and not (prior.unit is None and prior.power is None):
        raise ValueError(
            "The prior has a `unit` or a `power`, but there is no clock. Pass a `tail`, such as "
            '"pareto", to `gibbs` or to `prior.complete`.'
        )
    if tail is not None and prior.power is not None and not CLOCKS[tail].has_power:
        raise ValueError(f"The prior has a `power`, but the tail {tail!r} has none. Leave it out.")
    return tail


def free_entries(structure: str, phases: int) -> tuple[Any, Any]:
    """The phases that can start, and the free rates with the exits on the diagonal."""
    starts, jumps, exits = pattern(structure, phases)
    return starts[:-1], jumps | np.diag(exits)


def _checked(value: Numbers, name: str) -> Array:
    array = as_float(value, name)
    if name in ("unit", "power"):
        if array.shape != (2,):
            raise ValueError(
                f"`{name}` has shape {array.shape}, but it must be a pair: the median, and the "
                "standard deviation of the logarithm."
            )
        return _inputs.positive(array, name)
    rank, wanted = {"nu": (2, " or a square matrix"), "atom": (0, "")}.get(
        name, (1, " or a vector")
    )
    if array.ndim not in (0, rank) or len(set(array.shape)) > 1:
        raise ValueError(f"`{name}` has shape {array.shape}, but it must be a scalar{wanted}.")
    check = _inputs.nonnegative if name in ("beta", "nu", "atom") else _inputs.positive
    return check(array, name)


def _check_sizes(prior: AbstractPrior, phases: int) -> None:
    for name, value in prior._arrays().items():
        if np.ndim(value) and len(value) != phases:
            raise ValueError(
                f"`{name}` has shape {value.shape}, but the model has {phases} phases. "
                "Give a scalar, or an entry for each phase."
            )
