"""The noise models of a problem file."""

from __future__ import annotations

import operator
from functools import reduce

from cmeframework import inference
from cmeframework.errors import suggestion
from cmeframework.io.problem.section import Kind, Section, plain
from cmeframework.model import ReactionNetwork
from cmeframework.spelling import LAYOUT_COLUMNS

# Each model's class, and the keys that give a number or the name of a parameter or a column.
_MODELS: dict[str, tuple[type, tuple[str, ...]]] = {
    "gaussian": (inference.GaussianObservation, ("sigma",)),
    "lognormal": (inference.LogNormalObservation, ("sigma",)),
    "poisson": (inference.PoissonObservation, ("scale",)),
    "binomial": (inference.BinomialObservation, ("p",)),
    "negativebinomial": (inference.NegativeBinomialObservation, ("scale", "size")),
}


def observation(noise: Section) -> inference.ObservationModel:
    """The product of each column's noise model."""
    return reduce(operator.mul, (_column_noise(noise, column) for column in noise))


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


def _column_noise(noise: Section, column: str) -> inference.ObservationModel:
    section = noise.table(column, shorthand="model")
    written = section.require("model", str)
    name = plain(written)
    if name == "exact":
        section.allow(["model"])
        return inference.ExactObservation([column])
    if name not in _MODELS:
        raise section.error(f"unknown noise model {written!r}. {suggestion(name, ['exact', *_MODELS])}")
    model, keys = _MODELS[name]
    extras: dict[str, Kind] = {"offset": float} if name == "lognormal" else {}
    section.allow(["model", *keys, *extras])
    settings, options = [{column: section.require(key, (float, str))} for key in keys], section.given(extras)
    with section.blamed():
        return model(*settings, **options)
