"""Which of the sparse engine's solvers suit a network's snapshots."""

from __future__ import annotations

from collections.abc import Sequence

from cmeframework.engines.registry import EngineChoice
from cmeframework.engines.snapshots.cells import Cells
from cmeframework.engines.snapshots.evaluator import BackwardPass, SnapshotSolver
from cmeframework.engines.snapshots.pointwise import PointwiseSnapshots
from cmeframework.engines.sparse.adjoint.banded import BandedSlopes
from cmeframework.engines.sparse.adjoint.generating import GeneratingSlopes
from cmeframework.engines.sparse.banded.snapshots import BandedSnapshots
from cmeframework.engines.sparse.batched.intervals import shares_structure
from cmeframework.engines.sparse.engine import SparseEngine
from cmeframework.engines.sparse.generating.snapshots import GeneratingSnapshots
from cmeframework.engines.sparse.generating.tilted import TiltedSnapshots
from cmeframework.engines.sparse.snapshots.projected import ProjectedSnapshots


def snapshot_solvers(choice: EngineChoice, names: Sequence[str], cells: Cells) -> list[SnapshotSolver]:
    """The cheapest first."""
    settings = choice.capped
    solvers: list[SnapshotSolver] = [
        kind(settings, names, cells) for kind in (BandedSnapshots, GeneratingSnapshots, TiltedSnapshots)
    ]
    if shares_structure(settings.space.network, names) and not settings.space.network.bursts:
        solvers.append(ProjectedSnapshots(settings, names, cells))
    return [*solvers, PointwiseSnapshots(choice, SparseEngine)]


def backward_passes(choice: EngineChoice, names: Sequence[str], cells: Cells) -> dict[type, BackwardPass]:
    """For the solvers that do not get their gradients along with their values."""
    return {
        BandedSnapshots: BandedSlopes(choice.capped, names, cells),
        GeneratingSnapshots: GeneratingSlopes(choice.capped, names, cells),
    }
