"""The one form of an absorbing Markov chain, from the families down to the kernel."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.linear import subgenerator


class Chain(NamedTuple):
    """A chain on p phases and then one absorbing state, s = p + 1 states in all.

    The atom and the exits are what `starts` and the rows of `jumps` lack, but they are never found
    by that subtraction: a tiny one would be lost, and so would a derivative beside a closed one.
    The kernel takes every entry as a variable of its own.

    Attributes:
        starts: The law of the first state: pi, and last the atom.
        jumps: The rates T with their diagonal, or in whole time the probabilities P.
        exits: The rates, or probabilities, of absorption.
    """

    starts: Float[Array, "*batch s"]
    jumps: Float[Array, "*batch p p"]
    exits: Float[Array, "*batch p"]

    @classmethod
    def of(cls, starts: Array, jumps: Array, exits: Array, discrete: bool = False) -> "Chain":
        """From weights, whatever rounding they have gathered. A rate's diagonal is not read."""
        starts = starts / starts.sum(-1, keepdims=True)
        if discrete:
            totals = jumps.sum(-1) + exits
            return cls(starts, jumps / totals[..., None], exits / totals)
        return cls(starts, subgenerator(jumps, exits), exits)

    @property
    def pi(self) -> Float[Array, "*batch p"]:
        """The chance of starting in each phase."""
        return self.starts[..., :-1]

    @property
    def atom(self) -> Float[Array, "*batch"]:
        """The chance of starting absorbed."""
        return self.starts[..., -1]

    @property
    def is_valid(self) -> Bool[Array, ""]:
        """For a single chain: whether it is free of NaN."""
        return ~(
            jnp.isnan(self.starts).any() | jnp.isnan(self.jumps).any() | jnp.isnan(self.exits).any()
        )

    def marked(self, rates: Float[Array, " p"]) -> "Chain":
        """For a single chain: one that is absorbed by the first mark, if marks come at these rates.

        They must be too low to strike twice. The old absorbing state becomes an ordinary one.
        """
        return Chain(jnp.pad(self.starts, (0, 1)), self.matrix(), jnp.pad(rates, (0, 1)))

    def matrix(self, discrete: bool = False) -> Float[Array, "s s"]:
        """For a single chain: its generator, or its transition matrix, over all states."""
        last = (jnp.arange(len(self.starts)) == len(self.exits)) & discrete
        rows = jnp.concatenate([self.jumps, self.exits[:, None]], axis=1)
        return jnp.concatenate([rows, last[None].astype(rows.dtype)])
