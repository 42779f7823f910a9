"""From measurements to hidden states and to the posterior of the parameters."""

from cmeframework.inference.data.tables import Experiment, Snapshots
from cmeframework.inference.design.planner import Design
from cmeframework.inference.design.profile import Profile
from cmeframework.inference.each import Fits
from cmeframework.inference.estimator import PosteriorEstimator
from cmeframework.inference.forecast import Forecast
from cmeframework.inference.observation.base import ObservationModel
from cmeframework.inference.observation.models import (
    BinomialObservation,
    ExactObservation,
    GaussianObservation,
    LogNormalObservation,
    NegativeBinomialObservation,
    PoissonObservation,
)
from cmeframework.inference.observation.simulated import simulate_data
from cmeframework.inference.point_estimate import PointEstimate
from cmeframework.inference.posterior import Posterior
from cmeframework.inference.prediction import HiddenStates, Predictive
from cmeframework.inference.smoothing.process import SmoothedProcess
from cmeframework.inference.smoothing.results import StateEstimate, StateEstimates
from cmeframework.inference.smoothing.smoother import Smoother

__all__ = [
    "BinomialObservation",
    "Design",
    "ExactObservation",
    "Experiment",
    "Fits",
    "Forecast",
    "GaussianObservation",
    "HiddenStates",
    "LogNormalObservation",
    "NegativeBinomialObservation",
    "ObservationModel",
    "PointEstimate",
    "PoissonObservation",
    "Posterior",
    "PosteriorEstimator",
    "Predictive",
    "Profile",
    "SmoothedProcess",
    "Smoother",
    "Snapshots",
    "StateEstimate",
    "StateEstimates",
    "simulate_data",
]
