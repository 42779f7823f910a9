"""A pure birth process, counted exactly. With a Gamma prior, its posterior is a Gamma law."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import gammaln

import cmeframework as cme

TIMES, COUNTS = np.arange(1.0, 9), np.array([3, 4, 8, 10, 11, 15, 17, 20])
DATA = pd.DataFrame({"time": TIMES, "X": COUNTS})
PRIOR = stats.gamma(3)
EXACT = stats.gamma(3 + COUNTS[-1], scale=1 / (1 + TIMES[-1]))


def births():
    return cme.ReactionNetwork({"X": 0}, {"k": 2.0}, [cme.Reaction("0 -> X", rate="k")])


def estimator(prior=PRIOR, bounds=None, noise=None, **options):
    integrator, priors = (
        cme.TimeIntegrator(cme.StateSpace(births())),
        cme.ParameterSpace({"k": prior}, bounds),
    )
    return cme.PosteriorEstimator(integrator, priors, noise or cme.ExactObservation(["X"]), **options)


def exact_log_evidence(scale=1.0):
    shape, steps = 3 + COUNTS[-1], np.diff(COUNTS, prepend=0)
    normalisers = gammaln(3) + 3 * np.log(scale) + gammaln(steps + 1).sum()
    return gammaln(shape) - shape * np.log(1 / scale + TIMES[-1]) - normalisers
