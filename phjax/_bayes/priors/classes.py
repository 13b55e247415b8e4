"""`Prior` and `HyperPrior`: their arguments, and what each says of zeta."""

from jaxtyping import Array

from ..._core.inputs import Numbers
from ..._distributions.clocks.clock_types import clock_or_plain
from .base import AbstractPrior
from .zeta import FixedZeta, RandomZeta

# On a logarithmic clock, a phase that is slow by chance makes the tail too heavy. This shape makes
# one rare, and was chosen with `experiments/tail_coverage.py`.
_LOGARITHMIC_C = 3.0
# The mean of zeta under that `HyperPrior`, r d / (c - 1).
_LOGARITHMIC_ZETA = 0.5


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
        self._set_arguments(
            structure, beta=beta, nu=nu, zeta=zeta, atom=atom, unit=unit, power=power
        )

    def _zeta_defaults(
        self, mean: Array | float | None = None, phases: int = 1, tail: str | None = None
    ) -> dict[str, Array | float | None]:
        if clock_or_plain(tail).is_logarithmic:
            return {"zeta": _LOGARITHMIC_ZETA}
        return {"zeta": None if mean is None else mean / phases}

    def _zeta_law(self) -> FixedZeta:
        assert self.zeta is not None
        return FixedZeta(self.zeta)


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
        self._set_arguments(
            structure, beta=beta, nu=nu, r=r, c=c, d=d, atom=atom, unit=unit, power=power
        )

    def _zeta_defaults(
        self, mean: Array | float | None = None, phases: int = 1, tail: str | None = None
    ) -> dict[str, Array | float | None]:
        c = _LOGARITHMIC_C if clock_or_plain(tail).is_logarithmic else 1.0
        return {"r": 1.0, "c": c, "d": mean}

    def _zeta_law(self) -> RandomZeta:
        assert self.r is not None and self.c is not None and self.d is not None
        return RandomZeta(self.r, self.c, self.d)


def as_prior(prior: object) -> Prior | HyperPrior:
    """The argument `prior` of the sampler, where `None` stands for `HyperPrior()`."""
    if prior is None:
        return HyperPrior()
    if not isinstance(prior, Prior | HyperPrior):
        raise ValueError(
            f"`prior` is a {type(prior).__name__}, but it must be a Prior, a HyperPrior or None."
        )
    return prior
