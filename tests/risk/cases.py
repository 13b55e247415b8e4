"""Models that the tests share. They keep to few shapes, because each new one compiles."""

import chance
import numpy as np

import phjax as ph

KEY = chance.key()
CAPITALS = np.array([0.0, 0.5, 2.0, 6.0])
REGIMES = np.array([[-0.2, 0.2], [0.5, -0.5]])


def claims():
    """Dense, with an atom, and of mean 0.55."""
    return ph.PhaseType([0.5, 0.3], [[-2.0, 0.5], [0.7, -1.5]])


def waits():
    """With an atom too, and of mean 0.84."""
    return ph.PhaseType([0.7, 0.2], [[-2.0, 1.5], [0.2, -1.6]])


def gerber_claims():
    """At arrival rate 3 and premium 1, ruin is (24 exp(-u) + exp(-6u)) / 35."""
    return ph.hyperexponential([0.5, 0.5], [3.0, 7.0])


def exponential(rate):
    """An exponential in two phases, of which the slower is never entered."""
    return ph.hyperexponential([1.0, 0.0], [rate, rate / 10])


def cramer_lundberg(premium=1.0):
    return ph.CramerLundberg(claims(), 1.2, premium)


def sparre_andersen(premium=1.0):
    return ph.SparreAndersen(claims(), waits(), premium)


def markov_modulated(premium=1.0):
    return ph.MarkovModulated(claims(), REGIMES, [0.8, 2.5], [premium, 1.2 * premium], [0.3, 0.7])


MODELS = [cramer_lundberg, sparre_andersen, markov_modulated]
