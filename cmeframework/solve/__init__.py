"""Solving the chemical master equation: the integrator, its engines, and their results."""

from cmeframework.engines.distribution import Distribution
from cmeframework.engines.protocol import ErrorEstimate
from cmeframework.solve.integrator import SizeEstimate, TimeIntegrator
from cmeframework.solve.passage import FirstPassage
from cmeframework.solve.sensitivities import Sensitivities
from cmeframework.solve.simulation import simulate
from cmeframework.solve.solution import Solution
from cmeframework.solve.start import Stationary

__all__ = [
    "Distribution",
    "ErrorEstimate",
    "FirstPassage",
    "Sensitivities",
    "SizeEstimate",
    "Solution",
    "Stationary",
    "TimeIntegrator",
    "simulate",
]
