"""A Hamiltonian move of all the parameters at once, with the paths integrated out.

The paths pin a rate down to its count of jumps, so a Gibbs sweep moves the root of that count by
about 1, in a random direction. Where the data leave it free to go much further, that crawls. This
move takes steps of the same size, but keeps its direction for as many as it takes to go that far.

A variable times its exposure (the time spent in its phase) is such a count, c. The coordinate y
with c = softplus(y)^2 / 4 is twice the root of a large count and half the logarithm of a small one,
so the curvature is at most about 1 everywhere, and no step size needs tuning. The logarithm of a
clock's parameter is scaled by the root of its information, and the rates follow it so that a
central value of the data keeps its place. Exposures and information depend on the model. So these
`scales` are drawn around their values and kept during the move, and their density enters the
acceptance ratio.

The force is that of a rough likelihood, on a summary of the data. The exact one has the last word.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._expm import Chain
from .._inputs import poisoned
from .._linear import diagonal, with_diagonal
from .clock import Clock, clock_prior, moved
from .conjugate import chain_of, least_exits, shapes_of
from .likelihood import Sample, average, log_likelihood, log_rows
from .rough import rough_log_between
from .variates import Key, least_gamma, normals, uniforms

_LONGEST_STEP = 1.1
# The deviation of the logarithm of a scale, and how many visits are added to each phase. These
# keep the exposure of a phase that is rarely visited from changing much in a move.
_BLUR, _VISITS = 1.0, 60
_REACH, _FEWEST_LEAPS, _MOST_LEAPS = 0.55, 8, 64

Model = tuple[Chain, Clock | None]


class _Flight(NamedTuple):
    """The variables are the weights of the starts, the rates as `nu` holds them, and the clock's.

    Attributes:
        ends: At the start and now, the energy without the likelihood.
    """

    logs: Float[Array, " variables"]
    position: Float[Array, " variables"]
    momentum: Float[Array, " variables"]
    log_scales: Float[Array, " scales"]
    ends: Float[Array, " 2"]


def mean_leaps(size: Any, timed: bool) -> Any:
    """A root of a count has as far to go as the root of the number of observations.

    A clock adds a long ridge, along which the phases make up for it.
    """
    return (_REACH * (1 + timed / 2) * size**0.5).clip(_FEWEST_LEAPS, _MOST_LEAPS)


def move(key: Key, model: Model, zeta: Array, prior: Any, sample: Sample, heat: Any) -> Model:
    """A model that has the same posterior given `zeta`, with the likelihood to the power `heat`."""
    (chain, clock), shapes, phases, dtype = model, shapes_of(prior), len(zeta), zeta.dtype
    counts, rows, timed = len(shapes), sample.few, clock is not None
    is_rate, is_count = np.arange(counts) > phases, shapes > 0
    weights, variables = heat * rows.weights, counts + 2 * timed
    _, u = uniforms(key, (3, variables + phases + 3), dtype)
    noise = jnp.split(normals(u[:2]), [variables, variables + phases + 2 * timed])
    # Now and then a step is much shorter, so that no model is a trap.
    step = _LONGEST_STEP * u[2, -1] ** 0.6
    step *= min(1, (128 / variables) ** 0.25)  # The errors of all the variables add up.
    leaps = jnp.ceil(mean_leaps(weights.sum(), timed) * (0.5 + u[2, -2])).astype(jnp.int32)

    # The weights of the starts get a log-normal total, near the count of the observations.
    total = weights.sum() + shapes[: phases + 1].sum()
    starts = chain.starts * total * jnp.exp(noise[2][0] / jnp.sqrt(total))
    rates = with_diagonal(chain.jumps, chain.exits)
    least = least_gamma(dtype) / jnp.append(jnp.ones_like(starts), jnp.repeat(zeta, phases))
    # What is held at a floor lies somewhere below it, where only the prior acts.
    floors = jnp.maximum(least, jnp.append(0 * starts, jnp.diag(least_exits(rates))))
    values, depths = jnp.append(starts, rates), jnp.log(u[2, :counts]) / shapes
    first = jnp.where(values <= 1.01 * floors, jnp.log(floors) + depths, jnp.log(values))
    free = is_count
    if clock is not None:
        medians, deviations, sampled = clock_prior(prior)
        centre = jnp.exp(average(rows, jnp.log(rows.typical)))
        first += jnp.where(is_rate, jnp.log(clock.time(centre)), 0)
        first, free = jnp.append(first, jnp.log(clock.values / medians)), jnp.append(free, sampled)
    first = jnp.where(free, first, 0)

    def model_at(logs: Array) -> tuple[Model, Array, Array]:
        """Also the logs of the weights and the rates themselves, and of the time at the centre."""
        clock = Clock.at(logs[counts:], prior) if timed else None
        pace = jnp.zeros((), dtype) if clock is None else jnp.log(clock.time(centre))
        logs = logs[:counts] - jnp.where(is_rate, pace, 0)
        values = jnp.where(is_count, jnp.maximum(jnp.exp(logs), least), 0)
        rates = values[phases + 1 :].reshape(phases, phases)
        return (chain_of(values[: phases + 1], rates), clock), logs, pace

    def density(logs: Array, waiting: Array, nudges: Array) -> tuple[Array, tuple[Array, Array]]:
        """The slope in `waiting` is the time in each phase, and in `nudges` each row's score."""
        (chain, clock), own, pace = model_at(logs)
        log_total = jnp.log(jnp.where(is_count, jnp.exp(own), 0)[: phases + 1].sum())
        log_prior = (shapes * own).sum() + (zeta * diagonal(chain.jumps)).sum()
        log_prior -= shapes[: phases + 1].sum() * log_total
        log_prior -= total / 2 * (log_total - jnp.log(total)) ** 2
        times, speeds = rows, jnp.zeros_like(weights)
        if clock is not None:
            log_prior -= ((jnp.log(clock.values / medians) / deviations) ** 2).sum() / 2
            each = Clock.at(logs[None, counts:] + nudges, prior)
            lag = pace - jnp.log(each.time(jnp.broadcast_to(centre, len(rows))))
            times = moved(rows, each)
            times = times.with_bounds(_stretched(bound, jnp.exp(lag)) for bound in times.bounds)
            speeds = each.log_speed(rows) + jnp.where(rows.lower == rows.upper, lag, 0)
        chain = chain._replace(jumps=chain.jumps + jnp.diag(waiting))
        seen, window = log_rows(chain, times, partial(rough_log_between, size=weights.sum()))
        targets = [log_prior + (weights * (seen - window + speeds)).sum()]
        if rows.holds.right_truncation:  # whose window would cancel the time that is spent
            targets.append((weights * jnp.where(rows.right < np.inf, seen, seen - window)).sum())
        return jnp.stack(targets), (log_prior, pace)

    def leap(number: Array, flight: _Flight) -> _Flight:
        logs, y, momentum, log_scales, ends = flight
        still = jnp.zeros_like(zeta), jnp.zeros((len(rows), 2), dtype)
        slopes, (log_prior, pace) = jax.jacrev(density, (0, 1, 2), has_aux=True)(logs, *still)
        expected = jnp.log(jnp.abs(slopes[1][-1]) + zeta * (1 + _VISITS / prior.nu.sum(1))) - pace
        if timed:
            squares = jnp.where(weights[:, None] > 0, slopes[2][0] ** 2 / weights[:, None], 0)
            expected = jnp.append(expected, jnp.log(2 * squares.sum(0) + deviations**-2))
        log_scales = jnp.where(number == 0, expected + _BLUR * noise[1], log_scales)
        shift = math.log(4) + jnp.pad(jnp.repeat(log_scales[:phases], phases), (phases + 1, 0))
        roots, log_softplus = jnp.exp(log_scales[phases:] / 2), (logs[:counts] + shift) / 2
        y = jnp.where(number == 0, jnp.append(_position(log_softplus), logs[counts:] * roots), y)
        log_jacobian = jax.nn.log_sigmoid(y[:counts]) - log_softplus
        force = jnp.exp(log_jacobian) * (2 * slopes[0][0, :counts] - 1) + jax.nn.sigmoid(
            -y[:counts]
        )
        kick = jnp.where(free, step / 2 * jnp.append(force, slopes[0][0, counts:] / roots), 0)
        momentum += jnp.where(number == 0, 0, kick)
        energy = (
            (momentum**2).sum(where=free) + (((log_scales - expected) / _BLUR) ** 2).sum()
        ) / 2
        energy -= log_prior + log_jacobian.sum(where=is_count)
        ends = jnp.stack([jnp.where(number == 0, energy, ends[0]), energy])
        y += jnp.where(number < leaps, step, 0) * (momentum + kick)
        logs = jnp.append(2 * _log_softplus(y[:counts]) - shift, y[counts:] / roots)
        return _Flight(jnp.where(free, logs, 0), y, momentum + kick, log_scales, ends)

    start = _Flight(first, first, noise[0], noise[1], jnp.zeros(2, dtype))
    flight = lax.fori_loop(np.int32(0), leaps + 1, leap, start)
    # A flight that went astray is refused anyway, and the kernel might labour over its end.
    last = jnp.where(jnp.isfinite(flight.ends[1]), flight.logs, first)

    def judged(logs: Array) -> tuple[Model, Array]:
        model = model_at(logs)[0]
        return model, heat * log_likelihood(*model, sample)

    both, likelihoods = lax.map(judged, jnp.stack([first, last]))
    accepted = jnp.log(u[2, -3]) < _log_ratio(flight.ends, likelihoods)
    model = jax.tree.map(lambda pair, old: jnp.where(accepted, pair[1], old), both, model)
    # With no paths to say so, a chain would stay for ever where the data are impossible.
    return jax.tree.map(partial(poisoned, valid=jnp.isfinite(likelihoods[0]) | sample.paths), model)


def _log_ratio(energies: Float[Array, " 2"], likelihoods: Float[Array, " 2"]) -> Float[Array, ""]:
    """NaN at either end, or on the way, refuses the move in both directions alike."""
    ratio = (energies[0] - energies[1]) + (likelihoods[1] - likelihoods[0])
    return jnp.where(jnp.isfinite(ratio), ratio, -np.inf)


def _stretched(bound: Array, factor: Array) -> Array:
    return jnp.where(bound < np.inf, jnp.where(bound < np.inf, bound, 0) * factor, bound)


def _log_softplus(y: Array) -> Array:
    return jnp.where(y < -36, y, jnp.log(jax.nn.softplus(y)))


def _position(log_softplus: Array) -> Array:
    softplus = jnp.exp(log_softplus)
    return jnp.where(log_softplus < -36, log_softplus, softplus + jnp.log(-jnp.expm1(-softplus)))
