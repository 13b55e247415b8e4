"""How accurate ruin and totals are on each clock, against the routes of `slow_routes`."""

import jax
import numpy as np
import slow_routes

import phjax as ph

jax.config.update("jax_enable_x64", True)

WEIGHTS, RATES = np.array([0.7, 0.3]), np.array([9.0, 3.5])
LOADINGS = np.array([0.01, 0.2, 2.0])
CLOCKS = {
    "pareto": (lambda z, p: np.log1p(z), [1.0]),
    "burr": (lambda z, p: np.logaddexp(0, p * np.log(z)), [0.6, 6.0]),
    "lognormal": (lambda z, p: np.log1p(z) ** p, [1.5]),
    "weibull": (lambda z, p: np.minimum(z, 1e30) ** p, [0.4, 4.0]),
    "gompertz": (lambda z, p: np.expm1(np.minimum(z, 100)), [1.0]),
}


def errors(found, expected):
    """The worst relative error down to 1e-8, and the worst absolute one below."""
    large, gaps = expected >= 1e-8, np.abs(np.asarray(found) - expected)
    return f"{(gaps[large] / expected[large]).max():.0e} | {gaps[~large].max(initial=0):.0e}"


def study(tail, clock, power, cap=None, rates=RATES):
    def sf(x):
        return np.exp(-np.multiply.outer(clock(x, power), rates)) @ WEIGHTS

    def pdf(x):
        times = clock(np.multiply.outer(x, 1 + 1e-3 * np.array([-2, -1, 0, 1, 2])), power)
        slope = times @ np.array([1, -8, 0, 8, -1]) / (12e-3 * x)
        return slope * (np.exp(-np.multiply.outer(times[..., 2], rates)) @ (WEIGHTS * rates))

    law = ph.InhomogeneousPhaseType(ph.hyperexponential(WEIGHTS, rates), tail, 1.0, power)
    law, top = ph.Layer(law, limit=cap or np.inf) if cap else law, cap or 1e90
    mean = slow_routes.integral(sf, 0, top)
    capitals, paces = mean * np.geomspace(0.01, 1e6, 49), 1 / (mean * (1 + LOADINGS))
    model = ph.CramerLundberg(law, paces)
    expected = np.array([slow_routes.ruin(sf, pace, capitals, top) for pace in paces])
    if cap or tail == "gompertz" or (tail == "weibull" and power > 1):
        # Collocation is unstable on a panel over which ruin falls by many powers of ten.
        far = np.array([slow_routes.far_ruin(sf, pace, capitals, cap or 4) for pace in paces])
        expected = np.where((far < 1e-8) & (capitals > 10 * (cap or 1)), far, expected)
    cells = [errors(model.ruin_probability(capitals), expected)]

    step = 2.0 ** np.round(np.log2(mean / 24))
    capitals, income = step * np.array([0, 32, 256]), 256 * step
    expected = [
        [slow_routes.ruin_by(lambda x: sf(x) * (x < top), pace, u, income, step) for u in capitals]
        for pace in paces
    ]
    cells.append(
        f"{np.abs(model.ruin_probability(capitals, income) - np.array(expected)).max():.0e}"
    )

    capitals, incomes = (
        mean * np.array([30, 100, 300, 1e3, 1e4, 1e6]),
        mean * 100.0 ** np.arange(1, 5),
    )
    expected, doubt = slow_routes.ruin_by_far(sf, paces, capitals, incomes, top)
    gap = np.abs(model.ruin_probability(capitals[:, None], incomes) - expected).max()
    cells.append(f"{gap:.0e} ({doubt:.0e})")

    if not cap and rates is RATES:
        points, counts = mean * np.geomspace(0.01, 1e6, 49), [(0.5, 0.5), (20, 20), (10, 40)]
        expected = np.array([slow_routes.total_sf(pdf, *n, points, 1e11) for n in counts])
        cells.append(errors(ph.AggregateLoss(law, *np.transpose(counts)).sf(points), expected))
    name = f"{tail}, power {power:g}" + (f", limit {cap:g}" if cap else "")
    name += "" if rates is RATES else f", index {min(rates):g}"
    print("|", " | ".join([name, *cells]), "|", flush=True)


print("| Claims | Ruin | Below 1e-8 | Horizon | Far out (its doubt) | Total's sf | Below 1e-8 |")
for tail, (clock, powers) in CLOCKS.items():
    for power in powers:
        study(tail, clock, power)
study("pareto", CLOCKS["pareto"][0], 1.0, cap=0.25)
study("pareto", CLOCKS["pareto"][0], 1.0, cap=16.0)
study("pareto", CLOCKS["pareto"][0], 1.0, rates=np.array([9.0, 1.3]))

points = np.array([0.3, 1.5, 1.51, 2.99, 3.0, 7.0, 12.0, 16.5, 21.0, 30.0])
expected = np.array([slow_routes.capped_exponential_total_sf(1.5, 3.0, x) for x in points])
found = ph.AggregateLoss(ph.Layer(ph.exponential(1.0), limit=1.5), 3.0).sf(points)
print("| exponential, limit 1.5 | | | | |", errors(found, expected), "|")
