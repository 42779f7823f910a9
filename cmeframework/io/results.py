"""Loading a saved result of any kind."""

from cmeframework.errors import DataError
from cmeframework.inference import Posterior, StateEstimate
from cmeframework.solve import Solution
from cmeframework.storage import PathLike, archive_kind

_CLASSES: dict[str, type[Solution] | type[Posterior]] = {
    "solution": Solution,
    "state_estimate": StateEstimate,
    "posterior": Posterior,
}


def load(path: PathLike) -> Solution | Posterior:
    """Read a solution, a smoother's result or a posterior that its `save` method wrote.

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
