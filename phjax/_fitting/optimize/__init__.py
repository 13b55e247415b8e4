"""Local optimisation: from given starting points to the nearest maxima of the likelihood."""
