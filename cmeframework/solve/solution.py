"""The distributions at the times asked for, with how they were computed."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from cmeframework import storage
from cmeframework.arguments import checked_times
from cmeframework.engines.distribution import Distribution
from cmeframework.engines.listed import SparseDistribution
from cmeframework.engines.protocol import ErrorEstimate, SampledError
from cmeframework.engines.registry import engine_class
from cmeframework.errors import CMEWarning, DataError, ModelError
from cmeframework.model import ReactionNetwork
from cmeframework.solve.digest import Digest
from cmeframework.views import html_view

if TYPE_CHECKING:
    from cmeframework.engines.protocol import Settings

_VERSION = 1
_DOUBTFUL_LOSS = 1e-4  # a smaller loss shows in no table or plot


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The law of the counts at several times.

    Attributes
    ----------
    times : ndarray
        The times as they were asked for. Tables have a row for each.
    engine : str
        The engine that ran.
    settings : dict
        The integrator's settings, as plain values.
    """

    times: np.ndarray
    engine: str
    settings: Mapping[str, Any]
    _distributions: Mapping[float, Distribution]
    _stats: Mapping[float, Mapping[str, float]] = field(default_factory=dict)

    _ARCHIVE_KIND: ClassVar[str] = "solution"

    @property
    def network(self) -> ReactionNetwork:
        """The network that was solved."""
        return next(iter(self._distributions.values())).network

    @property
    def lost_mass(self) -> pd.Series:
        """The probability that had left the state space, at each time."""
        return pd.Series([p.lost_mass for p in self._rows()], self._index(), name="lost_mass")

    @property
    def error(self) -> ErrorEstimate:
        """The estimated errors, apart by cause, of the least accurate of the distributions."""
        return max((p.error for p in self._distributions.values()), key=lambda error: error.total)

    @property
    def stats(self) -> pd.DataFrame:
        """For each distinct time: the engine's work since the time before, and the errors so far."""
        rows = {
            time: {**self._stats.get(time, {}), "lost_mass": p.lost_mass}
            | {f"{cause}_error": amount for cause, amount in asdict(p.error).items()}
            for time, p in sorted(self._distributions.items())
        }
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="time"))

    @property
    def nbytes(self) -> int:
        """The memory that the distributions take."""
        return sum(p.nbytes for p in self._distributions.values())

    def at(self, time: float) -> Distribution:
        """The distribution at one of `times`."""
        wanted = checked_times(time)
        nearest = float(self.times[np.argmin(np.abs(self.times - wanted[0]))])
        if len(wanted) > 1 or abs(nearest - wanted[0]) > 1e-9 * nearest:
            raise ModelError(
                f"There is no distribution at time {time}; the nearest is at {nearest:g}. "
                "Give one of the times that were asked for."
            )
        return self._distributions[nearest]

    def mean(self) -> pd.DataFrame:
        """Means: a row per time, and a column per species, constant species and observable."""
        return self._moment("mean")

    def std(self) -> pd.DataFrame:
        """Standard deviations, laid out like `mean`."""
        return self._moment("std")

    def plot(self, *names: str, **options: Any) -> Any:
        """Draw the marginals over time, and return the matplotlib axes."""
        from cmeframework import plots

        return plots.solution(self, *names, **options)

    def save(self, path: storage.PathLike) -> None:
        """Write an archive that `load` reads.

        Its metadata are `network`, `engine`, `settings` and `distributions`, a list with the `time`,
        `form`, `lost_mass`, `error`, `box` and `stats` of each. Its arrays are `times`, and those of
        the i-th distribution under the prefix `i/`.
        """
        arrays, entries = {"times": self.times}, []
        for index, (time, p) in enumerate(self._distributions.items()):
            arrays |= {f"{index}/{name}": array for name, array in p.to_arrays().items()}
            # A list of states loads without the engine that made it.
            form = {Digest: "digest", SparseDistribution: "sparse"}.get(type(p), self.engine)
            entry = {"time": time, "form": form, "lost_mass": p.lost_mass, "error": asdict(p.error)}
            entries.append(entry | {"box": p.box, "stats": self._stats.get(time, {})})
        metadata: dict[str, Any] = {
            "network": self.network.to_dict(),
            "engine": self.engine,
            "settings": self.settings,
        }
        metadata |= {"distributions": entries, **self._own_metadata()}
        storage.write_archive(path, self._ARCHIVE_KIND, _VERSION, metadata, arrays)

    @classmethod
    def load(cls, path: storage.PathLike) -> Self:
        """Read what `save` wrote."""
        archive = storage.read_archive(path, cls._ARCHIVE_KIND, _VERSION)
        metadata = archive.metadata
        try:
            return cls(
                archive.arrays["times"],
                metadata["engine"],
                metadata["settings"],
                _stored_distributions(archive),
                {entry["time"]: entry["stats"] for entry in metadata["distributions"]},
                **cls._own_fields(metadata),
            )
        except (KeyError, TypeError, ValueError) as error:
            raise DataError(f"{path} lacks part of a saved solution ({error}). Compute it anew.") from error

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._description()}>"

    def _repr_html_(self) -> str:
        return html_view(repr(self), pd.concat({"mean": self.mean(), "std": self.std()}, axis=1))

    def _description(self) -> str:
        first, last = self.times.min(), self.times.max()
        when = f"time {last:g}" if first == last else f"{len(self.times)} times from {first:g} to {last:g}"
        return (
            f"of {len(self.network.species)} species at {when}: "
            f"engine {self.engine!r}, estimated error {self.error.total:.2g}"
        )

    def _own_metadata(self) -> dict[str, Any]:
        """What a subclass adds to an archive."""
        return {}

    @classmethod
    def _own_fields(cls, metadata: Mapping[str, Any]) -> dict[str, Any]:
        """A subclass's fields, from what `_own_metadata` stored."""
        return {}

    def _index(self) -> pd.Index:
        return pd.Index(self.times, name="time")

    def _rows(self) -> list[Distribution]:
        return [self._distributions[time] for time in self.times.tolist()]

    def _moment(self, name: str) -> pd.DataFrame:
        rows = [p.moment_table[name] for p in self._rows()]
        return pd.DataFrame(np.array(rows), self._index(), rows[0].index)


def merged_stats(intervals: Iterable[Mapping[str, float]]) -> dict[str, float]:
    """Several intervals' statistics as one: the largest of those named `max_...`, the sum of the others."""
    merged: dict[str, float] = {}
    for stats in intervals:
        for name, value in stats.items():
            before = merged.get(name, 0)
            merged[name] = max(before, value) if name.startswith("max_") else before + value
    return merged


def warn_of_loss(lost_mass: float, time: float, settings: Settings) -> None:
    """Warn if so much probability has left the state space that results are doubtful."""
    if lost_mass > max(_DOUBTFUL_LOSS, 10 * settings.tol):
        remedy = "Enlarge the StateSpace's sizes, or give none" if settings.space.sizes else "Lower tol"
        warnings.warn(
            f"By time {time:g}, a probability of {lost_mass:.2g} has left the state space. {remedy}.",
            CMEWarning,
            stacklevel=3,
        )


def _stored_distributions(archive: storage.Archive) -> dict[float, Distribution]:
    network = ReactionNetwork.from_dict(archive.metadata["network"])
    arrays: dict[str, dict[str, np.ndarray]] = {}
    for path, array in archive.arrays.items():
        prefix, _, name = path.partition("/")
        arrays.setdefault(prefix, {})[name] = array
    distributions = {}
    for index, entry in enumerate(archive.metadata["distributions"]):
        form = Digest if entry["form"] == "digest" else engine_class(entry["form"]).distribution_class
        error = (SampledError if "sampling" in entry["error"] else ErrorEstimate)(**entry["error"])
        stored = form.from_arrays(network, entry["time"], entry["lost_mass"], error, arrays[str(index)])
        distributions[entry["time"]] = replace(stored, box=entry["box"])
    return distributions
