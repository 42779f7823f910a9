import sys

import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cmeframework.errors import ModelError, SolverError
from cmeframework.tt import amen_solve, ttpy
from tests.optional import needs_ttpy
from tests.tt.systems import SYSTEMS, convection, space_time


@needs_ttpy
def test_conversion_both_ways():
    operator, train = space_time()
    theirs = ttpy.require_ttpy().matvec(ttpy.to_ttpy(operator), ttpy.to_ttpy(train))
    assert_allclose(theirs.full(), (operator @ train).to_dense(), atol=1e-13)
    assert_allclose(ttpy.from_ttpy(theirs).to_dense(), theirs.full(), atol=1e-13)
    assert_array_equal(ttpy.from_ttpy(ttpy.to_ttpy(operator)).to_dense(), operator.to_dense())
    with pytest.raises(ModelError, match="not this list"):
        ttpy.from_ttpy([1.0])


@needs_ttpy
@pytest.mark.parametrize("system", SYSTEMS)
def test_both_solvers_agree(system):
    operator, rhs = system()
    ours, theirs = (solve(operator, rhs, tol=1e-9).solution for solve in (amen_solve, ttpy.amen_solve))
    assert (ours - theirs).norm() < 1e-8 * ours.norm()


@needs_ttpy
def test_failure_reports_residual_and_ranks():
    with pytest.raises(SolverError, match=r"residual .* ranks \(1, "):
        ttpy.amen_solve(*convection(modes=6), tol=1e-12, max_sweeps=1)


def test_missing_ttpy_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "tt.amen", None)
    with pytest.raises(ModelError, match="make ttpy"):
        ttpy.amen_solve(*convection())
