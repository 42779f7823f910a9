"""The log-likelihood of all the data, as a function of the inferred parameters."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Protocol

import numpy as np

from cmeframework.engines.evaluation import Evaluations, Floor
from cmeframework.engines.gradients import Ranges
from cmeframework.engines.saving import Resumable, Saved
from cmeframework.errors import CMEWarning, ModelError
from cmeframework.inference.data.tables import Data
from cmeframework.inference.likelihood.courses import Course, table_courses
from cmeframework.inference.likelihood.fingerprint import noise_responses, problem_digest
from cmeframework.inference.likelihood.focus import FocusedLikelihood, PartScores, PartValues, total
from cmeframework.inference.likelihood.gradient import Scores, scores
from cmeframework.inference.likelihood.snapshots import table_cells
from cmeframework.inference.observation.base import ObservationModel, checked_observation
from cmeframework.inference.observation.conditions import (
    check_unknowns,
    observed_columns,
    observed_part,
    timed_tables,
    under_conditions,
)
from cmeframework.solve import TimeIntegrator
from cmeframework.solve.choice import Sampling
from cmeframework.solve.likelihood import SwitchingEvaluator, course_evaluator
from cmeframework.solve.snapshots import snapshot_evaluator

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


class _Term(Resumable, Protocol):
    @property
    def engine(self) -> str: ...

    def __call__(self, points: np.ndarray, floor: Floor = ...) -> Evaluations: ...


class Likelihood:
    """Maps points (rows, `names`) to log p(data | parameters), with -inf where the data are impossible.

    What it sets up is kept between calls, and a batch of points costs less than its points one by one.
    `sampling` names the task for which "auto" may turn to random estimates, if it may.

    Attributes
    ----------
    names : tuple of str
    tables : list of (Table, list of Observed)
    all_courses : list of Course
    courses : the same, or None if the data also hold snapshots
    """

    def __init__(
        self,
        integrator: TimeIntegrator,
        observation: ObservationModel,
        data: Data,
        names: Sequence[str],
        sampling: Sampling = None,
    ) -> None:
        self.names, self._integrator = tuple(names), integrator
        self._observation, network = checked_observation(observation), integrator.network
        data = timed_tables(data, integrator)
        check_unknowns(self.names, data, observation, network)
        self.tables = [(table, observed_columns(table, observation, network, names)) for table in data]
        self._terms: list[_Term] = []
        found: list[Course] = []
        for table, parts in self.tables:
            own = observed_part(under_conditions(integrator, table.initial, table.parameters), parts)
            if table.snapshots:
                if cells := table_cells(table, parts, network):
                    self._terms.append(snapshot_evaluator(own, self.names, cells))
                continue
            found += (courses := table_courses(table, parts, network))
            longest = max(courses, key=lambda course: course.end)
            choices = own.engine_choices(longest.end, longest.readings, batched=True, sampling=sampling)
            self._terms += [
                SwitchingEvaluator(choices, partial(course_evaluator, self.names, c.informative))
                for c in courses
                if c.informative
            ]
        self.all_courses = found
        self.courses = None if any(table.snapshots for table, _ in self.tables) else found

    def __call__(self, points: ArrayLike) -> np.ndarray:
        """NaN, with a warning, at points that cannot be afforded; an error if none can."""
        found = self.part_values(points, [-np.inf] * len(self._terms))
        logs = total(found.log_likelihood)
        if found.is_noisy and (known := np.isfinite(logs)).any():
            warnings.warn(
                "The log-likelihood is a particle filter's estimate, with a standard error of "
                f"{np.linalg.norm(found.error[:, known], axis=0).max():.2g}. The integrator's standard_error "
                "sets the aim; engine='sparse' has no noise, where it can be afforded.",
                CMEWarning,
                stacklevel=3,
            )
        if found.failure and (unknown := np.isnan(logs)).any():
            if unknown.all():
                raise found.failure
            first = zip(self.names, np.array(points, dtype=float, ndmin=2)[unknown.argmax()], strict=True)
            warnings.warn(
                f"The log-likelihood is NaN at {unknown.sum()} of {len(logs)} points, such as "
                f"{', '.join(f'{name} = {value:g}' for name, value in first)}. {found.failure}",
                CMEWarning,
                stacklevel=3,
            )
        return logs

    def focused(
        self,
        log_prior: Callable[[np.ndarray], np.ndarray],
        part_values: PartValues | None = None,
        part_scores: PartScores | None = None,
    ) -> FocusedLikelihood:
        """The same function, far cheaper because it may underestimate points of negligible posterior.

        `part_values` stands in for this object's method of that name, say to spread it over workers.
        With `part_scores` the result gives gradients too.
        """
        return FocusedLikelihood(part_values or self.part_values, len(self._terms), log_prior, part_scores)

    def part_values(
        self, points: ArrayLike, floors: Sequence[Floor], parts: Sequence[int] | None = None
    ) -> Evaluations:
        """The log-likelihoods (parts × points) of all parts or some, each accurate above its floor."""
        points = np.array(points, dtype=float, ndmin=2)
        if points.shape[1:] != (len(self.names),) or not np.isfinite(points).all():
            raise ModelError(f"Each point must hold a finite value for each of {', '.join(self.names)}.")
        terms = self._terms if parts is None else [self._terms[part] for part in parts]
        if not len(points):
            return Evaluations(*np.zeros((2, len(terms), 0)))
        return Evaluations.stacked(
            [term(points, floor) for term, floor in zip(terms, floors, strict=True)], len(points)
        )

    def part_scores(self, ranges: Ranges, points: np.ndarray, floors: Sequence[Floor]) -> Scores:
        """The same with gradients. Any differences stay within the ranges."""
        return scores(self, points, ranges, floors)

    def parts(self) -> list[_Term]:
        """Independent functions of the points whose sum this is: one per trajectory or table of snapshots."""
        return list(self._terms)

    def saved(self) -> Saved:
        return {str(part): term.saved() for part, term in enumerate(self._terms)}

    def restore(self, saved: Saved) -> None:
        for part, entry in saved.items():
            self._terms[int(part)].restore(entry)

    @property
    def engine(self) -> str:
        """The engine in use, or the engines joined by a plus sign."""
        return "+".join(sorted({term.engine for term in self._terms})) or self._integrator.engine

    def digest(self) -> str:
        """Of the network, the solver's settings and the data."""
        return problem_digest(self._integrator, self.names, self.tables)

    def noise_responses(self, points: np.ndarray) -> np.ndarray:
        """Some answers of the observation model at these points, by which to know it again."""
        return noise_responses(self.tables, [dict(zip(self.names, x, strict=True)) for x in points.tolist()])
