"""The `Posterior`, and the forms in which its density is held. Points are arrays (rows, parameters)."""

from cmeframework.inference.posterior.posterior import Posterior

__all__ = ["Posterior"]
