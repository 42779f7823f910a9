"""The reaction network."""

from __future__ import annotations

import os
import warnings
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from sympy import Expr

from cmeframework.errors import CMEWarning, ModelError, suggestion
from cmeframework.model import description, diagnostics, propensities, reduction, state_events
from cmeframework.model.bursts import Burst, BurstLaw
from cmeframework.model.conservation import conserved_sums
from cmeframework.model.counters import Counted, counter_changes
from cmeframework.model.counts import evaluated_counts
from cmeframework.model.definition import Definition, finite, known_tree, start_tree
from cmeframework.model.dynamics import Dynamics
from cmeframework.model.events import Event, Reset, StateEvent
from cmeframework.model.formula import Formula, evaluate, formula_text, has_time, names
from cmeframework.model.formula.tree import ZERO, call, number, symbol
from cmeframework.model.rate_tables import table_formula
from cmeframework.model.reaction import Reaction
from cmeframework.model.readonly import ReadOnlyDict
from cmeframework.model.switches import SAME_TIME
from cmeframework.storage import atomic_path

_PROBED_BURSTS = (1, 2, 7, 100)  # sizes with which events are tried: onto a threshold, and well past it


class ReactionNetwork:
    """Species, parameters and the reactions between them. A network is immutable.

    Parameters
    ----------
    species
        The count of each species at time 0: a whole number, or a formula of parameters such as
        ``"round(eta * N)"``.
    parameters
        The value of each parameter.
    reactions
        The reaction channels. None fires where it would make a count negative.
    observables
        Named formulas of species, parameters and time. Results report them, and other formulas may use them.
    constants
        Species held at a fixed amount, which may be fractional. Reactions do not change them. One that is
        a formula of parameters, or that an event sets, is reported among the observables.
    events
        Changes at given times, or when the counts meet a condition.
    counters
        For each counter a reaction's name, or a list of names. It counts their firings since the previous
        row of the data or the previous time asked for. Readings may depend on it, but no propensity or event.
    name
        A title.

    Attributes
    ----------
    species : tuple of str
        The species that make up the state, in the order of every row of counts. Counters come last.
    counters : mapping
        The names of the reactions that each counter counts.
    initial_counts, parameters, constants : mapping
        Values by name.
    initial_formulas : mapping
        The initial counts that depend on parameters, as formulas.
    observables : mapping
        Formulas of species, parameters and time.
    changes : ndarray
        What each reaction (row) adds to each species (column), besides any burst.
    bursts : mapping
        The law of each burst, by the position of its reaction.
    propensities : tuple
        For each reaction a formula of species, parameters and time, with the events on parameters included.
    switch_times : tuple of float
        The times after 0 at which a propensity jumps or bends, or an event happens. Of a periodic input,
        the first 2,000.
    switch_parameters, event_time_parameters : frozenset of str
        The parameters that move one of those times; and that of an event.
    resets : tuple of Reset
        What events do to the counts at times after 0.
    state_events : tuple of StateEvent
        The events that the counts trigger.

    Examples
    --------
    >>> network = ReactionNetwork({"A": 10}, {"k": 0.1}, [Reaction("2 A -> 0", rate="k")])
    >>> network.propensity_values([[10]])
    array([[4.5]])
    """

    definition: Definition
    name: str | None
    species: tuple[str, ...]
    initial_counts: Mapping[str, int]
    initial_formulas: Mapping[str, Expr]
    parameters: Mapping[str, float]
    constants: Mapping[str, float]
    observables: Mapping[str, Expr]
    reactions: tuple[Reaction, ...]
    events: tuple[Event, ...]
    counters: Mapping[str, tuple[str, ...]]
    propensities: tuple[Expr, ...]
    bursts: Mapping[int, BurstLaw]
    switch_times: tuple[float, ...]
    switch_parameters: frozenset[str]
    event_time_parameters: frozenset[str]
    resets: tuple[Reset, ...]
    state_events: tuple[StateEvent, ...]
    _dynamics: Dynamics

    def __init__(
        self,
        species: Mapping[str, Formula],
        parameters: Mapping[str, float] | None = None,
        reactions: Iterable[Reaction] = (),
        *,
        observables: Mapping[str, Formula] | None = None,
        constants: Mapping[str, Formula] | None = None,
        events: Iterable[Event] = (),
        counters: Mapping[str, Counted] | None = None,
        name: str | None = None,
    ) -> None:
        definition = Definition.checked(
            species,
            parameters or {},
            reactions,
            observables or {},
            constants or {},
            events,
            name,
            counters or {},
        )
        # In a network written by hand, a species in a constant is more likely a slip than its initial count.
        self._assemble(definition, Dynamics(definition, from_counts=False))

    @classmethod
    def _of(cls, definition: Definition, dynamics: Dynamics | None = None) -> ReactionNetwork:
        network = cls.__new__(cls)
        network._assemble(definition, dynamics)
        return network

    def _assemble(self, definition: Definition, dynamics: Dynamics | None = None) -> None:
        dynamics = dynamics or Dynamics(definition)
        timed, triggered = dynamics.jumps(definition.parameters)
        resets = [state_events.then_redirected(reset, triggered) for reset in timed]
        starts = dynamics.starts(definition.starts, resets)
        counts = evaluated_counts(starts, definition.parameters).tolist()
        vars(self).update(
            definition=definition,
            _dynamics=dynamics,
            name=definition.name,
            species=definition.species,
            counters=definition.counters,
            parameters=definition.parameters,
            reactions=definition.reactions,
            events=definition.events,
            initial_counts=ReadOnlyDict(zip(starts, counts, strict=True)),
            initial_formulas=ReadOnlyDict({name: start for name, start in starts.items() if names(start)}),
            constants=dynamics.constants,
            observables=dynamics.observables,
            propensities=dynamics.propensities,
            switch_times=dynamics.switch_times,
            switch_parameters=dynamics.switch_parameters,
            event_time_parameters=dynamics.timeline.parameters,
            resets=tuple(reset for reset in resets if reset.time > 0),
            state_events=triggered,
            bursts=ReadOnlyDict(
                {
                    k: BurstLaw(
                        x.burst.species,
                        definition.species.index(x.burst.species),
                        dynamics.burst_means[k],
                        x.burst.law,
                        definition.parameters,
                    )
                    for k, x in enumerate(definition.reactions)
                    if x.burst
                }
            ),
        )
        for burst in self.bursts.values():
            burst.mean_at()
        for reset in self.resets:
            reset.check_constant_counts()
        if triggered:
            state_events.check_exact(
                triggered,
                self.initial_counts,
                self.steps(sizes=_PROBED_BURSTS),
                [x for x in timed if x.time > 0],
            )

    @classmethod
    def from_sbml(
        cls,
        source: str | os.PathLike[str],
        *,
        system_size: float | None = None,
        moles: bool = False,
        volume: float | None = None,
        round_counts: bool = False,
        initial_counts: Mapping[str, float] | None = None,
        fixed_species: Iterable[str] = (),
        stochastic_mass_action: bool = False,
        member: str | None = None,
    ) -> ReactionNetwork:
        """Import an SBML model exactly, or raise a `ModelError` that lists every obstacle.

        By default one unit of substance is one molecule. What is doubtful is issued as a `CMEWarning`, and
        kept in `warnings`.

        Parameters
        ----------
        source
            An SBML file of Level 1 to 3, plain or in gzip, bzip2, zip or OMEX; or SBML text.
        system_size
            The molecules in one unit of substance.
        moles
            Take that number from the declared unit and Avogadro's constant.
        volume
            Keep the concentrations, but in a compartment of this size, in the model's unit.
        round_counts
            Round fractional initial counts, and those that events assign, to the nearest whole number.
        initial_counts
            Counts in place of the file's, after any scaling.
        fixed_species
            Species to hold at their initial amount, like boundary species.
        stochastic_mass_action
            Rewrite mass action such as k X^2 for 2 X as k X (X - 1).
        member
            The file to read, in an archive that holds several models.
        """
        from cmeframework.model.sbml.reader import Options, read_network

        held = (fixed_species,) if isinstance(fixed_species, str) else tuple(fixed_species)
        options = Options(
            system_size, moles, volume, round_counts, initial_counts or {}, held, stochastic_mass_action
        )
        network = read_network(source, member, options, cls._of)
        for warning in network.warnings:
            warnings.warn(warning, CMEWarning, stacklevel=2)
        return network

    def to_sbml(self, path: str | os.PathLike[str] | None = None) -> str:
        """The network as SBML Level 3 Version 2, which is also written to `path` if one is given.

        SBML has no word for a counter, so counters are left out, with a warning.
        """
        from cmeframework.model.sbml.writer import sbml_text

        for k in self.bursts:
            raise ModelError(
                f"SBML has no word for a burst, which reaction {self.reactions[k].label} has. Write the "
                "network without it, and after reading the file add it with with_burst."
            )
        for name in self.variation:
            raise ModelError(
                f"SBML has no word for the variation of {name} among cells. Write "
                "network.without_variation()."
            )
        if self.definition.history:
            raise ModelError("SBML has no word for a stationary start. Write the network that you gave it.")
        if self.counters:
            warnings.warn(
                f"SBML has no word for a counter, so {', '.join(self.counters)} is left out. After reading "
                "the file, add it with with_counters.",
                CMEWarning,
                stacklevel=2,
            )
        text = sbml_text(self.without_counters())
        if path is not None:
            with atomic_path(path) as draft:
                draft.write_text(text, encoding="utf-8")
        return text

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A network is immutable: use with_parameters or with_initial_counts for a copy.")

    def with_parameters(self, /, **values: float) -> ReactionNetwork:
        """A copy with other values of some parameters or constants. What derives from them follows."""
        parameters, constants = dict(self.parameters), dict(self.definition.constants)
        for name, value in values.items():
            if name not in constants or name in self.definition.fixed:
                self.check_inferable(name)
            (constants if name in constants else parameters)[name] = finite(f"Parameter {name!r}", value)
        definition = replace(
            self.definition, parameters=ReadOnlyDict(parameters), constants=ReadOnlyDict(constants)
        )
        same_formulas = all(name in parameters and name not in self.switch_parameters for name in values)
        return self._of(definition, self._dynamics if same_formulas else None)

    def with_new_parameters(self, /, **values: float) -> ReactionNetwork:
        """A copy with more parameters, for later use in bursts, variation, observables or noise."""
        return self._of(self.definition.with_new_parameters(values))

    def with_aliases(self, aliases: Mapping[str, str]) -> ReactionNetwork:
        """A copy in which some parameters or constants take the values of others, and are no longer free."""
        return self._of(self.definition.aliased(self.definition.replacements(aliases)))

    def with_history(self, values: Mapping[str, float | str]) -> ReactionNetwork:
        """A copy whose rates take other values, or other parameters', up to and at time 0.

        Only the stationary law feels them. This is what `Stationary` does to a network.
        """
        history = self.definition.replacements(values)
        for name in history.keys() & self.variation.keys():
            raise ModelError(
                f"{name!r} varies from cell to cell, so it cannot take another value before time 0. Write "
                "the rate as a product of two parameters, and change the other one."
            )
        return (
            self
            if history == self.definition.history
            else self._of(replace(self.definition, history=history))
        )

    def reduced_to(self, species: Iterable[str]) -> ReactionNetwork:
        """The part of the network that some species depend on. They have the same law in it."""
        kept, reactions = reduction.ancestors(self, species)
        if len(kept) == len(self.species):
            return self
        return self._of(reduction.restricted(self, kept, reactions))

    def value_of(self, name: str) -> float:
        """The value of a parameter or a constant at time 0."""
        self.definition.replacements({name: 0.0})
        return float(evaluate(self.formula(symbol(name)), self.parameters))

    def with_initial_counts(self, /, **counts: Formula) -> ReactionNetwork:
        """A copy in which some species start from other counts. What derives from them follows."""
        starts, kinds = dict(self.definition.starts), self.definition.kinds
        for name, count in counts.items():
            if name in self.counters:
                raise ModelError(f"{name!r} is a counter, which always starts at 0.")
            if name not in starts:
                hint = (
                    "It is constant: use with_parameters."
                    if name in self.constants
                    else suggestion(name, starts)
                )
                raise ModelError(f"{name!r} is not a species of the state. {hint}")
            if reason := self.definition.fixed.get(name):
                raise ModelError(f"The initial count of {name!r} cannot be changed here: {reason}.")
            starts[name] = start_tree(name, count, kinds)
        reads_counts = self.start_sources or any(
            names(start) - self.parameters.keys() for start in starts.values()
        )
        return self._of(
            replace(self.definition, starts=ReadOnlyDict(starts)), None if reads_counts else self._dynamics
        )

    @property
    def start_sources(self) -> frozenset[str]:
        """The species from whose initial counts an imported model derives other values."""
        return frozenset(self._dynamics.start_sources)

    def with_observables(self, /, **formulas: Formula) -> ReactionNetwork:
        """A copy with more observables, such as ``total="A + 2 * B"``."""
        return self._of(self.definition.with_observables(formulas))

    def with_counters(self, /, **counters: Counted) -> ReactionNetwork:
        """A copy with more counters, such as ``cases="removal"`` or ``deaths=["old_age", "disease"]``.

        A reaction goes by its name or SBML id, or else by its equation. The id of a reversible SBML reaction
        stands for its forward firings, and the id with ``_backward`` added for the others.
        """
        return self._of(self.definition.with_counters(counters))

    def with_table(self, name: str, table: Any, between: str = "steps") -> ReactionNetwork:
        """A copy in which a parameter or constant follows a table over time, and so becomes an observable.

        Parameters
        ----------
        table : mapping or Series
            Its values by time. A value may be a formula of parameters, which can be inferred.
            The first value also holds before its time, and the last one after.
        between : {"steps", "linear"}
            Each value holds until the next time, or they are joined by straight lines.
        """
        declared = {
            x: kind
            for x, kind in self.definition.kinds.items()
            if kind in ("parameter", "constant") and x != name
        }
        return self._of(self.definition.following({name: table_formula(name, table, between, declared)}))

    def with_variation(self, /, **spreads: float | str) -> ReactionNetwork:
        """A copy in which each cell keeps its own value of some parameters: the given one times exp(σ Z).

        Z is standard normal. Each keyword names a parameter, and gives σ as a number or a parameter's name.
        """
        return self._of(self.definition.with_variation(spreads), self._dynamics)

    def without_variation(self, *names: str) -> ReactionNetwork:
        """A copy in which these parameters, or all, are the same in every cell."""
        kept = {x: spread for x, spread in self.definition.variation.items() if names and x not in names}
        return self._of(replace(self.definition, variation=ReadOnlyDict(kept)), self._dynamics)

    @cached_property
    def variation(self) -> Mapping[str, Expr]:
        """The σ of each parameter that varies from cell to cell, as a formula of parameters."""
        return ReadOnlyDict(
            {x: self._dynamics.inline(spread) for x, spread in self.definition.variation.items()}
        )

    def with_burst(self, reaction: str, burst: Burst, /, **new_parameters: float) -> ReactionNetwork:
        """A copy in which a reaction, by its name or SBML id, makes a burst in place of one molecule.

        Keywords add parameters, as in ``with_burst("transcription", Burst("mRNA", mean="b"), b=4)``.
        """
        return self._of(self.definition.with_new_parameters(new_parameters).with_burst(reaction, burst))

    def without_counters(self) -> ReactionNetwork:
        """A copy without the counters, and without the observables that read them."""
        if not self.counters:
            return self
        observables = {
            name: formula
            for name, formula in self.definition.observables.items()
            if names(self.observables[name]).isdisjoint(self.counters)
        }
        return self._of(
            replace(self.definition, counters=ReadOnlyDict(), observables=ReadOnlyDict(observables))
        )

    def restart(self, time: float) -> Reset:
        """The map of the counts that follows a record at `time`: every counter goes back to 0."""
        return Reset(
            time=time,
            assignments=ReadOnlyDict(dict.fromkeys(self.counters, ZERO)),
            species=self.species,
            parameters=self.parameters,
            label="'restart of the counters'",
        )

    def initial_counts_at(self, values: Mapping[str, Any]) -> np.ndarray:
        """The initial counts (..., species) at arrays of values, which override the parameters."""
        starts = {x: self.initial_formulas.get(x, number(n)) for x, n in self.initial_counts.items()}
        return evaluated_counts(starts, {**self.parameters, **values})

    def stopped_at(self, condition: Formula) -> ReactionNetwork:
        """A copy in which nothing happens to the counts once they meet a condition, such as ``"I == 0"``."""
        kinds = self.definition.kinds
        stopped = known_tree("The condition", condition, kinds)
        running = call("not", stopped)
        reactions = [
            Reaction(x.equation, propensity=x.full_law(kinds) * running, burst=x.burst, name=x.name)
            for x in self.reactions
        ]
        events = []
        for event in self.events:
            assignments = {
                name: call("piecewise", symbol(name), stopped, value) if name in self.species else value
                for name, value in event.assignments.items()
            }
            triggered = not names(self.formula(event.trigger)).isdisjoint(self.species)
            events.append(event if triggered else replace(event, assignments=assignments))
        return self._of(replace(self.definition, reactions=tuple(reactions), events=tuple(events)))

    def formula(self, text: Formula) -> Expr:
        """The tree of a formula in this network's names, with observables and constants written out."""
        return self._dynamics.inline(known_tree(f"The formula {text!r}", text, self.definition.kinds))

    def check_inferable(self, name: str) -> None:
        """Raise a `ModelError` that says why, unless `name` is a free parameter."""
        if name in self.parameters:
            return
        reasons = {
            "species": "it is a species. Make its initial count a formula of a parameter",
            "counter": "it is a counter",
            "constant": "it is held constant, or derived from other values at the start. Use a parameter",
            "observable": "it is derived from other values by a rule. Use the parameters in that rule",
        }
        if reason := self.definition.fixed.get(name) or reasons.get(self.definition.kinds.get(name, "")):
            raise ModelError(f"{name!r} is not a free parameter: {reason}.")
        raise ModelError(f"The network has no parameter {name!r}. {suggestion(name, self.parameters)}")

    @cached_property
    def changes(self) -> np.ndarray:
        column = {name: index for index, name in enumerate(self.species)}
        changes = np.zeros((len(self.reactions), len(column)), dtype=np.int64)
        for row, reaction in zip(changes, self.reactions, strict=True):
            for name, step in reaction.change.items():
                if name in column:
                    row[column[name]] = step
        changes[:, len(self.definition.starts) :] = counter_changes(self.counters, self.reactions)
        return changes

    @cached_property
    def moves(self) -> np.ndarray:
        """Whether each reaction (row) can change each species (column)."""
        moves = self.changes != 0
        for reaction, burst in self.bursts.items():
            moves[reaction, burst.column] = True
        return moves

    def steps(self, reactions: Any = slice(None), sizes: Iterable[int] = (1,)) -> np.ndarray:
        """Rows of changes whose sums include every jump of some reactions: their own, and steps of bursts."""
        chosen = np.arange(len(self.reactions))[reactions].tolist()
        units = np.eye(len(self.species), dtype=np.int64)[
            [self.bursts[k].column for k in chosen if k in self.bursts]
        ]
        return np.vstack([self.changes[chosen], *(size * units for size in sizes)])

    @cached_property
    def conserved_sums(self) -> np.ndarray:
        """Integer weights (sums x species) whose products with the counts no reaction or event changes."""
        assignments = [jump.assignments for jump in (*self.resets, *self.state_events, self.restart(0.0))]
        return conserved_sums(self.species, self.steps(), assignments)

    @cached_property
    def structural_parameters(self) -> frozenset[str]:
        """The parameters on which the start, a switch time or an event on the counts depends."""
        formulas = [*self.initial_formulas.values(), *(event.condition for event in self.state_events)]
        formulas += [x for event in (*self.resets, *self.state_events) for x in event.assignments.values()]
        return self.switch_parameters.union(*map(names, formulas)).intersection(self.parameters)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """What is doubtful about the model."""
        return (*self.definition.notes, *diagnostics.doubts(self, self._dynamics.switches))

    @property
    def depends_on_time(self) -> bool:
        """Whether any propensity does."""
        return any(map(has_time, (*self.propensities, *(burst.mean for burst in self.bursts.values()))))

    def warn_of_unknown_switches(self) -> None:
        """Issue those `warnings` that put a solver's error estimate in doubt."""
        for message in diagnostics.unknown_switches(self._dynamics.switches):
            warnings.warn(message, CMEWarning, stacklevel=3)

    def aligned(self, times: np.ndarray) -> np.ndarray:
        """The times, but those that fall short of an event by round-off alone are moved onto it."""
        events = np.array([*self._dynamics.timeline.times, np.inf])
        following = events[np.searchsorted(events, times)]
        return np.where(following <= times * (1 + SAME_TIME), following, times)

    def switches_between(self, start: float, end: float) -> list[float]:
        """The switch times strictly between two times, however many a periodic input has before them."""
        lists = self._dynamics.switches.until(end), self.switch_times
        return sorted(
            {x for times in lists for x in times[bisect_right(times, start) : bisect_left(times, end)]}
        )

    def propensities_between(self, start: float, end: float) -> tuple[Expr, ...]:
        """The propensities on an interval with no switch inside, with the conditions on time resolved."""
        return tuple(self._dynamics.switches.resolve(expr, start, end) for expr in self.propensities)

    def propensity_values(
        self, states: Any, time: float = 0.0, values: Mapping[str, Any] | None = None
    ) -> np.ndarray:
        """The propensities (states x reactions) at rows of counts; `values` override the parameters.

        A propensity is zero where its reaction would make a count negative. One that is negative or not
        finite anywhere else raises a `ModelError`.
        """
        return propensities.values_at(self, states, time, values or {})

    def propensity_error(
        self, reaction_index: int, state: Any, value: float, time: float = 0.0
    ) -> ModelError:
        """The error for a propensity that is negative or not finite at a reachable state."""
        return propensities.invalid(self, reaction_index, state, value, time)

    def redirect(self, states: np.ndarray, values: Mapping[str, Any] | None = None) -> np.ndarray:
        """Where jumps into rows of counts land, once the state events have acted."""
        return state_events.redirect(self.state_events, states, values)

    def to_dict(self) -> dict[str, Any]:
        """The network as plain values that JSON can hold without loss."""
        return self.definition.to_dict()

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> ReactionNetwork:
        """The network that `to_dict` gave."""
        return cls._of(Definition.from_dict(content))

    def describe(self) -> str:
        """What printing shows, and the conserved sums, how each propensity separates, and the warnings."""
        return description.full_description(self)

    def __repr__(self) -> str:
        return description.summary(self)

    def _repr_html_(self) -> str:
        return description.summary_html(self)

    @cached_property
    def _identity(self) -> tuple[Any, ...]:
        """What the network means, however it was written."""

        def texts(formulas: Mapping[str, Expr]) -> Mapping[str, str]:
            return ReadOnlyDict({name: formula_text(x, ["time"]) for name, x in formulas.items()})

        return (
            (
                self.species,
                len(self.counters),
                self.initial_counts,
                texts(self.initial_formulas),
                self.parameters,
                self.constants,
            ),
            (
                self.changes.tobytes(),
                *(formula_text(x, ["time"]) for x in diagnostics.guarded_propensities(self)),
                *((k, x.column, x.law, formula_text(x.mean, ["time"])) for k, x in self.bursts.items()),
                texts(self.observables),
                *((name, formula_text(spread, ["time"])) for name, spread in self.variation.items()),
            ),
            tuple((reset.time, texts(reset.assignments)) for reset in self.resets),
            tuple(texts({"": event.condition, **event.assignments}) for event in self.state_events),
        )

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, ReactionNetwork) and self._identity == other._identity)

    def __hash__(self) -> int:
        return hash(self._identity)
