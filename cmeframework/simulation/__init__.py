"""Exact stochastic simulation: Gillespie's direct method, with thinning for rates that vary in time."""

from cmeframework.simulation.paths import SamplePaths, draw_paths

__all__ = ["SamplePaths", "draw_paths"]
