"""Problem files: a model, its data, the noise and the priors, in one TOML file.

docs/command-line.md lists the keys.
"""

from cmeframework.io.problem.problem import Problem

__all__ = ["Problem"]
