"""What one chain gives at some times. `vmap` over chains or over points is as fast as a batch.

Functions that can underflow take `careful`. Without it they compile in half the time, and say
which points they lost.
"""

from functools import partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, Int

from .._calls import Outcome
from .._inputs import poisoned
from .._linear import off_diagonal
from .._operations import substituted
from .chain import Chain
from .formulas import Difference, Flow, Formula, Interval, Jumps, Passage, State
from .plain import underflowed, uniformised
from .schedule import Kernel


def flow(
    chain: Chain,
    ends: Float[Array, "kinds s"],
    x: Float[Array, " n"],
    kind: Int[Array, " n"] | None = None,
    *,
    log: bool | Array,
    discrete: bool = False,
    careful: bool = True,
) -> Outcome:
    """starts exp(Q x[i]) ends[kind[i]], or its logarithm, for non-negative `ends`.

    Negative x counts as 0, at infinity all mass is absorbed, and NaN gives NaN. In whole time x is
    whole, and P^x stands for exp(Qx). Unless `careful`, `log` may be traced.
    """
    if not isinstance(log, bool):
        values = flow(chain, ends, x, kind, log=False, discrete=discrete).values

        def in_logs() -> Outcome:
            steps = x if discrete else uniformised(chain.jumps)[0] * x
            lost = underflowed(values / ends.max(), steps) & (x > 0) & (x < jnp.inf)
            return Outcome(jnp.log(values), lost)

        return jax.lax.cond(log, in_logs, lambda: Outcome(values, jnp.zeros(x.shape, bool)))
    kind = jnp.zeros(x.shape, jnp.int32) if kind is None else kind.astype(jnp.int32)
    kernel = Kernel(Flow(discrete, log), careful and log)
    inside = jnp.where((x >= 0) & (x < jnp.inf), x, 0)
    values, lost = (_flow if discrete else _steady_flow)(kernel, chain, ends, inside, kind)
    limits = chain.starts.sum() * ends[:, -1]
    if log:
        limits = jnp.where(limits == 0, -jnp.inf, jnp.log(jnp.where(limits == 0, 1, limits)))
    values = jnp.where(
        x == jnp.inf, jax.lax.select_n(kind, *(0 * inside + y for y in limits)), values
    )
    return Outcome(poisoned(values, ~jnp.isnan(x) & chain.is_valid), lost > 0)


def interval(
    chain: Chain,
    ends: Float[Array, "3 s"],
    times: Float[Array, "n 2"],
    kind: Int[Array, " n"],
    *,
    discrete: bool,
    careful: bool = True,
    counts: bool = True,
) -> Outcome:
    """The log chance of surviving times[i, 0], and then being absorbed within times[i, 1].

    Where the latter is zero it is the logarithmic `flow` to the former. With `counts`, the slope
    in each entry of the chain by itself is right, as an E-step needs; without, it is faster.
    """
    kernel = Kernel((Interval if counts else Difference)(discrete, True), careful)
    values, lost = _run(kernel, chain, ends, times, kind[:, None].astype(jnp.int32))
    return Outcome(values[:, 0], lost > 0)


def state_at(chain: Chain, x: Float[Array, " n"], careful: bool = True) -> Outcome:
    """The law of the phase at each x, given survival, of shape (n, p).

    NaN unless x is finite and not negative, and survival is possible.
    """
    valid = (x >= 0) & (x < jnp.inf)
    times, marks = jnp.where(valid, x, 0)[:, None], jnp.zeros((len(x), 1), jnp.int32)
    laws, lost = _run(Kernel(State(False), careful), chain, chain.starts[None], times, marks)
    return Outcome(poisoned(laws, valid[:, None] & chain.is_valid), lost > 0)


def passing(
    chain: Chain, gaps: Float[Array, "n legs"], masks: Bool[Array, "n legs s"], *, discrete: bool
) -> Float[Array, " n"]:
    """The mass left when the chain runs for each gap in turn, and is masked after each."""
    kernel, marks = Kernel(Passage(discrete), False), jax.lax.collapse(masks, 1).astype(jnp.int8)
    return poisoned(_run(kernel, chain, chain.starts[None], gaps, marks)[0][:, 0], chain.is_valid)


def jumping(
    chain: Chain,
    gaps: Float[Array, "n legs"],
    sets: Bool[Array, "n legs+1 s"],
    final: Bool[Array, " s"],
    *,
    discrete: bool,
    careful: bool = True,
) -> Outcome:
    """The log density of keeping to each set for its gap, and then jumping to the next.

    No set can be entered again once it is left, and the last of every point is `final`.
    """
    ends = jnp.vstack([off_diagonal(chain.matrix(discrete)), final.astype(gaps.dtype)])
    marks = jax.lax.collapse(sets, 1).astype(jnp.int8)
    values, lost = _run(Kernel(Jumps(discrete), careful), chain, ends, gaps, marks)
    return Outcome(poisoned(values[:, 0], chain.is_valid), lost > 0)


def _run(kernel: Kernel, chain: Chain, ends: Array, times: Array, marks: Array) -> list[Array]:
    formula: Formula = kernel.formula
    inputs = chain.starts, chain.matrix(formula.discrete), ends, times, marks
    return [result[0] for result in kernel(*(x[None] for x in inputs))]


def _flow(kernel: Kernel, chain: Chain, ends: Array, x: Array, kind: Array) -> tuple[Array, Array]:
    values, lost = _run(kernel, chain, ends, x[:, None], kind[:, None])
    return values[:, 0], lost


_steady_flow = jax.custom_jvp(_flow, nondiff_argnums=(0,))


@partial(_steady_flow.defjvp, symbolic_zeros=True)
def _(kernel: Kernel, primals: Any, tangents: Any) -> Any:
    """The derivative in x is taken by stretching Q, since a flow depends only on Qx.

    Differentiating the series directly would subtract terms of the size of the fastest rate, and
    in a stiff model leave few digits of a slope that has the size of the slowest.
    """
    (chain, _, x, _), (leaves, structure) = primals, jax.tree.flatten(primals)

    def along(*changes: Any) -> Any:
        moving = [not isinstance(change, SymbolicZero | None) for change in changes]

        def moved(*some: Array) -> Any:
            return _flow(kernel, *jax.tree.unflatten(structure, substituted(leaves, moving, some)))

        return jax.jvp(moved, tuple(compress(leaves, moving)), tuple(compress(changes, moving)))

    d_chain, d_ends, dx, _ = tangents
    if isinstance(dx, SymbolicZero):
        return along(*d_chain, d_ends, None, None)
    far = uniformised(chain.jumps)[0] * x > 1
    results, (change, no_change) = along(*d_chain, d_ends, jnp.where(far, 0, dx), None)
    stretch = along(None, chain.jumps, chain.exits, None, None, None)[1][0]
    return results, (change + jnp.where(far, stretch / jnp.where(far, x, 1), 0) * dx, no_change)
