"""Problem files: a model, its data, the noise and the priors, in one TOML file."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

from cmeframework.inference import ObservationModel, PosteriorEstimator, Smoother
from cmeframework.inference.data.tables import Data
from cmeframework.io import problem_parts as parts
from cmeframework.io.section import Kind, Section
from cmeframework.io.toml import check_numbers
from cmeframework.model import ReactionNetwork
from cmeframework.solve import TimeIntegrator
from cmeframework.spaces import ParameterSpace
from cmeframework.storage import PathLike

_VERSION = 1
_TOP_KEYS = ("version", "model", "data", "initial", "experiments")
_TABLES = ("sbml", "observables", "parameters", "noise", "priors", "solver", "fit")
_FIT_KEYS: dict[str, Kind] = {
    "method": str,
    "seed": int,
    "options": dict,
    "workers": int,
    "scheduler": str,
    "checkpoint": bool,
}
_HOMES = {
    **dict.fromkeys(parts.DATA_KEYS, "under [data]"),
    **dict.fromkeys(parts.SBML_KEYS, "under [sbml]"),
    **dict.fromkeys(parts.SOLVER_KEYS, "under [solver]"),
    **dict.fromkeys(_FIT_KEYS, "under [fit]"),
    **dict.fromkeys(("version", "model", "data", "initial"), "at the top, above the first [table]"),
}


class Problem:
    """The objects that a problem file describes.

    Only the model is required. Asking for a part that the file lacks raises a `DataError`.

    Parameters
    ----------
    path
        A TOML problem file. Any other file is taken for an SBML model with default settings.
    **tables
        Entries that replace those of the file's tables, as in ``solver={"tol": 1e-8}``.

    Attributes
    ----------
    network : ReactionNetwork
    integrator : TimeIntegrator
    fit_settings : dict
        The entries of the table [fit].
    """

    def __init__(self, path: PathLike, **tables: Mapping[str, Any]) -> None:
        file = self._file = _checked_file(Path(path), tables)
        self._observation = parts.observation(file.table("noise")) if file.table("noise").entries else None
        self._priors = parts.priors(file.table("priors")) if file.table("priors").entries else None
        self.network: ReactionNetwork = parts.network(file, self._observation)
        parts.check_observed(file.table("noise"), self.network)
        self.integrator: TimeIntegrator = parts.integrator(file, self.network)
        self.fit_settings = file.table("fit").given(_FIT_KEYS)

    @property
    def observation(self) -> ObservationModel:
        """The noise of all measured columns."""
        if self._observation is None:
            raise self._lacks("noise", 'X = { model = "gaussian", sigma = 1 } for each measured column X')
        return self._observation

    @property
    def priors(self) -> ParameterSpace:
        """The parameters to infer."""
        if self._priors is None:
            raise self._lacks("priors", 'k = { distribution = "loguniform", bounds = [0.01, 10] } for each k')
        return self._priors

    @cached_property
    def data(self) -> Data:
        """The measurements, read when first asked for."""
        return parts.data(self._file, self.observation.columns)

    @property
    def smoother(self) -> Smoother:
        """A smoother at the model's parameter values."""
        return Smoother(self.integrator, self.observation)

    @property
    def estimator(self) -> PosteriorEstimator:
        """An estimator with the method, the seed and the options of [fit]."""
        observation, priors = self.observation, self.priors
        chosen = {key: self.fit_settings[key] for key in ("method", "seed") if key in self.fit_settings}
        with self._file.blamed():
            return PosteriorEstimator(
                self.integrator, priors, observation, **(self.fit_settings.get("options", {}) | chosen)
            )

    def __repr__(self) -> str:
        return f"Problem({str(self._file.path)!r})"

    def _lacks(self, table: str, example: str) -> Exception:
        return self._file.error(f"this needs a problem file with a table [{table}], and in it {example}.")


def _checked_file(path: Path, tables: Mapping[str, Mapping[str, Any]]) -> Section:
    file = Section.read(path) if path.suffix.lower() == ".toml" else Section(path, {"model": path.name})
    if (version := file.get("version", int, _VERSION)) != _VERSION:
        raise file.error(f"its version is {version}, and this release reads version {_VERSION}.")
    replaced = {name: {**file.table(name).entries, **entries} for name, entries in tables.items()}
    file = Section(path, {**file.entries, **replaced})
    check_numbers(file.entries, path)
    file.allow([*_TOP_KEYS, *_TABLES], _HOMES)
    for name, keys in {"sbml": parts.SBML_KEYS, "solver": parts.SOLVER_KEYS, "fit": _FIT_KEYS}.items():
        file.table(name).allow(keys, _HOMES)
    _refuse_strays(file)
    return file


def _refuse_strays(file: Section) -> None:
    """TOML puts a line that is added at the end of a file into the last table."""
    for name in ("noise", "priors", "parameters", "observables"):
        table = file.table(name)
        if table.entries.get("initial") == "stationary":
            raise table.error(f"`initial` belongs {_HOMES['initial']}.")
