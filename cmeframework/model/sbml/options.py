"""The switches of an import."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from cmeframework.errors import ModelError
from cmeframework.model.definition import finite


@dataclass(frozen=True)
class Options:
    """The keywords of `ReactionNetwork.from_sbml`, which explains them."""

    system_size: float | None
    moles: bool
    volume: float | None
    round_counts: bool
    initial_counts: Mapping[str, float]
    fixed_species: tuple[str, ...]
    stochastic_mass_action: bool

    def __post_init__(self) -> None:
        for keyword, value in (("system_size", self.system_size), ("volume", self.volume)):
            if value is not None and finite(keyword, value) <= 0:
                raise ModelError(f"{keyword} must be positive, not {value!r}.")
        if self.moles and self.system_size is not None:
            raise ModelError(
                "Give either system_size or moles=True: each sets the molecules per substance unit."
            )
        if not isinstance(self.initial_counts, Mapping):
            raise ModelError(f"initial_counts is a mapping such as {{'A': 10}}, not {self.initial_counts!r}.")
        for name, count in self.initial_counts.items():
            finite(f"The initial count of {name!r}", count)
