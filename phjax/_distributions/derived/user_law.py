"""A loss that is given by the user's own survival function."""

from collections.abc import Callable
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._core.calls import evaluate
from ..._core.inputs import Numbers, as_floats, is_traced, nan_unless, unchecked
from ..._core.linear import power_of_two, rounding_error, straight_through
from ..._core.transforms.traced_function import TracedFunction
from ..._core.transforms.tracing import is_transforming
from ..._expm import SURVIVAL
from ..arguments import broadcast_batches
from ..core import Remedies
from ..loss import Loss
from ..tables.integrals import UNSETTLED
from ..tables.pieces import Pieces

_NO_SURVIVAL = "`function` must give a probability at every x > 0, which does not rise with x."


def from_survival(function: Callable[..., Array], *parameters: Numbers) -> Loss:
    """A `Loss` with any survival function, such as a log-normal or a generalised Pareto law.

    Its `cdf` is 1 - `sf`. A moment that the far tail does not settle is NaN, with a warning. It
    cannot be saved, and compiles anew for each new function object.

    Args:
        function: `function(x, *parameters)` is P(X > x), for a scalar x > 0 and scalar parameters.
            It is written in `jax.numpy`, and is smooth. What it lacks of 1 near zero is an atom.
            Write the tail itself: `1 - cdf` has no digits left below 1e-16.
        parameters: They broadcast into a batch, and have derivatives. Whatever `jit`, `vmap` or
            `grad` traces must come in this way.

    Example:
        >>> def lognormal(x, mu, sigma):
        ...     return jax.scipy.special.ndtr((mu - jax.numpy.log(x)) / sigma)
        >>> claims = ph.from_survival(lognormal, 0.0, [0.5, 1.0])
        >>> print(claims.mean().round(4))
        [1.1331 1.6487]
    """
    if not callable(function):
        raise ValueError(f"`function` is a {type(function).__name__}, but it must be a function.")
    named = {f"parameters[{i}]": value for i, value in enumerate(parameters)} | {"unit": 1.0}
    arrays = {name: (x, 0) for name, x in zip(named, as_floats(**named), strict=True)}
    *values, unit = broadcast_batches(**arrays)
    scalar = jax.ShapeDtypeStruct((), unit.dtype)
    try:
        _, captured, result = TracedFunction.of(function, *[scalar] * len(named))
    except (jax.errors.JAXTypeError, TypeError) as error:
        raise ValueError(
            f"`function` must take x and {len(values)} parameters, and be written in `jax.numpy`, "
            f"with `jnp.where` in place of `if`. Calling it raised: {str(error).splitlines()[0]}"
        ) from error
    if getattr(result, "shape", None) != ():
        raise ValueError("`function` must return one number, for scalar arguments.")
    if captured:
        raise ValueError(
            "`function` uses a traced value from outside itself, whose derivative would be lost. "
            "Make it an argument of `function`, and pass it among the `parameters`."
        )
    law = unchecked(UserLaw, parameters=tuple(values), unit=unit, function=function)
    if not is_traced(law) and not is_transforming():
        is_wrong = np.asarray(evaluate(_is_wrong, law))
        if is_wrong.any():
            member = (
                f" for the member {np.argwhere(is_wrong)[0].tolist()}" if law.batch_shape else ""
            )
            raise ValueError(f"This is no survival function{member}: {_NO_SURVIVAL}")
    return law


class UserLaw(Loss):
    """The law with sf(x) = `function(x / unit, *parameters)`. See `from_survival`."""

    parameters: tuple[Float[Array, "*batch"], ...]
    unit: Float[Array, "*batch"]
    function: Callable[..., Array] = eqx.field(static=True)

    _own_remedies: ClassVar[Remedies] = Remedies(_NO_SURVIVAL, UNSETTLED, UNSETTLED)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the parameters, broadcast together; () for a single law."""
        return self.unit.shape

    def _function(self, z: Array) -> Array:
        return jax.vmap(lambda one: self.function(one, *self.parameters))(z).astype(z.dtype)

    def _scan(self) -> tuple[Array, Array]:
        """Sizes over the whole range of floating point, a factor of four apart, and sf there."""
        most = jnp.finfo(self._dtype).maxexp // 4
        z = power_of_two(2 * lax.iota(self._dtype, 2 * most) - 2 * most)
        return z * lax.stop_gradient(self.unit), lax.stop_gradient(self)._function(z)

    @property
    def _is_valid(self) -> Bool[Array, ""]:
        """A formula may give NaN at extreme sizes, such as inf / inf, once it has settled."""
        _, sf = self._scan()
        slack = rounding_error(256, sf.dtype)
        is_wrong = ((sf < -slack) | (sf > 1 + slack)).any() | (jnp.diff(sf) > slack).any()
        return ~is_wrong & ~jnp.isnan(sf).all() & (self.unit > 0)

    @property
    def _has_heavy_tail(self) -> bool:
        return True

    @property
    def _decays_exponentially(self) -> Bool[Array, ""]:
        """Whether the hazard has not fallen by the time that sf underflows."""
        x, sf = self._scan()
        last = jnp.argmax(jnp.where(sf > 0, x, 0))
        points = x[last] * jnp.array([0.25, 0.5, 1], x.dtype)
        logs = jnp.log(lax.stop_gradient(self)._tail(points, SURVIVAL))
        earlier, later = -jnp.diff(logs) / jnp.diff(points)
        # A gamma law's hazard falls a little towards its limit.
        return (last < len(x) - 1) & (later > 0.97 * earlier)

    def _tail(self, x: Array, kind: int) -> Array:
        z = x / self.unit
        least = float(jnp.finfo(x.dtype).tiny) ** 0.45
        is_inside = (z > least) & (z < jnp.inf)
        values = self._function(jnp.where(is_inside, z, least))
        values = straight_through(jnp.clip(values, 0, 1), values)
        sf = jnp.where(x < 0, 1, jnp.where(x == jnp.inf, 0, values))
        return nan_unless(sf if kind == SURVIVAL else 1 - sf, self._is_valid & ~jnp.isnan(x))

    def _pieces(self, start: Array | float, end: Array | float) -> Pieces:
        # If every small value is a multiple of the rounding of 1, the function is 1 less a cdf.
        _, sf = self._scan()
        eps = float(jnp.finfo(sf.dtype).eps)
        points = self._rough_excess(0.0, 4.0) * jnp.linspace(1, 1.5, 16, dtype=sf.dtype)
        values = jnp.concatenate([sf, lax.stop_gradient(self)._tail(points, SURVIVAL)])
        is_coarse = ~((values * (4 / eps)) % 1 > 0).any()
        noise = jnp.where(is_coarse, 2 * eps, 0).astype(sf.dtype)
        return Pieces(sf[:0], lambda x, _: self._tail(x, SURVIVAL), noise)

    def _rough_excess(self, origin: Array | float, decays: Array | float) -> Array:
        x, sf = self._scan()
        origin, decays = lax.stop_gradient((origin, jnp.asarray(decays, x.dtype)))
        first = jnp.where((x >= origin) & (sf > 0), sf, 0).max()
        is_above = sf[:, None] >= first * jnp.exp(-decays).reshape(1, -1)
        sizes = jnp.where(is_above, x[:, None], 0).max(0).reshape(decays.shape)
        return jnp.maximum(sizes - origin, origin)

    def _scaled(self, factor: Float[Array, ""]) -> Self:
        return eqx.tree_at(lambda law: law.unit, self, self.unit * factor)

    def _advice_for_plain_phases(self) -> str:
        return "This needs plain phases. Approximate the law by `fit_density`"


def _is_wrong(law: UserLaw) -> Array:
    is_marked = jnp.isnan(sum(law.parameters, start=law.unit))
    return ~law._is_valid & ~is_marked
