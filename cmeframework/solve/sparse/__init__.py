"""The sparse engine: finite state projection on lists of reachable states. See docs/sparse.md."""

from cmeframework.solve.sparse.batch import SparseBatch
from cmeframework.solve.sparse.distribution import SparseDistribution
from cmeframework.solve.sparse.engine import SparseEngine
from cmeframework.solve.sparse.export import generator
from cmeframework.solve.sparse.marginals import SparseMarginals
from cmeframework.solve.sparse.stationary import check_stationary_exists

__all__ = [
    "SparseBatch",
    "SparseDistribution",
    "SparseEngine",
    "SparseMarginals",
    "check_stationary_exists",
    "generator",
]
