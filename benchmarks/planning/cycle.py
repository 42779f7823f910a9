"""A gene whose rates of transcription and of decay differ in each phase of the cell cycle.

Synchronised cells are fixed at a few times, and read for their phase and their mRNA. Each phase has three
rates, so the problem comes in any size. This module uses only what release 0.1.0 has.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import cmeframework as cme

TIMES = [0.3, 0.6, 1.0, 1.5]  # in cycles
PRIOR_WIDTH = 0.5  # of each logarithm


def network(phases: int) -> cme.ReactionNetwork:
    """At the medians of the priors."""
    reactions, values = [], {}
    for k in range(phases):
        reactions += [
            cme.Reaction(f"P{k} -> P{(k + 1) % phases}", rate=f"advance{k}"),
            cme.Reaction(f"P{k} -> P{k} + M", rate=f"make{k}"),
            cme.Reaction(f"P{k} + M -> P{k}", rate=f"decay{k}"),
        ]
        values |= {f"advance{k}": float(phases), f"make{k}": 25.0, f"decay{k}": 5.0}
    return cme.ReactionNetwork({**{f"P{k}": int(k == 0) for k in range(phases)}, "M": 0}, values, reactions)


def estimator(size: int, method: str = "auto", **options: Any) -> cme.PosteriorEstimator:
    """Of so many parameters. It starts at the medians of their priors."""
    model = network(-(-size // 3))
    priors = {name: stats.lognorm(PRIOR_WIDTH, scale=x) for name, x in list(model.parameters.items())[:size]}
    integrator = cme.TimeIntegrator(cme.StateSpace(model), threads=1)
    noise = cme.ExactObservation(list(model.species))
    return cme.PosteriorEstimator(integrator, cme.ParameterSpace(priors), noise, method, **options)


def simulated(size: int, seed: int, cells: int = 250) -> tuple[pd.Series, pd.DataFrame]:
    """Parameters from the prior, and so many cells at each time."""
    posed, rng = estimator(size), np.random.default_rng(seed)
    truth = pd.Series(posed.priors.sample(1, rng)[0], list(posed.priors.names))
    model = posed.integrator.network.with_parameters(**truth)
    return truth, cme.simulate_data(model, posed.observation, TIMES, cells=cells, seed=rng)
