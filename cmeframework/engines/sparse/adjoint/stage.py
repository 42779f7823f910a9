"""The backward pass through one stage, for one chunk of points."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cmeframework.engines.sparse.adjoint.chain_rule import ChainRule
from cmeframework.engines.sparse.adjoint.kernels import Rows, backward_steps, forward_steps, step_counts
from cmeframework.engines.sparse.batched.kernels import MOST_TICKS
from cmeframework.engines.sparse.batched.lanes import LANES

if TYPE_CHECKING:
    from cmeframework.engines.sparse.batched.generator import BatchedGenerator
    from cmeframework.engines.sparse.batched.intervals import FactoredPropensities
    from cmeframework.engines.sparse.batched.points import Points

_TAPE_ROWS = 1 << 20  # 64 MB for the terms of one step
_LEAST_TICKS = 30.0  # in a step. With fewer, the series' tail is most of its length


class StageTape(NamedTuple):
    """The pieces' scales times their durations, their numbers of steps, and the law before each step."""

    exposures: np.ndarray
    counts: np.ndarray
    starts: np.ndarray


class StageSlopes:
    """A generator's edges in the kernels' layout, with a stage's times.

    `with_sink` gives the vectors a last row, which collects what leaves the list.
    """

    def __init__(
        self, generator: BatchedGenerator, knots: np.ndarray, cutoff: float, with_sink: bool = False
    ) -> None:
        self.generator, self._knots, self._cutoff = generator, knots, cutoff
        self.duration, factored = knots[-1] - knots[0], generator.factored
        self.has_shared_scales = bool(self.duration) and not (factored.varying or any(factored.entangled))
        self._edges = (
            _rows(generator, generator.sources, generator.targets, len(generator) + with_sink),
            _rows(generator, generator.targets, generator.sources, len(generator) + with_sink),
        )
        self._most_ticks = float(np.clip(_TAPE_ROWS / (2 * len(generator) + 1), _LEAST_TICKS, MOST_TICKS - 1))

    def exposures(self, points: Points, failed: np.ndarray) -> np.ndarray:
        """(piece, chunk, channel, lane)."""
        pieces = [x.table * x.duration[:, None] for x in self.generator.pieces(points, self._knots, failed)]
        return np.reshape(pieces, (len(pieces), len(failed), len(self.generator.reactions), LANES))

    def forward(
        self, vectors: np.ndarray, points: Points, failed: np.ndarray, possible: np.ndarray, memory: float
    ) -> StageTape | None:
        """Carry the vectors over the stage in place, unless the tape would take more than `memory`."""
        exposures = self.exposures(points, failed)[:, 0] * (possible & ~failed)
        counts = step_counts(self._edges[0], exposures, self._most_ticks)
        if counts.sum() * vectors.nbytes > memory:
            return None
        return StageTape(
            exposures, counts, forward_steps(*self._edges, exposures, counts, self._cutoff, vectors[0])
        )

    def backward(self, message: np.ndarray, tape: StageTape) -> np.ndarray:
        """Carry the message back in place. Returns the derivatives in the exposures."""
        return backward_steps(
            *self._edges, tape.exposures, tape.counts, self._cutoff, tape.starts, message[0]
        )


class StageSum:
    """Adds up the stages' derivatives in their exposures, as derivatives in the parameters."""

    def __init__(self, names: Sequence[str], points: Points) -> None:
        self._names, self._points, self._slopes = names, points, np.zeros((LANES, len(names)))
        self._rules: dict[FactoredPropensities, ChainRule] = {}
        self._shared: dict[FactoredPropensities, tuple[StageSlopes, np.ndarray]] = {}

    def add(self, stage: StageSlopes, in_exposures: np.ndarray) -> None:
        factored = stage.generator.factored
        if factored not in self._rules:
            self._rules[factored] = ChainRule(factored, self._names, self._points.rows)
        if stage.has_shared_scales:  # then the chain rule is applied once, to the sum
            earlier = self._shared[factored][1] if factored in self._shared else 0
            self._shared[factored] = stage, earlier + in_exposures * stage.duration
        elif len(in_exposures):
            self._slopes += self._rules[factored].slopes(
                in_exposures, stage.generator.reactions, stage.exposures
            )

    def slopes(self) -> np.ndarray:
        """Lanes × parameters."""
        shared = self._shared.items()
        return sum(
            (self._rules[x].constant(sums[0], stage.generator) for x, (stage, sums) in shared), self._slopes
        )


def _rows(generator: BatchedGenerator, rows: np.ndarray, others: np.ndarray, size: int) -> Rows:
    order = np.argsort(rows, kind="stable")
    firsts = np.searchsorted(rows[order], np.arange(size + 1)).astype(np.uint64)
    return firsts, others[order], generator.channels[order], generator.shapes[order]
