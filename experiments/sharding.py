"""Observations, chains and draws, each spread over several devices. Here: four on the CPU."""

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import phjax as ph

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)

rows = NamedSharding(Mesh(jax.devices(), "rows"), PartitionSpec("rows"))
claims = np.random.default_rng(0).lognormal(size=200_000)
start = ph.coxian([2.0, 1.0, 0.3], [0.6, 0.3])

# Each device sums over its own observations, and only the small statistics travel.
together = ph.em_step(start, jax.device_put(claims, rows))
print("EM step, against one device:", np.abs(together.T - ph.em_step(start, claims).T).max())

posterior = ph.gibbs(jax.random.key(0), claims[:200], 2, thin=5, devices=jax.devices())
print(posterior)

# The leading axis of the draws is the chain, so each device evaluates one chain.
model = ph.CramerLundberg(jax.device_put(posterior.draws, rows), arrival_rate=0.4)
ruin = model.ruin_probability(np.linspace(0, 20, 50))
print("Ruin:", ruin.shape, "in shards of", ruin.addressable_shards[0].data.shape)
