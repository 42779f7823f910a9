"""The objects that a problem file describes."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

from cmeframework.inference import ObservationModel, PosteriorEstimator, Smoother
from cmeframework.io.problem import distributions, measurements, network, noise, plans, solver
from cmeframework.io.problem.section import Kind, Section
from cmeframework.io.problem.toml import check_numbers
from cmeframework.model import ReactionNetwork
from cmeframework.solve import TimeIntegrator
from cmeframework.spaces import ParameterSpace
from cmeframework.storage import PathLike

_VERSION = 3  # each has only added keys, so an earlier file is read as it stands
_TOP_KEYS = ("version", "model", "data", "initial", "experiments", "genes")
_NAMING_TABLES = ("parameters", *network.ADDITIONS, "noise", "priors", "derived")  # keyed by the user's names
_TABLES = ("sbml", *_NAMING_TABLES, "solver", "fit", "forecast", "design")
_FIT_KEYS: dict[str, Kind] = {
    "method": str,
    "seed": int,
    "options": dict,
    "workers": int,
    "scheduler": str,
    "checkpoint": bool,
}
_HOMES = {
    **dict.fromkeys(measurements.DATA_KEYS, "under [data]"),
    **dict.fromkeys(network.SBML_KEYS, "under [sbml]"),
    **dict.fromkeys(solver.SOLVER_KEYS, "under [solver]"),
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
    guessed : dict
        The network's parameters that the file adds with a prior and no value, each with the prior's median.
    derived : dict
        The formulas for `Posterior.derived`.
    fit_settings, forecast_settings, design_settings : dict
        The entries of the tables [fit], [forecast] and [design].
    """

    def __init__(self, path: PathLike, **tables: Mapping[str, Any]) -> None:
        file = self._file = _checked_file(Path(path), tables)
        self._observation = noise.observation(file.table("noise")) if file.table("noise").entries else None
        self._priors = distributions.priors(file.table("priors")) if file.table("priors").entries else None
        model, self.guessed = network.network(file, self._priors)
        self.network: ReactionNetwork = model
        noise.check_observed(file.table("noise"), self.network)
        self.integrator: TimeIntegrator = solver.integrator(file, self.network)
        self.fit_settings = file.table("fit").given(_FIT_KEYS)
        self.derived = network.derived(file.table("derived"), model, self._priors)
        self.forecast_settings, self.design_settings = plans.forecast(file), plans.design(file)

    @property
    def has_data(self) -> bool:
        """Whether the file names any measurements."""
        return any(key in self._file for key in ("data", "experiments", "genes"))

    @property
    def has_genes(self) -> bool:
        """Whether `data` maps genes to their snapshots, for `PosteriorEstimator.fit_each`."""
        return "genes" in self._file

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
    def data(self) -> Any:
        """The measurements, read when first asked for."""
        known = {*self.network.definition.kinds, *(self._priors.names if self._priors else ())}
        settings = [name for name in self.observation.parameters if name not in known]
        return measurements.data(self._file, list(self.observation.columns), settings)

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
    if not 1 <= (version := file.get("version", int, _VERSION)) <= _VERSION:
        raise file.error(f"its version is {version}, and this release reads versions 1 to {_VERSION}.")
    replaced = {name: {**file.table(name).entries, **entries} for name, entries in tables.items()}
    file = Section(path, {**file.entries, **replaced})
    check_numbers(file.entries, path)
    file.allow([*_TOP_KEYS, *_TABLES], _HOMES)
    for name, keys in {"sbml": network.SBML_KEYS, "solver": solver.SOLVER_KEYS, "fit": _FIT_KEYS}.items():
        file.table(name).allow(keys, _HOMES)
    _refuse_strays(file)
    return file


def _refuse_strays(file: Section) -> None:
    """TOML puts a line that is added at the end of a file into the last table."""
    for name in _NAMING_TABLES:
        table = file.table(name)
        if table.entries.get("initial") == "stationary":
            raise table.error(f"`initial` belongs {_HOMES['initial']}.")
