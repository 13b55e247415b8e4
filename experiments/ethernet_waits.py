"""The waits that fitted arrival processes predict, beside those of the replayed trace.

The trace is of 1000 Ethernet packets at Bellcore on 29 August 1989. It comes with the R package
mapfit, which must be installed. Services are exponential, and there is one server.
"""

import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from benchmarks.peers import dataset, installed

import phjax as ph

jax.config.update("jax_enable_x64", True)

if not installed("mapfit"):
    print("The R package mapfit is missing, and with it the trace.")
    sys.exit()
gaps = 1000 * dataset("mapfit", "BCpAug89")  # in milliseconds
LOADS = np.array([0.5, 0.8])
REPLAYS = 200


def replayed(gaps, load):
    """Lindley's recursion from an empty queue, for each row of gaps, with services of its own."""
    mean_service = load * gaps.mean(1, keepdims=True)
    steps = mean_service * np.random.default_rng(0).exponential(size=gaps.shape) - gaps
    walk = np.pad(steps[:, 1:], ((0, 0), (1, 0))).cumsum(1)
    return walk - np.minimum.accumulate(walk, axis=1)


fits = {f"{states} states": ph.fit_arrivals(gaps, states) for states in (2, 3, 5)}
processes = {"renewal, 5 phases": ph.superpose(ph.fit(gaps, 5).distribution)}
processes |= {name: fit.process for name, fit in fits.items()}

figure, axes = plt.subplots(1, 3, figsize=(14, 3.8), layout="constrained")
ph.plots.autocorrelation(fits["5 states"], label="5 states", ax=axes[0])
for load, ax in zip(LOADS, axes[1:], strict=True):
    once = replayed(np.tile(gaps, (REPLAYS, 1)), load)
    looped = replayed(np.tile(gaps, (1, REPLAYS)), load)  # Stationary, as a `Queue` is.
    t = np.linspace(0, np.quantile(looped, 0.999), 100)
    ax.semilogy(t, [np.mean(looped > time) for time in t], "k", label="the trace, in a loop")
    print(f"\nWaits in ms at a load of {load}: the mean, the 99% quantile, and 95% of the means of")
    print("single traces as short as this one")
    for name, waits in {"the trace, once": once, "in a loop": looped}.items():
        print(f"  {name:18}{waits.mean():7.1f}{np.quantile(waits, 0.99):7.1f}")
    for name, process in processes.items():
        wait = ph.Queue(process, ph.exponential(process.rate / load)).waiting_time()
        traces = np.reshape(process.sample(jax.random.key(0), REPLAYS * len(gaps)), (REPLAYS, -1))
        low, high = np.quantile(replayed(np.asarray(traces), load).mean(1), [0.025, 0.975])
        print(f"  {name:18}{wait.mean():7.1f}{wait.quantile(0.99):7.1f}  [{low:.1f}, {high:.1f}]")
        ax.semilogy(t, wait.sf(t), label=name)
    ax.set(title=f"Load {load}", xlabel="wait (ms)", ylabel="P(longer wait)", ylim=(1e-3, 1))
    ax.legend()
Path("results").mkdir(exist_ok=True)
figure.savefig("results/ethernet_waits.png", dpi=110)
