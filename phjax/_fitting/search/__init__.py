"""Global optimisation: the best of many local maxima. Start reading at `search.py`."""
