"""An ability that an engine may declare: to filter for a whole grid of parameter values at once."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.errors import DataError

if TYPE_CHECKING:
    from cmeframework.engines.protocol import Reading, Settings
    from cmeframework.tt import TensorTrain


class RoundedAwayError(DataError):
    """The reading is impossible, or the states that lead to it were rounded away."""


@dataclass(frozen=True, eq=False)
class NodeTable:
    """A function on a grid of parameter values: `train` times exp(`log_scale`), a mode for each name."""

    nodes: Mapping[str, np.ndarray]
    train: TensorTrain
    log_scale: float = 0.0


class JointFilter(ABC):
    """Filters one time course for all nodes of a grid at once.

    It holds the probability of the state and of the readings so far, times `start`, a function of the
    parameters that says where on the grid accuracy matters. Unless `keep_order`, `start` has rank 1 and its
    modes may be reordered. The constructor raises a `ModelError` for what the engine cannot carry.
    """

    @abstractmethod
    def __init__(
        self, settings: Settings, start: NodeTable, readings: Sequence[Reading], keep_order: bool
    ) -> None: ...

    @abstractmethod
    def update(self, reading: Reading) -> None:
        """Move on to the next reading and weigh it in, or raise a `RoundedAwayError`."""

    @abstractmethod
    def undo(self) -> None:
        """Go back to before the last `update`."""

    @abstractmethod
    def table(self) -> NodeTable:
        """The sum over the states."""

    @abstractmethod
    def transform(self, matrices: Mapping[str, np.ndarray], nodes: Mapping[str, np.ndarray]) -> None:
        """Move to other `nodes`, by a matrix (new, old) for each parameter that changes."""

    @property
    @abstractmethod
    def size(self) -> tuple[int, int]:
        """The highest rank, and the bytes held."""
