"""Tables of measurements, problem files and saved results."""

from cmeframework.io.genes import GeneCounts, read_genes
from cmeframework.io.observations import read_observations
from cmeframework.io.problem import Problem
from cmeframework.io.results import load
from cmeframework.io.tables import write_table

__all__ = ["GeneCounts", "Problem", "load", "read_genes", "read_observations", "write_table"]
