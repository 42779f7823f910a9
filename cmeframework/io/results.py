"""Loading a saved result of any kind."""

from typing import Any

from cmeframework.errors import DataError
from cmeframework.inference import Fits, Posterior, StateEstimate
from cmeframework.solve import Solution
from cmeframework.storage import PathLike, archive_kind

_CLASSES: dict[str, type[Solution] | type[Posterior] | type[Fits]] = {
    "solution": Solution,
    "state_estimate": StateEstimate,
    "posterior": Posterior,
    "fits": Fits,
}


def load(path: PathLike) -> Any:
    """Read a solution, a smoother's result, a posterior or `Fits` that its `save` method wrote.

    Raises
    ------
    DataError
        If the file is truncated, damaged, or from a newer release.
    """
    kind = archive_kind(path)
    if kind not in _CLASSES:
        remedy = "Give it to `fit` to resume" if kind == "checkpoint" else "Upgrade cmeframework"
        raise DataError(f"{path} holds a {kind}, which `load` does not read. {remedy}.")
    return _CLASSES[kind].load(path)
