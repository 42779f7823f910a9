"""The sets on which problems are solved: states, and parameters with their priors."""

from cmeframework.spaces.log_normal import MultivariateLogNormal
from cmeframework.spaces.parameter_space import ParameterSpace
from cmeframework.spaces.state_space import StateSpace

__all__ = ["MultivariateLogNormal", "ParameterSpace", "StateSpace"]
