"""Seeded inputs for the table. They use NumPy alone, so every release draws the same ones."""

import zlib

import jax.numpy as jnp
import numpy as np

import phjax as ph

# From the time of the chain and the power to the size of a claim, in the clock's unit.
SIZE_AT = {
    None: lambda t, power: t,
    "pareto": lambda t, power: np.expm1(t),
    "burr": lambda t, power: np.expm1(t) ** (1 / power),
    "lognormal": lambda t, power: np.expm1(t ** (1 / power)),
    "weibull": lambda t, power: t ** (1 / power),
    "gompertz": lambda t, power: np.log1p(t),
}
POWERS = {"burr": (1.0, 4.0), "lognormal": (1.1, 2.5), "weibull": (0.5, 4.0)}
LEVELS = np.array([0.03, 0.4, 0.9, 0.995])
SETS = [[1, 1, 0], [1, 0, 1]]


class Random(np.random.RandomState):
    """NumPy's older generator, whose numbers are frozen for good, as recorded results need."""

    def __init__(self, name, case):
        super().__init__([zlib.crc32(name.encode()), case])
        self.case = case

    def spread(self, low, high, shape=()):
        """Numbers whose logarithms are uniform."""
        return np.exp(self.uniform(np.log(low), np.log(high), shape))

    def unit(self):
        """A unit of money or time."""
        return self.spread(1e-25, 1e25)

    def chain(self, phases=3, slowest=1.0, stiffness=1e3):
        """Weights for the starts and for each phase's moves, and the rates of the phases.

        Every other case has an atom. The first phase is the slowest, and mostly exits.
        """
        starts = self.uniform(0.2, 1, phases + 1)
        starts[-1] *= self.case % 2
        moves = self.uniform(0.1, 1, (phases, phases + 1)) * (1 - np.eye(phases, phases + 1))
        moves[0, -1] = 9 * moves[0].sum()
        rates = slowest * np.append(1, self.spread(2, stiffness, phases - 1))
        return {"starts": starts, "moves": moves, "rates": rates}

    def claims(self, tail, slowest=(4.0, 9.0)):
        """A law of two phases with a unit, on a clock or not. By default it has three moments."""
        chain = self.chain(2, self.uniform(*slowest), stiffness=30)
        return chain | {"power": self.uniform(*POWERS.get(tail, (1, 1))), "unit": self.unit()}


def sizes(tail, parameters, decays):
    """The sizes, without the unit, by which the slowest phase has decayed so many times."""
    return SIZE_AT[tail](np.asarray(decays) / parameters["rates"][0], parameters["power"])


def shares(weights):
    """Weights that sum to 1 along their last axis."""
    return weights / weights.sum(-1, keepdims=True)


def matrix(p, discrete=False):
    """T; or P, in which a phase stays with the chance 1 / (1 + its rate)."""
    moves, rates = shares(p.moves)[..., :-1], p.rates[..., None]
    identity = jnp.broadcast_to(jnp.eye(moves.shape[-1], dtype=moves.dtype), moves.shape)
    return (identity + rates * moves) / (1 + rates) if discrete else rates * (moves - identity)


def law(p, tail=None):
    """The continuous law of `Random.claims`."""
    pi = shares(p.starts)[..., :-1]
    if tail is None:
        return ph.PhaseType(pi, matrix(p) / p.unit[..., None, None])
    power = [p.power] if tail in POWERS else []
    return ph.InhomogeneousPhaseType(ph.PhaseType(pi, matrix(p)), tail, p.unit, *power)


def count_law(p):
    """The discrete law of `Random.chain`."""
    return ph.DiscretePhaseType(shares(p.starts)[..., :-1], matrix(p, discrete=True))


def pair_chain(random):
    """A chain in which both components run in the first phase, and one in each of the others."""
    chain = random.chain(3, 0.5, stiffness=5)
    chain["moves"][1:, :-1] = 0
    chain["moves"][0] = random.uniform(0.3, 1, 4) * [0, 1, 1, 1]
    return chain


def pair_law(p, discrete):
    """The law of `pair_chain`."""
    pi = shares(p.starts)[..., :-1]
    if discrete:
        return ph.DiscreteMultivariatePhaseType(pi, matrix(p, discrete=True), SETS)
    return ph.MultivariatePhaseType(pi, matrix(p) / p.unit[..., None, None], SETS)
