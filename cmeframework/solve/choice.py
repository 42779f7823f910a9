"""Which engine serves a task, and which is tried next. No other module decides this."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Literal, TypeVar

from cmeframework.engines.protocol import Settings
from cmeframework.engines.registry import EngineChoice
from cmeframework.errors import ModelError, SolverError, TooLargeError
from cmeframework.solve.size import Workload, estimate_workload, free_species

if TYPE_CHECKING:
    from cmeframework.engines.protocol import Reading

Result = TypeVar("Result")


Sampling = Literal["fit", "likelihood", "states"] | None  # a task that may turn to particles

_MOST_LISTED_STATES = 1e6  # with their jumps and work vectors, these fill the trial's memory
_TRIAL_MEMORY = 5e8  # bytes that a list may take before a train gets its turn: some ten seconds of work
_HOPELESS_STATES = 1e10  # the estimate can be a hundred times too high, and 1e8 states fit in no memory
_STRONG_COUPLING = (
    0.5  # above this, ranks grow with the counts, and a train can cost a hundred times its estimate
)
_MISJUDGED = 5.0  # the estimate misses long tails, which can hold so many times its states
_PATIENCE = 30.0  # seconds; up to about this, an answer without noise is worth its wait
# Jumps that a list's rough filter may follow within that time. A fit costs some twenty such filters for its
# set-up and as much again for its points, and a second holds about 2e8 of them with the growth of the list.
_TRIAL_WORK = {"fit": 1.5e8, "likelihood": 1e9, "states": 2e9}
_PASSES = {"fit": 30, "likelihood": 1, "states": 3}  # of a train, counted in filters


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
        return [train, sparse] if train_is_cheaper and train_cost < _PATIENCE else [sparse]
    memory, is_tiled = _tile_memory(work, settings), not (batched or readings) and _suits_tiles(settings)
    fits = memory <= settings.max_memory if is_tiled else work.states <= _MOST_LISTED_STATES
    if not fits or (train_is_cheaper and not (is_tiled and work.coupling > _STRONG_COUPLING)):
        return [train, sparse] if work.states < _HOPELESS_STATES else [train]
    trial = max(_TRIAL_MEMORY, is_tiled * _MISJUDGED * memory)
    # Rare cells need the far tails of a stationary start, which are beyond a train's precision.
    if settings.max_memory <= trial or (batched and settings.initial == "stationary"):
        return [sparse, train]
    return [replace(sparse, trial_memory=trial), train, sparse]


def _suits_tiles(settings: Settings) -> bool:
    network = settings.space.network
    return not (settings.space.sizes or network.state_events or network.bursts)


def _tile_memory(work: Workload, settings: Settings) -> float:
    """The bytes that the sparse engine takes for a large solve: two dozen vectors, and the jumps."""
    return work.states * (220 + 4 * len(settings.space.network.reactions))


def with_particles(
    exact: Sequence[EngineChoice], task: str, until: float, readings: Sequence[Reading]
) -> list[EngineChoice]:
    """The choices for a time course: exact ones while they are quick, then particles, then slow ones.

    A fit gets no slow ones, since it needs another method for them.
    """
    settings = exact[0].settings
    # Whoever tightens tol wants no noise. A stationary start has to be solved for in any case.
    wants_exact = settings.tol < Settings.tol or train_only_settings(settings) or settings.space.quantize
    if (
        wants_exact
        or settings.space.network.variation
        or isinstance(settings.initial, str)
        or not any(x.factors for x in readings)
    ):
        return list(exact)
    particles, slow = EngineChoice("particles", settings), [] if task == "fit" else list(exact)
    if exact[0].name == "sparse":
        return [replace(exact[0], settings=replace(settings, max_work=_TRIAL_WORK[task])), particles, *slow]
    if _PASSES[task] * _train_cost(estimate_workload(settings, until, readings), len(readings)) < _PATIENCE:
        return [exact[0], particles, *slow[1:]]
    return [particles, *slow]


def checking_engine(engine: str) -> str:
    """The engine that checks a fit. A train needs a pass for each point, so a list serves where it can."""
    return "auto" if engine == "tt" else engine


def within_exact_reach(settings: Settings, until: float, readings: Sequence[Reading]) -> bool:
    """Whether an exact engine has a chance to fit these readings within hours."""
    work = estimate_workload(settings, until, readings)
    return min(_list_cost(work, settings), _train_cost(work, len(readings))) < 10 * _PATIENCE


def _list_cost(work: Workload, settings: Settings) -> float:
    """Roughly seconds: each jump is found once, and taken once per firing until steps turn implicit.

    Finding one takes about a microsecond, and taking one 6 ns. Implicit steps cost some 4,000 products.
    """
    jumps = work.states * len(settings.space.network.reactions)
    return jumps * (1e-6 + 6e-9 * min(work.firings, 4e3))


def _train_cost(work: Workload, readings: int) -> float:
    """In the unit of `_list_cost`. Correlations raise the ranks, and each reading restarts the steps.

    The factors are rough. A wrong choice costs time and no accuracy.
    """
    return work.span * 4.5e-3 * (1 + 4 * work.coupling) ** 2 * (1 + readings / 10)


def first_that_fits(choices: Sequence[EngineChoice], task: Callable[[EngineChoice], Result]) -> Result:
    """Run `task` on each choice in turn, until one stays within its caps."""
    failures: dict[str, SolverError | MemoryError] = {}
    for choice in choices:
        try:
            return task(choice)
        except (TooLargeError, MemoryError) as failure:
            failures[choice.name] = failure.with_traceback(None)  # whose frames hold the engine's memory
    raise _all_failed(failures, len(choices))


def first_within_tol(
    choices: Sequence[EngineChoice],
    task: Callable[[EngineChoice], Result],
    error: Callable[[Result], float],
    work: Workload | None,
) -> Result:
    """Run `task` on each choice in turn, until one converges with an `error` within tol.

    If none does, the most accurate result is returned. A list that `work` shows to be too large is not
    tried for that.
    """
    results: dict[str, Result] = {}
    failures: dict[str, SolverError | MemoryError] = {}
    for choice in choices:
        settings = choice.settings
        is_vast = choice.name == "sparse" and work and _tile_memory(work, settings) > settings.max_memory
        if choice.name in results or (results and is_vast):
            continue
        try:
            results[choice.name] = task(choice)
        except (SolverError, MemoryError) as failure:
            if isinstance(failure, ModelError):
                raise
            failures[choice.name] = failure.with_traceback(None)
        else:
            if error(results[choice.name]) <= settings.tol:
                break
    if results:
        return min(results.values(), key=error)
    raise _all_failed(failures, len(choices))


def _all_failed(failures: Mapping[str, SolverError | MemoryError], choices: int) -> SolverError:
    if choices == 1 and isinstance(only := next(iter(failures.values())), SolverError):
        return only
    no_memory = "The machine's memory ran out. Try a larger tol, a shorter time, or simulate()."
    attempts = [
        f"With engine={name!r}: {no_memory if isinstance(x, MemoryError) else x}"
        for name, x in failures.items()
    ]
    if all(isinstance(x, TooLargeError | MemoryError) for x in failures.values()):
        return TooLargeError(" ".join(["The problem is too large to solve.", *attempts]))
    return SolverError(" ".join(["No engine could solve the problem.", *attempts]))
