"""The posteriors of many data sets under one model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cmeframework.arguments import checked_positive
from cmeframework.engines.saving import flattened, nested
from cmeframework.errors import DataError, ModelError
from cmeframework.inference.posterior import Posterior
from cmeframework.inference.posterior.density import Stored
from cmeframework.inference.posterior.summary import summary_levels
from cmeframework.model import ReactionNetwork
from cmeframework.spaces import ParameterSpace
from cmeframework.storage import PathLike, read_archive, write_archive
from cmeframework.views import html_view

_KIND, _VERSION = "fits", 2  # 2 adds what version 3 of a posterior does


def own_part(posterior: Posterior) -> Stored:
    """What a posterior stores, without what all of them share."""
    metadata, arrays = posterior._stored()
    return {key: value for key, value in metadata.items() if key not in ("network", "priors")}, arrays


class Fits(Mapping[Any, Posterior]):
    """Maps the name of each data set to its `Posterior`, as `PosteriorEstimator.fit_each` returns them.

    Attributes
    ----------
    failed : dict
        For each data set that has no posterior, the reason.
    """

    def __init__(self, outcomes: Mapping[Any, Posterior | str]) -> None:
        self._posteriors = {name: x for name, x in outcomes.items() if not isinstance(x, str)}
        self.failed = {name: x for name, x in outcomes.items() if isinstance(x, str)}

    def __getitem__(self, name: Any) -> Posterior:
        if name in self.failed:
            raise KeyError(f"The fit of {name} failed: {self.failed[name]}")
        return self._posteriors[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._posteriors)

    def __len__(self) -> int:
        return len(self._posteriors)

    @property
    def log_evidence(self) -> pd.Series:
        """By name. The difference between two models' is the logarithm of each data set's Bayes factor."""
        return pd.Series({name: x.log_evidence for name, x in self.items()}, name="log_evidence", dtype=float)

    def summary(self, probability: float = 0.95) -> pd.DataFrame:
        """A row for each data set and parameter, with the data set's `log_evidence` and `p_value`.

        `p_value` is the goodness of fit of snapshots, from a chi-square test against simulated cells. The
        model does not explain a data set whose value is tiny.
        """
        levels = summary_levels(checked_positive("probability", probability, below=1.0))
        columns = [
            "mean",
            "std",
            "median",
            *(f"{100 * x:.6g}%" for x in levels[1:]),
            "log_evidence",
            "p_value",
            "note",
        ]
        keys, rows = [], []
        for name, posterior in self.items():
            (mean, covariance), flags = posterior._density.moments, posterior.flags
            doubts = [doubt for doubt in posterior.warnings if "leans on" not in doubt]
            for k, parameter in enumerate(posterior.names):
                note = "; ".join(filter(None, [flags.get(parameter), *doubts]))
                figures = mean[k], np.sqrt(covariance[k, k]), *posterior._density.quantiles(k, levels)
                keys.append((name, parameter))
                rows.append((*figures, posterior.log_evidence, posterior.stats["p_value"], note))
        return pd.DataFrame(rows, pd.MultiIndex.from_tuples(keys, names=["data", "parameter"]), columns)

    def plot(self, *names: str, **options: Any) -> Any:
        """An overview: each parameter's intervals over the data sets, and their goodness of fit."""
        from cmeframework import plots

        return plots.fits(self, *names, **options)

    def save(self, path: PathLike) -> None:
        """Write an archive of the kind "fits", version 2. Names other than numbers are stored as text."""
        parts, first = [own_part(x) for x in self.values()], next(iter(self.values()), None)
        metadata = {
            "names": list(map(_plain_name, self)),
            "failed": [[_plain_name(name), reason] for name, reason in self.failed.items()],
            "network": first and first.network.to_dict(),
            "priors": first and first.space.to_dict(),
            "posteriors": [stored for stored, _ in parts],
        }
        write_archive(
            path, _KIND, _VERSION, metadata, flattened({str(k): x for k, (_, x) in enumerate(parts)})
        )

    @classmethod
    def load(cls, path: PathLike) -> Fits:
        """Read what `save` wrote."""
        archive = read_archive(path, _KIND, _VERSION)
        stored, arrays = archive.metadata, nested(archive.arrays)
        try:
            outcomes: dict[Any, Posterior | str] = {}
            if stored["names"]:
                shared = (
                    ParameterSpace.from_dict(stored["priors"], Posterior.from_dict),
                    ReactionNetwork.from_dict(stored["network"]),
                )
                for k, name in enumerate(stored["names"]):
                    outcomes[name] = Posterior._restored(stored["posteriors"][k], arrays[str(k)], *shared)
            return cls(outcomes | dict(stored["failed"]))
        except (LookupError, TypeError, ValueError, ModelError) as error:
            raise DataError(f"{path} is not a complete set of fits ({error!r}). Fit them again.") from error

    def __repr__(self) -> str:
        failures = f", and {len(self.failed):,} that failed" if self.failed else ""
        return f"<Fits of {len(self):,} data sets{failures}>"

    def _repr_html_(self) -> str:
        return html_view(repr(self), Fits(dict(list(self.items())[:10])).summary())


def _plain_name(name: Any) -> Any:
    return name if isinstance(name, int | float | np.number) else str(name)
