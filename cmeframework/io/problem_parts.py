"""What each part of a problem file means. docs/command-line.md lists the keys."""

from __future__ import annotations

import operator
import unicodedata
import warnings
from collections.abc import Sequence
from functools import reduce
from pathlib import Path
from typing import Any

import pandas as pd

from cmeframework import inference
from cmeframework.errors import CMEWarning, DataError, suggestion
from cmeframework.inference.data.repeats import repeated_readings
from cmeframework.io.observations import read_observations
from cmeframework.io.section import Kind, Section, unquoted
from cmeframework.model import ReactionNetwork
from cmeframework.solve import TimeIntegrator
from cmeframework.spaces import ParameterSpace, StateSpace
from cmeframework.spelling import LAYOUT_COLUMNS

SBML_KEYS: dict[str, Kind] = {
    "system_size": float,
    "moles": bool,
    "volume": float,
    "round_counts": bool,
    "initial_counts": dict,
    "fixed_species": (str, list),
    "stochastic_mass_action": bool,
    "member": str,
}
_SPACE_KEYS: dict[str, Kind] = {"sizes": dict, "boundary": str, "order": list, "quantize": bool}
_INTEGRATOR_KEYS: dict[str, Kind] = {
    "engine": str,
    "tol": float,
    "scheme": str,
    "basis_size": int,
    "step": float,
    "backend": str,
    "max_rank": int,
    "max_memory": float,
    "threads": int,
}
SOLVER_KEYS: dict[str, Kind] = _SPACE_KEYS | _INTEGRATOR_KEYS
DATA_KEYS: tuple[str, ...] = ("file", "snapshots", "rename", "sheet", "decimal", "encoding")
_OPTION_EXAMPLES = {"rename": '{ Hours = "time", Spots = "mRNA" }', "sheet": '"Run 1"', "decimal": '","'}
_EXPERIMENT_KEYS = ("name", "data", "initial", "parameters")

# Each noise model's class, and the key that gives its number or the name of a parameter.
_NOISE_MODELS = {
    "gaussian": (inference.GaussianObservation, "sigma"),
    "lognormal": (inference.LogNormalObservation, "sigma"),
    "poisson": (inference.PoissonObservation, "scale"),
    "binomial": (inference.BinomialObservation, "p"),
}
_SCIPY_NAMES = {"normal": "norm", "lognormal": "lognorm", "exponential": "expon", "halfnormal": "halfnorm"}


def network(file: Section, noise: inference.ObservationModel | None) -> ReactionNetwork:
    """The SBML model with the file's observables and parameter values, those of the noise among them."""
    model = ReactionNetwork.from_sbml(file.file("model"), **file.table("sbml").given(SBML_KEYS))
    values = file.table("parameters").all(float)
    if added := {name: values[name] for name in (noise.parameters if noise else ()) if name in values}:
        model = ReactionNetwork.from_dict(model.to_dict() | {"parameters": {**model.parameters, **added}})
    if observables := file.table("observables").all(str):
        with file.table("observables").blamed():
            model = model.with_observables(**observables)
    with file.table("parameters").blamed():
        return model.with_parameters(**values)


def integrator(file: Section, model: ReactionNetwork) -> TimeIntegrator:
    """The solver's settings, and the start."""
    solver, start = file.table("solver"), _initial(file)
    solver.texts("order")
    space, settings = solver.given(_SPACE_KEYS), solver.given(_INTEGRATOR_KEYS)
    with solver.blamed():
        from_model_counts = TimeIntegrator(StateSpace(model, **space), **settings)
    with file.blamed():
        return from_model_counts.with_initial(start)


def check_observed(noise: Section, model: ReactionNetwork) -> None:
    """Refuse a column that is named after nothing in the model."""
    known = [*model.species, *model.constants, *model.observables]
    for column in noise:
        if column.casefold() in LAYOUT_COLUMNS:
            raise noise.error(
                f"a column named {column!r} holds no measurement. Give the count another name under "
                f'[observables], as in measured = "{column}", and use that name here and in the data.'
            )
        if column not in known:
            raise noise.error(
                f"the model has no species or observable {column!r}. {suggestion(column, known)} Use the "
                "model's name here and `rename` the column under [data], or define it under [observables]."
            )


def observation(noise: Section) -> inference.ObservationModel:
    """The product of each column's noise model."""
    return reduce(operator.mul, (_column_noise(noise, column) for column in noise))


def priors(section: Section) -> ParameterSpace:
    """The parameters to infer."""
    laws, bounds = {}, {}
    for name in section:
        prior = section.table(name)
        if "bounds" in prior:
            bounds[name] = _bounds(prior)
        laws[name] = _distribution(prior, discrete=False)
    with section.blamed():
        return ParameterSpace(laws, bounds)


def data(file: Section, columns: Sequence[str]) -> Any:
    """The measurements of `columns`: one table, or a list of experiments."""
    if "experiments" not in file:
        return _measurements(file, columns)
    if "data" in file:
        raise file.error("give either `data` or [[experiments]], each with its own `data`.")
    return [_experiment(section, columns) for section in file.tables("experiments")]


def _experiment(section: Section, columns: Sequence[str]) -> inference.Experiment:
    section.allow(_EXPERIMENT_KEYS, dict.fromkeys(DATA_KEYS, "in `data`, as in data = { file = ... }"))
    measured = _measurements(section, columns)
    start, values = _initial(section), section.table("parameters").all(float)
    return inference.Experiment(measured, start, values, section.get("name", str))


def _measurements(parent: Section, columns: Sequence[str]) -> Any:
    section = parent.table("data", shorthand="file")
    section.allow(DATA_KEYS)
    path = section.file("file") if "data" in parent else parent.file("data")
    frame = _read(path, section, columns)
    if section.get("snapshots", bool):
        return inference.Snapshots(frame)
    if not repeated_readings(frame):
        return frame
    if "snapshots" not in section:
        warnings.warn(
            f"{path} has several readings at one time, which are taken as repeats on the same cell. If cells "
            "were followed over time, name the column that tells them apart 'trajectory'. If each row is "
            "another cell, set snapshots = true under [data]. To confirm the repeats, set it to false.",
            CMEWarning,
            stacklevel=2,
        )
    # A named trajectory spares the user a second warning, in the words of the Python interface.
    return frame if "trajectory" in frame else frame.assign(trajectory=1)


def _read(path: Path, section: Section, columns: Sequence[str]) -> pd.DataFrame:
    """The table, or an error that shows how a problem file spells the option that it asks for."""
    options = section.given({"sheet": str, "decimal": str, "encoding": str})
    options["rename"] = section.table("rename").all(str)
    try:
        return read_observations(path, columns=columns, **options)
    except DataError as error:
        for key in _OPTION_EXAMPLES:
            if f"`{key}`" in str(error):
                example = f'data = {{ file = "{path.name}", {key} = {_OPTION_EXAMPLES[key]} }}'
                raise DataError(f"{error} In the problem file, for example: {example}") from error
        raise


def _initial(parent: Section) -> Any:
    start = parent.get("initial", (str, dict))
    if isinstance(start, str) and start != "stationary":
        raise parent.error(f'`initial` is "stationary" or a table of counts, not {start!r}.')
    if not isinstance(start, dict):
        return start
    counts = parent.table("initial")
    return {
        name: _distribution(counts.table(name), discrete=True) if isinstance(count, dict) else count
        for name, count in counts.all((float, dict)).items()
    }


def _column_noise(noise: Section, column: str) -> inference.ObservationModel:
    section = noise.table(column, shorthand="model")
    written = section.require("model", str)
    name = _plain(written)
    if name == "exact":
        section.allow(["model"])
        return inference.ExactObservation([column])
    if name not in _NOISE_MODELS:
        raise section.error(f"unknown noise model {written!r}. {suggestion(name, ['exact', *_NOISE_MODELS])}")
    model, key = _NOISE_MODELS[name]
    extras: dict[str, Kind] = {"offset": float} if name == "lognormal" else {}
    section.allow(["model", key, *extras])
    value, options = section.require(key, (float, str)), section.given(extras)
    with section.blamed():
        return model({column: value}, **options)


def _bounds(prior: Section) -> tuple[float, float]:
    bounds = [unquoted(end) for end in prior.require("bounds", list)]
    if len(bounds) != 2 or not all(type(end) in (int, float) for end in bounds) or not bounds[0] < bounds[1]:
        raise prior.error(f"`bounds` is [lower, upper], with inf for an open end, not {bounds!r}.")
    return bounds[0], bounds[1]


def _distribution(section: Section, discrete: bool) -> Any:
    """A distribution of scipy.stats, by its name and its arguments."""
    from scipy import stats

    kind = stats.rv_discrete if discrete else stats.rv_continuous
    families = {name: family for name, family in vars(stats).items() if isinstance(family, kind)}
    written = section.require("distribution", str)
    name = written if written in families else _SCIPY_NAMES.get(_plain(written), _plain(written))
    if name not in families:
        adjective = "discrete" if discrete else "continuous"
        raise section.error(f"scipy.stats has no {adjective} {written!r}. {suggestion(written, families)}")
    shapes = (families[name].shapes or "").replace(",", " ").split()
    arguments = [*shapes, "loc"] if discrete else [*shapes, "loc", "scale"]
    section.allow(["distribution", *arguments, *([] if discrete else ["bounds"])])
    values = section.given(dict.fromkeys(arguments, float))
    if not values and name in ("uniform", "loguniform"):
        lower, upper = _bounds(section)
        return stats.uniform(lower, upper - lower) if name == "uniform" else stats.loguniform(lower, upper)
    for shape in shapes:
        section.require(shape, float)
    return families[name](**values)


def _plain(name: str) -> str:
    """`Log-normal` and `log_normal` as `lognormal`."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name).casefold()))
