"""The likelihood of snapshots, and of given counts, on whichever engine can afford it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from cmeframework.engines.snapshots.cells import CellGroup, Cells
from cmeframework.engines.variation import VariedLikelihood
from cmeframework.errors import TooLargeError
from cmeframework.solve.choice import first_that_fits
from cmeframework.solve.likelihood import SwitchingEvaluator

if TYPE_CHECKING:
    from cmeframework.engines.registry import EngineChoice
    from cmeframework.engines.snapshots.batch import CellEvaluations
    from cmeframework.engines.snapshots.evaluator import SnapshotEvaluator
    from cmeframework.solve.integrator import TimeIntegrator


def snapshot_evaluator(integrator: TimeIntegrator, names: Sequence[str], cells: Cells) -> SwitchingEvaluator:
    """The log-likelihood of all the cells, as a function of `names`."""
    choices = integrator.engine_choices(cells.times[-1], batched=True)
    return SwitchingEvaluator(choices, partial(_evaluator, names, cells))


class CellLikelihoods:
    """Maps points (rows × `names`) to evaluations whose `by_cell` holds each cell's own log-likelihood.

    Each is accurate however rare its cell is. A row is NaN if its point cannot be afforded; where a cell is
    impossible that one has -inf. Points within 1% of each other share their states and time steps, so
    that their differences are smooth. The set-up is kept between calls.
    """

    def __init__(self, integrator: TimeIntegrator, names: Sequence[str], cells: Cells) -> None:
        self._names, self._cells = names, cells
        self._choices = integrator.engine_choices(cells.times[-1], batched=True)
        self._evaluators: dict[EngineChoice, SnapshotEvaluator] = {}

    @classmethod
    def of_counts(
        cls,
        integrator: TimeIntegrator,
        names: Sequence[str],
        species: Sequence[str],
        counts: Mapping[float, np.ndarray],
    ) -> CellLikelihoods:
        """The log-probabilities of rows of counts of `species`, given by time, one time after another."""
        groups = [CellGroup.of_counts(time, species, rows) for time, rows in counts.items()]
        return cls(integrator, names, Cells(species, groups))

    def __call__(self, points: np.ndarray, background: float = 0.0) -> CellEvaluations:
        """A `background` is added to each cell's likelihood, so that less of a rare one need be resolved."""
        return first_that_fits(self._choices, partial(self._evaluate, points, background))

    def _evaluate(self, points: np.ndarray, background: float, choice: EngineChoice) -> CellEvaluations:
        if choice not in self._evaluators:
            self._evaluators[choice] = _evaluator(self._names, self._cells, choice)
        found = self._evaluators[choice](points, by_cell=True, background=background)
        if isinstance(found.failure, TooLargeError) and np.isnan(found.log_likelihood).all():
            raise found.failure
        return found


def _evaluator(names: Sequence[str], cells: Cells, choice: EngineChoice) -> Any:
    if choice.settings.space.network.variation:
        return VariedLikelihood(
            choice, names, lambda plain, more: _evaluator(more, cells, plain), cells.weights
        )
    return choice.engine.snapshot_likelihood(choice, names, cells)
