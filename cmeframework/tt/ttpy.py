"""The bridge to ttpy: tensors convert both ways through their cores, and its AMEn can stand in for ours."""

import warnings
from types import ModuleType
from typing import Any

import numpy as np

from cmeframework.errors import ModelError, SolverError
from cmeframework.tt.amen import LinearSolution, check_system
from cmeframework.tt.train import TensorTrain, TTOperator

# ttpy holds each core's own residual to the tolerance, and the whole one is some times larger.
_RESIDUAL_SLACK = 10.0


def require_ttpy() -> ModuleType:
    """Import ttpy, or say how to get it."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # its source predates today's Python and numpy
            import tt.amen
    except ImportError as error:
        raise ModelError(
            f"ttpy cannot be imported ({error}). It needs Python 3.11 and a Fortran compiler: run "
            "`make ttpy` in a checkout of cmeframework to build and install it, or use backend='native'."
        ) from error
    return tt


def to_ttpy(tensor: TensorTrain | TTOperator) -> Any:
    """The `tt.vector` of a train, or the `tt.matrix` of an operator, with the same cores.

    ttpy flattens in Fortran order, so `full()` of a matrix lists the entries in another order than ours.
    """
    tt = require_ttpy()
    return (tt.matrix if isinstance(tensor, TTOperator) else tt.vector).from_list(list(tensor.cores))


def from_ttpy(tensor: Any) -> TensorTrain | TTOperator:
    """The train of a `tt.vector`, or the operator of a `tt.matrix`, with copies of its cores."""
    tt = require_ttpy()
    if not isinstance(tensor, tt.vector | tt.matrix) or tensor.is_complex:
        raise ModelError(
            f"Only a real tt.vector or tt.matrix can be converted, not this {type(tensor).__name__}."
        )
    cores = [np.array(core, order="C") for core in type(tensor).to_list(tensor)]
    return TTOperator(cores) if isinstance(tensor, tt.matrix) else TensorTrain(cores)


def amen_sweeps(
    operator: TTOperator,
    rhs: TensorTrain,
    x0: TensorTrain | None = None,
    tol: float = 1e-6,
    *,
    max_sweeps: int = 40,
    enrichment: int = 8,
    max_direct_size: int = 50,
) -> TensorTrain:
    """What `tt.amen.amen_solve` returns, converged or not: it does not tell. See `amen_solve`."""
    tt = require_ttpy()
    x0 = check_system(operator, rhs, x0)
    system: list[TensorTrain | TTOperator] = [operator, rhs, x0]
    if len(rhs.shape) == 1:  # ttpy works bond by bond, so it needs one
        system = [
            operator.kron(TTOperator.identity([1])),
            *(x.kron(TensorTrain.rank_one([[1]])) for x in (rhs, x0)),
        ]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "tt.tensor is deprecated")  # ttpy's own use of it
        solution = tt.amen.amen_solve(
            *map(to_ttpy, system),
            tol,
            kickrank=enrichment,
            nswp=max_sweeps,
            local_prec="n",
            max_full_size=max_direct_size,
            verb=0,
        )
    train = TensorTrain(from_ttpy(solution).cores)
    return train.contract([None, [1]]) if len(rhs.shape) == 1 else train


def amen_solve(
    operator: TTOperator,
    rhs: TensorTrain,
    x0: TensorTrain | None = None,
    tol: float = 1e-6,
    *,
    max_sweeps: int = 40,
    enrichment: int = 8,
    max_direct_size: int = 300,
) -> LinearSolution:
    """`cmeframework.tt.amen_solve` by ttpy. The residual is computed afterwards, and checked."""
    check_system(operator, rhs, x0)
    norm = rhs.norm()
    if norm == 0:
        return LinearSolution(rhs, 0.0, 0)
    solution = amen_sweeps(
        operator, rhs, x0, tol, max_sweeps=max_sweeps, enrichment=enrichment, max_direct_size=max_direct_size
    )
    residual = (operator @ solution - rhs).norm() / norm
    if not residual <= _RESIDUAL_SLACK * tol:
        raise SolverError(
            f"ttpy's AMEn stopped at residual {residual:.2g}, above {tol:.2g}, with ranks {solution.ranks}. "
            "Allow more sweeps, loosen tol, take a shorter time step, or use backend='native'."
        )
    return LinearSolution(solution, residual, None)
