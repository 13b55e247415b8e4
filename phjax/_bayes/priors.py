"""The conjugate priors: their arguments, their defaults, and their checks."""

import abc
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .. import _inputs
from .._data import Observations
from .._distributions import PhaseType
from .._distributions.arguments import require_distribution
from .._inputs import Numbers, as_float, require, unchecked
from .._linear import diagonal, reachable
from . import conjugate
from .records import average, univariate
from .variates import own_key

_STRUCTURES = ("general", "coxian", "canonical", "hyperexponential")


class AbstractPrior(eqx.Module):
    """What `Prior` and `HyperPrior` share. They differ only in the law of zeta."""

    beta: Array
    nu: Array | None
    atom: Array
    structure: str = eqx.field(static=True)

    def complete(self, phases: int, data: Any = None) -> Self:
        """This prior with every `None` filled in, and every scalar broadcast.

        Args:
            phases: The number of phases.
            data: The observations. They are needed only to give the default scale.
        """
        data = None if data is None else univariate(data)
        return completed(self, _inputs.phase_count(phases), data)

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> PhaseType:
        """Independent draws from a complete prior, as a `PhaseType` of batch shape `shape`."""
        prior = _inputs.without_derivative(self.complete(self._phases()), "A prior's `sample`")
        return conjugate.sample(own_key(key), prior, _inputs.as_shape(shape))

    def log_prob(self, distribution: PhaseType) -> Float[Array, "*batch"]:
        """The log density of a complete prior, at each member of a batch.

        It is the density of the free starting probabilities but one, the free jump rates and the
        free exit rates. Add `constrain.log_jacobian` for the density of an unconstrained vector.
        """
        require_distribution(distribution, "distribution", PhaseType)
        return conjugate.log_prob(self.complete(distribution.phases), distribution)

    @abc.abstractmethod
    def _zeta_defaults(self, mean: Array | None = None, phases: int = 1) -> dict[str, Any]:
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
        if structure not in _STRUCTURES:
            raise ValueError(f"`structure` is {structure!r}, but it must be one of {_STRUCTURES}.")
        object.__setattr__(self, "structure", structure)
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
    ):
        self._fill(structure, beta=beta, nu=nu, zeta=zeta, atom=atom)

    def _zeta_defaults(self, mean: Array | None = None, phases: int = 1) -> dict[str, Any]:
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
        c: Likewise. The smaller it is, the slower a phase can be. Default 1.
        d: Likewise, and a time. By default the mean of the data.
        structure: As in `Prior`.
        atom: As in `Prior`.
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
    ):
        self._fill(structure, beta=beta, nu=nu, r=r, c=c, d=d, atom=atom)

    def _zeta_defaults(self, mean: Array | None = None, phases: int = 1) -> dict[str, Any]:
        return {"r": 1.0, "c": 1.0, "d": mean}


def completed(prior: Any, phases: int, data: Observations | None) -> Any:
    """`prior`, or the default for `None`, in full and in the precision of the data."""
    prior = HyperPrior() if prior is None else prior
    if not isinstance(prior, AbstractPrior):
        raise ValueError(
            f"`prior` is a {type(prior).__name__}, but it must be a Prior, a HyperPrior or None."
        )
    _check_sizes(prior, phases)
    for name, default in prior._zeta_defaults().items():
        if data is None and default is None and getattr(prior, name) is None:
            raise ValueError(
                f"`{name}` is None, and its default is the scale of the data. Give `{name}`, or "
                "call `prior.complete(phases, data)`."
            )
    full, scale_known, can_start, can_exit = _completed(prior, phases, data)
    if _inputs.is_traced(full):
        valid = scale_known & can_start & can_exit.all()
        return eqx.tree_at(lambda prior: prior.nu, full, _inputs.poisoned(full.nu, valid))
    if not (scale_known and can_start and np.all(can_exit)):
        demand = "the default prior takes its scale from values above zero. Give `zeta` or `d`"
        require(scale_known, jnp.zeros(()), "max(data)", demand)
        demand = "some phase must start. Make an entry positive"
        require(can_start, full.beta.sum(), "sum(beta)", demand)
        demand = "no free rates lead from that phase to an exit. Make a diagonal entry positive"
        require(can_exit, diagonal(full.nu), "diagonal of nu", demand)
    return full


@eqx.filter_jit
def _completed(
    prior: Any, phases: int, data: Observations | None
) -> tuple[Any, Array, Array, Array]:
    """The complete prior, and whether it has a scale, a start, and an exit for each phase."""
    dtype = jnp.result_type(*jax.tree.leaves(prior)) if data is None else data.x.dtype
    prior = jax.tree.map(lambda leaf: leaf.astype(dtype), prior)
    starts, free = _pattern(prior.structure, phases)
    beta = jnp.where(starts, prior.beta, 0)
    nu = jnp.where(free, 1 / free.sum(1, keepdims=True) if prior.nu is None else prior.nu, 0)
    usual = beta.sum() / (beta > 0).sum()
    has_zeros = data is not None and ((data.upper == 0) & (data.weights > 0)).any()
    fields = {
        "beta": beta,
        "nu": nu,
        "atom": jnp.where(prior.atom > 0, prior.atom, has_zeros * usual),
    }
    scale_known = jnp.array(True)
    mean = None if data is None else average(data)
    for name, default in prior._zeta_defaults(mean, phases).items():
        given = getattr(prior, name)
        fields[name] = jnp.full(phases, default if given is None else given)
        scale_known &= (fields[name] > 0).all()
    fields = {name: value.astype(dtype) for name, value in fields.items()}
    full = unchecked(type(prior), structure=prior.structure, **fields)
    return full, scale_known, beta.sum() > 0, reachable(diagonal(nu) > 0, nu.T > 0)


def _pattern(structure: str, phases: int) -> tuple[np.ndarray, np.ndarray]:
    """The phases that can start, and the free rates with the exits on the diagonal."""
    everywhere, first = np.ones(phases, bool), np.arange(phases) == 0
    onward, exits = np.eye(phases, k=1, dtype=bool), np.eye(phases, dtype=bool)
    return {
        "general": (everywhere, np.ones((phases, phases), bool)),
        "coxian": (first, onward | exits),
        "canonical": (everywhere, onward | np.diag(first[::-1])),
        "hyperexponential": (everywhere, exits),
    }[structure]


def _checked(value: Numbers, name: str) -> Array:
    array = as_float(value, name)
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
