"""Which engine serves a task, and which is tried next. No other module decides this."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

from cmeframework.engines.registry import EngineChoice
from cmeframework.errors import TooLargeError
from cmeframework.solve.size import Workload, estimate_workload, free_species

if TYPE_CHECKING:
    from cmeframework.engines.protocol import Reading, Settings

Result = TypeVar("Result")


_MOST_LISTED_STATES = 1e6
_HOPELESS_STATES = 1e10
_DEAREST_PAIR = 30.0
_TRIAL_MEMORY = 5e8


def train_only_settings(settings: Settings) -> list[str]:
    """The settings in use that mean something to tensor trains alone."""
    in_use = {
        "scheme": settings.scheme != "chebyshev",
        "basis_size": settings.basis_size is not None,
        "step": settings.step is not None,
        "backend": settings.backend != "native",
    }
    return [name for name, used in in_use.items() if used]


def engine_choices(
    engine: str,
    settings: Settings,
    until: float,
    readings: Sequence[Reading] = (),
    batched: bool = False,
    work: Workload | None = None,
) -> list[EngineChoice]:
    """The engines to try for a solve up to `until`, the one expected to be cheapest first.

    If `batched`, the solve is repeated for many parameter values, which only lists of states do together.
    `work` is the solve's estimate, if that has been made.
    """
    sparse, train = EngineChoice("sparse", settings), EngineChoice("tt", settings)
    if engine != "auto":
        return [EngineChoice(engine, settings)]
    if train_only_settings(settings) or settings.space.quantize:
        return [train]
    if (species := free_species(settings.space.network)) < 2:
        return [sparse]
    work = work or estimate_workload(settings, until, readings)
    train_cost, transient = (
        _train_cost(work, len(readings)),
        until < math.inf and settings.initial != "stationary",
    )
    train_is_cheaper = transient and not batched and train_cost < _list_cost(work, settings)
    if species == 2:  # a train is then one matrix factorisation, which saves little unless its rank is low
        return [train, sparse] if train_is_cheaper and train_cost < _DEAREST_PAIR else [sparse]
    if train_is_cheaper or work.states > _MOST_LISTED_STATES:
        return [train, sparse] if work.states < _HOPELESS_STATES else [train]
    if settings.max_memory <= _TRIAL_MEMORY:
        return [sparse, train]
    return [replace(sparse, trial_memory=_TRIAL_MEMORY), train, sparse]


def _list_cost(work: Workload, settings: Settings) -> float:
    """Roughly seconds: each jump is found once, and taken once per firing until steps turn implicit."""
    jumps = work.states * len(settings.space.network.reactions)
    return jumps * (1e-6 + 6e-9 * min(work.firings, 4e3))


def _train_cost(work: Workload, readings: int) -> float:
    """In the unit of `_list_cost`. Correlations raise the ranks, and each reading restarts the steps."""
    return work.span * 4.5e-3 * (1 + 4 * work.coupling) ** 2 * (1 + readings / 10)


def first_that_fits(choices: Sequence[EngineChoice], task: Callable[[EngineChoice], Result]) -> Result:
    """Run `task` on each choice in turn, until one stays within its caps."""
    reasons = {}
    for choice in choices:
        try:
            return task(choice)
        except TooLargeError as error:
            if len(choices) == 1:
                raise
            reasons[choice.name] = str(error)
        except MemoryError:
            reasons[choice.name] = (
                "The machine's memory ran out. Try a larger tol, a shorter time, or simulate()."
            )
    attempts = (f"With engine={name!r}: {reason}" for name, reason in reasons.items())
    raise TooLargeError(" ".join(["The problem is too large to solve.", *attempts]))
