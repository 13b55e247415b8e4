"""Clocks, which turn the size of a loss into the time of a chain, and integrals along them."""
