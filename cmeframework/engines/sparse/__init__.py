"""The sparse engine: finite state projection on lists of reachable states. See docs/sparse.md."""

from cmeframework.engines.listed import SparseDistribution
from cmeframework.engines.sparse.bursts.stationary import stationary_stand_in
from cmeframework.engines.sparse.courses.evaluator import CourseEvaluator
from cmeframework.engines.sparse.engine import SparseEngine
from cmeframework.engines.sparse.export import generator
from cmeframework.engines.sparse.stationary.search import check_stationary_exists

__all__ = [
    "CourseEvaluator",
    "SparseDistribution",
    "SparseEngine",
    "check_stationary_exists",
    "generator",
    "stationary_stand_in",
]
