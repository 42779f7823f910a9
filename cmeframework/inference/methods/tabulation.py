"""Turn a density that is cheap to evaluate into a tensor train of B-splines, by cross approximation."""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from cmeframework.errors import SolverError
from cmeframework.inference.methods.importance import discrepancy, propose
from cmeframework.inference.methods.interface import LogFunction, PosteriorError
from cmeframework.inference.posterior.mapped_density import Component
from cmeframework.inference.posterior.spline_train import SplineTrain
from cmeframework.inference.posterior.triangular_map import TriangularMap
from cmeframework.spaces.splines import BSplineBasis
from cmeframework.tt import TensorTrain
from cmeframework.tt.interpolation import cross

# Half the width of the box, the number of splines and the tolerance, from coarse to fine.
_RESOLUTIONS = ((5.5, 28, 3e-2), (6.5, 56, 2e-2), (7.5, 128, 1e-2), (8.0, 320, 1e-2))
_MOST_ENTRIES = 40_000  # at one resolution, times the square of the number of parameters
_CHECKS = 4096  # they cost no likelihood
_FLAT_BEYOND = 4.0  # the reference density is normal up to this distance along each axis
_NEGLIGIBLE = 1e-4  # of the mass and the second moments
_HEADROOM = 1.0  # in the logarithm, over the highest of the points that matter


def tabulate(
    log_density: LogFunction,
    mapping: TriangularMap,
    wider: TriangularMap,
    allowed: float,
    rng: np.random.Generator,
) -> tuple[Component, PosteriorError]:
    """The density in the variables of `mapping`, and its error at points from the `wider` one.

    The grid is refined until that error is `allowed` times the accuracy aimed at, or stops falling.
    """
    points, log_drawn = propose(wider, _CHECKS, rng)
    exact = log_density(points)
    y, log_jacobian = mapping.to_normal(points)
    tensor = _Tensor(log_density, mapping, y, exact + log_jacobian, exact - log_drawn)
    results: list[tuple[Component, PosteriorError]] = []
    for reach, size, tol in _RESOLUTIONS:
        spline, converged = tensor.interpolate(BSplineBasis(-reach, reach, size, degree=3), tol, rng)
        if not 0 < (integral := spline.integral()) < np.inf:
            break
        component = Component(mapping, spline.normalised(), float(tensor.log_scale + np.log(integral)))
        results.append((component, discrepancy(points, log_drawn, exact, component.log_values(points))))
        excesses = [error.excess for _, error in results]
        # A finer grid cures the error of the splines. It only makes high ranks dearer.
        if (
            not converged
            or excesses[-1] < allowed
            or (len(results) > 1 and excesses[-1] > 0.8 * excesses[-2])
        ):
            break
    if not results:
        raise SolverError("The posterior does not fit a tensor train. Try method='mcmc'.")
    return min(results, key=lambda result: result[1].excess)


class _Tensor:
    """The density of y over the root of a reference. Its Frobenius norm measures errors as means feel them.

    A region adds to the squared norm its mass times its ratio to the reference. In the corners of the box
    that ratio can be astronomic, so it is capped at the highest that any mass of consequence has.

    `y` are weighted points of the density, at which its logarithm is `logs`.
    """

    def __init__(
        self,
        log_density: LogFunction,
        mapping: TriangularMap,
        y: np.ndarray,
        logs: np.ndarray,
        log_weights: np.ndarray,
    ) -> None:
        self._log_density, self._mapping, self.log_scale = log_density, mapping, logs.max()
        log_reference = _log_reference(y).sum(axis=1)
        ratios, weights = logs - log_reference, softmax(log_weights) * (1 + (y**2).max(axis=1))
        order = np.argsort(-ratios)
        matters = order[np.cumsum(weights[order]) > _NEGLIGIBLE]
        self._log_cap = ratios[matters[0]] + _HEADROOM
        self._highest = y[matters[np.argsort((log_reference / 2 - logs)[matters])[:2]]]

    def interpolate(
        self, basis: BSplineBasis, tol: float, rng: np.random.Generator
    ) -> tuple[SplineTrain, bool]:
        """The density over exp(`log_scale`), and whether cross approximation at the nodes converged."""
        at_nodes, dimension = _log_reference(basis.nodes), len(self._mapping.stages)

        def entries(indices: np.ndarray) -> np.ndarray:
            points, log_jacobian = self._mapping.from_normal(basis.nodes[indices])
            log_reference = at_nodes[indices].sum(axis=1)
            logs = np.minimum(self._log_density(points) + log_jacobian, self._log_cap + log_reference)
            return np.exp(np.minimum(logs - log_reference / 2 - self.log_scale, 200))

        result = cross(
            entries,
            (basis.size,) * dimension,
            tol,
            rng,
            hints=np.abs(self._highest[..., None] - basis.nodes).argmin(axis=-1),
            checks=basis.size**2 if dimension == 2 and basis.size < 150 else 500,  # a small matrix whole
            max_rank=64,
            max_sweeps=10,
            max_evaluations=_MOST_ENTRIES * dimension**2,
            strict=False,
        )
        cores = [
            basis.interpolate(core * np.exp(at_nodes / 2)[:, None], axis=1) for core in result.train.cores
        ]
        return SplineTrain((basis,) * dimension, TensorTrain(cores)), result.converged


def _log_reference(y: np.ndarray) -> np.ndarray:
    return -np.minimum(y**2, _FLAT_BEYOND**2) / 2
