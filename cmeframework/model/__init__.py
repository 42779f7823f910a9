"""Reaction networks, their formulas, and SBML."""

from cmeframework.model.bursts import Burst
from cmeframework.model.events import Event
from cmeframework.model.network import ReactionNetwork
from cmeframework.model.reaction import Reaction

__all__ = ["Burst", "Event", "Reaction", "ReactionNetwork"]
