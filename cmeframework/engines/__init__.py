"""Ways to solve the master equation, behind one protocol. These names serve to write another."""

from cmeframework.engines.initial import initial_factors
from cmeframework.engines.listed import ListEngine, SparseDistribution, SparseMessage
from cmeframework.engines.protocol import Engine, ErrorEstimate, Interval, Reading, Settings
from cmeframework.engines.registry import register_engine

__all__ = [
    "Engine",
    "ErrorEstimate",
    "Interval",
    "ListEngine",
    "Reading",
    "Settings",
    "SparseDistribution",
    "SparseMessage",
    "initial_factors",
    "register_engine",
]
