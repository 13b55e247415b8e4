"""Checks, batching, compiling, loops and roots. Nothing here knows of distributions."""
