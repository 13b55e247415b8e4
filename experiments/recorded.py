"""Ways in which a sample may come to be recorded, for values with a median near 1."""

import numpy as np

import phjax as ph

FORMS = (
    "exact",
    "censored and truncated",
    "right-truncated",
    "grouped",
    "rounded",
    "inspected",
    "current status",
    "below detection",
    "with zeros",
    "counts",
)


def recorded(form, draw, size, rng):
    """So many recorded values of the law that `draw(size)` samples."""
    x = draw(10 * size)
    if form == "censored and truncated":  # deductibles, and limits above them
        left = rng.choice([0, 0.1, 0.3], len(x))
        x, left = x[x > left][:size], left[x > left][:size]
        limit = 0.3 + rng.exponential(4, size)
        return ph.Observations(np.minimum(x, limit), censored=x > limit, left_truncation=left)
    if form == "right-truncated":
        right = rng.uniform(1, 6, len(x))
        return ph.Observations(x[x < right][:size], right_truncation=right[x < right][:size])
    x = x[:size]
    if form == "grouped":
        edges = np.array([0, 0.2, 0.5, 1, 1.5, 3, np.inf])
        cells = np.searchsorted(edges, x)
        return ph.Observations(edges[cells - 1], upper=edges[cells])
    if form == "rounded":
        lower = np.floor(x / 0.3) * 0.3
        return ph.Observations(lower, upper=lower + 0.3)
    if form == "inspected":  # every half unit, from one of three first visits
        first = rng.choice([0.1, 0.25, 0.45], size)
        upper = first + np.ceil((x - first) / 0.5) * 0.5
        return ph.Observations((upper - 0.5).clip(0), upper=upper)
    if form == "current status":
        visit = rng.choice([0.3, 0.6, 1, 1.5, 2.5], size)
        return ph.Observations(
            np.where(x > visit, visit, 0), upper=np.where(x > visit, np.inf, visit)
        )
    if form == "below detection":
        limit = rng.choice([0.1, 0.4], size)
        return ph.Observations(np.where(x > limit, x, 0), upper=np.maximum(x, limit))
    if form == "with zeros":
        return x * (rng.random(size) < 0.8)
    return np.ceil(3 * x) if form == "counts" else x
