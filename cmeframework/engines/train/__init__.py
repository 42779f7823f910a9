"""The tensor-train engine."""

from cmeframework.engines.train.distribution import TrainDistribution
from cmeframework.engines.train.engine import TrainEngine

__all__ = ["TrainDistribution", "TrainEngine"]
