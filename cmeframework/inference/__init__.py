"""From measurements to hidden states and to the posterior of the parameters."""

from cmeframework.inference.data import Experiment, Snapshots
from cmeframework.inference.estimator import PosteriorEstimator
from cmeframework.inference.observation import ObservationModel
from cmeframework.inference.observation_data import simulate_data
from cmeframework.inference.observation_models import (
    BinomialObservation,
    ExactObservation,
    GaussianObservation,
    LogNormalObservation,
    PoissonObservation,
)
from cmeframework.inference.point_estimate import PointEstimate
from cmeframework.inference.posterior import Posterior
from cmeframework.inference.prediction import HiddenStates, Predictive
from cmeframework.inference.smoother import Smoother
from cmeframework.inference.smoothing_process import SmoothedProcess
from cmeframework.inference.smoothing_results import StateEstimate, StateEstimates

__all__ = [
    "BinomialObservation",
    "ExactObservation",
    "Experiment",
    "GaussianObservation",
    "HiddenStates",
    "LogNormalObservation",
    "ObservationModel",
    "PointEstimate",
    "PoissonObservation",
    "Posterior",
    "PosteriorEstimator",
    "Predictive",
    "SmoothedProcess",
    "Smoother",
    "Snapshots",
    "StateEstimate",
    "StateEstimates",
    "simulate_data",
]
