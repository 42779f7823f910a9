"""Monod's point estimate of the bursts job, by the calls and defaults of its `optimize_gene`.

It runs as a script in an environment of its own, and prints its CPU seconds and the estimate:

    python -m benchmarks.cells.peer_monod neurons_40_genes.csv Ccdc88a
"""

import sys
import time

import numpy as np
from monod.cme_toolbox import CMEModel
from scipy import optimize

_LOWER, _UPPER = np.log10([0.1, 0.01, 0.01]), np.log10([1000, 100, 100])
_PADDING, _ITERATIONS = 10, 10  # Monod's defaults


def main(path: str, gene: str) -> None:
    table = np.genfromtxt(path, delimiter=",", names=True)
    u, s = counts = np.array([table[f"{gene}_{layer}"] for layer in ("unspliced", "spliced")], dtype=int)
    model, began = CMEModel("Bursty", "None"), time.process_time()
    pairs, cells = np.unique(counts.T, axis=0, return_counts=True)
    moments = {"U_mean": u.mean(), "S_mean": s.mean(), "U_var": u.var(), "S_var": s.var()}
    found = optimize.minimize(
        lambda x: model.eval_model_kld(x, counts.max(axis=1) + _PADDING, None, (pairs, cells / len(u))),
        model.get_MoM(moments, _LOWER, _UPPER),
        bounds=optimize.Bounds(_LOWER, _UPPER),
        options={"maxiter": _ITERATIONS},
    )
    print(time.process_time() - began, *10**found.x)


if __name__ == "__main__":
    main(*sys.argv[1:])
