"""Random changes to the table of a chain, which take a search from one local maximum to another."""

import numpy as np

from ..parameters.tables import bypass_phase, select_phases


def add_noise(rng: np.random.Generator, table: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """The `allowed` entries of a table, with a random share of each row spread over all of them.

    A zero would stay zero in every solver, so this is what opens the entries of a structure.
    """
    share = 10 ** rng.uniform(-2.5, -0.3)  # from 0.3% to a half
    # The cube lets a few entries take most of the noise, as maxima are sparse. None gets nothing.
    noise = (1e-3 + rng.exponential(size=table.shape) ** 3) * allowed
    totals = table.sum(-1, keepdims=True)
    return (1 - share) * table * allowed + share * totals * noise / noise.sum(-1, keepdims=True)


def relocate_phase(
    rng: np.random.Generator, table: np.ndarray, among: np.ndarray, in_series: bool
) -> np.ndarray:
    """A table in which one random phase is taken out, and used to split another in two.

    Both are drawn from `among`, a range of neighbouring phases. The two parts of the split phase
    are passed one after the other if `in_series`, and are otherwise alternatives.
    """
    if len(among) < 2:
        return table
    spare, split = rng.choice(among, 2, replace=False)
    table = bypass_phase(table, spare)
    # An even split makes an Erlang law. An uneven one, down to 3%, adds a new scale of time.
    share = 0.5 if rng.random() < 0.5 else 10 ** rng.uniform(-1.5, 0)
    if in_series:
        # The spare phase takes `share` of the mean time, and the other keeps at least 0.3 of it.
        rate = table[split + 1].sum()
        table[spare + 1] = table[split + 1] / share
        table[split + 1] = 0
        table[split + 1, spare] = rate / max(1 - share, 0.3)
    else:
        # The spare phase takes part of all that enters, and is up to ten times faster or slower.
        table[:, spare] = share / 2 * table[:, split]
        table[:, split] *= 1 - share / 2
        table[spare + 1] = table[split + 1] * 10 ** rng.uniform(-1, 1)
    # Right behind the split phase, the spare one keeps a canonical chain canonical.
    order = [phase for phase in range(len(table) - 1) if phase != spare]
    order.insert(order.index(split) + 1, spare)
    return select_phases(table, order)
