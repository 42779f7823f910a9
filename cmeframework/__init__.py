"""Distributions, hidden states and rate posteriors of stochastic reaction networks."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use: sympy, pandas and numba together take seconds to import.
_EXPORTS = {
    "errors": ("CMEError", "CMEWarning", "DataError", "ModelError", "SolverError"),
    "model": ("Event", "Reaction", "ReactionNetwork"),
    "spaces": ("ParameterSpace", "StateSpace"),
    "solve": ("Distribution", "Solution", "TimeIntegrator", "simulate"),
    "inference": (
        "BinomialObservation",
        "ExactObservation",
        "Experiment",
        "GaussianObservation",
        "LogNormalObservation",
        "ObservationModel",
        "PoissonObservation",
        "Posterior",
        "PosteriorEstimator",
        "Smoother",
        "Snapshots",
    ),
    "io": ("load", "read_observations"),
}
_PACKAGE_OF = {name: package for package, names in _EXPORTS.items() for name in names}
__all__ = sorted(_PACKAGE_OF)


def __getattr__(name: str) -> Any:
    if name not in _PACKAGE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_PACKAGE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
