"""The law of the counts at time 0, when the species start independently of each other."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from functools import partial, reduce
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from cmeframework.arguments import is_discrete
from cmeframework.engines.distribution import Distribution
from cmeframework.errors import CMEWarning, ModelError, TooLargeError, suggestion
from cmeframework.model import formula

if TYPE_CHECKING:
    from cmeframework.engines.protocol import Settings
    from cmeframework.model import ReactionNetwork

Initial = Mapping[str, Any] | Distribution | str | None
_Table = tuple[np.ndarray, np.ndarray]  # counts, and their probabilities

_TAIL_SHARE_OF_TOL = 1e-4  # a longer tail costs little, and a reading may yet favour it
_NEGLIGIBLE = 1e-9  # a thousandth of the default tol
_MOST_COUNTS = 20_000_000  # 160 MB


def checked_initial(initial: Initial, network: ReactionNetwork) -> Initial:
    """`initial` as engines expect it, or a `ModelError` that says what is wrong with it."""
    if initial is None or (isinstance(initial, str) and initial == "stationary"):
        return initial
    if isinstance(initial, Distribution):
        if initial.network.species != network.species:
            raise ModelError(
                f"The initial distribution is over {', '.join(initial.network.species)}, but the network "
                f"has {', '.join(network.species)}. They must be the same species in the same order."
            )
        _check_no_trigger_holds(network, initial.joint_table)
        return initial
    if isinstance(initial, str) or not hasattr(initial, "items"):
        raise ModelError(
            "`initial` must be a mapping from species to a count or a scipy discrete distribution, "
            f"a Distribution, or 'stationary', not {initial!r}."
        )
    starts = {name: _checked_start(name, start, network) for name, start in initial.items()}
    if stale := [x for x in starts if x in network.start_sources and starts[x] != network.initial_counts[x]]:
        warnings.warn(
            f"The model derives other values from the initial count of {stale[0]}, and they do not follow "
            "`initial`. For them to follow, use network.with_initial_counts.",
            CMEWarning,
            stacklevel=3,
        )
    _check_no_trigger_holds(network, partial(_joint_table, {**network.initial_counts, **starts}))
    return starts


def initial_factors(settings: Settings) -> dict[str, _Table]:
    """Each species' increasing counts and their probabilities, in the network's order.

    Serves the model's own start and a mapping in `settings.initial`. Far tails and counts outside a fixed
    box are left out and not made up for: what the product of the factors lacks of 1 is lost mass.
    """
    network = settings.space.network
    given = settings.initial if isinstance(settings.initial, Mapping) else {}
    tail = settings.tol * _TAIL_SHARE_OF_TOL / len(network.species)
    factors = {}
    for name in network.species:
        counts, probabilities = _tabulate(name, given.get(name, network.initial_counts[name]), tail)
        inside = counts < settings.space.sizes.get(name, np.inf)
        if not inside.any():
            raise ModelError(
                f"{name} starts at {counts[0]}, outside its box 0..{settings.space.sizes[name] - 1}. "
                "Give it a larger size, or none."
            )
        factors[name] = counts[inside], probabilities[inside]
    return factors


def _checked_start(name: str, start: Any, network: ReactionNetwork) -> Any:
    if name not in network.species:
        raise ModelError(
            f"`initial` names {name!r}, which is no species that changes. {suggestion(name, network.species)}"
        )
    if name in network.counters and start != 0:
        raise ModelError(f"`initial` names {name!r}, which is a counter and always starts at 0.")
    if is_discrete(start):
        try:
            lowest = float(start.support()[0])
        except TypeError:
            raise ModelError(
                f"The initial distribution of {name} lacks its parameters: write, say, stats.poisson(5)."
            ) from None
        if not (lowest >= 0 and lowest.is_integer()):
            raise ModelError(
                f"The initial distribution of {name} must have valid parameters and lie on the counts "
                f"0, 1, 2, ...; its support starts at {lowest:g}."
            )
        return start
    if isinstance(start, Real) and 0 <= float(start) < 2**62 and float(start).is_integer():
        return int(float(start))
    raise ModelError(
        f"{name} must start at a whole, non-negative count or from a scipy discrete distribution, "
        f"not {start if isinstance(start, Real) else type(start).__name__}."
    )


def _check_no_trigger_holds(network: ReactionNetwork, table_of: Callable[[tuple[str, ...]], _Table]) -> None:
    """An event on the counts fires when its trigger turns true, which is exact only if it starts false."""
    for event in network.state_events:
        species = tuple(name for name in network.species if name in formula.names(event.condition))
        counts, probabilities = table_of(species)
        values = {**network.parameters, **dict(zip(species, counts.T, strict=True))}
        if (mass := (probabilities * formula.evaluate(event.condition, values)).sum()) > _NEGLIGIBLE:
            raise ModelError(
                f"The trigger of event {event.label} holds at the start, with probability {mass:.2g}. "
                "Give an `initial` in which it is false."
            )


def _joint_table(starts: Mapping[str, Any], species: tuple[str, ...]) -> _Table:
    counts, laws = zip(*(_tabulate(name, starts[name], _NEGLIGIBLE) for name in species), strict=True)
    rows = np.stack(np.meshgrid(*counts, indexing="ij"), axis=-1).reshape(-1, len(species))
    return rows, reduce(np.kron, laws)


def _tabulate(name: str, law: Any, tail: float) -> _Table:
    """The counts that hold all but `tail` of a start. scipy's quantile functions fail in far tails."""
    if not hasattr(law, "pmf"):
        return np.array([law], dtype=np.int64), np.ones(1)
    lowest, highest = law.support()
    centre, reach = int(law.median()), 32
    while 2 * reach <= _MOST_COUNTS:
        counts = np.arange(max(lowest, centre - reach), min(highest, centre + reach) + 1).astype(np.int64)
        probabilities = law.pmf(counts)
        open_ends = probabilities[0] * (counts[0] > lowest) + probabilities[-1] * (counts[-1] < highest)
        if open_ends * reach <= tail / 4 and probabilities.sum() >= 1 - max(tail, 1e-9):
            from_below, from_above = np.cumsum(probabilities), np.cumsum(probabilities[::-1])[::-1]
            kept = (np.minimum(from_below, from_above) > tail / 4) & (probabilities > 0)
            return counts[kept], probabilities[kept]
        reach *= 2
    raise TooLargeError(
        f"The initial distribution of {name} does not fit into {_MOST_COUNTS:,} whole counts. "
        "Use one with a lighter tail."
    )
