"""The gradient of the log-likelihood of snapshots, on a plan's lists of states.

The cells of each time add their message to the one that is carried back, so one pass serves all times.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.snapshots.messages import Messages
from cmeframework.engines.sparse.adjoint.stage import StageSlopes, StageSum, StageTape
from cmeframework.engines.sparse.adjoint.stationary import StationarySlopes
from cmeframework.engines.sparse.batched.lanes import LANES
from cmeframework.engines.sparse.batched.points import Points
from cmeframework.engines.sparse.batched.start import StationaryStart
from cmeframework.parallel import on_workers, thread_count

if TYPE_CHECKING:
    from cmeframework.engines.snapshots.cells import Cells
    from cmeframework.engines.sparse.snapshots.plan import Plan

Solved = tuple[list[np.ndarray], np.ndarray, np.ndarray]


class PlanSlopes:
    """The forward and the backward pass on one plan."""

    def __init__(self, plan: Plan, cells: Cells) -> None:
        self.plan, self._messages = plan, Messages(cells, plan.names, plan.counts)
        cutoff = plan.cutoff / len(plan.sections)
        self._stages = [
            StageSlopes(x.generator, knots, cutoff / (2 * len(knots)), with_sink=True)
            for x in plan.sections
            for knots in [x.stage.divided(x.division).knots]
        ]
        self._entries = [entry.T.tocsr() for entry in plan.entries]
        self._spreads = [None if x.columns is None else x.summation[1].T.tocsr() for x in plan.sections]
        start = plan.start
        self._stationary = StationarySlopes(start.generator) if isinstance(start, StationaryStart) else None

    def solve(self, points: np.ndarray) -> Solved:
        """What `Plan.solve` gives, and the slopes (points × parameters): NaN where the pass cannot tell."""
        chunks = np.split(points, np.arange(LANES, len(points), LANES))
        laws, missing, slopes = zip(
            *on_workers(self._of_chunk, chunks, thread_count(self.plan.settings.threads)), strict=True
        )
        # At a rate of 0, the states that it would lead to are not in the plan.
        known = np.where(points == 0, np.nan, np.vstack(slopes))
        return [np.hstack(x) for x in zip(*laws, strict=True)], np.hstack(missing), known

    def _of_chunk(self, rows: np.ndarray) -> Solved:
        plan, points, count = self.plan, Points(self.plan.names, rows), len(rows)
        failed, memory = points.flags(), plan.settings.max_memory / 2
        start, lost = plan.start.vectors(points, failed)
        law, lost, tables, losses = start[0], lost + 2 * plan.cutoff, [], []
        tapes: list[StageTape] = []
        for section, stage, entry in zip(plan.sections, self._stages, plan.entries, strict=True):
            vectors = (entry @ law)[None]
            if (tape := stage.forward(vectors, points, failed, ~failed, memory)) is None:
                return *plan.solve(rows), np.full(rows.shape, np.nan)
            tapes.append(tape)
            law, lost, memory = vectors[0, :-1], lost + vectors[0, -1], memory - tape.starts.nbytes
            if section.columns is not None:
                tables.append((section.summation[1] @ law)[:, :count])
                losses.append(lost)

        sent, total = self._messages(tables, rows), StageSum(plan.names, points)
        message = np.zeros(law.shape)
        for stage, entry, spread in reversed([*zip(self._stages, self._entries, self._spreads, strict=True)]):
            if spread is not None:
                message[:, :count] += spread @ sent.messages.pop()
            with_sink = np.vstack([message, np.zeros(LANES)])[None]
            total.add(stage, stage.backward(with_sink, tapes.pop()))
            message = entry @ with_sink[0]
        slopes = total.slopes()
        if self._stationary:
            slopes += self._stationary.in_parameters(plan.names, points, start[0], message)
        is_lost = failed[0, :count] | ~np.isfinite(sent.log_likelihood)
        slopes = np.where(is_lost[:, None], np.nan, slopes[:count] + sent.slopes)
        return tables, np.where(failed[0], np.nan, losses)[:, :count], slopes
