"""Totals and ruin in 1000 seeded, ordinary cases, against extrapolated lattices.

The cases cover every clock, limits from a tenth of the mean claim to 100,000 of them, counts from
0.01 to 10,000, levels to 0.9999, horizons, and claims that vary by as little as 5%. Name clocks to
run only those. Errors are given as shares of what the manual promises.
"""

import math
import sys
from collections import defaultdict
from typing import NamedTuple

import jax
import numpy as np

import phjax as ph

try:
    import lattices
except ImportError:  # The tests import this module from the folder above.
    from . import lattices

# From the size of a claim and the power, the time of the chain; and the usual and the steep powers.
CLOCKS = {
    "plain": (lambda x, _: x, (1, 1), None),
    "pareto": (lambda x, _: np.log1p(x), (1, 1), None),
    "burr": (lambda x, power: np.logaddexp(0, power * np.log(x)), (1, 4), (10, 30)),
    "lognormal": (lambda x, power: np.log1p(x) ** power, (1, 2.5), (10, 40)),
    "weibull": (lambda x, power: x**power, (0.5, 4), (10, 26)),
    "gompertz": (lambda x, _: np.expm1(x), (1, 1), None),
}
CASES = 1000
RELATIVE, WITHIN_HORIZON = 1e-6, 1e-5
# Lattices grow until their doubt is this share of the promise, or they have so many cells.
TRUSTED, MOST_CELLS, MOST_STEPS = 0.1, 300_000, 2500


class Case(NamedTuple):
    """A layer of two exponential phases on a clock, its count, a level, and a risk model."""

    clock: str
    weights: np.ndarray
    rates: np.ndarray
    power: float
    attachment: float
    limit: float
    count: float
    variance: float
    level: float
    loading: float
    claims_in_horizon: float

    @classmethod
    def draw(cls, number):
        rng = np.random.default_rng([0, number])

        def spread(low, high, size=None):
            return np.exp(rng.uniform(np.log(low), np.log(high), size))

        clock = list(CLOCKS)[number % len(CLOCKS)]
        _, usual, steep = CLOCKS[clock]
        power = spread(*(steep if steep and rng.random() < 0.3 else usual))
        weights, rates = rng.dirichlet([2, 2]), spread(1.2, 4) * np.array([1, spread(1, 10)])
        count = spread(0.01, 1e4)
        variance = count * (1 + (rng.random() < 0.4) * spread(0.1, 30))
        terms = count, variance, 1 - spread(1e-4, 0.5), spread(0.02, 1), spread(0.3, 300)
        case = cls(clock, weights, rates, power, 0.0, np.inf, *terms)
        mean = case.mean
        attachment = (rng.random() < 0.3) * mean * spread(0.1, 1 if power > 4 else 3)
        # Limits near the mean claim are the hardest, so they come up more often.
        limit = rng.choice([spread(0.1, 10), spread(10, 1e5), np.inf], p=[0.45, 0.35, 0.2])
        return case._replace(attachment=attachment, limit=mean * limit)

    @np.errstate(over="ignore", divide="ignore")
    def sf(self, x):
        times = CLOCKS[self.clock][0](self.attachment + x, self.power)
        terms = (
            w * np.exp(-rate * times) for w, rate in zip(self.weights, self.rates, strict=True)
        )
        return np.where(x < self.limit, sum(terms), 0)

    @property
    def mean(self):
        return lattices.tail_integral(self.sf, 0, min(self.limit, 1e120))

    def claims(self):
        law = ph.hyperexponential(self.weights, self.rates)
        if self.clock != "plain":
            law = ph.InhomogeneousPhaseType(law, self.clock, 1.0, self.power)
        return ph.Layer(law, self.attachment, self.limit)

    def step(self, reach, cells):
        """The step of a lattice with about so many cells, on which the limit lies."""
        step = reach / cells
        return self.limit / math.ceil(self.limit / step) if self.limit < 2 * reach else step


def refined(compare, cells, most):
    """The errors and doubts of `compare(cells)`, on lattices that are fine enough."""
    while True:
        found = compare(cells)
        if cells >= most or max(doubt for _, doubt in found.values()) <= TRUSTED:
            return found
        cells = min(3 * cells, most)


def relative(value, estimate):
    return np.abs([value - estimate.value, estimate.doubt]) / (RELATIVE * estimate.value)


def check_total(case):
    total = ph.AggregateLoss(case.claims(), case.count, case.variance)
    # A level within the atom at zero would try nothing.
    chance = (1 - case.level) * max(float(total.sf(0.0)), 0.01)
    quantile = float(total.isf(chance))
    if math.isnan(quantile):
        return {"quantile": (np.nan, 0)}
    above, below = np.asarray(total.sf(quantile * np.array([1 + 1e-9, 1 - 1e-9])))
    missed = np.maximum(np.maximum(above / chance - 1, (1 - below / chance) * (quantile > 0)), 0)
    reach = quantile or case.mean / float(case.sf(np.zeros(())))

    def compare(cells):
        step = case.step(reach, cells)
        cells = round(reach / step) + 1
        tails = lattices.tails([lattices.Claims(case.sf, case.count, case.variance)], step, cells)
        sf = lattices.Estimate(*(part[-1] for part in lattices.sf_at_midpoints(tails)))
        limited, doubt = (part[-1] for part in lattices.limited_means(tails, step))
        stop_loss = lattices.Estimate(case.count * case.mean - limited, doubt + 1e-13 * limited)
        return {
            "sf": relative(float(total.sf(step * (cells - 0.5))), sf),
            "stop_loss": relative(float(total.stop_loss(step * cells)), stop_loss),
        }

    return refined(compare, 3000, MOST_CELLS) | {"quantile": (missed / RELATIVE, 0)}


def check_ruin(case):
    mean = case.mean
    model = ph.CramerLundberg(case.claims(), 1.0, (1 + case.loading) * mean)
    paid = mean / float(case.sf(np.zeros(())))
    reach = -math.log(1 - case.level) * paid / (2 * case.loading)

    def compare(cells):
        step = case.step(reach, cells)
        cells = round(reach / step) + 1
        ruin = lattices.ruin_at_midpoints(case.sf, mean, case.loading, step, cells)
        last = lattices.Estimate(*(part[-1] for part in ruin))
        return {"ruin": relative(float(model.ruin_probability(step * (cells - 0.5))), last)}

    return refined(compare, 1000, MOST_CELLS // 3)


def check_horizon(case):
    premium = (1 + case.loading) * case.mean
    model = ph.CramerLundberg(case.claims(), 1.0, premium)
    paid = case.mean / float(case.sf(np.zeros(())))
    income = (1 + case.loading) * paid * case.claims_in_horizon
    capital = -math.log(1 - case.level) * paid * (1 + case.claims_in_horizon**0.5) / 4

    def compare(cells):
        step = case.step(capital + income, cells)
        start, steps = round(capital / step), math.ceil(income / step)
        ruin = lattices.ruin_within(case.sf, 1 / premium, step, start, steps)
        value = float(model.ruin_probability(step * start, step * steps / premium))
        return {"horizon": np.abs([value - ruin.value, ruin.doubt]) / WITHIN_HORIZON}

    return refined(compare, 100, MOST_STEPS)


# Each check, and of how many cases it takes one. The lattices for a horizon are slow.
CHECKS = ((check_total, 1), (check_ruin, 1), (check_horizon, 3))


def main(clocks):
    found = defaultdict(list)
    for place, clock in enumerate(CLOCKS):
        for check, stride in CHECKS if clock in clocks else ():
            for number in range(place, CASES, stride * len(CLOCKS)):
                for name, (error, doubt) in check(Case.draw(number)).items():
                    found[name].append((error, doubt))
                    if not (error <= 1 and doubt <= 1):
                        print(f"Case {number}, {name}: error {error:.2g}, doubt {doubt:.2g}")
            jax.clear_caches()
    print("| Quantity | Cases | NaN | Lattices too coarse | Worst error of the others |")
    for name, pairs in found.items():
        errors, doubts = np.transpose(pairs)
        worst = np.nanmax(errors[doubts <= 1])
        cells = len(errors), np.isnan(errors).sum(), (doubts > 1).sum(), f"{worst:.2g}"
        print("|", " | ".join(map(str, (name, *cells))), "|")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(sys.argv[1:] or list(CLOCKS))
