"""A likelihood on whichever engine can afford it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from cmeframework.engines.evaluation import Evaluations, Evaluator, Floor, has_even_cost
from cmeframework.engines.gradients import Gradients, offered_gradients
from cmeframework.engines.protocol import Reading, refuse_variation
from cmeframework.engines.registry import EngineChoice
from cmeframework.engines.saving import Saved
from cmeframework.engines.variation import VariedLikelihood
from cmeframework.errors import TooLargeError
from cmeframework.solve.choice import first_that_fits


class SwitchingEvaluator:
    """An `Evaluator` that moves on to the next choice of engine when one can afford no point at all."""

    def __init__(self, choices: Sequence[EngineChoice], build: Callable[[EngineChoice], Evaluator]) -> None:
        self._choices, self._build = list(choices), build
        self._position = 0  # among the choices
        self._evaluator: Evaluator | None = None

    @property
    def choice(self) -> EngineChoice:
        return self._choices[self._position]

    @property
    def engine(self) -> str:
        return self.choice.name

    @property
    def has_even_cost(self) -> bool:
        return has_even_cost(self._built())

    def __call__(self, points: np.ndarray, floor: Floor = -np.inf) -> Evaluations:
        return first_that_fits(self._choices[self._position :], partial(self._evaluate, points, floor))

    def gradients(self, points: np.ndarray, floor: Floor = -np.inf) -> Gradients:
        """Those of the engine in use, once a call has shown that it can afford the problem."""
        if self._evaluator is None:
            self(points, floor)
        with suppress(TooLargeError):
            offered = offered_gradients(self._built(), points, floor)
            if not (offered.evaluations.failure and np.isnan(offered.evaluations.log_likelihood).all()):
                return offered
        return Gradients(self(points, floor), np.full(points.shape, np.nan))

    def saved(self) -> Saved:
        return {"position": self._position, "evaluator": self._evaluator.saved() if self._evaluator else {}}

    def restore(self, saved: Saved) -> None:
        self._use(min(int(saved["position"]), len(self._choices) - 1))
        if saved.get("evaluator"):
            self._built().restore(saved["evaluator"])
        else:
            self._evaluator = None

    def _use(self, position: int) -> None:
        if position != self._position:
            self._position, self._evaluator = position, None

    def _built(self) -> Evaluator:
        self._evaluator = self._evaluator or self._build(self.choice)
        return self._evaluator

    def _evaluate(self, points: np.ndarray, floor: Floor, choice: EngineChoice) -> Evaluations:
        self._use(self._choices.index(choice))
        found = self._built()(points, floor)
        if isinstance(found.failure, TooLargeError) and np.isnan(found.log_likelihood).all():
            raise found.failure
        return found


def course_evaluator(names: Sequence[str], readings: Sequence[Reading], choice: EngineChoice) -> Evaluator:
    if choice.settings.space.network.variation:
        if choice.engine.is_noisy:
            refuse_variation(choice.settings.space.network)
        return VariedLikelihood(choice, names, lambda plain, more: course_evaluator(more, readings, plain))
    return choice.engine.course_likelihood(choice, names, readings)
