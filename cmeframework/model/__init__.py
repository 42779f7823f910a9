"""Reaction networks, their formulas, and SBML."""

from cmeframework.model.events import Event
from cmeframework.model.network import ReactionNetwork
from cmeframework.model.reaction import Reaction

__all__ = ["Event", "Reaction", "ReactionNetwork"]
