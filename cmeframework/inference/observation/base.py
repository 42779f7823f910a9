"""How readings depend on the counts: the base class of observation models, and their products."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cmeframework.errors import ModelError
from cmeframework.inference.observation.sampling import sample_from_likelihood


class ObservationModel(ABC):
    """The law p(reading | counts) of one row of data.

    A subclass sets `species` and writes `log_likelihood`. It then works with every engine and method.

    Attributes
    ----------
    species : tuple of str
        The species or observables that a reading depends on.
    parameters : tuple of str
        The parameters that it depends on. Each has a value in the network or an experiment, or a prior.
    columns : tuple of str
        The columns that it reads. Rows with one of them empty are skipped. Without this attribute
        every row arrives, with NaN in its empty cells.

    Examples
    --------
    >>> from scipy import stats
    >>> class Fluorescence(ObservationModel):
    ...     species = ("Protein", "Dimer")
    ...     parameters = ("sigma",)
    ...     columns = ("gfp",)
    ...
    ...     def log_likelihood(self, reading, counts, values):
    ...         brightness = counts["Protein"] + 2 * counts["Dimer"]
    ...         return stats.norm.logpdf(reading["gfp"], brightness, values["sigma"])
    """

    species: Sequence[str] = ()
    parameters: Sequence[str] = ()
    columns: Sequence[str] = ()

    @abstractmethod
    def log_likelihood(
        self, reading: Mapping[str, Any], counts: Mapping[str, np.ndarray], values: Mapping[str, Any]
    ) -> np.ndarray:
        """log p(reading | counts), with its normalising constant; -inf where the reading is impossible.

        Parameters
        ----------
        reading : mapping
            The row's cells by column, `time` among them.
        counts : mapping
            An array for each name in `species`. They broadcast against each other.
        values : mapping
            A value for each name in `parameters`. While one is inferred it is an array that broadcasts
            with the counts; a method that cannot take that is called value by value.
        """

    def sample(
        self, counts: Mapping[str, np.ndarray], values: Mapping[str, float], rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """Draw a reading for each entry of the counts, as an array by column.

        For a model with one entry in `columns`, this inverts `log_likelihood` numerically. Other models
        override it if they are to simulate data or make predictive checks.
        """
        return sample_from_likelihood(
            lambda reading, some: self.log_likelihood(reading, some, values),
            type(self).__name__,
            names_in(self, "columns"),
            counts,
            rng,
        )

    def parts(self) -> tuple[ObservationModel, ...]:
        """The independent models whose product this is. Small parts keep a likelihood's rank low."""
        return (self,)

    def __mul__(self, other: ObservationModel) -> ObservationModel:
        if not isinstance(other, ObservationModel):
            return NotImplemented
        return ProductObservation(self, other)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {', '.join(names_in(self, 'species'))}>"


class ProductObservation(ObservationModel):
    """Independent observation models, as `a * b` makes them."""

    def __init__(self, *models: ObservationModel) -> None:
        self._models = models
        self.species, self.parameters, self.columns = (
            tuple(dict.fromkeys(name for model in models for name in names_in(model, attribute)))
            for attribute in ("species", "parameters", "columns")
        )
        uses = Counter(name for model in models for name in names_in(model, "columns"))
        if shared := [name for name, count in uses.items() if count > 1 and name != "time"]:
            raise ModelError(
                f"Two observation models read the column {shared[0]!r}, which would count it twice. "
                "Give each column to one of them."
            )

    def log_likelihood(
        self, reading: Mapping[str, Any], counts: Mapping[str, np.ndarray], values: Mapping[str, Any]
    ) -> np.ndarray:
        return np.asarray(sum(model.log_likelihood(reading, counts, values) for model in self._models))

    def sample(
        self, counts: Mapping[str, np.ndarray], values: Mapping[str, float], rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        draws = [model.sample(counts, values, rng) for model in self._models]
        return {column: readings for draw in draws for column, readings in draw.items()}

    def parts(self) -> tuple[ObservationModel, ...]:
        return tuple(part for model in self._models for part in model.parts())

    def __repr__(self) -> str:
        return " * ".join(map(repr, self._models))


def names_in(model: ObservationModel, attribute: str) -> tuple[str, ...]:
    """A model's `species`, `parameters` or `columns`, also where a lone name lacks its tuple's comma."""
    names = getattr(model, attribute) or ()
    return (names,) if isinstance(names, str) else tuple(names)


def checked_observation(observation: Any) -> ObservationModel:
    """`observation`, if it is an observation model whose parts all name their species."""
    if not isinstance(observation, ObservationModel):
        is_class = isinstance(observation, type)
        given = f"the class {observation.__name__} itself" if is_class else f"a {type(observation).__name__}"
        raise ModelError(
            f"The observation model must be an object like GaussianObservation({{'X': 1}}), not {given}."
        )
    for part in observation.parts():
        if not names_in(part, "species"):
            raise ModelError(
                f"{type(part).__name__} names no `species`. List the counts that its readings depend on."
            )
    return observation
