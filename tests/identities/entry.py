"""An entry of the table: seeded inputs, what is asked of them, and the identities that hold."""

from functools import cache
from types import SimpleNamespace

import jax
import numpy as np
from identities.inputs import Random


class Entry:
    """One public class or function, with one form of its input.

    A subclass writes `draw`, `build`, `queries` and `check`. Its parameters are arrays of floats.
    One of them is the `unit`, and every query divides by it, so that no result depends on it.

    Attributes:
        name: It seeds the inputs and labels the recorded results, so it never changes.
        classes: The public classes of which this entry uses members.
        helpers: Functions that use members of those classes on its behalf.
        cases: How many inputs are drawn.
        accuracy: The relative and the absolute error that the manual allows in float64.
        accuracies: The same for single queries.
        float32: The same in float32, or `None` if the entry is not held to it.
        pure: Whether queries are run under `jit`, `vmap` and `grad`. A driver's cannot be.
        transformed: The queries that are run so, and in float32; `None` for all. Compiling is most
            of the cost, so entries that differ only in a clock share the queries out among them.
        step: The relative step of the differences that a gradient is compared with.
        constant: Parameters that take no derivative, such as counts.
        drawn: Queries that return random draws. They are not recorded, and take no derivative.
        batched: A query that is asked of a batch, if `build` takes parameters with a batch axis.
    """

    classes = ()
    helpers = ()
    cases = 4
    accuracy = (1e-10, 0.0)
    accuracies = {}
    float32 = (5e-4, 0.0)
    pure = True
    transformed = None
    step = 1e-4
    constant = ()
    drawn = ("sample", "simulate")
    batched = None

    def __init__(self, name, **settings):
        self.name = name
        vars(self).update(settings)

    def draw(self, random):
        """The parameters of one case, by name."""
        raise NotImplementedError

    def build(self, p):
        """The subject: a law, a model or a result."""
        raise NotImplementedError

    def queries(self, subject, p):
        """By name, functions without arguments that each return an array."""
        raise NotImplementedError

    def check(self, subject, p, r):
        """Assert the identities, given the results `r` of the queries."""
        raise NotImplementedError

    def parameters(self, case):
        drawn = {"unit": 1.0} | self.draw(Random(self.name, case))
        return {name: np.asarray(value, float) for name, value in drawn.items()}

    def results(self, parameters, names=None):
        """The results of the queries with these names, or of all."""
        p = SimpleNamespace(**parameters)
        queries = self.queries(self.build(p), p)
        return {name: queries[name]() for name in queries if names is None or name in names}

    @cache  # noqa: B019
    def case(self, number):
        """The subject, the parameters and the eager results of a case."""
        p = SimpleNamespace(**self.parameters(number))
        subject = self.build(p)
        queries = self.queries(subject, p)
        return subject, p, {name: np.asarray(query()) for name, query in queries.items()}

    def repeatable(self, names):
        """Those of the names that are not random draws."""
        return [name for name in names if name not in self.drawn]

    def tolerance(self, query):
        return self.accuracies.get(query, self.accuracy)

    def assert_agree(self, found, expected, label):
        """Two sets of results are each within the promised accuracy of one truth."""
        for name in self.repeatable(expected):
            relative, absolute = self.tolerance(name)
            close(found[name], expected[name], 2 * relative, 2 * absolute, f"{name}, {label}")


def close(found, expected, relative=1e-10, absolute=0.0, label=""):
    """Equal within a tolerance. A NaN equals nothing."""
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    np.testing.assert_allclose(found, expected, relative, absolute, False, label)


def at_most(smaller, larger, relative=1e-10, absolute=0.0):
    smaller, larger = np.asarray(smaller), np.asarray(larger)
    assert (smaller <= larger + relative * np.abs(larger) + absolute).all(), (smaller, larger)


def integral(function, start, end, halvings=56):
    """Gauss's rule, on panels that shrink towards the start by halves and are short at the end."""
    edges = start + (end - start) * np.r_[0, 0.5 ** np.arange(halvings, 3, -1), np.arange(1, 9) / 8]
    nodes, weights = np.polynomial.legendre.leggauss(32)
    widths = np.diff(edges)[:, None]
    x = edges[:-1, None] + widths * (nodes + 1) / 2
    # Rows of 32 points run in the program that the queries have compiled.
    return (np.array([function(row) for row in x]) * widths * weights / 2).sum()


def check_twins(batch, member):
    """A batch of two equal members."""
    assert batch.batch_shape == (batch.__len__(),) == (2,)
    for one in (batch.__getitem__(1), *batch.__iter__()):
        jax.tree.map(close, one, member)


def key():
    return jax.random.key(0)
