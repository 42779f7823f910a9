"""Ties an observation model to a network and a table, giving the factors that engines multiply by."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cmeframework.engines.protocol import Factor
from cmeframework.errors import DataError, ModelError, suggestion
from cmeframework.inference.observation.base import ObservationModel, checked_observation, names_in
from cmeframework.inference.observation.models import is_columnwise
from cmeframework.model import formula
from cmeframework.model.readonly import ReadOnlyDict
from cmeframework.spelling import headers_for

if TYPE_CHECKING:
    from cmeframework.inference.data.tables import Table
    from cmeframework.model import ReactionNetwork


class Observer:
    """One independent part of an observation model, as a function of a network's species.

    `known` holds values beyond the network's, or the names of the parameters that have them. `inferred` are
    the names whose values come later. Any other parameter of the model is looked for among `headers`.

    Attributes
    ----------
    species, parameters : tuple of str
        The counts and the inferred parameters that it depends on.
    row_settings : tuple of str
        The model's parameters that are columns, with a value for each row.
    """

    def __init__(
        self,
        model: ObservationModel,
        network: ReactionNetwork,
        known: Mapping[str, Any],
        inferred: Sequence[str] = (),
        headers: Collection[Hashable] = (),
    ) -> None:
        self.model, self._name = model, type(model).__name__
        self._observed = names_in(model, "species")
        self._formulas = {n: self._formula(n, network) for n in self._observed if n not in network.species}
        used = set(self._observed).union(*map(formula.names, self._formulas.values()))
        self.species = tuple(name for name in network.species if name in used) or network.species[:1]
        aliases = {name: value for name, value in known.items() if isinstance(value, str)}
        self._sources = {name: aliases.get(name, name) for name in names_in(model, "parameters")}
        needed = {*self._sources.values(), *(used & set(network.parameters))}
        self.parameters = tuple(name for name in inferred if name in needed)
        available = {**network.constants, **network.parameters, **known}
        self.row_settings = tuple(sorted(needed - set(inferred) - set(available)))
        if missing := [x for x in self.row_settings if x in network.species or not headers_for(x, headers)]:
            raise ModelError(
                f"{self._name} needs the parameter {missing[0]!r}, which has no value. Add it to the "
                "network's parameters, give it a prior, or give the data a column of that name. "
                f"{suggestion(missing[0], [*available, *inferred])}"
            )
        self._values = {name: available[name] for name in needed.difference(inferred, self.row_settings)}
        if is_columnwise(model):
            model.check_settings({x: self._values[y] for x, y in self._sources.items() if y in self._values})

    def factor(self, reading: Mapping[str, Any], time: float, label: str) -> Factor:
        """The likelihood of one row."""
        log = partial(self.log_likelihood, reading, time, label)
        return Factor(self.species, self.parameters, log, self._weights)

    @cached_property
    def _weights(self) -> tuple[float, ...]:
        """Those of the species, if all that is observed is one sum of them."""
        if len(self._observed) > 1 or len(self.species) < 2:
            return ()
        terms = self._formulas[self._observed[0]].as_coefficients_dict()
        weights = [terms.pop(formula.symbol(name), 0) for name in self.species]
        is_sum = all(formula.names(term).isdisjoint(self.species) for term in terms)
        return tuple(map(float, weights)) if is_sum else ()

    def log_likelihood(
        self, reading: Mapping[str, Any], time: float, label: str, arrays: Mapping[str, Any]
    ) -> np.ndarray:
        """The model's checked answer, in the full shape of the species and parameters in `arrays`."""
        counts, values = self.arguments(arrays, time, reading)
        shape = np.broadcast_shapes(*(np.shape(arrays[name]) for name in (*self.species, *self.parameters)))
        if is_columnwise(self.model):
            log = self.model.log_likelihood(reading, counts, values)
            shape = np.broadcast_shapes(shape, log.shape)
        else:
            log = self._users_log_likelihood(reading, counts, values, label)
        return log if log.shape == shape else np.broadcast_to(log, shape).copy()

    def arguments(
        self, arrays: Mapping[str, Any], time: Any, reading: Mapping[str, Any] = ReadOnlyDict()
    ) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """The `counts` and `values` that the model's methods take."""
        given = {**self._values, **{name: arrays[name] for name in self.parameters}}
        # In the corners of a window a conserved sum leaves negative counts, which carry no probability.
        given |= {name: np.maximum(np.asarray(arrays[name], dtype=np.int64), 0) for name in self.species}
        counts = {
            name: formula.evaluate(self._formulas[name], given, time)
            if name in self._formulas
            else given[name]
            for name in self._observed
        }
        given |= {name: reading[name] for name in self.row_settings}
        return counts, {name: given[source] for name, source in self._sources.items()}

    def _formula(self, name: str, network: ReactionNetwork) -> Any:
        known = [*network.species, *network.constants, *network.observables]
        if name not in known and not any(sign in name for sign in "+*/"):
            raise ModelError(
                f"{self._name} observes {name!r}, which is no species or observable of the network. "
                f"{suggestion(name, known)}"
            )
        return network.formula(name)

    def _users_log_likelihood(
        self, reading: Mapping[str, Any], counts: dict[str, np.ndarray], values: dict[str, Any], label: str
    ) -> np.ndarray:
        try:
            log = self._shaped(reading, counts, values)
        except _MissingColumn as error:
            raise DataError(f"{self._name} reads a column that the data lack: {error.args[0]}") from None
        except KeyError as error:
            raise ModelError(
                f"{self._name}.log_likelihood looks up {error}, which it was not given. "
                "List the name in the class's `species`, `parameters` or `columns`."
            ) from error
        except (TypeError, ValueError):
            if not any(np.ndim(value) for value in values.values()):
                raise
            log = self._value_by_value(reading, counts, values, label)
        for name, source in self._sources.items():
            if source in self.parameters:  # a prior's range may end at a scale of exactly 0
                log = np.where(np.isnan(log) & (values[name] == 0), -np.inf, log)
        if not (log < np.inf).all():
            raise self._undefined(log, reading, {**counts, **values}, label)
        return log

    def _shaped(
        self, reading: Mapping[str, Any], counts: dict[str, np.ndarray], values: dict[str, Any]
    ) -> np.ndarray:
        with np.errstate(all="ignore"):
            answer = self.model.log_likelihood(reading, counts, values)
        log = np.asarray(answer)
        if log.dtype.kind not in "fiu":
            raise ModelError(
                f"{self._name}.log_likelihood must return an array of numbers, not {answer!r:.60}."
            )
        shape = np.broadcast_shapes(*map(np.shape, (*counts.values(), *values.values())))
        fits = log.ndim <= len(shape) and all(
            n in (1, m) for n, m in zip(log.shape[::-1], shape[::-1], strict=False)
        )
        if fits and log.size == 1 < np.prod(shape) and np.isfinite(log).all():
            # One number for many states is right only if it is each state's own, not a sum over them.
            ends = [
                [{k: np.ravel(v)[end] for k, v in part.items()} for part in (counts, values)]
                for end in (0, -1)
            ]
            fits = all(np.allclose(log, self._shaped(reading, *arguments)) for arguments in ends)
        if not fits and shape:
            raise ModelError(
                f"{self._name}.log_likelihood returned shape {log.shape} for counts of shape {shape}. "
                "It must return a value for each entry of the counts."
            )
        return log.astype(float) if fits else np.asarray(np.ravel(log)[0], dtype=float)

    def _value_by_value(
        self, reading: Mapping[str, Any], counts: dict[str, np.ndarray], values: dict[str, Any], label: str
    ) -> np.ndarray:
        batch = np.broadcast(*values.values())
        shape = np.broadcast_shapes(batch.shape, *map(np.shape, counts.values()))
        batch_shape = (1,) * (len(shape) - batch.ndim) + batch.shape
        log = np.empty(shape)
        for index, point in zip(np.ndindex(batch_shape), batch, strict=True):
            where = tuple(i if n > 1 else slice(None) for i, n in zip(index, batch_shape, strict=True))
            some = {name: np.broadcast_to(array, shape)[where] for name, array in counts.items()}
            log[where] = self._users_log_likelihood(
                reading, some, dict(zip(values, map(float, point), strict=True)), label
            )
        return log

    def _undefined(
        self, log: np.ndarray, reading: Mapping[str, Any], arguments: dict[str, Any], label: str
    ) -> ModelError:
        log, *arrays = np.broadcast_arrays(log, *arguments.values())
        first = np.unravel_index(np.argmin(log < np.inf), log.shape)
        where = ", ".join(f"{name} = {array[first]:g}" for name, array in zip(arguments, arrays, strict=True))
        has_gaps = any(pd.isna(cell) for cell in reading.values())
        return ModelError(
            f"{self._name}.log_likelihood returned {'NaN' if np.isnan(log[first]) else '+inf'} for {label} "
            f"at {where}. It must return -inf where a reading is impossible."
            + (" The row has empty cells: set the class's `columns` to skip such rows." if has_gaps else "")
        )


@dataclass(frozen=True)
class Observed:
    """An observer with its columns of one table."""

    observer: Observer
    columns: Mapping[str, np.ndarray]
    measured: np.ndarray  # whether each row is one that the observer reads

    def reading(self, position: int, time: float) -> Mapping[str, Any]:
        """The cells of a row."""
        return _Row({"time": time} | {name: cells[position] for name, cells in self.columns.items()})


def observers(
    observation: ObservationModel,
    network: ReactionNetwork,
    known: Mapping[str, Any],
    inferred: Sequence[str] = (),
    headers: Collection[Hashable] = (),
) -> list[Observer]:
    """An observer for each independent part of the model."""
    return [
        Observer(part, network, known, inferred, headers) for part in checked_observation(observation).parts()
    ]


def observed(observer: Observer, table: Table, network: ReactionNetwork) -> Observed:
    """Find and check the observer's columns, those that hold its settings among them."""
    part = _with_readings(observer, table, network)
    settings = {name: table.numbers(name) for name in observer.row_settings}
    for name, cells in settings.items():
        model, rule = observer.model, "it must be filled in wherever something was measured"
        if not (bad := np.isnan(cells) & part.measured).any() and is_columnwise(model):
            bad, rule = model.out_of_range(cells)
        if (bad := bad & part.measured).any():
            cell = "nothing" if np.isnan(cells[bad][0]) else f"{cells[bad][0]:g}"
            raise DataError(f"Column {name!r} has {cell} in {table.row_label(bad.argmax())}, but {rule}.")
    return replace(part, columns={**part.columns, **settings})


def _with_readings(observer: Observer, table: Table, network: ReactionNetwork) -> Observed:
    """A model that names no columns gets them all."""
    model, names = observer.model, names_in(observer.model, "columns")
    if not names:
        columns = {str(name): _cells(cells) for name, cells in table.frame.items()}
        return Observed(observer, columns, np.ones(len(table.times), dtype=bool))
    if not is_columnwise(model):
        columns = {name: _cells(table.column(name)) for name in names}
        return Observed(observer, columns, ~np.any([pd.isna(cells) for cells in columns.values()], axis=0))
    (name,) = names
    readings = table.numbers(name)
    if (found := table.find(name)) != name and found in (*network.species, *network.observables):
        raise DataError(f"The data have no column {name!r}; {found!r} is another quantity of the model.")
    impossible, rule = model.impossible(readings, name in network.species)
    if impossible.any():
        raise DataError(
            f"Column {name!r} has {readings[impossible][0]:g} in {table.row_label(impossible.argmax())}, but "
            f"{rule}. Correct the cell, leave it empty, or choose another observation model."
        )
    return Observed(observer, {name: readings}, ~np.isnan(readings))


def _cells(column: pd.Series) -> np.ndarray:
    """Numbers with NaN for empty cells, or the cells as they are if some are not numbers."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        return column.to_numpy(dtype=float if column.dtype.kind == "f" else np.int64)
    try:
        return column.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        return column.to_numpy(dtype=object, na_value=np.nan)


class _MissingColumn(KeyError):
    pass


class _Row(Mapping[str, Any]):
    """A row's cells. A name also finds the only column that differs from it in letter case or spaces."""

    def __init__(self, cells: dict[str, Any]) -> None:
        self._cells = cells

    def __getitem__(self, name: str) -> Any:
        if name in self._cells:
            return self._cells[name]
        matches = headers_for(str(name), self._cells)
        if len(matches) != 1:
            raise _MissingColumn(f"{name!r}. {suggestion(name, self._cells)}")
        return self._cells[matches[0]]

    def __iter__(self) -> Iterator[str]:
        return iter(self._cells)

    def __len__(self) -> int:
        return len(self._cells)
