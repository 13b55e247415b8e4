"""The log-likelihood of any `Observations`, in the plainest way."""

import numpy as np
from reference import scipy_expm

CLOCKS = {
    "pareto": lambda z, k: (np.log1p(z), 1 / (1 + z)),
    "burr": lambda z, k: (np.logaddexp(0, k * np.log(z)), k / z / (1 + z**-k)),
    "lognormal": lambda z, k: (np.log1p(z) ** k, k * np.log1p(z) ** (k - 1) / (1 + z)),
    "weibull": lambda z, k: (z**k, k * z ** (k - 1)),
    "gompertz": lambda z, k: (np.expm1(z), np.exp(z)),
}


@np.errstate(all="ignore")
def scipy_log_likelihood(law, data):
    base = getattr(law, "base", law)
    pi, T, exits = (np.asarray(part) for part in (base.pi, base.T, base.exit_rates))
    x = np.asarray(getattr(data, "x", data), float)
    upper, weights, left, right = (
        np.broadcast_to(default if (given := getattr(data, name, None)) is None else given, x.shape)
        for name, default in dict(
            upper=x, weights=1, left_truncation=0, right_truncation=np.inf
        ).items()
    )

    def clock(x):
        if base is law:
            return x, 1
        time, rate = CLOCKS[law.tail](x / float(law.unit), float(law.power))
        return time, rate / float(law.unit)

    Q = np.block([[T, exits[:, None]], [np.zeros(len(T) + 1)]])

    def moved(times):
        distinct, index = np.unique(np.where(times < np.inf, times, 0), return_inverse=True)
        return scipy_expm(Q * distinct[:, None, None])[index, :-1]

    def between(low, high):
        """Alive at the lower end, and absorbed within the width. From zero, the atom too."""
        first, last = clock(low)[0], clock(high)[0]
        absorbed = np.where((last < np.inf)[:, None], moved(last - first)[:, :, -1], 1)
        return ((pi @ moved(first)[:, :, :-1]) * absorbed).sum(1)

    atom, (time, rate) = float(base.atom), clock(x)
    low, high = np.maximum(x, left), np.minimum(upper, right)
    events = between(low, high) + atom * ((low == 0) & (upper < np.inf))
    events = np.where((x == upper) & (x > 0), pi @ moved(time)[:, :, :-1] @ exits * rate, events)
    logs = np.log(events / (between(left, right) + atom * (left == 0)))
    return weights[weights > 0] @ logs[weights > 0]
