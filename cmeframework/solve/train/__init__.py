"""The tensor-train engine."""

from cmeframework.solve.train.distribution import TrainDistribution
from cmeframework.solve.train.engine import TrainEngine

__all__ = ["TrainDistribution", "TrainEngine"]
