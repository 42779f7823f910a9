"""What a smoother returns: the hidden counts' distributions, with the likelihood of the data."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import pandas as pd

from cmeframework.errors import DataError, suggestion
from cmeframework.solve import Distribution, Solution
from cmeframework.views import html_view


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StateEstimate(Solution):
    """A `Solution` whose distributions are conditioned on readings.

    An archive from `save` also holds the attributes below among its metadata.

    Attributes
    ----------
    kind : {"predicted", "filtered", "smoothed"}
        p(x(t) | readings before t), p(x(t) | readings up to t), or p(x(t) | all readings).
    log_likelihood : float
        log p(all readings), with every normalising constant. `error.total` estimates its error too.
    data : DataFrame
        The times and the measured columns.
    passes : int
        How many passes were made. More than one means that later readings amplified earlier errors.
    """

    kind: str
    log_likelihood: float
    data: pd.DataFrame
    passes: int = 1

    _ARCHIVE_KIND: ClassVar[str] = "state_estimate"

    def plot(self, *names: str, **options: Any) -> Any:
        """Draw bands of the counts over time with the data, and return the matplotlib axes."""
        from cmeframework import plots

        return plots.smoothed(self, *names, **options)

    def _description(self) -> str:
        return f"({self.kind}) {super()._description()}, log-likelihood {self.log_likelihood:.8g}"

    def _own_metadata(self) -> dict[str, Any]:
        data = self.data.astype(object).where(self.data.notna(), None).to_dict("list")
        return {"kind": self.kind, "log_likelihood": self.log_likelihood, "data": data, "passes": self.passes}

    @classmethod
    def _own_fields(cls, metadata: Mapping[str, Any]) -> dict[str, Any]:
        fields = {name: metadata[name] for name in ("kind", "log_likelihood", "passes")}
        return fields | {"data": pd.DataFrame(metadata["data"], dtype=float)}


class StateEstimates(Mapping[Hashable, StateEstimate]):
    """A `StateEstimate` for each of several independent trajectories, by its label."""

    def __init__(self, estimates: Mapping[Hashable, StateEstimate]) -> None:
        self._estimates = dict(estimates)

    @property
    def log_likelihood(self) -> float:
        """The sum over the trajectories."""
        return sum(estimate.log_likelihood for estimate in self.values())

    @property
    def engine(self) -> str:
        """The engine that ran, or the engines joined by a plus sign."""
        return "+".join(sorted({estimate.engine for estimate in self.values()}))

    def mean(self) -> pd.DataFrame:
        """Means, with a row per trajectory and time."""
        return pd.concat({label: each.mean() for label, each in self.items()}, names=["trajectory"])

    def std(self) -> pd.DataFrame:
        """Standard deviations, with a row per trajectory and time."""
        return pd.concat({label: each.std() for label, each in self.items()}, names=["trajectory"])

    def at(self, time: float) -> Distribution:
        """Refuse: each trajectory has a distribution of its own."""
        raise DataError(
            f"There are {len(self)} trajectories. Pick one: result[{next(iter(self))!r}].at({time})."
        )

    def __getitem__(self, label: Hashable) -> StateEstimate:
        if label not in self._estimates:
            raise KeyError(f"No trajectory is labelled {label!r}. {suggestion(label, map(repr, self))}")
        return self._estimates[label]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._estimates)

    def __len__(self) -> int:
        return len(self._estimates)

    def __repr__(self) -> str:
        return f"<StateEstimates of {len(self)} trajectories: log-likelihood {self.log_likelihood:.8g}>"

    def _repr_html_(self) -> str:
        return html_view(repr(self), pd.concat({"mean": self.mean(), "std": self.std()}, axis=1))
