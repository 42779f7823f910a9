"""An early end to solves that an engine would take minutes to find too large."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cmeframework.engines.registry import EngineChoice
from cmeframework.errors import TooLargeError
from cmeframework.solve.size import Workload, free_species

# All lie beyond the engines' own caps, since the estimate is rough.
_HOPELESS_STATES_PER_BYTE = 5.0
_HOPELESS_SPREAD_ALONE, _HOPELESS_SPREAD, _HOPELESS_SPREAD_PER_BYTE = 1.5e5, 5e4, 2.5e-5
_TRIAL_SHARE = 0.05  # of max_memory


def refuse_hopeless(choices: Sequence[EngineChoice], work: Workload, until: float) -> None:
    """Raise if a solve is estimated to be far too large for all these engines.

    The estimate follows the mean, which a rare event can dominate. A small trial shows whether it does.
    """
    settings = choices[0].settings
    network, memory = settings.space.network, settings.max_memory
    widest = max(_HOPELESS_SPREAD_PER_BYTE * memory, _HOPELESS_SPREAD)
    if free_species(network) < 2:
        widest = _HOPELESS_SPREAD_ALONE
    hopeless = {"sparse": work.states > _HOPELESS_STATES_PER_BYTE * memory, "tt": work.spread > widest}
    # The estimate knows nothing of events, which may hold the counts down.
    if network.resets or network.state_events or not all(hopeless.get(choice.name) for choice in choices):
        return
    trial = EngineChoice("sparse", replace(settings, max_memory=_TRIAL_SHARE * memory)).build()
    with suppress(TooLargeError, MemoryError):
        end = trial.forward(trial.start(), until).end
        if choices[-1].name == "sparse" or 11 * np.sqrt(end.species_moments()[1].max()) <= widest:
            return
    other = "" if hopeless["sparse"] else "engine='sparse', "
    raise TooLargeError(
        f"The problem is too large to solve: by time {until:g}, an estimated {work.states:.0e} states or "
        f"more carry probability. Check the model for growth without bound; or try {other}an earlier time, "
        "counting in larger units, a fixed box in StateSpace, simulate(), or a max_memory above "
        f"{memory:.3g} bytes."
    )
