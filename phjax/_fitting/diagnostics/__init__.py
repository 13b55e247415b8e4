"""Whether a maximum of the likelihood exists, and what it can be trusted to say."""
