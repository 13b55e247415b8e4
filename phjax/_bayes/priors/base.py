"""`AbstractPrior`: the methods that `Prior` and `HyperPrior` share."""

import abc
from types import ModuleType
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._core import inputs
from ..._core.inputs import Numbers, as_float, unchecked
from ..._data import Observations, Rows
from ..._distributions.arguments import promoted
from ..._distributions.clocks.clock_types import CLOCKS
from ..._fitting.structures import PATTERNS, require_structure
from ..data import checked_rows, weighted_mean
from ..laws import Law, checked_law, tail_of
from . import checks, conjugate, defaults, density
from .clock import ClockPrior
from .complete import CompletePrior
from .zeta import FixedZeta, RandomZeta


class AbstractPrior(eqx.Module):
    """What `Prior` and `HyperPrior` share. They differ only in the law of zeta."""

    beta: Array
    nu: Array | None
    atom: Array
    structure: str = eqx.field(static=True)
    unit: Array | None
    power: Array | None
    tail: str | None = eqx.field(static=True)

    def complete(
        self, phases: int, data: Observations | Numbers | None = None, *, tail: str | None = None
    ) -> Self:
        """This prior with every `None` filled in, and every scalar broadcast.

        Args:
            phases: The number of phases.
            data: The observations. They are needed only to give the default scale.
            tail: The clock, as in `gibbs`. A complete prior remembers it.
        """
        rows = None if data is None else checked_rows(data)
        return self._completed(inputs.as_phase_count(phases), rows, tail)

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Law:
        """Independent draws from a complete prior, as one law of batch shape `shape`."""
        prior = self.complete(self._phases())._as_complete()
        prior = inputs.without_derivative(prior, "A prior's `sample`")
        return conjugate.sample(key, prior, inputs.as_shape(shape))

    def log_prob(self, distribution: Law) -> Float[Array, "*batch"]:
        """The log density of a complete prior, at each member of a batch.

        It is the density of the free starting probabilities but one, the free jump rates, the free
        exit rates and the free parameters of a clock. Add `constrain.log_jacobian` for the density
        of an unconstrained vector.
        """
        distribution = checked_law(distribution, "distribution")
        prior = self._completed_for(distribution, None)._as_complete()
        dtype = np.promote_types(prior.beta.dtype, distribution._dtype)
        return density.log_prob(*promoted((prior, distribution), dtype))

    @abc.abstractmethod
    def _zeta_defaults(
        self, mean: Array | float | None = None, phases: int = 1, tail: str | None = None
    ) -> dict[str, Array | float | None]:
        """The arguments that set the law of zeta, each with its default for data of this `mean`.

        A default that needs the mean is `None` without it.
        """

    @abc.abstractmethod
    def _zeta_law(self) -> FixedZeta | RandomZeta:
        """The law of zeta under a complete prior."""

    def _set_arguments(self, structure: str, **arguments: Numbers) -> None:
        """Convert and check the arguments of a constructor, and store them."""
        require_structure(structure, PATTERNS)
        object.__setattr__(self, "structure", structure)
        object.__setattr__(self, "tail", None)
        given = {name: value for name, value in arguments.items() if value is not None}
        arrays = dict(zip(given, inputs.as_floats(**given), strict=True))
        for name in arguments:
            array = checks.checked_argument(arrays[name], name) if name in arrays else None
            object.__setattr__(self, name, array)
        if self._sized_arguments():
            checks.require_sizes(self._sized_arguments(), self._phases())

    def _sized_arguments(self) -> dict[str, Array]:
        """The arguments that were given with an entry for each phase, by name."""
        arguments = {name: getattr(self, name) for name in ("beta", "nu", *self._zeta_defaults())}
        return {name: value for name, value in arguments.items() if np.ndim(value)}

    def _phases(self) -> int:
        """The number of phases, as the first argument that is no scalar has it."""
        sizes = [len(array) for array in self._sized_arguments().values()]
        if not sizes:
            raise ValueError(
                "This prior holds only scalars, so its number of phases is unknown. "
                "Call `prior.complete(phases)` first."
            )
        return sizes[0]

    def _as_complete(self) -> CompletePrior:
        """A prior that has been completed, in the form that the mathematics reads."""
        assert self.nu is not None
        clock = None
        if self.tail is not None:
            assert self.unit is not None
            clock = ClockPrior(self.unit, self.power, self.tail)
        return CompletePrior(self.beta, self.atom, self.nu, self._zeta_law(), clock)

    def _completed_for(self, law: Law, rows: Rows | None) -> Self:
        """This prior, completed for the phases and the clock of `law`."""
        prior = self._completed(law.phases, rows, tail_of(law))
        if prior.tail != tail_of(law):
            raise ValueError(
                f"The prior has the tail {prior.tail!r}, but the distribution is a plain "
                "`PhaseType`. Use a prior that was completed without `tail`."
            )
        return prior

    def _completed(self, phases: int, rows: Rows | None, tail: str | None) -> Self:
        """This prior in full, with the defaults and the precision of the `rows`, if any."""
        checks.require_sizes(self._sized_arguments(), phases)
        tail = checks.checked_tail(tail, self.tail, self.unit is not None, self.power is not None)
        if rows is None:
            self._require_own_scale(tail)
            dtype = np.result_type(*(leaf.dtype for leaf in jax.tree.leaves(self)))
        else:
            dtype = rows.weights.dtype
        xp = jnp if inputs.is_traced(self, rows) else np
        given = jax.tree.map(lambda leaf: xp.asarray(leaf, dtype), self)

        fields = defaults.full_shapes(
            xp, given.beta, given.nu, given.atom, self.structure, phases, rows
        )
        mean: Array | float | None = 1.0  # of the data in a clock's time, which has no unit
        if tail is None:
            mean = None if rows is None else weighted_mean(rows, rows.midpoints)
        for name, default in self._zeta_defaults(mean, phases, tail).items():
            value = getattr(given, name)
            fields[name] = xp.full(phases, default if value is None else value, dtype)
        if tail is None:
            scale = xp.stack([fields[name] for name in self._zeta_defaults()]).min()
            scale_names = "`zeta` or `d`"
        else:
            fields |= given._clock_arguments(xp, rows, tail)
            scale = fields["unit"][0]
            scale_names = "`unit`"
        fields["nu"] = checks.require_proper(fields["beta"], fields["nu"], scale, scale_names)

        arrays = {name: as_float(value, name) for name, value in fields.items()}
        without_clock = {"unit": None, "power": None}
        return unchecked(type(self), structure=self.structure, tail=tail, **without_clock | arrays)

    def _clock_arguments(self, xp: ModuleType, rows: Rows | None, tail: str) -> dict[str, Array]:
        """The `unit`, and the `power` if this clock has one, as given or by default."""
        arguments = {"unit": self.unit, "power": self.power}
        if self.unit is None and rows is not None:
            arguments["unit"] = defaults.default_unit(xp, rows)
        if self.power is None and CLOCKS[tail].has_power:
            arguments["power"] = xp.asarray(defaults.default_power(tail, self.beta.dtype))
        return {name: value for name, value in arguments.items() if value is not None}

    def _require_own_scale(self, tail: str | None) -> None:
        """Raise if an argument is `None` whose default is the scale of the data."""
        without_data = self._zeta_defaults() if tail is None else {"unit": None}
        for name, default in without_data.items():
            if default is None and getattr(self, name) is None:
                raise ValueError(
                    f"`{name}` is None, and its default is the scale of the data. Give `{name}`, "
                    "or call `prior.complete(phases, data)`."
                )
