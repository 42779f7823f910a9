"""Exact stochastic simulation: Gillespie's direct method, with thinning for rates that vary in time."""

from cmeframework.solve.simulation.paths import SamplePaths, sample_paths, simulate

__all__ = ["SamplePaths", "sample_paths", "simulate"]
