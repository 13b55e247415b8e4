"""How far float32 is from float64 for layers, totals and ruin, and how often it is NaN.

Both get the same inputs, which float32 can hold. `any_claims_accuracy.py` checks float64 itself.
"""

import sys
import warnings
from collections import defaultdict

import jax
import numpy as np

import phjax as ph

POWERS = {"weibull": (0.5, 4)}
# A heavy tail and a light one. Sums see only a table of `sf`, whatever its clock.
TAILS = ("pareto", "weibull")
CHANCES = np.float32([0.9, 0.5, 0.1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-7])
# Below this a result has underflowed, or is about to.
LEAST = 1e-30


def draw(rng, tail):
    """Two phases in a unit from 1e-6 to 1e6, a layer of them, a count and a loading."""

    def spread(low, high, size=None):
        return np.exp(rng.uniform(np.log(low), np.log(high), size))

    unit, count = spread(1e-6, 1e6), spread(0.01, 1e4)
    case = {
        "rates": spread(1.3, 12, 2),
        "continuation": rng.random(1),
        "unit": unit,
        "power": spread(*POWERS.get(tail, (1, 1))),
        "attachment": unit * spread(0.01, 0.7) * (rng.random() < 0.4),
        "limit": unit * spread(0.03, 100) if rng.random() < 0.5 else np.inf,
        "remoteness": spread(1e-12, 0.5),
        "narrowness": spread(1e-5, 10),
        "count": count,
        "variance": count * (1 + (rng.random() < 0.4) * spread(0.1, 30)),
        "loading": spread(0.01, 2),
        "claims_in_horizon": spread(1, 1000),
    }
    return {name: np.asarray(value, np.float32) for name, value in case.items()}


def law_of(case, tail, dtype):
    rates, continuation, unit, power = (
        case[name].astype(dtype) for name in ("rates", "continuation", "unit", "power")
    )
    base = ph.coxian(rates, continuation)
    return ph.InhomogeneousPhaseType(base, tail, unit, power)


def calls(case, tail):
    """By name, functions of the precision."""

    def layer(dtype, attachment=case["attachment"], limit=case["limit"]):
        return ph.Layer(law_of(case, tail, dtype), attachment, limit)

    def total(dtype):
        return ph.AggregateLoss(layer(dtype), case["count"], case["variance"])

    def model(dtype):
        return ph.CramerLundberg(layer(dtype), rate, case["unit"])

    rate = np.float32(case["unit"] / layer(float).mean() / (1 + case["loading"]))
    far = np.float32(law_of(case, tail, float).isf(case["remoteness"]))
    terms, horizon = (far, far * case["narrowness"]), case["claims_in_horizon"] / rate
    # A quantile may lie on an atom, where the last digit of the point decides which side it is on.
    x = np.float32(1.001 * total(float).isf(CHANCES))
    u = np.float32(model(float).required_capital(CHANCES))
    mean = float(layer(float).mean())
    return {
        "Layer: mean": lambda dtype: layer(dtype, *terms).mean(),
        "Layer: var": lambda dtype: layer(dtype, *terms).var(),
        "Layer: stop_loss": lambda dtype: layer(dtype, *terms).stop_loss(terms[1] / 2),
        "Layer: sf": lambda dtype: layer(dtype, *terms).sf(terms[1] / 2),
        "Total: sf": lambda dtype: total(dtype).sf(x),
        "Total: cdf": lambda dtype: total(dtype).cdf(x),
        "Total: stop_loss": lambda dtype: total(dtype).stop_loss(x),
        "Total: isf": lambda dtype: total(dtype).isf(CHANCES),
        "Ruin": lambda dtype: model(dtype).ruin_probability(u),
        # A capital near zero has no relative accuracy, so it is judged beside a mean claim.
        "Ruin: required_capital": lambda dtype: model(dtype).required_capital(CHANCES) + mean,
        "Ruin within a horizon, absolute": lambda dtype: model(dtype).ruin_probability(u, horizon),
    }


def main(cases=120, only=""):
    """So many cases on each clock, for the quantities whose name contains `only`."""
    rng, errors = np.random.default_rng(0), defaultdict(list)
    for tail in TAILS:
        for _ in range(cases):
            for name, call in calls(draw(rng, tail), tail).items():
                if only not in name:
                    continue
                single, double = (np.atleast_1d(call(dtype)) for dtype in (np.float32, float))
                assert single.dtype == np.float32
                size = 1 if "absolute" in name else np.maximum(double, LEAST)
                error = np.where(single == double, 0, np.abs(single - double) / size)
                # An unknown reference is marked by -1, and a result that float32 refuses by NaN.
                errors[name].append(np.where(np.isnan(double), -1, error))
        jax.clear_caches()
    print(f"{cases} cases on each of {len(TAILS)} clocks. Share given at probabilities", *CHANCES)
    for name, found in errors.items():
        found = np.array(found)
        given = (found >= 0).sum(0) / (found != -1).sum(0)
        print(f"{name:34}worst {np.nanmax(found):.1e}  ", *(f"{share:5.0%}" for share in given))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", category=RuntimeWarning)
    main(only=" ".join(sys.argv[1:]))
