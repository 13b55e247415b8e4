"""A fit that is found again, as a pure function of its data, and all that stands on that."""
