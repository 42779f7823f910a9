"""Lists of states and time steps that serve many parameter points, from time 0 through the cells' times."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.evaluation import ERROR_PER_TOL
from cmeframework.engines.saving import Saved, packed, unpacked
from cmeframework.engines.sparse.batched.generator import BatchedGenerator, check_memory
from cmeframework.engines.sparse.batched.intervals import stages_until
from cmeframework.engines.sparse.batched.lanes import from_lanes, in_blocks
from cmeframework.engines.sparse.batched.points import Points, Region
from cmeframework.engines.sparse.batched.start import Start, lane_start, restored_start
from cmeframework.engines.sparse.snapshots.section import SnapshotStage
from cmeframework.errors import TooLargeError
from cmeframework.spaces.jumps import Jumps

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from cmeframework.engines.protocol import Settings

_MARGIN = 1e-2  # pilots lose this much less than they may, for the sake of their neighbours
_CONSTANT_PIECES = 8  # a stage with constant rates is long, and costs about as much as so many Magnus pieces


@dataclass(frozen=True)
class Plan:
    """`depth` is the least probability that a pilot was allowed to lose, and `region` holds the pilots."""

    settings: Settings
    names: tuple[str, ...]
    start: Start
    sections: list[SnapshotStage]
    entries: list[csr_array]
    region: Region
    depth: float

    @classmethod
    def empty(
        cls, settings: Settings, names: tuple[str, ...], times: Sequence[float], species: Sequence[str]
    ) -> Plan:
        """Without states. It gives the joint law of `species` at the increasing `times`."""
        space = settings.space
        columns = [space.network.species.index(name) for name in species]
        nothing = np.empty((0, len(space.network.species)), dtype=np.int64)
        sections = [
            SnapshotStage(x, BatchedGenerator(x.factored, nothing), columns if x.end in times else None)
            for x in stages_until(Jumps(space), names, times)
        ]
        nowhere = Region(np.full(len(names), np.inf), np.full(len(names), -np.inf))
        return cls(settings, names, lane_start(settings, names), sections, [], nowhere, 1.0)

    @property
    def counts(self) -> list[np.ndarray]:
        """The rows of each time's law."""
        return [section.summation[0] for section in self.sections if section.columns is not None]

    @property
    def is_varying(self) -> bool:
        return any(section.stage.factored.varying for section in self.sections)

    @property
    def cutoff(self) -> float:
        """The probability that all the series together may leave out."""
        return self.depth * _MARGIN

    @property
    def widest(self) -> int:
        return max(len(section.generator) for section in self.sections)

    @property
    def work(self) -> int:
        """The edges of all pieces."""
        return sum(
            len(x.generator.shapes) * (_CONSTANT_PIECES + 2 * x.division * (len(x.stage.knots) - 1))
            for x in self.sections
        )

    @cached_property
    def saved(self) -> Saved:
        return {
            "start": self.start.saved(),
            "knots": packed([section.stage.knots for section in self.sections]),
            "states": packed([section.generator.states for section in self.sections]),
            "divisions": np.array([section.division for section in self.sections]),
            "region": asdict(self.region),
            "depth": self.depth,
        }

    def restored(self, saved: Saved) -> Plan:
        start, sections = restored_start(self.settings, self.names, saved["start"]), []
        kept = unpacked(saved["knots"]), unpacked(saved["states"]), saved["divisions"].tolist()
        for empty, knots, states, division in zip(self.sections, *kept, strict=True):
            generator = BatchedGenerator(empty.stage.factored, states, with_sink=True)
            stage = replace(empty.stage, knots=knots)
            sections.append(SnapshotStage(stage, generator, empty.columns, division))
        arrivals = [start.states, *(section.landing for section in sections)]
        entries, region = list(map(SnapshotStage.entry, sections, arrivals)), Region(**saved["region"])
        return Plan(self.settings, self.names, start, sections, entries, region, float(saved["depth"]))

    def solve(self, points: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """Each time's law (counts × points), and the probability missed by then (times × points).

        That is NaN for a point that is too stiff, or has a rate that is not valid.
        """
        blocks = in_blocks(self._solve_block, points, self.widest, self.work, self.settings.threads)
        *laws, missing = (np.hstack(parts) for parts in zip(*blocks, strict=True))
        return laws, missing

    def widened(self, pilots: np.ndarray, depth: float, accuracy: float, most_states: float) -> Plan:
        """With the states on which these points lose less than `depth`.

        Time steps err by `accuracy`, also relative to the probabilities that so small a loss resolves.
        """
        points, count = Points(self.names, pilots), len(self.sections)
        failed, share = points.flags(), depth * _MARGIN / count
        start = self.start.covering(
            points, depth * _MARGIN, lambda size: check_memory(self.settings, [size] * count)
        )
        states, laws = start.states, from_lanes(start.vectors(points, failed)[0])
        sections: list[SnapshotStage] = []
        entries = []

        def check_size(size: int) -> None:
            check_memory(self.settings, [*(len(section.generator) for section in sections), size])
            if size > most_states:
                raise TooLargeError("A point needs far more states than those that fit the cells best.")

        for section in self.sections:
            section = replace(section, stage=section.stage.resolving(points, states))
            section = section.grown(states, laws, points, share, failed, check_size)
            entries.append(section.entry(states))
            section, laws = section.refined(
                entries[-1] @ laws,
                points,
                share,
                accuracy / count,
                depth / (ERROR_PER_TOL * accuracy),
                failed,
            )
            sections.append(section)
            states, laws = section.landing, laws[:-1]
        region = self.region.including(pilots) if self.entries else Region.around(pilots)
        return Plan(self.settings, self.names, start, sections, entries, region, min(depth, self.depth))

    def _solve_block(self, rows: np.ndarray) -> list[np.ndarray]:
        points, tables, losses = Points(self.names, rows), [], []
        failed, cutoff = points.flags(), self.cutoff
        start, lost = self.start.vectors(points, failed)
        laws, lost = from_lanes(start), lost + 2 * cutoff  # from the start's tail, and the series'
        for section, entry in zip(self.sections, self.entries, strict=True):
            laws = section.run(entry @ laws, points, cutoff / len(self.sections), failed)
            laws, lost = laws[:-1], lost + laws[-1]
            if section.columns is not None:
                tables.append(section.summation[1] @ laws)
                losses.append(lost)
        return [table[:, : len(rows)] for table in (*tables, np.where(failed.ravel(), np.nan, losses))]
