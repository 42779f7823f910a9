"""Likelihoods where a parameter k varies from cell to cell, as k exp(σ Z) with Z standard normal.

A cell's likelihood is the integral of L(k exp(σ z)) φ(z). The trapezoidal rule converges faster than any
power for such an integrand: each halving of the step at least squares its error. The range grows until its
ends add nothing. Several parameters nest, one integral inside the other.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cmeframework.engines.evaluation import DEPTH, Evaluations, Floor
from cmeframework.engines.registry import EngineChoice
from cmeframework.engines.saving import Saved
from cmeframework.engines.snapshots.batch import CellEvaluations, allowed_error
from cmeframework.errors import SolverError
from cmeframework.model import formula

_FIRST_STEP, _FIRST_REACH = 0.5, 4  # in z, and in steps
_MOST_REACH = 76  # steps; φ(z) underflows beyond
_MOST_HALVINGS = 7  # resolves σ² × count up to 1e4
# A node need not resolve a cell that is far likelier at another. Each cell's likelihood gets a background of
# this share of its peak, and a smaller one where the integral is not far above it.
_BACKGROUNDS = (1e-16, 1e-60, 1e-250, 0.0)
_FOCUSED_IN_FULL = -1e300  # a floor that asks for every value, but within a fit's limits on work


class VariedLikelihood:
    """An `Evaluator` of cells with the given `weights`, or of one time course if there are none.

    `build` makes the evaluator without this variation, from the choice and the names that it takes.
    """

    def __init__(
        self,
        choice: EngineChoice,
        names: Sequence[str],
        build: Callable[[EngineChoice, Sequence[str]], Any],
        weights: np.ndarray | None = None,
    ) -> None:
        self._network = network = choice.settings.space.network
        self._names, self._varied = tuple(names), next(iter(network.variation))
        self._inner_names = tuple(dict.fromkeys([*names, self._varied]))
        space = choice.settings.space.with_network(network.without_variation(self._varied))
        self._inner = build(
            replace(choice, settings=replace(choice.settings, space=space)), self._inner_names
        )
        self._is_course, self._weights = weights is None, np.ones(1) if weights is None else weights
        self._allowed = allowed_error(choice.settings.tol, self._weights.sum())
        self._failure: SolverError | None = None
        self._work = 0.0

    def saved(self) -> Saved:
        return self._inner.saved()

    def restore(self, saved: Saved) -> None:
        self._inner.restore(saved)

    def __call__(
        self,
        points: np.ndarray,
        floor: Floor = -math.inf,
        by_cell: bool = False,
        background: float | None = None,
    ) -> Evaluations:
        self._failure, self._work = None, 0.0
        logs, errors = np.empty((len(points), len(self._weights))), np.empty(len(points))
        rows = np.arange(len(points))
        for level in (0.0,) if self._is_course else _BACKGROUNDS if background is None else (background,):
            logs[rows], errors[rows] = self._integrated(points[rows], floor, level)
            totals = logs @ self._weights
            lowest = np.fmax.reduce(totals) - DEPTH if floor is None else floor
            is_swamped = level * (np.exp(-logs.clip(-700)) @ self._weights) > self._allowed / 10
            if not len(rows := np.flatnonzero(is_swamped & (totals > lowest - DEPTH))):
                break
        return CellEvaluations(
            totals, errors, self._failure, self._work / len(points) or np.nan, by_cell=logs
        )

    def _integrated(
        self, points: np.ndarray, floor: Floor, background: float
    ) -> tuple[np.ndarray, np.ndarray]:
        def added(rows: np.ndarray, first: np.ndarray, count: np.ndarray, step: float) -> np.ndarray:
            """For each of some points, the sum over so many even nodes."""
            starts, owners = count.cumsum() - count, np.repeat(np.arange(len(rows)), count)
            z = first[owners] + step * (np.arange(len(owners)) - starts[owners])
            terms = (
                self._at(points[rows][owners], z, floor, background)
                - (z[:, None] ** 2 + math.log(2 * math.pi)) / 2
            )
            return np.logaddexp.reduceat(terms, starts)

        everyone, step = np.arange(len(points)), _FIRST_STEP
        reaches = np.full((2, len(points)), _FIRST_REACH)
        with np.errstate(invalid="ignore"):
            sums = added(everyone, -step * reaches[0], reaches.sum(axis=0) + 1, step)
            for side, reach in zip((-1, 1), reaches, strict=True):
                rows = everyone[~np.isnan(sums).any(axis=1)]
                while len(rows):
                    more = added(rows, side * step * (reach[rows] + 1), np.full(len(rows), 2), side * step)
                    sums[rows], reach[rows] = np.logaddexp(sums[rows], more), reach[rows] + 2
                    matters = np.exp(more - sums[rows]) @ self._weights > self._allowed / 4
                    rows = rows[matters & (reach[rows] < _MOST_REACH)]
            logs, errors, rows = sums + math.log(step), np.zeros(len(points)), everyone
            before = np.ones(logs.shape)
            for halving in range(_MOST_HALVINGS):
                if not len(rows := rows[np.isfinite(logs[rows]).all(axis=1)]):
                    break
                count = reaches[:, rows].sum(axis=0) << halving
                middles = added(rows, step / 2 - _FIRST_STEP * reaches[0, rows], count, step) + math.log(step)
                changes, step = np.tanh((middles - logs[rows]) / 2), step / 2
                logs[rows] = np.logaddexp(logs[rows], middles) - math.log(2)
                # One agreement is not enough: a narrow peak halfway between two nodes gives it too.
                errors[rows] = np.maximum(changes**2, before[rows] ** 6) @ self._weights
                before[rows] = changes
                totals = logs @ self._weights
                lowest = np.fmax.reduce(totals) - DEPTH if floor is None else floor
                rows = rows[
                    (errors[rows] > self._allowed) & (totals[rows] + 10 * errors[rows] > lowest - DEPTH)
                ]
        return logs, np.where(np.isnan(logs).any(axis=1), np.inf, errors + self._allowed)

    def _at(self, points: np.ndarray, z: np.ndarray, floor: Floor, background: float) -> np.ndarray:
        """The cells' log-likelihoods, as nodes × cells."""
        values = {**self._network.parameters, **dict(zip(self._names, points.T, strict=True))}
        spread = formula.evaluate(self._network.variation[self._varied], values)
        values[self._varied] = values[self._varied] * np.exp(np.clip(spread * z, -200, 200))
        nodes = np.column_stack([values[name] for name in self._inner_names])
        own = -math.inf if floor == -math.inf else _FOCUSED_IN_FULL
        found = self._inner(nodes, own) if self._is_course else self._inner(nodes, own, True, background)
        self._failure, self._work = self._failure or found.failure, self._work + found.work * len(nodes)
        if self._is_course:
            return found.log_likelihood[:, None]
        # Beside an impossible cell the others are not reported.
        return np.where(
            found.log_likelihood[:, None] == -np.inf, np.fmax(found.by_cell, -np.inf), found.by_cell
        )
