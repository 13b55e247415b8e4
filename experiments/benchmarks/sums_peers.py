"""A treaty with GEMAct, or three lines with aggregate, for each row of a CSV file.

It runs in the peers' own environment, and prints the seconds for a row and then the answers.
"""

import sys
import time

import numpy as np


def treaty(index, count):
    import gemact

    layer = gemact.Layer(
        deductible=100, cover=200, aggr_deductible=100, n_reinst=2, reinst_percentage=1.0
    )
    model = gemact.LossModel(
        frequency=gemact.Frequency(dist="poisson", par={"mu": count}),
        severity=gemact.Severity(dist="pareto2", par={"scale": 100, "shape": index}),
        policystructure=gemact.PolicyStructure(layers=layer),
        aggr_loss_dist_method="fft",
        sev_discr_method="massdispersal",
        n_sev_discr_nodes=1001,
        n_aggr_dist_nodes=2**14,
    )
    return model.pure_premium_dist[0]


def three_lines(index, count):
    import aggregate

    program = f"""port book
        agg small {10 * count} claims sev 1 * expon poisson
        agg large {count} claims sev 6 * lomax {index + 1} poisson
        agg capped {4 * count} claims 20 xs 0 sev 2 * lomax {index} poisson"""
    book = aggregate.build(program, update=False)
    book.update(log2=16, bs=1 / 32, normalize=False, add_exa=False, approximation="exact")
    return book.q(0.995)


if __name__ == "__main__":
    job = {"treaty": treaty, "three_lines": three_lines}[sys.argv[1]]
    rows = np.loadtxt(sys.argv[2], delimiter=",", skiprows=1).tolist()
    job(*rows[0])
    start = time.perf_counter()
    answers = [job(*row) for row in rows]
    print((time.perf_counter() - start) / len(rows), *answers)
