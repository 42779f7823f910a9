"""The Fisher information of candidates, in the logarithms of the inferred parameters.

A cell's is a sum over its possible readings. A trajectory has too many, so its information is the mean of
g gᵀ over simulated trajectories, where g is the exact gradient of each one's log-likelihood.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.linalg import qr

from cmeframework import solve
from cmeframework.errors import SolverError
from cmeframework.inference.data.tables import Experiment, Table
from cmeframework.inference.design.candidates import Candidate, Condition
from cmeframework.inference.design.cell_information import cell_information, mean_outer_product
from cmeframework.inference.likelihood.gradient import ranges_of, scores
from cmeframework.inference.likelihood.total import Likelihood
from cmeframework.inference.observation.base import ObservationModel, names_in
from cmeframework.inference.observation.conditions import observed_columns, under_conditions
from cmeframework.inference.observation.simulated import draw_readings
from cmeframework.progress import progress
from cmeframework.solve.laws import laws_at

if TYPE_CHECKING:
    from cmeframework.inference.observation.factors import Observer
    from cmeframework.solve import TimeIntegrator
    from cmeframework.spaces import ParameterSpace

_CELLS_PER_TRAJECTORY = 20  # a simulated cell costs far less than a trajectory's backward pass
# Of the largest eigenvalue. Slopes are good to about 1e-5 of the largest, and information is their square.
_SINGULAR = 1e-10


@dataclass(frozen=True)
class Information:
    """Computes the information of one cell or trajectory of each candidate.

    `draws` is the number of trajectories simulated for a candidate, over all parameter values.
    """

    integrator: TimeIntegrator
    space: ParameterSpace
    observation: ObservationModel
    known: Mapping[str, float]  # values of parameters without priors
    draws: int
    rng: np.random.Generator

    def __call__(self, candidates: Sequence[Candidate], points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The information and its sampling variance, each points × candidates × parameters × parameters."""
        size = len(self.space)
        # Fewer draws than a few for each parameter would make a matrix look singular.
        draws = max(self.draws // len(points), min(self.draws, 8 * size))
        groups: dict[Condition | Candidate, list[int]] = {}
        for k, candidate in enumerate(candidates):
            groups.setdefault(candidate.condition if len(candidate.times) == 1 else candidate, []).append(k)
        found = np.zeros((len(points), len(candidates), 2, size, size))
        with progress("Information", total=len(points) * len(groups)) as advance:
            for point, own in zip(points, found, strict=True):
                for key, members in groups.items():
                    if isinstance(key, Candidate):
                        own[members] = self._of_trajectory(key, point, draws)
                    else:
                        own[members] = self._of_cells(key, [candidates[k] for k in members], point, draws)
                    advance(1)
                own[:, 0] *= np.outer(point, point)
                own[:, 1] *= np.outer(point, point) ** 2
        return (found[:, :, 0] + found[:, :, 0].mT) / 2, found[:, :, 1]

    def _observers(self, known: Mapping[str, float]) -> list[Observer]:
        """Those of an empty table with these known values, which are checked as an experiment's are."""
        frame = pd.DataFrame(dict.fromkeys(names_in(self.observation, "columns"), np.nan) | {"time": [0.0]})
        table = Table(frame, np.zeros(1), parameters=known)
        parts = observed_columns(table, self.observation, self.integrator.network, self.space.names)
        return [part.observer for part in parts]

    def _of_cells(
        self, condition: Condition, cells: Sequence[Candidate], point: np.ndarray, draws: int
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        names, known = self.space.names, {**self.known, **condition.parameters}
        parts = self._observers(known)
        integrator = under_conditions(self.integrator, condition.initial, known)
        species = [x for x in integrator.network.species if any(x in part.species for part in parts)]
        ranges = ranges_of(self.space, names, point)
        stencil = ranges.stencil(np.tile(point, (len(point), 1)), np.arange(len(point)))
        points, times = np.vstack([point, stencil.neighbours]), sorted({cell.times[0] for cell in cells})
        laws = dict(zip(times, laws_at(integrator, names, points, times, species), strict=True))
        values = [dict(zip(names, row, strict=True)) for row in points.tolist()]
        return [
            cell_information(
                list(compress(parts, cell.read[0])),
                dict(zip(species, laws[cell.times[0]][0].T, strict=True)),
                laws[cell.times[0]][1],
                cell.times[0],
                values,
                stencil,
                _CELLS_PER_TRAJECTORY * draws,
                self.rng,
            )
            for cell in cells
        ]

    def _of_trajectory(
        self, course: Candidate, point: np.ndarray, draws: int
    ) -> tuple[np.ndarray, np.ndarray]:
        names, condition = self.space.names, course.condition
        known, values = {**self.known, **condition.parameters}, dict(zip(names, point.tolist(), strict=True))
        self._observers(known)
        shared = under_conditions(self.integrator, None, values)
        frame = self._simulated(
            under_conditions(shared, condition.initial, known), course, known | values, draws
        )
        ranges, gradients = ranges_of(self.space, names, point), []
        for rows in np.split(np.arange(len(frame)), draws):
            data = Experiment(frame.iloc[rows], condition.initial, known)
            found = scores(Likelihood(shared, self.observation, data, names), point[None], ranges)
            if not np.isfinite(found.gradient).all():
                raise found.evaluations.failure or SolverError(
                    "The likelihood of a simulated trajectory has no gradient at these parameter values. "
                    "Move them away from the edge of what the model allows."
                )
            gradients.append(found.gradient[0])
        return mean_outer_product(np.array(gradients))

    def _simulated(
        self, integrator: TimeIntegrator, course: Candidate, values: Mapping[str, float], draws: int
    ) -> pd.DataFrame:
        network, initial = integrator.network, integrator.settings.initial
        paths = solve.simulate(network, course.times, paths=draws, seed=self.rng, initial=initial)
        states, times = paths.iloc[:, 2:].to_numpy(), np.tile(course.times, draws)
        frame = pd.DataFrame({"time": times})
        for part, read in zip(self.observation.parts(), np.transpose(course.read), strict=True):
            for name, cells in draw_readings(part, network, states, times, self.rng, values).items():
                frame[name] = pd.Series(cells).where(np.tile(read, draws))
        return frame


def null_space(information: np.ndarray) -> np.ndarray:
    """Orthonormal columns: the directions in which the logarithms can move unseen."""
    values, axes = np.linalg.eigh(information)
    return axes[:, values <= _SINGULAR * values[-1]]


def undetermined(information: np.ndarray, names: Sequence[str]) -> list[str]:
    """The null space as products such as "k * g": scaling their factors together changes no reading's law."""
    basis = null_space(information).T
    if not len(basis):
        return []
    # In echelon form, each combination has as few factors as it can.
    basis = np.linalg.solve(basis[:, np.sort(qr(basis, pivoting=True)[2][: len(basis)])], basis)
    products = []
    for row in basis:
        powers = np.round(row / np.abs(row).max(), 2)
        powers *= np.sign(powers[np.flatnonzero(powers)[0]])
        factors = [
            f" {'*' if power > 0 else '/'} {name}{'' if abs(power) == 1 else f'^{abs(power):g}'}"
            for name, power in zip(names, powers, strict=True)
            if power
        ]
        products.append("".join(factors).removeprefix(" * "))
    return products


def standard_errors(information: np.ndarray) -> np.ndarray:
    """Of the logarithms; infinite for a parameter that takes part in an undetermined combination."""
    unseen = np.linalg.norm(null_space(information), axis=1) > 100 * _SINGULAR**0.5
    return np.where(
        unseen, np.inf, np.sqrt(np.linalg.pinv(information, _SINGULAR, hermitian=True).diagonal())
    )
