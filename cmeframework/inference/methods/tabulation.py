"""Turn a density that is cheap to evaluate into a tensor train of B-splines, by cross approximation."""

from __future__ import annotations

import numpy as np

from cmeframework.errors import SolverError
from cmeframework.inference.densities.spline_train import SplineTrain
from cmeframework.inference.densities.warp import Warp
from cmeframework.inference.densities.warped_density import Component
from cmeframework.inference.methods.importance import discrepancy, propose
from cmeframework.inference.methods.interface import LogFunction, PosteriorError
from cmeframework.spaces.splines import BSplineBasis
from cmeframework.tt import TensorTrain
from cmeframework.tt.interpolation import cross

# Half the width of the box, the number of splines and the tolerance, from coarse to fine.
_RESOLUTIONS = ((5.5, 28, 3e-2), (6.5, 56, 2e-2), (7.5, 128, 1e-2), (8.0, 320, 1e-2))
_MOST_ENTRIES = 40_000  # at one resolution, times the square of the number of parameters
_CHECKS = 4096


def tabulate(
    log_density: LogFunction, warp: Warp, wider: Warp, allowed: float, rng: np.random.Generator
) -> tuple[Component, PosteriorError]:
    """The density in the variables of `warp`, and its error at points from the `wider` one.

    The grid is refined until that error is `allowed` times the accuracy aimed at, or stops falling.
    """
    points, log_drawn = propose(wider, _CHECKS, rng)
    exact = log_density(points)
    y, log_jacobian = warp.to_normal(points)
    results: list[tuple[Component, PosteriorError]] = []
    failure = None
    for reach, size, tol in _RESOLUTIONS:
        basis = BSplineBasis(-reach, reach, size, degree=3)
        try:
            component = _interpolate(log_density, warp, basis, tol, y, exact + log_jacobian, rng)
        except SolverError as error:
            if results:
                break
            failure = error
            continue
        results.append((component, discrepancy(points, log_drawn, exact, component.log_values(points))))
        excesses = [error.excess for _, error in results]
        if excesses[-1] < allowed or (len(results) > 1 and excesses[-1] > 0.8 * excesses[-2]):
            break
    if not results:
        raise SolverError(f"The posterior does not fit a tensor train. Try method='mcmc'. {failure}")
    return min(results, key=lambda result: result[1].excess)


def _interpolate(
    log_density: LogFunction,
    warp: Warp,
    basis: BSplineBasis,
    tol: float,
    known: np.ndarray,
    known_logs: np.ndarray,
    rng: np.random.Generator,
) -> Component:
    """Cross approximation at the basis's nodes, guided by the log density of y at some `known` points."""
    # Over the root of a normal density, the Frobenius norm measures errors as expectations feel them.
    log_emphasis = np.minimum(basis.nodes**2, 16) / 4
    top, dimension, spent = known_logs.max(), len(warp.stages), 0

    def entries(indices: np.ndarray) -> np.ndarray:
        nonlocal spent
        if (spent := spent + len(indices)) > _MOST_ENTRIES * dimension**2:
            raise SolverError(f"Its ranks were still growing after {spent:,} entries.")
        points, log_jacobian = warp.from_normal(basis.nodes[indices])
        logs = log_density(points) + log_jacobian + log_emphasis[indices].sum(axis=1) - top
        return np.exp(np.minimum(logs, 200))

    highest = known[np.argsort(-known_logs - (known**2).sum(axis=1).clip(max=16) / 4)[:2]]
    hints = np.abs(highest[..., None] - basis.nodes).argmin(axis=-1)
    shape = (basis.size,) * dimension
    checks = basis.size**2 if dimension == 2 and basis.size < 150 else 500  # a small matrix is taken whole
    train = cross(entries, shape, tol, rng, hints=hints, checks=checks, max_rank=64, max_sweeps=10).train
    cores = [basis.interpolate(core * np.exp(-log_emphasis)[:, None], axis=1) for core in train.cores]
    spline = SplineTrain((basis,) * dimension, TensorTrain(cores))
    return Component(warp, spline.normalised(), float(top + np.log(spline.integral())))
