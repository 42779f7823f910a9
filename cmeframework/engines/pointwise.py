"""The likelihood of a time course on any engine: a filter for each point."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cmeframework.engines.evaluation import Evaluations, Floor
from cmeframework.engines.forward_backward import ImpossibleReading, forward_pass, past_lost_readings
from cmeframework.engines.protocol import Engine, Reading
from cmeframework.engines.reachability import has_void_factor
from cmeframework.engines.registry import EngineChoice
from cmeframework.engines.saving import Saved
from cmeframework.errors import SolverError
from cmeframework.parallel import on_workers


class PointwiseCourse:
    """An `Evaluator` that keeps nothing between calls, and gives every value in full."""

    def __init__(self, choice: EngineChoice, names: Sequence[str], readings: Sequence[Reading]) -> None:
        self._choice, self._names, self._readings = choice, tuple(names), tuple(readings)

    def __call__(self, points: np.ndarray, floor: Floor = -np.inf) -> Evaluations:
        logs, errors, failures = zip(*on_workers(self._filtered, points.tolist()), strict=True)
        return Evaluations(np.array(logs), np.array(errors), next(filter(None, failures), None))

    def saved(self) -> Saved:
        return {}

    def restore(self, saved: Saved) -> None:
        pass

    def _filtered(self, point: list[float]) -> tuple[float, float, SolverError | None]:
        values = dict(zip(self._names, point, strict=True))
        if has_void_factor(self._readings, values):
            return -np.inf, 0.0, None
        readings = [reading.at(values) for reading in self._readings]

        def filtered(engine: Engine) -> list[tuple[float, float]]:
            return [(x.log_likelihood, x.filtered.error.total) for x in forward_pass(engine, readings)]

        try:
            terms = past_lost_readings(
                self._choice.with_parameters(values), len(readings), readings, filtered
            )
        except ImpossibleReading:
            return -np.inf, 0.0, None
        except SolverError as failure:
            return np.nan, np.inf, failure
        log_likelihood, error = np.sum(terms, axis=0)
        return log_likelihood, error, None
