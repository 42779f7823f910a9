"""The baselines, which run on release 0.1.0: `python release.py TASK FILE`, with that release on the path.

Each reads cells from FILE, and prints its results as JSON.
"""

from __future__ import annotations

import json
import sys
import time
import warnings
from pathlib import Path
from runpy import run_path
from typing import Any

import numpy as np
import pandas as pd

import cmeframework as cme

HERE = Path(__file__).parent
EVALUATIONS = 20_000  # a twentieth of its default
_STEP, _COUNTS = 1e-3, 600  # of the logarithms; and more than a cell can hold


def chains(cells: pd.DataFrame, size: int = 30, evaluations: int = EVALUATIONS) -> dict[str, Any]:
    estimator = run_path(str(HERE / "cycle.py"))["estimator"](size, "mcmc", max_evaluations=evaluations)
    estimator.log_likelihood(cme.Snapshots(cells), {})  # compiles
    began = time.process_time()
    posterior = estimator.fit(cme.Snapshots(cells))
    return {
        "seconds": time.process_time() - began,
        "mean": posterior.mean().tolist(),
        "reported": posterior.error.mean,
        "log_evidence": posterior.log_evidence,
        "r_hat": max(posterior.stats["r_hat"].values()),
    }


def information(cells: pd.DataFrame) -> dict[str, Any]:
    """Of the DUSP1 cells, by central differences of `solve`."""
    network, sizes = run_path(str(HERE.parent / "networks.py"))["dusp1"](), cells["time"].value_counts()

    def laws(times: Any, **values: float) -> np.ndarray:
        space = cme.StateSpace(network.with_parameters(**values))
        solution = cme.TimeIntegrator(space, initial="stationary", threads=1).solve(times)
        marginals = [solution.at(x).marginal("rna_nuclear") for x in times]
        return np.array([np.pad(x, (0, _COUNTS - len(x))) for x in marginals])

    laws([1.0])  # compiles
    began, times = time.process_time(), list(sizes.index)
    middle, slopes = laws(times), []
    for name, value in network.parameters.items():
        lowered, raised = (laws(times, **{name: value * np.exp(step)}) for step in (-_STEP, _STEP))
        slopes.append((raised - lowered) / (2 * _STEP))
    weights = sizes.to_numpy()[:, None] * (middle > 1e-8) / (middle + 1e-300)
    matrix = np.einsum("itn,jtn,tn->ij", slopes, slopes, weights)
    return {"seconds": time.process_time() - began, "log_determinant": np.linalg.slogdet(matrix)[1]}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps({"chains": chains, "information": information}[sys.argv[1]](pd.read_csv(sys.argv[2]))))
