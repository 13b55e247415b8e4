"""What every loss supplies for one member of a batch. `Loss`, layers, sums and ruin build on it."""

import abc
import functools
import operator
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._core.batching import Batched
from .._core.inputs import nan_unless
from .._core.linear import safe_log
from .._core.programs import without_fallback
from .._expm import ABSORBED, SURVIVAL
from .chains.chain_law import ChainLaw
from .inverse import Inversion, Tails, quantile_or_isf
from .tables import integrals
from .tables.pieces import Pieces
from .tables.table import tabulate

if TYPE_CHECKING:
    from .loss import Loss


class Remedies(NamedTuple):
    """What a warning advises, if a method of a loss gives NaN. `None` where it cannot fail.

    Attributes:
        tails: For `sf`, `cdf`, `quantile` and `isf`.
        integrals: For `stop_loss`, `limited_mean` and `tail_mean`.
        moments: For `mean`, `var` and `moment`.
    """

    tails: str | None = None
    integrals: str | None = None
    moments: str | None = None


class LossCore(Batched):
    """The private core of a `Loss`. A class writes the abstract members, and any exact forms.

    Points are flat. A layer of the loss X starts at an `origin` >= 0. Its `width` or `upper` bound
    may be infinite, and `None` says so in advance, which is cheaper.
    """

    _own_remedies: ClassVar[Remedies] = Remedies()

    @abc.abstractmethod
    def _tail(self, x: Array, kind: int) -> Array:
        """`sf` or `cdf` at any x, as `kind` is `SURVIVAL` or `ABSORBED`."""

    @abc.abstractmethod
    def _pieces(self, start: Array | float, end: Array | float) -> Pieces:
        """The smooth pieces of `sf`. If there are many, those from `start` to `end` come first."""

    @abc.abstractmethod
    def _rough_excess(self, origin: Array | float, decays: Array | float) -> Array:
        """About how far beyond the `origin` the tail has fallen by e^-`decays`: a first guess."""

    @abc.abstractmethod
    def _scaled(self, factor: Float[Array, ""]) -> Self:
        """The law of `factor` * X."""

    @property
    @abc.abstractmethod
    def _is_valid(self) -> Bool[Array, ""]:
        """Whether every parameter is in its range."""

    # What follows from those, and a class replaces where it knows better.

    def _inverse(self, level: Array, of_sf: bool | Array) -> Array:
        """`isf` if `of_sf`, and otherwise `quantile`."""
        pieces = self._pieces(0.0, jnp.inf)
        at_zero, guess = self._search_start(jnp.where(of_sf, level, 1 - level))
        law = Inversion(
            self._search_tails, at_zero, pieces.corners, self._maximum, pieces.is_inverted
        )
        return nan_unless(quantile_or_isf(law, level, of_sf, guess), self._is_valid)

    def _search_start(self, chance: Array) -> tuple[Tails, Array]:
        """The tails at zero, and a positive guess of where `sf` falls to each `chance`."""
        guess = self._rough_excess(0.0, 0.1 - safe_log(chance))
        guess = jnp.where((guess > 0) & (guess < jnp.inf), guess, self._typical_size)
        return self._search_tails(jnp.zeros(1, self._dtype)), guess

    def _search_tails(self, x: Array) -> Tails:
        """Both tails at finite x >= 0. A sum gives a rough value and says so, in place of NaN."""
        sf = self._tail(x, SURVIVAL)
        cdf = 1 - sf if self._holds_sum else self._tail(x, ABSORBED)
        return Tails(sf, cdf, jnp.ones(len(x), bool))

    def _moment(self, k: int) -> Float[Array, ""]:
        """E X^k, for k >= 0."""
        if k == 0:
            return nan_unless(jnp.ones((), self._dtype), self._is_valid)
        return self._layer_integral(0.0, jnp.zeros(1, self._dtype), None, k)[0]

    def _variance(self) -> Float[Array, ""]:
        return self._layer_variance(0.0, None)

    def _stop_loss(self, d: Array) -> Array:
        """E (X - d)+, for d >= 0."""
        return self._layer_integral(0.0, d, None)

    def _limited_mean(self, limit: Array) -> Array:
        """E min(X, limit), for a limit >= 0."""
        return self._layer_integral(0.0, jnp.zeros_like(limit), limit)

    def _layer_integral(
        self, origin: Array | float, lower: Array, upper: Array | None, order: int = 1
    ) -> Array:
        """The integrals of sf(`origin` + u) d u^order, for 0 <= `lower` <= `upper`."""
        values = integrals.layer_integral(self, origin, lower, upper, order)
        return nan_unless(values, self._is_valid)

    def _layer_variance(self, origin: Array | float, width: Array | None) -> Float[Array, ""]:
        """The variance of min((X - `origin`)+, `width`)."""
        cdf = functools.partial(self._tail, kind=ABSORBED)
        return nan_unless(integrals.layer_variance(self, cdf, origin, width), self._is_valid)

    def _layer_rule(self, origin: Array, width: Array) -> tuple[Array, Array]:
        """Offsets u and log weights, to integrate sf(`origin` + u) g(u) from 0 to `width`."""
        table = tabulate(self, origin, 2 * width, depth=0.0)
        offsets, weights = table.rule(jnp.zeros_like(width), width)
        return offsets, safe_log(jnp.where(weights > 0, weights, 0))

    def _simulate(self, key: PRNGKeyArray, count: int) -> Float[Array, " count"]:
        """Draws by the quickest way, which need not have a derivative."""
        return self._quantile_of_draw(uniform_levels(key, (count,), self._dtype))

    def _quantile_of_draw(self, level: Array) -> Array:
        # No uniform number is small enough for a tail to underflow.
        with nullcontext() if self._holds_sum else without_fallback():
            return self._inverse(level, of_sf=False)

    def _summands(self) -> list[tuple[Any, Any]]:
        """The loss as independent lines: each one's claims and count, which is `None` for one."""
        return [(self, None)]

    @property
    def _maximum(self) -> Float[Array, ""]:
        """The largest possible loss."""
        return jnp.full((), jnp.inf, self._dtype)

    @property
    def _typical_size(self) -> Float[Array, ""]:
        """A positive, finite size of the order of a loss that is not zero."""
        size = self._rough_excess(0.0, 1.0)
        return lax.stop_gradient(jnp.where((size > 0) & (size < jnp.inf), size, 1))

    @property
    def _decays_exponentially(self) -> Bool[Array, ""] | bool:
        """Whether E exp(sX) is finite for some s > 0. It is plain `False` if no parameter helps."""
        of_parts = [part._decays_exponentially for part in self._parts]
        if any(decays is False for decays in of_parts):
            return False
        return functools.reduce(operator.and_, of_parts, True)

    # These are for a whole batch.

    @property
    def _parts(self) -> tuple["Loss", ...]:
        """The losses that this one is made of."""
        return ()

    @property
    def _remedies(self) -> Remedies:
        """Those of the first part that has one, or else its own."""
        options = [*(part._remedies for part in self._parts), self._own_remedies]
        return Remedies(*(next(filter(None, kind), None) for kind in zip(*options, strict=True)))

    @property
    def _work(self) -> int:
        """The memory that a member takes by itself while it is evaluated, as in `evaluate`."""
        return sum(part._work for part in self._parts)

    @property
    def _has_heavy_tail(self) -> bool:
        """Whether the class and its clock allow a tail that is best shown on logarithmic axes."""
        return any(part._has_heavy_tail for part in self._parts)

    @property
    def _holds_sum(self) -> bool:
        """Whether it is or is made of a sum, whose series may need its fallback at any level."""
        return any(part._holds_sum for part in self._parts)

    @property
    def _has_own_integrals(self) -> bool:
        """Whether `_stop_loss` knows more of the far tail than a table of `sf` does."""
        return False

    @property
    def _is_sampled_by_inversion(self) -> bool:
        """Whether `sample` takes quantiles at uniform levels. Otherwise it uses `_simulate`."""
        return all(part._is_sampled_by_inversion for part in self._parts)

    def _as_phase_type(self) -> ChainLaw | None:
        """The loss as a plain `PhaseType`, whose chain gives exact formulas, if it is one."""
        return None

    def _require_feasible_draws(self) -> None:
        """Refuse a loss that would take too long to simulate."""
        for part in self._parts:
            part._require_feasible_draws()

    def _advice_for_plain_phases(self) -> str:
        return "This needs plain phases. Approximate the loss by a `fit` to its `sample`"


def uniform_levels(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Levels for sampling by inversion. One of exactly zero would give a draw of zero."""
    return jax.random.uniform(key, shape, dtype, minval=jnp.finfo(dtype).eps / 4)
