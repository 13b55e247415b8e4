"""What one chain gives at some times. `vmap` over chains or over points is as fast as a batch.

Q is the generator of the chain over all its s states. In discrete time the times are whole numbers,
and P^x stands for exp(Qx). A logarithm or a conditional law stays accurate where the probabilities
behind it underflow. That takes the wide arithmetic, which is a fallback in the sense of
`_core/programs/fallback.py`: where it is left out, such a result is NaN.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._core.inputs import nan_unless
from .._core.linear import off_diagonal
from .._core.programs import wants_fallback
from .._core.transforms.operations import jvp_in
from . import one_phase
from .chain import Chain
from .formulas import Expectation, Interval, IntervalByDifference
from .path_formulas import JumpDensity, MaskedProbability, PhaseDistribution, PhaseProbabilities
from .plain import underflowed, uniformised
from .schedule import Kernel
from .wide import Wide


def expectation_at(
    chain: Chain,
    rewards: Float[Array, "kinds s"],
    x: Float[Array, " n"],
    kind: Int[Array, " n"] | None = None,
    *,
    log: bool | Bool[Array, ""] = False,
    discrete: bool = False,
    only_phases: bool = False,
) -> Float[Array, " n"]:
    """The expected reward of the state at each time: starts exp(Q x[i]) rewards[kind[i]].

    The rewards must not be negative. Negative x counts as 0, at infinity all mass is absorbed, and
    NaN gives NaN. With `log`, which may be traced, the result is the logarithm. A caller that knows
    the absorbing state to have no reward may say `only_phases`, which can shorten the program.
    """
    if not isinstance(log, bool):
        return _expectation_or_log(chain, rewards, x, kind, log, discrete)
    kind = jnp.zeros(x.shape, jnp.int32) if kind is None else kind.astype(jnp.int32)
    finite = jnp.where((x >= 0) & (x < jnp.inf), x, 0)
    if _has_one_phase(chain, discrete):
        closed_form = one_phase.expectation_in_phase if only_phases else one_phase.expectation
        values = closed_form(chain, rewards, finite, kind, log)
    else:
        kernel = Kernel(Expectation(discrete, log), has_fallback=log and wants_fallback())
        expectation = _expectation if discrete else _expectation_with_time_derivative
        values = expectation(kernel, chain, rewards, finite, kind)

    limits = chain.starts.sum() * rewards[:, -1]
    if log:
        limits = jnp.where(limits == 0, -jnp.inf, jnp.log(jnp.where(limits == 0, 1, limits)))
    at_infinity = lax.select_n(kind, *(0 * finite + limit for limit in limits))
    values = jnp.where(x == jnp.inf, at_infinity, values)
    return nan_unless(values, ~jnp.isnan(x) & chain.is_valid)


def log_interval_probability(
    chain: Chain,
    rewards: Float[Array, "3 s"],
    times: Float[Array, "n 2"],
    kind: Int[Array, " n"],
    *,
    discrete: bool,
    for_em: bool,
) -> Float[Array, " n"]:
    """The log probability of surviving times[i, 0], and then being absorbed within times[i, 1].

    Where the latter is zero, it is the logarithm of `expectation_at` the former. With `for_em` the
    derivative in each entry of the chain by itself is right, as an E-step needs. Without, only
    derivatives along valid chains are, and it is faster.
    """
    if _has_one_phase(chain, discrete):
        return one_phase.log_interval_probability(chain, rewards, times, kind)
    formula = (Interval if for_em else IntervalByDifference)(discrete, log=True)
    marks = kind[:, None].astype(jnp.int32)
    return _results(Kernel(formula, wants_fallback()), chain, rewards, times, marks)[:, 0]


def phase_distribution_at(chain: Chain, x: Float[Array, " n"]) -> Float[Array, "n p"]:
    """The distribution of the phase at each x, given survival.

    It is NaN unless x is finite and not negative, and survival is possible.
    """
    valid = (x >= 0) & (x < jnp.inf)
    times = jnp.where(valid, x, 0)[:, None]
    marks = jnp.zeros((len(x), 1), jnp.int32)
    kernel = Kernel(PhaseDistribution(discrete=False), wants_fallback())
    distributions = _results(kernel, chain, chain.starts[None], times, marks)
    return nan_unless(distributions, valid[:, None] & chain.is_valid)


def phase_probabilities_at(chain: Chain, x: Float[Array, " n"], is_wide: bool) -> Wide:
    """pi exp(Tx) at each finite x >= 0, of shape (n, p).

    Unless it `is_wide`, which is slow, the exponents are zero and a probability may underflow.
    """
    valid = (x >= 0) & (x < jnp.inf)
    times = jnp.where(valid, x, 0)[:, None]
    marks = jnp.zeros((len(x), 1), jnp.int32)
    kernel = Kernel(PhaseProbabilities(discrete=False, is_wide=is_wide), has_fallback=is_wide)
    values = _results(kernel, chain, chain.starts[None], times, marks)
    mantissa, exponent = jnp.split(values, 2, 1) if is_wide else (values, jnp.zeros_like(values))
    return Wide(nan_unless(mantissa, valid[:, None] & chain.is_valid), lax.stop_gradient(exponent))


def masked_probability(
    chain: Chain, gaps: Float[Array, "n legs"], masks: Bool[Array, "n legs s"], *, discrete: bool
) -> Float[Array, " n"]:
    """The probability that, after each gap in turn, the chain is in a state of that leg's mask."""
    kernel = Kernel(MaskedProbability(discrete), has_fallback=False)
    marks = lax.collapse(masks, 1).astype(jnp.int8)
    values = _results(kernel, chain, chain.starts[None], gaps, marks)
    return nan_unless(values[:, 0], chain.is_valid)


def log_jump_density(
    chain: Chain,
    gaps: Float[Array, "n legs"],
    sets: Bool[Array, "n legs+1 s"],
    final: Bool[Array, " s"],
    *,
    discrete: bool,
) -> Float[Array, " n"]:
    """The log density of keeping to each set of states for its gap, then jumping to the next.

    No set can be entered again once it is left, and the last set of every point is `final`.
    """
    rewards = jnp.vstack([off_diagonal(chain.matrix(discrete)), final.astype(gaps.dtype)])
    marks = lax.collapse(sets, 1).astype(jnp.int8)
    values = _results(Kernel(JumpDensity(discrete), wants_fallback()), chain, rewards, gaps, marks)
    return nan_unless(values[:, 0], chain.is_valid)


def _expectation_or_log(
    chain: Chain, rewards: Array, x: Array, kind: Array | None, log: Array, discrete: bool
) -> Array:
    """`expectation_at` for a traced `log`. Without the fallback, one kernel serves both cases."""
    expectation = partial(expectation_at, chain, rewards, x, kind, discrete=discrete)
    if _has_one_phase(chain, discrete) or wants_fallback():
        return lax.cond(log, partial(expectation, log=True), expectation)
    values = expectation()

    def logarithms() -> Array:
        steps = x if discrete else uniformised(chain.jumps)[0] * x
        lost = underflowed(values / rewards.max(), steps) & (x > 0) & (x < jnp.inf)
        return nan_unless(jnp.log(values), ~lost)

    return lax.cond(log, logarithms, lambda: values)


def _has_one_phase(chain: Chain, discrete: bool) -> bool:
    return len(chain.exits) == 1 and not discrete


def _results(
    kernel: Kernel, chain: Chain, rewards: Array, times: Array, marks: Array
) -> Float[Array, "n width"]:
    """The kernel's results for a single chain, with NaN for a point that it lost to underflow."""
    inputs = chain.starts, chain.matrix(kernel.formula.discrete), rewards, times, marks
    [values] = kernel(*(array[None] for array in inputs))
    return values[0]


def _expectation(kernel: Kernel, chain: Chain, rewards: Array, x: Array, kind: Array) -> Array:
    return _results(kernel, chain, rewards, x[:, None], kind[:, None])[:, 0]


_expectation_with_time_derivative = jax.custom_jvp(_expectation, nondiff_argnums=(0,))


@partial(_expectation_with_time_derivative.defjvp, symbolic_zeros=True)
def _(kernel: Kernel, primals: PyTree, tangents: PyTree) -> PyTree:
    """The derivative in x is taken by stretching Q, since the result depends only on Qx.

    Differentiating the series directly would subtract terms of the size of the fastest rate, and
    in a stiff model leave few digits of a derivative that has the size of the slowest.
    """
    chain, _, x, _ = primals
    d_chain, d_rewards, dx, _ = tangents
    leaves, structure = jax.tree.flatten(primals)

    def jvp(*tangents: Array | SymbolicZero | None) -> PyTree:
        varied = [not isinstance(tangent, SymbolicZero | None) for tangent in tangents]
        given = [tangent for tangent in tangents if not isinstance(tangent, SymbolicZero | None)]
        return jvp_in(
            lambda inputs: _expectation(kernel, *jax.tree.unflatten(structure, inputs)),
            leaves,
            varied,
            given,
        )

    if isinstance(dx, SymbolicZero):
        return jvp(*d_chain, d_rewards, None, None)
    is_far = uniformised(chain.jumps)[0] * x > 1
    values, d_values = jvp(*d_chain, d_rewards, jnp.where(is_far, 0, dx), None)
    _, by_stretching = jvp(None, chain.jumps, chain.exits, None, None, None)
    in_time = jnp.where(is_far, by_stretching / jnp.where(is_far, x, 1), 0)
    return values, d_values + in_time * dx
