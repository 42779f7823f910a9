"""The law of the counts at time 0, when the species start independently of each other."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from cmeframework.errors import ModelError, TooLargeError, suggestion
from cmeframework.solve.distribution import Distribution

if TYPE_CHECKING:
    from cmeframework.model import ReactionNetwork
    from cmeframework.solve.protocol import Settings

Initial = Mapping[str, Any] | Distribution | str | None

_TAIL_SHARE_OF_TOL = 1e-4
_MOST_COUNTS = 20_000_000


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
        return initial
    if isinstance(initial, str) or not hasattr(initial, "items"):
        raise ModelError(
            "`initial` must be a mapping from species to a count or a scipy discrete distribution, "
            f"a Distribution, or 'stationary', not {initial!r}."
        )
    return {name: _checked_start(name, start, network) for name, start in initial.items()}


def initial_factors(
    settings: Settings, values: Mapping[str, float] | None = None
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each species' increasing counts and their probabilities, in the network's order.

    Serves the model's own start and a mapping in `settings.initial`. `values` replaces parameters that
    the model's counts depend on. Far tails and counts outside a fixed box are left out and not made up
    for: what the product of the factors lacks of 1 is lost mass.
    """
    network = settings.space.network
    if values and network.initial_formulas:
        network = network.with_parameters(**{k: v for k, v in values.items() if k in network.parameters})
    given = settings.initial if isinstance(settings.initial, Mapping) else {}
    tail = settings.tol * _TAIL_SHARE_OF_TOL / len(network.species)
    factors = {}
    for name in network.species:
        start = given.get(name, network.initial_counts[name])
        if hasattr(start, "pmf"):
            counts, probabilities = _tabulate(name, start, tail)
        else:
            counts, probabilities = np.array([start], dtype=np.int64), np.ones(1)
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
    if hasattr(start, "pmf"):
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


def _tabulate(name: str, law: Any, tail: float) -> tuple[np.ndarray, np.ndarray]:
    """The counts that hold all but `tail` of a scipy law. Its quantile function fails in far tails."""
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
