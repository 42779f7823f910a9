"""How the tolerance of an interval is shared out among its steps, bonds and faces."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from cmeframework.engines.protocol import Settings
from cmeframework.spaces.tensor.layout import Layout
from cmeframework.tt.evolution import Limits

FINEST_TOL = 1e-13  # a few hundred roundings of a double
# Up to five modes, no bond has more than two on its shorter side, so `tol` in the joint law has a bounded
# rank. Beyond, that rank grows exponentially with the length.
LONGEST_SHORT_TRAIN = 5
# A long train's bonds discard tol to this power. Marginals feel about the square of what is discarded.
_EXPONENT_BY_MODES = ((LONGEST_SHORT_TRAIN, 12), (1.0, 0.55))
# Readings can ask about any state, so up to this many modes they get `tol` in the joint law, at high ranks.
_LONGEST_READ_IN_FULL = 10
_LOOSEST = 4e-4  # its square, which marginals feel, is still below the default tol


def is_read_loosely(layout: Layout) -> bool:
    """Whether a train is so long that it puts marginals first even between readings."""
    return not layout.nodes and len(layout.modes) > _LONGEST_READ_IN_FULL


def tol_with_readings(tol: float, layout: Layout) -> float:
    """What a train of this layout aims at between readings."""
    return (
        ToleranceShares(tol, 1.0, favours_marginals=True).loose_tol(len(layout.modes))
        if is_read_loosely(layout)
        else tol
    )


@dataclass(frozen=True)
class ToleranceShares:
    """`favours_marginals` allows a long train lower ranks."""

    tol: float
    duration: float
    longest_step: float = math.inf
    favours_marginals: bool = False

    def rounding(self, duration: float) -> float:
        """Rounding errors of different steps are nearly independent, so their squares add."""
        return max(self.tol * math.sqrt(max(duration / self.duration, 1e-3)), FINEST_TOL)

    def loose_tol(self, modes: int) -> float:
        """Marginals feel rounding less than the joint law does, so a long train's bonds may shed more."""
        exponent = float(np.interp(modes, *_EXPONENT_BY_MODES)) if self.favours_marginals else 1.0
        return max(min(self.tol**exponent / 2, _LOOSEST), self.tol / 2)

    def is_loose(self, modes: int) -> bool:
        return self.favours_marginals and modes > LONGEST_SHORT_TRAIN

    def limits(self, duration: float, modes: int, settings: Settings) -> Limits:
        return Limits(self.rounding(duration), self.loose_tol(modes), settings.max_rank, settings.max_memory)

    def per_face(self, duration: float, modes: int) -> float:
        """The probability that may leave through one face of the window."""
        return max(self.tol * max(duration / self.duration, 1e-4) / (8 * modes), FINEST_TOL / 100)

    def noise_in_flows(self, accuracy: float, guided: bool) -> float:
        """A flow through a face that rounding alone can cause. It says nothing of the window."""
        return max(min(accuracy, self.tol) / 20, accuracy**1.5 if guided else accuracy**2 / 2)
