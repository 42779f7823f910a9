import numpy as np
import pytest
from numpy.testing import assert_allclose

from cmeframework.engines.train.schemes import time_scheme
from cmeframework.errors import ModelError, SolverError, TooLargeError
from cmeframework.tt import TensorTrain, TTOperator, amen_solve
from tests.tt.systems import SYSTEMS, convection, kronecker_sum


@pytest.mark.parametrize("max_direct_size", [0, 2000], ids=["iterative", "direct"])
@pytest.mark.parametrize("system", SYSTEMS)
def test_solution_matches_dense(system, max_direct_size):
    operator, rhs = system()
    result = amen_solve(operator, 1e-30 * rhs, tol=1e-9, max_direct_size=max_direct_size)
    matrix, b, x = operator.to_dense(), rhs.to_dense().ravel(), 1e30 * result.solution.to_dense().ravel()
    assert result.residual <= 1e-9
    assert np.linalg.norm(matrix @ x - b) <= 1e-9 * np.linalg.norm(b)
    assert_allclose(x, np.linalg.solve(matrix, b), atol=1e-8 * np.abs(x).max())


def test_forty_modes_with_a_known_solution():
    operator, exact = convection(size=6, modes=40)
    result = amen_solve(operator, operator @ exact, tol=1e-8)
    assert (result.solution - exact).norm() < 1e-7 * exact.norm()
    assert max(result.solution.round(1e-6)[0].ranks) == 2


def test_preconditioner_copes_with_a_stiff_system():
    size = 200
    laplacian = 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)
    operator, rhs = kronecker_sum([laplacian] * 3), TensorTrain.rank_one([np.ones(size)] * 3)
    result = amen_solve(operator, rhs, tol=1e-4, max_direct_size=0, max_sweeps=8)
    assert (operator @ result.solution - rhs).norm() < 1e-4 * rhs.norm()


def test_a_good_guess_ends_after_one_sweep():
    operator, rhs = convection()
    assert amen_solve(operator, rhs, amen_solve(operator, rhs, tol=1e-10).solution, tol=1e-8).sweeps == 1


def test_zero_right_hand_side_and_zero_guess():
    operator, rhs = convection()
    assert amen_solve(operator, 0 * rhs).solution.norm() == 0
    assert (operator @ amen_solve(operator, rhs, 0 * rhs).solution - rhs).norm() < 1e-6 * rhs.norm()


def test_failure_reports_residual_and_ranks():
    operator, rhs = convection()
    with pytest.raises(SolverError, match=r"1 sweeps at residual .* ranks \(1, "):
        amen_solve(operator, rhs, tol=1e-10, max_sweeps=1)
    with pytest.raises(TooLargeError, match=r"ranks \(1, 2, 2, 1\).*max_rank"):
        amen_solve(operator, rhs, tol=1e-10, max_rank=2)
    with pytest.raises(SolverError, match="residual"):
        amen_solve(TTOperator.rank_one([np.diag([1.0, 0.0])] * 2), TensorTrain.rank_one([[1, 1]] * 2))
    with pytest.raises(ModelError, match="must all be the same"):
        amen_solve(operator, rhs.kron(rhs))


def test_long_trapezoidal_step_needs_the_stronger_preconditioner():
    size, scheme = 60, time_scheme("crank_nicolson", 9)
    counts, eye, up = np.diag(np.arange(size, dtype=float)), np.eye(size), np.eye(size, k=-1)
    decay = up.T @ counts - counts
    generator = TTOperator.rank_one([counts, 2 * (up - eye)]) + kronecker_sum(
        [13 * (up - eye) + decay / 4, 1.3 * decay]
    )
    operator = TTOperator.rank_one([eye, eye, scheme.stiffness]) - generator.kron(
        TTOperator.rank_one([scheme.mass])
    )
    rhs = TensorTrain.rank_one([eye[2], eye[4], scheme.start])
    result = amen_solve(operator, rhs, tol=1e-7, enrichment=8, max_sweeps=12)
    assert (operator @ result.solution - rhs).norm() < 1e-7
