"""Time phjax against its peers, in float64, on whichever backend JAX picks.

Name parts to run only those: python experiments/benchmark.py baseline peers
"""

import os
import sys

import jax
from benchmarks import (
    any_claims,
    arrivals,
    baseline,
    cliffs,
    first_calls,
    others,
    peers,
    pipelines,
    posterior,
    refits,
    regression,
    scaling,
    sums,
    tails,
    warm,
)

PARTS = {
    "baseline": baseline.run,
    "peers": peers.run,
    "first_calls": first_calls.run,
    "warm": warm.run,
    "pipelines": pipelines.run,
    "posterior": posterior.run,
    "cliffs": cliffs.run,
    "scaling": scaling.run,
    "any_claims": any_claims.run,
    "sums": sums.run,
    "tails": tails.run,
    "regression": regression.run,
    "refits": refits.run,
    "arrivals": arrivals.run,
    "others": others.run,
}

if __name__ == "__main__":
    chosen = sys.argv[1:] or list(PARTS)
    if not set(chosen) <= set(PARTS):
        sys.exit(f"The parts are: {', '.join(PARTS)}")
    os.environ["PHJAX_CACHE_DIR"] = ""  # A first call is timed with nothing stored.
    device = jax.devices()[0]
    print(
        f"JAX {jax.__version__} on {device.platform} ({device.device_kind}), {os.cpu_count()} cores"
    )
    jax.jit(jax.numpy.sin)(1.0)  # The compiler's own start-up is charged to nobody.
    for part in chosen:
        PARTS[part]()
