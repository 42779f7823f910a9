"""The times of a table against the model's clock: round-off at events, and times that may not be meant."""

from __future__ import annotations

import warnings
from collections.abc import Collection
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.errors import CMEWarning
from cmeframework.model import formula

if TYPE_CHECKING:
    from cmeframework.inference.data.tables import Table
    from cmeframework.model import ReactionNetwork
    from cmeframework.solve import TimeIntegrator

# Times look like a calendar's when the wait for the first is this many times their span, as for any record
# of less than two centuries in years, and is at least that long.
_WAIT_IN_SPANS = 9
_LEAST_WAIT = 100  # calendar years and serial dates lie above it, and few experiments' first times


def on_model_clock(table: Table, integrator: TimeIntegrator) -> Table:
    """The table, with times that miss an event by round-off moved onto it. Warns of times like years."""
    first, last = table.times.min(), table.times.max()
    is_late = last > first >= max(_LEAST_WAIT, _WAIT_IN_SPANS * (last - first))
    if is_late and not isinstance(integrator.settings.initial, str):
        warnings.warn(
            f"The times{table.place} run from {first:g} to {last:g}, but the model's clock starts at 0, "
            "where its initial counts hold. If these are years or dates, subtract the time of the start.",
            CMEWarning,
            stacklevel=2,
        )
    return replace(table, times=integrator.network.aligned(table.times))


def warn_of_overwriting(
    table: Table, measured: np.ndarray, species: Collection[str], network: ReactionNetwork
) -> None:
    """Warn if one of the `measured` rows reads `species` just when an event has discarded their counts."""
    times = network.aligned(table.times) if network.resets else table.times
    for reset in network.resets:
        kept = frozenset().union(*map(formula.names, reset.assignments.values()))
        lost = [name for name in reset.assignments if name in species and name not in kept]
        if lost and (rows := measured & (times == reset.time)).any():
            warnings.warn(
                f"The reading in {table.row_label(rows.argmax())} is at the very time of event "
                f"{reset.label}, so it sees the {lost[0]} that the event sets. If it was taken before the "
                "event, give it a slightly earlier time; to count firings between rows, use a counter.",
                CMEWarning,
                stacklevel=2,
            )
            return
